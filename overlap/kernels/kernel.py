"""The base class of kernels. A kernel says how a predator's use of the sea is spread over cells."""

from collections.abc import Iterable
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd

from grids.grid import Grid
from overlap.core.errors import InputError
from overlap.core.settings import Positive, Settings
from overlap.density.interface import PredictionDomain
from overlap.tables import Table
from overlap.tables.settings import TableSettings


class Footprints(NamedTuple):
    """Where the animals of each place feed, on a `grid` that may be wider than the density's.

    A place is one position of a site. `places` has the columns site, animals, and share: the
    place's share of its site's kernel. For each of its rows, `weights` yields cell indices and the
    weight per unit area in each.
    """

    grid: Grid
    places: pd.DataFrame
    weights: Iterable[tuple[np.ndarray, np.ndarray]]
    counts: pd.Series | None = None  # animals by site and period


class Kernel(Settings):
    """A kernel's fields are its keys in a study file, and its keywords in `predator_weights`."""

    max_depth_m: Positive | None = None
    """No weight where the sea is deeper than this.

    Default: no limit.
    """
    normalise: bool = True
    """False gives the sum over 25 km² units in place of the mean. A `random-walk` refuses false."""
    name: ClassVar[str]
    # Whether a site is one animal, which fed at one place: each draw then samples that place.
    samples_places: ClassVar[bool] = False
    # Whether its weight is the same wherever it is not zero, so that maps need no log scale
    even: ClassVar[bool] = False

    def description(self) -> str:
        """Return the words that follow "the kernel was" in a report's methods."""
        raise NotImplementedError

    def read(self, domain: PredictionDomain, sites: Table | None, reading: TableSettings) -> Any:
        """Check the predator's inputs, and return what `footprints` needs of them.

        This is done once, however many variants of the kernel are tried.
        """
        if sites is not None:
            raise InputError(f"The {self.name} kernel takes a file, not sites.")
        return reading

    def footprints(self, domain: PredictionDomain, inputs: Any) -> Footprints:
        raise NotImplementedError

    @property
    def uncertain(self) -> bool:
        """Whether one of its parameters has an SD, which the draws then carry."""
        return False

    def varied(self, z: float) -> Self:
        """Return a copy with the uncertain parameter moved by `z` standard deviations."""
        raise NotImplementedError

    def changed(self, **values: Any) -> Self:
        """Return a validated copy with some settings replaced."""
        return type(self)(**{key: getattr(self, key) for key in self.model_fields_set} | values)
