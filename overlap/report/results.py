"""A run's folder of results, as the figures and the page read it."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from overlap.tables.write import unguarded

POSTERIOR_FILE = "response/posterior.nc"
TAKE_FILE = "layers/take.nc"
COAST_FILE = "layers/coast.gpkg"
MOST_SITES = 12  # in one figure
_TEXT = ["prey", "area", "areas", "site", "season", "predator", "scenario", "reason", "parameter"]
_TEXT += ["rectangle", "haul", "units"]


@dataclass(frozen=True)
class Results:
    """`record` is the content of run.json."""

    folder: Path
    record: dict[str, Any]

    @property
    def stages(self) -> dict[str, dict[str, Any]]:
        return self.record["stages"]

    @property
    def credit(self) -> str:
        source = self.stages.get("hauls") or self.stages.get("density", {})
        return self.record["settings"]["credit"] or source.get("credit", "")

    @property
    def units(self) -> dict[str, str]:
        return self.stages["surfaces"]["units"]

    @property
    def intervals(self) -> str:
        """The end of a sentence about anything made from the density's draws."""
        if self.stages["surfaces"]["draws"]:
            return ", with 95% intervals."
        return ". The density has no draws, so there are no intervals."

    @property
    def style(self) -> dict[str, Any]:
        """What every map is drawn with."""
        coast = self.stages["surfaces"]["coast"]
        return {
            "coast": self.folder / coast if coast == COAST_FILE else coast,
            "credit": self.credit,
        }

    def has(self, file: str) -> bool:
        return any(file in stage["files"] for stage in self.stages.values())

    def table(self, file: str, columns: list[str] | None = None) -> pd.DataFrame:
        frame = pd.read_csv(
            self.folder / file,
            usecols=None if columns is None else columns.__contains__,
            dtype=dict.fromkeys(_TEXT, str),
            keep_default_na=False,
            na_values=[""],
        )
        return unguarded(frame)

    def array(self, file: str, variable: str, **chosen: Any) -> xr.DataArray:
        """A variable at some positions along those of the `chosen` dimensions that it has."""
        with xr.open_dataset(self.folder / file, decode_coords="all") as dataset:
            return dataset[variable].isel(chosen, missing_dims="ignore").load()
