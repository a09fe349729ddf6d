"""Turn a predator's kernel, an ICES rectangle or a polygon into weights over grid cells."""
