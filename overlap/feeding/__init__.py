"""What predators eat: consumption, scats, stomachs, time budgets and prey cohorts.

These are plain functions over numbers, pandas and xarray objects. A `draw` dimension is carried
through, and `overlap.summarise` turns it into intervals.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
