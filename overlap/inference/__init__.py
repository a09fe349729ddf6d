"""Derivatives, priors, optimisation, profile likelihood and sampling for any log density."""
