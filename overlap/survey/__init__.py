"""Read DATRAS files and plain tables as hauls: positions with a catch rate for each prey."""
