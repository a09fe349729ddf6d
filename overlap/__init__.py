"""How much prey a marine predator can reach, and what it will eat.

The exports are listed in ``__init__.pyi`` and load on first use, which keeps start-up quick.
"""

import lazy_loader

__version__ = "0.3.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
