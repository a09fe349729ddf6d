"""Functional responses: forms, likelihoods, fitting, prediction and export.

The functions here ask questions of a fitted response, and carry its draws through.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
