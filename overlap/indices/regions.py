"""The cells that some prey share, and a draw's spread over them."""

from typing import Any

import numpy as np

from overlap.density.interface import Density
from overlap.density.reduction import DrawSlice
from overlap.indices.metrics import Region, Spread, columns


class Support(Region):
    """Those of a density's cells where some prey are all known, with places in km."""

    def __init__(self, density: Density, mask: np.ndarray) -> None:
        super().__init__(density.area_km2[mask], density.grid.centres[density.cells[mask]] / 1e3)
        self.cells: Any = slice(None) if mask.all() else np.flatnonzero(mask)
        self.key = np.packbits(mask).tobytes()

    def spread(self, draw_slice: DrawSlice, prey: str) -> Spread:
        return draw_slice.once(
            ("spread", prey, self.key),
            lambda: Spread(columns(draw_slice.values[prey], self.cells), self),
        )


def supports(density: Density, prey: list[str], beside: str | None = None) -> dict[str, Support]:
    """For each prey, its cells; or those that it shares with a fish, if there are any."""
    distinct: dict[bytes, Support] = {}
    found = {}
    for name in prey:
        mask = (density.areas[name] >= 0) & (density.areas[beside or name] >= 0)
        if mask.any():
            if mask.tobytes() not in distinct:
                distinct[mask.tobytes()] = Support(density, mask)
            found[name] = distinct[mask.tobytes()]
    return found
