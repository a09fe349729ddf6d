"""Fit prey density surfaces to hauls with the GAM, draw from their uncertainty and check them."""
