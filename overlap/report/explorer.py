"""The data for the page's interactive explorer: outlines in km, and values by place and period."""

import base64
from dataclasses import replace
from typing import Any

import numpy as np
import shapely
import xarray as xr

from grids.grid import Grid
from overlap.core.errors import collected
from overlap.core.periods import period_text
from overlap.core.ratios import FEWEST_DRAWS, Interval
from overlap.core.storage import file_name
from overlap.indices.trends import trends
from overlap.report.basemap import Basemap
from overlap.report.changes import Series, discoveries
from overlap.report.impacts import explorer_impacts, outlines
from overlap.report.outlines import box_outlines
from overlap.report.results import Results
from overlap.report.words import capital, unit_words

_MOST_VALUES = 60_000  # for each of the 12 statistics, which keeps them to 3.8 MB of the page
_MOST_SITES = 200


def _km(points: np.ndarray) -> list[list[float]]:
    """Convert points in metres to a list of x and a list of y, in km."""
    return np.round(np.asarray(points).reshape(-1, 2).T / 1e3, 2).tolist()


def _numbers(series: Series) -> np.ndarray:
    """Stack the statistics in explorer.js's order: shape (statistic, place, prey, year, season)."""
    anomaly, change = series.anomaly(), series.change()
    ratios = [*anomaly, discoveries(anomaly), *change, discoveries(change)]
    return np.array([*series.values(), series.variation(), *ratios], "<f4")


def _trend_numbers(draws: xr.Dataset, series: Series) -> np.ndarray:
    """Stack a trend's statistics with shape (statistic, place, prey, season).

    The last season stands for all of them together, if there are several.
    """
    seasons = series.estimate.shape[-1]
    if draws.sizes.get("year", 1) < 2:
        return np.full((6, len(series.places), 1, seasons + (seasons > 1)), np.nan, "<f4")
    with collected():  # trends.csv marks any undefined trend
        table = trends(draws, all_seasons=True)
    columns = (
        table[[*Interval._fields, "first_year", "last_year"]].to_numpy("f4", na_value=np.nan).T
    )
    each, pooled = np.split(columns, [len(series.places) * seasons], axis=1)
    both = np.dstack(
        [part.reshape(len(columns), len(series.places), -1) for part in (each, pooled)]
    )
    return np.array([*both[:3], discoveries(Interval(*both[:3])), *both[3:]], "<f4")[:, :, None]


def _all_prey(results: Results, file: str, **chosen: Any) -> tuple[list[Series], list[np.ndarray]]:
    """Return each prey's series without its draws; and the statistics and trends of all prey."""
    labels, numbers = [], []
    for draws in results.draws_by_prey(file, **chosen):
        series = Series.of(draws)
        numbers.append((_numbers(series), _trend_numbers(draws, series)))
        labels.append(replace(series, draws=np.empty(0)))
    return labels, [np.concatenate(each, axis=2) for each in zip(*numbers, strict=True)]


def explorer_data(results: Results) -> dict[str, Any] | None:
    """Return the data that explorer.js reads, or None if the run has no rectangles or boxes."""
    if results.boxes_file is None:
        return None
    grid, names = results.grid, results.names
    each, values = _all_prey(results, results.boxes_file)
    series, outlines = each[0], box_outlines(results, grid)
    kind = "ICES rectangle" if results.boxes_file == "rectangles.nc" else "box"
    places = [
        {"kind": kind, "code": code, "name": code, "outline": _km(outlines[code])}
        | {"at": _km(shapely.get_coordinates(shapely.Polygon(outlines[code]).centroid))}
        for code in series.places
    ]
    numbers, notes = [values], []
    for predator, facts in results.predators.items():
        file = f"availability/{file_name(predator)}.nc"
        sites, values = _all_prey(results, file, site=slice(_MOST_SITES))
        places += _sites(results, grid, predator, sites[0].places)
        numbers.append(values)
        if facts["sites"] > _MOST_SITES:
            notes.append(f"Only the first {_MOST_SITES} sites of {names(predator)} are here.")
    stats, changes = (np.concatenate(parts, axis=1) for parts in zip(*numbers, strict=True))
    years, seasons = stats.shape[-2:]
    first = max(years - max(_MOST_VALUES // (stats[0].size // years), 1), 0)
    if first:
        notes.append(f"To keep the page small it starts in {series.axes['year'][first]}.")
    periods = [(year, season) for year in range(first, years) for season in range(seasons)]
    last = series.position(results.last_period)
    return {
        "prey": [_prey(results, one, periods) for one in each],
        "periods": [_period(results, series.period(*position)) for position in periods],
        "latest": periods.index(last) if last in periods else len(periods) - 1,
        "seasons": seasons,
        "overYears": years > 1,
        "drawn": results.draws > 0,
        "enoughDraws": results.draws >= FEWEST_DRAWS,
        "places": places,
        "numbers": base64.b64encode(stats[..., first:, :].tobytes()).decode(),
        "trends": base64.b64encode(changes.tobytes()).decode(),
        "notes": notes,
        "predators": {code: names(code) for code in results.predators},
        "impacts": [each | _outlines(results, each["code"]) for each in explorer_impacts(results)],
        **_background(results, grid, places),
    }


def _outlines(results: Results, impact: str) -> dict[str, Any]:
    return {"lines": list(map(_km, outlines(results, impact).lines))}


def _period(results: Results, labels: dict[str, Any]) -> dict[str, Any]:
    return {"name": period_text(results.in_full(labels)) or "all records", "labels": labels}


def _prey(results: Results, series: Series, periods: list[tuple[int, int]]) -> dict[str, Any]:
    code, years = series.prey[0], series.axes.get("year", [None])
    return {
        "code": code,
        "name": capital(results.names(code)),
        "within": results.names(code),  # the name as written within a sentence
        "units": unit_words(results.units[code]),
        "surveyed": [bool(series.surveyed[0, year, season]) for year, season in periods],
        "since": [years[number] for number in series.first_years()[0]],
    }


def _sites(results: Results, grid: Grid, predator: str, codes: list[str]) -> list[dict[str, Any]]:
    """Describe a predator's sites. Polygons and rasters have no position, so are only listed."""
    file, points = f"layers/sites_{file_name(predator)}.csv", {}
    if results.has(file):
        groups = results.table(file).groupby("site")
        points = {code: grid.project(rows["lon"], rows["lat"]) for code, rows in groups}
    summed = not results.predators[predator]["normalise"]
    return [
        {
            "kind": f"site of {results.names(predator)}",
            "code": code,
            "name": results.names.site(code, predator),
            "at": _km(points.get(code, np.empty((0, 2)))),
            "summed": summed,
            "predator": predator,
        }
        for code in codes
    ]


def _background(results: Results, grid: Grid, places: list[dict[str, Any]]) -> dict[str, Any]:
    points = np.hstack([place.get("outline", place["at"]) for place in places]).T * 1e3
    view = Basemap(grid, points, lines=4, overlay=results.overlay)
    return {
        "bounds": np.round(np.divide(view.bounds, 1e3), 2).tolist(),
        "land": [_km(ring) for ring in view.rings],
        "graticule": [_km(line) for line in view.graticule],
        "ticks": [[[at / 1e3 for at in axis], list(axis.values())] for axis in view.ticks],
        "overlay": [_km(line) for line in view.overlay.lines],
    }
