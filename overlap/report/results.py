"""Read a run's folder of results, for the figures and the page."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from grids.grid import Grid
from grids.paths import readable
from overlap.core.errors import OverlapWarning
from overlap.core.periods import TIME, period_text
from overlap.core.storage import file_name
from overlap.report.causes import recognised
from overlap.report.names import Names
from overlap.report.words import joined, months_words, quarters_words, span_words
from overlap.survey.fleets import FLEET
from overlap.tables.write import unguarded

FINDINGS_FILE = "findings.csv"
CATCHABILITY_FILE = "catchability.csv"
TRENDS_FILE = "trends.csv"
POSTERIOR_FILE = "response/posterior.nc"
EVIDENCE_FILE = "response/evidence.csv"
SCALES_FILE = "response/scales.csv"
TOTALS_FILE = "consumption_totals.csv"
TAKE_FILE = "layers/take.nc"
COAST_FILE = "layers/coast.gpkg"
OVERLAY_FILE = "layers/overlay.gpkg"
MEAN_FILE = "layers/mean_density.nc"
BOXES_FILE = "layers/boxes.nc"
INTERVALS = ", with 95% intervals."  # the end of a caption
MOST_PANELS = 24
MOST_SITES = 12  # the most sites that get a panel each
Period = dict[str, Any] | None
_TEXT = ["prey", "area", "areas", "site", "season", "predator", "scenario", "reason", "parameter"]
_TEXT += [
    "place",
    "metric",
    "rectangle",
    "haul",
    "units",
    "label",
    "stock",
    "impact",
    "polygon",
    *FLEET,
]


def population_file(predator: str) -> str:
    return f"layers/population_{file_name(predator)}.csv"


def warning_entries(warnings: Iterable[OverlapWarning], without: str = "") -> dict[str, list[Any]]:
    """Return run.json's two lists of distinct warnings: as texts, and with codes and subjects.

    `without` is a path prefix to remove from the texts.
    """
    details = {}
    for warning in warnings:
        text = warning.message.replace(without, "")
        details[text] = vars(warning) | {"message": text}
    return {"warnings": list(details), "warning_details": list(details.values())}


@dataclass(frozen=True)
class Results:
    """A folder of results. `record` is the content of its run.json."""

    folder: Path
    record: dict[str, Any]

    @property
    def stages(self) -> dict[str, dict[str, Any]]:
        return self.record["stages"]

    @property
    def settings(self) -> dict[str, Any]:
        return self.record["settings"]

    def facts(self, stage: str) -> dict[str, Any]:
        """Return a stage's entry in run.json, which is empty if the run had no such stage."""
        return self.stages.get(stage, {})

    @property
    def predators(self) -> dict[str, dict[str, Any]]:
        return self.facts("availability").get("predators", {})

    @cached_property
    def warnings(self) -> list[OverlapWarning]:
        if "warning_details" in self.record:
            return [OverlapWarning(**details) for details in self.record["warning_details"]]
        return [recognised(message, self.prey) for message in self.record["warnings"]]

    @property
    def prey(self) -> set[str]:
        """The prey of the density and of the diet."""
        return {*self.facts("surfaces").get("units", ()), *self.facts("response").get("prey", ())}

    @property
    def credit(self) -> str:
        source = self.facts("hauls") or self.facts("density")
        return self.settings["credit"] or source.get("credit", "")

    @property
    def units(self) -> dict[str, str]:
        return self.stages["surfaces"]["units"]

    @property
    def draws(self) -> int:
        return self.stages["surfaces"]["draws"]

    @property
    def last_period(self) -> dict[str, Any]:
        return self.stages["surfaces"]["last_period"]

    @property
    def intervals(self) -> str:
        """The end of a caption, which says whether the density's draws give intervals."""
        return INTERVALS if self.draws else ". The density has no draws, so there are no intervals."

    @cached_property
    def names(self) -> Names:
        places = {n: self.population(n)["label"].dropna().to_dict() for n in self.predators}
        return Names(self.settings, places)

    @property
    def codes(self) -> set[str]:
        """Every code that ``output.names`` can give a name to."""
        settings, codes = self.settings, set()
        for section in ("prey", "predators", "scenarios", "areas", "impacts"):
            codes |= set(settings.get(section) or ())
        for predator in self.predators:
            codes |= set(self.population(predator).index)
        if "areas" in self.stages:
            codes |= set(self.table("areas.csv", ["area"])["area"])
        return codes | self.prey

    @cached_property
    def _hauls(self) -> pd.DataFrame:
        return self.table("hauls.csv")

    def catches(self, prey: str) -> pd.DataFrame:
        """Return the table of hauls, with one prey's catch rates as `catch`, in the map's units."""
        # Select by position: the column's name may have been escaped for spreadsheets.
        column = list(self.units).index(prey) - len(self.units)
        hauls = self._hauls.assign(catch=self._hauls.iloc[:, column])
        if not self.has(CATCHABILITY_FILE):
            return hauls
        fleets = self.table(CATCHABILITY_FILE).query("prey == @prey")
        names = [name for name in FLEET if name in hauls and fleets[name].notna().all()]
        if fleets.empty or not names:
            return hauls
        catchability = fleets.groupby(names)["estimate"].mean()
        of_hauls = hauls[names].join(catchability, on=names)["estimate"]
        return hauls.assign(catch=hauls["catch"] / of_hauls)

    def population(self, predator: str) -> pd.DataFrame:
        """Return each site's mean number of animals, and its full name, if any, as `label`."""
        if not self.has(population_file(predator)):
            return pd.DataFrame({"animals": pd.Series(dtype=float), "label": None})
        return self.table(population_file(predator)).set_index("site")

    @cached_property
    def _times(self) -> dict[str, list[Any]]:
        """The years, and the quarters or seasons, that the survey or the density has."""
        if "hauls" in self.stages:
            hauls = self.table("hauls.csv", [*TIME, "lon"]).drop(columns="lon")
            if quarters := self.facts("models").get("quarters"):  # less any that were left out
                hauls = hauls[hauls["quarter"].isin(quarters)]
            return {name: sorted(hauls[name].unique().tolist()) for name in hauls}
        if "surfaces" not in self.stages:
            return {}
        with xr.open_dataset(readable(self.folder / "surfaces.nc")) as maps:
            return {name: maps[name].to_numpy().tolist() for name in TIME if name in maps.dims}

    @property
    def when(self) -> str:
        """The time covered, in words, as in "quarter 1 (January to March) of 2004 to 2015"."""
        times, settings = self._times, self.settings
        months = (settings.get("survey") or settings.get("density") or {}).get("seasons", {})
        seasons = [
            f"{s} ({months_words(months[s])})" if s in months else s
            for s in times.get("season", ())
        ]
        within = quarters_words(times["quarter"]) if "quarter" in times else joined(seasons)
        return " of ".join(filter(None, [within, span_words(times.get("year", []))]))

    def in_full(self, period: dict[str, Any]) -> dict[str, Any]:
        """Add to `period` the year or the season, if the survey had only one."""
        only = {name: values[0] for name, values in self._times.items() if len(values) == 1}
        return only | period

    @property
    def coast(self) -> Any:
        coast = self.stages["surfaces"]["coast"]
        return self.folder / coast if coast == COAST_FILE else coast

    @property
    def overlay(self) -> str | Path | None:
        given = self.settings["output"].get("overlay")
        return self.folder / OVERLAY_FILE if self.has(OVERLAY_FILE) else given

    @property
    def style(self) -> dict[str, Any]:
        """The keyword arguments that every map is drawn with."""
        return {"coast": self.coast, "credit": self.credit, "overlay": self.overlay}

    @cached_property
    def grid(self) -> Grid:
        with xr.open_dataset(readable(self.folder / "surfaces.nc"), decode_coords="all") as maps:
            return Grid.of(maps["density"], coast=self.coast)

    @property
    def boxes_file(self) -> str | None:
        """The file of mean densities by ICES rectangle, or by box outside the ICES area."""
        return next(filter(self.has, ("rectangles.nc", BOXES_FILE)), None)

    def has(self, file: str) -> bool:
        return any(file in stage["files"] for stage in self.stages.values())

    def table(self, file: str, columns: list[str] | None = None) -> pd.DataFrame:
        frame = pd.read_csv(
            self.folder / file,
            usecols=None if columns is None else columns.__contains__,
            dtype=dict.fromkeys(_TEXT, str),
            keep_default_na=False,
            low_memory=False,
            na_values=[""],
        )
        return unguarded(frame)

    def array(
        self, file: str, variable: str, prey: str = "", period: Period = None, **chosen: Any
    ) -> xr.DataArray:
        """Read a variable, for any `prey` and `period`, and at any `chosen` positions.

        Dimensions that the variable lacks are ignored.
        """
        chosen |= {"prey": list(self.units).index(prey)} if prey else {}
        with xr.open_dataset(readable(self.folder / file), decode_coords="all") as dataset:
            array = dataset[variable].isel(chosen, missing_dims="ignore")
            return array.sel({k: v for k, v in (period or {}).items() if k in array.dims}).load()

    def draws_by_prey(self, file: str, only: str = "", **chosen: Any) -> Iterator[xr.Dataset]:
        """Read a file of draws one prey at a time, or `only` one, to save memory."""
        with xr.open_dataset(readable(self.folder / file), cache=False) as stored:
            for number in [list(self.units).index(only)] if only else range(stored.sizes["prey"]):
                yield stored.isel(chosen | {"prey": [number]}, missing_dims="ignore").load()

    def recent_years(self, file: str, variable: str, prey: str = "") -> xr.DataArray:
        """Read the last years of a variable, as many as fit in a figure's panels."""
        with xr.open_dataset(readable(self.folder / file)) as dataset:
            seasons = dataset.sizes.get("quarter") or dataset.sizes.get("season", 1)
        return self.array(file, variable, prey, year=slice(-max(MOST_PANELS // seasons, 1), None))

    def last_year(self, file: str, variable: str, prey: str) -> xr.DataArray:
        """Read one prey's values in the last surveyed year."""
        return self.array(file, variable, prey, {"year": self.last_period.get("year")})

    def density(self, prey: str, period: dict[str, Any]) -> xr.DataArray:
        """Read one prey's estimated density in a period."""
        array = self.array("surfaces.nc", "density", prey, period)
        return array.assign_attrs(units=self.units[prey], long_name="density")

    def dated(self, title: str, array: xr.DataArray) -> str:
        """Add the survey's only year or season to a title, if the array's panels do not show it."""
        rest = {k: v for k, v in self.in_full({}).items() if k not in array.coords}
        return ", ".join(filter(None, [title, period_text(rest)]))
