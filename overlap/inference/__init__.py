"""Derivatives, priors, peaks, profiles and sampling for any log density over plain arrays."""
