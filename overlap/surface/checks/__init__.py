"""Diagnostics of fitted surfaces."""
