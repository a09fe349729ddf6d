"""Functional responses: forms, likelihoods, fitting, prediction and export.

The functions here derive quantities from a fitted response, for each of its draws.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
