"""Space, and nothing about fish: projected grids, ICES rectangles, coasts, distances, rasters."""
