"""A predator's reach, a rectangle or a polygon becomes weights over grid cells."""
