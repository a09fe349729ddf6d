"""General spatial tools: projected grids, ICES rectangles, coasts, distances and rasters."""
