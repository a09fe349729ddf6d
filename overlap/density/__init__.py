"""The seam: what a density is, users' own cubes, and the one pass over its draws."""
