"""Functional responses: forms, likelihoods, fitting, prediction and export."""
