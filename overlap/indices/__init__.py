"""Summaries of a density: availability, overlap, and indices of areas."""
