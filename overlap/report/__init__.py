"""Maps and plots, each returned as a Matplotlib figure, and the run's HTML page."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
