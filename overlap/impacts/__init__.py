"""What a wind farm, a closed area or any other polygons would do to a predator's prey."""
