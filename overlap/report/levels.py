"""Each prey's latest level, where it is highest, and its change, by predator or for the area."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from overlap.core.storage import file_name
from overlap.report.changes import FEWEST_DRAWS, Interval, Series, interval
from overlap.report.results import MEAN_FILE, Results
from overlap.report.trust import Reliability
from overlap.report.words import counted

_CLEAR_SHARE = 0.9  # a place is clearly the highest if it is so in this share of the draws


@dataclass(frozen=True)
class Level:
    """One prey's latest availability or mean density.

    `change` is the ratio of `latest` to the same season of the year `since`, if there is an earlier
    year. `side` is 1 or -1 if the change is clearly up or down, and otherwise 0.
    """

    latest: Interval
    when: dict[str, Any] | None  # None if each site has a period of its own
    highest: str
    clearly_highest: bool
    change: Interval | None
    since: int | None
    side: int
    reach: Reliability


@dataclass(frozen=True)
class Levels:
    """The levels for one predator, or for the whole area if `predator` is None.

    `basis` says in words how the sites were averaged.
    """

    predator: str | None
    basis: str
    by_prey: dict[str, Level]


def levels_of(results: Results) -> list[Levels]:
    predators = results.predators
    if predators:
        return [_predator_levels(results, name) for name in predators]
    return [_area_levels(results)] if results.has(MEAN_FILE) else []


def _predator_levels(results: Results, name: str) -> Levels:
    stem, levels = f"availability/{file_name(name)}", {}
    columns = ["site", "prey", "coverage", "extrapolated", *results.last_period]
    table, population = results.table(f"{stem}.csv", columns), results.population(name)
    for number, prey in enumerate(results.units):
        sites = Series.read(results, f"{stem}.nc", prey=[number])
        animals = population["animals"].reindex(sites.places).fillna(0).to_numpy()
        weights = animals if animals.sum() > 0 else np.ones(len(animals))
        labels = [results.names.site(site, name) for site in sites.places]
        rows = table[table["prey"] == prey].drop_duplicates("site", keep="last").set_index("site")
        shares = {
            column: _weighted(rows[column].reindex(sites.places), weights)
            for column in rows.columns.intersection(["coverage", "extrapolated"])
        }
        whose = f"around {results.names(name)}"
        levels[prey] = _level(results, sites, weights, sites, labels, whose, shares)
    basis = f"mean of {counted(len(labels), 'site')}" if len(labels) > 1 else f"at {labels[0]}"
    return Levels(name, basis + ", weighted by animals" * bool(np.ptp(weights)), levels)


def _weighted(values: pd.Series, weights: np.ndarray) -> float:
    return float(values.to_numpy() @ weights / weights.sum())


def _area_levels(results: Results) -> Levels:
    levels, file = {}, results.boxes_file
    for number, prey in enumerate(results.units):
        whole = Series.read(results, MEAN_FILE, prey=[number])
        boxes = Series.read(results, file, prey=[number]) if file else whole
        labels = [f"rectangle {code}" if file == "rectangles.nc" else code for code in boxes.places]
        levels[prey] = _level(results, whole, np.ones(1), boxes, labels, "", {})
    return Levels(None, "mean of the whole area", levels)


def _level(
    results: Results,
    series: Series,
    weights: np.ndarray,
    places: Series,
    labels: list[str],
    whose: str,
    shares: dict[str, float],
) -> Level:
    """Return the level of the single prey in `series`, averaged over its places with `weights`.

    The highest place is sought among `places`, whose names are `labels`.
    """
    year, season = series.position(results.last_period)
    if not series.surveyed[0, year, season] and series.surveyed.any():
        year, season = np.argwhere(series.surveyed[0])[-1]
    own_periods = len(weights) > 1 and np.isnan(series.estimate[:, 0, year, season]).any()
    change, since, when = None, None, None if own_periods else series.period(year, season)
    if own_periods:  # such as whales, each sampled once
        estimate, draws = _last_known(series)
        share = np.where(np.isnan(estimate), 0, weights)
        share = share / share.sum()
        latest = interval(share @ np.nan_to_num(estimate), share[share > 0] @ draws[share > 0])
    else:
        mean = series.mean(weights)
        latest = mean.values().at(0, 0, year, season)
        estimate, draws = places.estimate[:, 0, year, season], places.draws[:, 0, year, season]
        first = series.first_years()[0, season]
        if first < year and not np.isnan(series.estimate[:, 0, first, season]).any():
            change, since = mean.change().at(0, 0, year, season), series.axes["year"][first]
    highest, clearly = "", False
    if np.isfinite(estimate).sum() > 1:
        best, enough = int(np.nanargmax(estimate)), draws.shape[-1] >= FEWEST_DRAWS
        winners = np.nan_to_num(draws, nan=-1).argmax(axis=0)
        highest, clearly = labels[best], bool(enough and (winners == best).mean() >= _CLEAR_SHARE)
    side = int(change.side) if change and results.draws >= FEWEST_DRAWS else 0
    with np.errstate(divide="ignore", invalid="ignore"):
        reach = Reliability(whose, float(np.divide(latest.upper, latest.lower)), **shares)
    return Level(latest, when, highest, clearly, change, since, side, reach)


def _last_known(series: Series) -> tuple[np.ndarray, np.ndarray]:
    """Return each place's estimate and draws in the last period for which it has a value."""
    estimate = series.estimate.reshape(len(series.places), -1)
    last = estimate.shape[1] - 1 - np.isfinite(estimate)[:, ::-1].argmax(axis=1)
    rows = np.arange(len(estimate))
    draws = series.draws.reshape(*estimate.shape, series.draws.shape[-1])
    return estimate[rows, last], draws[rows, last]
