"""The regions over which overlap and whole-area indices are computed."""

from typing import Any

import numpy as np

from overlap.density.interface import Density
from overlap.density.reduction import DrawSlice
from overlap.indices.metrics import Distribution, Region, columns


class Support(Region):
    """The region formed by the density's cells in `mask`, with coordinates in km."""

    def __init__(self, density: Density, mask: np.ndarray) -> None:
        super().__init__(density.area_km2[mask], density.grid.centres[density.cells[mask]] / 1e3)
        self.cells: Any = slice(None) if mask.all() else np.flatnonzero(mask)
        self.key = np.packbits(mask).tobytes()

    def distribution(self, draw_slice: DrawSlice, prey: str) -> Distribution:
        """Return the distribution of `prey` over this region, cached on `draw_slice`."""
        return draw_slice.cached(
            ("distribution", prey, self.key),
            lambda: Distribution(columns(draw_slice.values[prey], self.cells), self),
        )


def supports(density: Density, prey: list[str], beside: str | None = None) -> dict[str, Support]:
    """Return each prey's supported region, or the part it shares with the species `beside`.

    A prey with no such cells is left out.
    """
    distinct: dict[bytes, Support] = {}
    regions = {}
    for name in prey:
        mask = (density.areas[name] >= 0) & (density.areas[beside or name] >= 0)
        if mask.any():
            if mask.tobytes() not in distinct:
                distinct[mask.tobytes()] = Support(density, mask)
            regions[name] = distinct[mask.tobytes()]
    return regions
