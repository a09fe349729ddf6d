"""DATRAS files and plain tables become hauls: positions with a catch rate for each prey."""
