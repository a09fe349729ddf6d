"""Choose the hauls in each bootstrap resample."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from grids.ices import rectangle_numbers
from overlap.core.errors import warn
from overlap.core.seeds import generator
from overlap.surface.settings import Uncertainty

_FEW_UNITS = 5


def square_blocks(records: pd.DataFrame, block_km: float) -> np.ndarray:
    """Return the index of the square block, `block_km` wide, that holds each record."""
    return records.groupby([records["x"] // block_km, records["y"] // block_km]).ngroup().to_numpy()


@dataclass(frozen=True)
class Resampling:
    """A stratified bootstrap: units (hauls or blocks) are drawn with replacement within strata.

    The units of each stratum are numbered consecutively.
    """

    unit_of_record: np.ndarray
    stratum_sizes: np.ndarray

    @classmethod
    def of(cls, records: pd.DataFrame, uncertainty: Uncertainty, strata: list[str]) -> "Resampling":
        unit = np.arange(len(records))
        if uncertainty.block:
            unit = pd.factorize(records[uncertainty.block], use_na_sentinel=False)[0]
        elif uncertainty.block_km:
            unit = square_blocks(records, uncertainty.block_km)
        elif uncertainty.method == "block-bootstrap":
            unit = rectangle_numbers(records["lon"], records["lat"])
        by = [records[name] for name in strata] or [unit * 0]
        stratum = records.groupby(by, dropna=False).ngroup().to_numpy()
        pairs, unit = np.unique(stratum * (unit.max() + 1) + unit, return_inverse=True)
        sizes = np.bincount(stratum[np.unique(unit, return_index=True)[1]])
        if uncertainty.method != "posterior" and (few := int((sizes < _FEW_UNITS).sum())):
            kind = "hauls" if len(pairs) == len(records) else "blocks"
            warn(
                "intervals-too-narrow",
                f"{few} of {len(sizes)} periods have fewer than {_FEW_UNITS} {kind} to resample, "
                "so their intervals are too narrow. Consider method = 'posterior'.",
            )
        return cls(unit, sizes)

    def counts(self, seed: int, draws: range) -> np.ndarray:
        """Return how often each record is resampled, shape (record, draw). All prey share these."""
        sizes = np.repeat(self.stratum_sizes, self.stratum_sizes)
        starts = np.repeat(np.cumsum(self.stratum_sizes) - self.stratum_sizes, self.stratum_sizes)
        result = np.empty((len(self.unit_of_record), len(draws)), dtype=np.uint8)
        for column, draw in enumerate(draws):
            chosen = starts + generator(seed, "resample", draw).integers(sizes)
            result[:, column] = np.bincount(chosen, minlength=len(sizes))[self.unit_of_record]
        return result
