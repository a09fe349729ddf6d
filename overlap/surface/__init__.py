"""Hauls become prey-density surfaces: formula, families, solver, draws and checks."""
