"""Read a study file and run its stages."""
