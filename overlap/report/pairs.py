"""A pair of a prey and a predator, with the mean over its sites that findings are made of."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from overlap.core.errors import collected
from overlap.core.periods import TIME
from overlap.core.ratios import FEWEST_DRAWS, Interval
from overlap.indices.availability import population_mean
from overlap.indices.trends import ALL, season_dim, surveyed_only, trends
from overlap.report.findings import Finding
from overlap.report.results import MEAN_FILE, Results
from overlap.report.trust import Judge
from overlap.report.words import period_words

_CLEAR_SHARE = 0.9  # a place is clearly the highest if it is so in this share of the draws


@dataclass(frozen=True)
class Pair:
    """A prey and a predator, which is "" for the whole area.

    `mean` is the population's mean over its sites. `latest` is the same, unless sites have years of
    their own: then it is the mean of each one's last value. `highest` words where that is highest.
    """

    results: Results
    predator: str
    prey: str
    source: str
    mean: xr.Dataset
    latest: xr.Dataset
    highest: str

    @cached_property
    def trends(self) -> pd.DataFrame:
        """The trend in each season, and last that over all seasons, in the column `season`."""
        if self.mean.sizes.get("year", 1) < 2:
            return pd.DataFrame(columns=["p"])
        with collected():  # trends.csv marks any undefined trend
            table = trends(self.mean, all_seasons=True).query("years > 1").copy()
        turned = table["turn_year"].notna()
        table.loc[turned, "p"] = ratio_of(table[turned], "after").p
        return table.assign(season=table.get(season_dim(self.mean), ""))

    @cached_property
    def judge(self) -> Judge:
        return Judge(self.results, self.prey, self.predator)

    @property
    def subject(self) -> str:
        names = self.results.names
        where = f"Within reach of {names(self.predator)}" if self.predator else "In the whole area"
        return f"{where}, {names(self.prey)}"

    def finding(self, topic: str, value: Interval, **fields: Any) -> Finding:
        return Finding(topic, self.source, value, self.predator, self.prey, **fields)

    def in_season(self, season: Any) -> str:
        """Return a phrase such as " in quarter 1", or nothing for the whole year."""
        period = {season_dim(self.mean): season} if season != "" else self.results.in_full({})
        words = period_words(period | {"year": None}) if season != ALL else ""
        return f" in {words}" * bool(words)


def ratio_of(row: Any, name: str = "") -> Interval:
    """Return a ratio with its limits, from rows of a table of trends."""
    columns = (name, f"{name}_lower", f"{name}_upper") if name else Interval._fields
    return Interval(*(row[column] for column in columns))


def pairs_of(results: Results) -> Iterator[Pair]:
    for predator, facts in results.predators.items():
        source = facts["file"].removesuffix(".csv") + ".nc"
        animals = results.population(predator)["animals"]
        for prey, sites in zip(results.units, results.draws_by_prey(source), strict=True):
            sites = sites.squeeze("prey", drop=True)
            mean = latest = population_mean(sites, animals)
            if _has_own_years(sites):  # as whales do, each sampled once
                sites = _last_known(sites)
                latest = population_mean(sites, animals)
            labels = [results.names.site(code, predator) for code in sites["site"].values]
            highest = _highest(sites, latest, labels)
            yield Pair(results, predator, prey, source, mean, latest, highest)
    if not results.predators and results.has(MEAN_FILE):
        file = results.boxes_file or MEAN_FILE
        each = zip(results.draws_by_prey(MEAN_FILE), results.draws_by_prey(file), strict=True)
        for prey, (whole, boxes) in zip(results.units, each, strict=True):
            mean, boxes = whole.isel(area=0, prey=0, drop=True), boxes.squeeze("prey", drop=True)
            codes = boxes[boxes["estimate"].dims[0]].values
            labels = [f"rectangle {code}" if file == "rectangles.nc" else code for code in codes]
            yield Pair(results, "", prey, MEAN_FILE, mean, mean, _highest(boxes, mean, labels))


def _has_own_years(sites: xr.Dataset) -> bool:
    """Whether the sites differ in the years for which they were asked."""
    if "wanted" not in sites or "year" not in sites.dims:
        return False
    years = sites["wanted"].any(set(sites["wanted"].dims) - {"site", "year"})
    return bool((years != years.isel(site=0, drop=True)).any())


def _last_known(sites: xr.Dataset) -> xr.Dataset:
    """Return each site's values in its last surveyed period, or else its last predicted one.

    The result is marked as `surveyed` only if no site needed a predicted period.
    """
    times = [name for name in TIME if name in sites.dims]
    flat = sites["estimate"].stack(period=times, create_index=False)
    known, seen = flat.notnull(), surveyed_only(flat).notnull()
    last = seen.where(seen.any("period"), known).cumsum("period").argmax("period")
    surveyed = (seen.any("period") == known.any("period")).all().item()
    along = np.unravel_index(last.to_numpy(), [sites.sizes[name] for name in times])
    chosen = sites.isel({name: last.copy(data=at) for name, at in zip(times, along, strict=True)})
    return chosen.reset_coords(drop=True).assign_coords(surveyed=surveyed)


def latest_periods(mean: xr.Dataset) -> list[dict[str, Any]]:
    """Return each season's last surveyed period, in order; or else the last that is predicted."""
    times = [name for name in TIME if name in mean.dims]
    if not times:
        return [{}]
    known = surveyed_only(mean["estimate"]).to_series().dropna()
    periods = (known if len(known) else mean["estimate"].to_series().dropna()[-1:]).index.to_frame()
    seasons = [name for name in times if name != "year"]
    latest = periods.drop_duplicates(seasons, keep="last") if seasons else periods[-1:]
    return latest.to_dict("records")


def _highest(places: xr.Dataset, mean: xr.Dataset, labels: list[str]) -> str:
    """Say at which of `places` the prey was highest in the latest period."""
    for period in latest_periods(mean)[-1:]:
        then = places.sel(period)
        estimate, draws = then["estimate"].to_numpy(), then["availability"].to_numpy()
        if np.isfinite(estimate).sum() > 1 and (estimate == np.nanmax(estimate)).sum() == 1:
            best = int(np.nanargmax(estimate))
            wins = np.nan_to_num(draws, nan=-1).argmax(axis=0) == best
            clearly = len(wins) >= FEWEST_DRAWS and wins.mean() >= _CLEAR_SHARE
            return f"{'' if clearly else 'perhaps '}highest at {labels[best]}"
    return ""
