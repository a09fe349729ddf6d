"""Functional responses: forms, likelihoods, fitting, prediction and export.

The functions here ask questions of a fitted response, and carry its draws through.
"""

from overlap.response.depletion import deplete
from overlap.response.inverse import infer_availability, intake_threshold
from overlap.response.preference import chesson_index, preference, switching

__all__ = [
    "chesson_index",
    "deplete",
    "infer_availability",
    "intake_threshold",
    "preference",
    "switching",
]
