"""Estimate a kernel's parameter from telemetry: a power law's exponent or a diffusion rate."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import optimize, stats
from scipy.spatial import KDTree

from grids.grid import Grid
from grids.projection import arc_km, geocentric_km
from overlap.core.arguments import public
from overlap.core.errors import InputError, warn
from overlap.core.settings import NonNegative, Positive, Settings
from overlap.kernels import reach
from overlap.kernels.inputs import predator_tables
from overlap.kernels.shapes import PowerLaw
from overlap.kernels.sites import read_sites
from overlap.kernels.speeds import FASTEST_KM_H, Steps
from overlap.kernels.tracks import AT_REST, clusters, read_track
from overlap.tables import Source, Table, label_key
from overlap.tables.settings import TableSettings

_FEWEST = 20
_MOSTLY_STILL = 0.2  # a random walk has 0.005
_NEVER_NEAR_KM = 25
_CELLS_ACROSS = 400


@dataclass(frozen=True, eq=False)
class KernelEstimate:
    """A kernel's parameter from telemetry.

    Attributes
    ----------
    parameter
        The name of what was estimated: "exponent" or "diffusion_km2_per_h".
    estimate, sd
        Its value and its standard error, which allows for dependence between successive fixes.
    count
        The number of fixes, or of displacements, that were used.
    settings
        Keys for `predator_weights` that carry the estimate and its uncertainty into the draws.
    distances
        The observed and the fitted share of fixes, or of displacements, in bands of distance.
    """

    parameter: str
    estimate: float
    sd: float
    count: int
    settings: dict[str, Any]
    distances: pd.DataFrame


class _WalkKeys(Settings):
    max_speed_km_h: Positive = FASTEST_KM_H
    """Fixes that imply a higher speed are left out."""
    min_km: NonNegative = 2.0
    """Animals that stay nearer than this to a site count as ashore."""
    hours: Positive
    """The feeding time, over which displacements are measured."""


class _TripKeys(PowerLaw):
    min_km: NonNegative = 2.0
    """With a track: fixes nearer than this to a site count as ashore."""
    coast: Any = None
    """A vector file of land polygons, or `"none"`. A study takes it from `[grid]`."""
    max_speed_km_h: Positive = FASTEST_KM_H
    """With a track: [faster fixes](inputs.md#sites-and-tracks) are left out."""


@public(_TripKeys, _WalkKeys, TableSettings, ignoring=("exponent", "exponent_sd"))
def estimate_kernel(
    track: Source,
    *,
    kernel: Literal["power-law", "random-walk"] = "power-law",
    sites: Source | None = None,
    scale_km: float | None = None,
    distance: Literal["sea", "straight"] | None = None,
    min_km: float | None = None,
    max_km: float | None = None,
    coast: Any = None,
    max_depth_m: float | None = None,
    normalise: bool | None = None,
    hours: float | None = None,
    max_speed_km_h: float | None = None,
    columns: Mapping[str, str | Sequence[str]] | None = None,
    where: Mapping[str, Any] | None = None,
    missing: Sequence[float | str] | Mapping[str, Any] | None = None,
    ignore: Sequence[str] | None = None,
    column_units: Mapping[str, str] | None = None,
    crs: Any = None,
    xy_units: Literal["m", "km"] | None = None,
) -> KernelEstimate:
    """Estimate a power law's exponent, or a random walk's diffusion rate.

    Parameters
    ----------
    track
        A Movebank CSV, or a table of time, lon, lat and optionally animal, site and dry.
    kernel
        The kernel to estimate. Each takes only its own keywords.
    sites
        The haul-outs. For "power-law" a fix belongs to the one that the animal last visited. For
        "random-walk" they are optional, and time at them is left out.
    scale_km, distance, max_km, coast
        For "power-law", as for `predator_weights` and the grid.
    min_km
        An animal within this distance of a haul-out, by default 2, is ashore.
    max_depth_m, normalise
        For "power-law". They play no part in the estimate, and are handed on in its `settings`.
    hours
        For "random-walk": the feeding time.
    max_speed_km_h
        Fixes that imply a higher speed, by default 200, are left out.
    columns, where, missing, ignore, column_units, crs, xy_units
        How to read the track and the sites, as for `read_survey`.

    Returns
    -------
    KernelEstimate
        With `estimate`, `sd`, `distances`, and `settings` for `predator_weights`.

    Examples
    --------
    >>> import overlap, numpy as np, pandas as pd
    >>> steps = np.random.default_rng(1).normal(0, 0.018, (2, 2000))  # simulated, of 2 km
    >>> time = pd.date_range("2024-01-01", periods=2000, freq="h")
    >>> track = pd.DataFrame({"time": time, "lon": steps[0].cumsum(), "lat": steps[1].cumsum()})
    >>> round(overlap.estimate_kernel(track, kernel="random-walk", hours=4).estimate)
    2
    """
    arguments = locals()
    settings = _TripKeys.given(arguments) | _WalkKeys.given(arguments)
    with predator_tables(TableSettings(**TableSettings.given(arguments)), sites, track) as tables:
        return kernel_from_track(kernel, *tables, settings)


def kernel_from_track(
    kernel: str, sites: Table | None, track: Table | None, settings: Mapping[str, Any]
) -> KernelEstimate:
    if track is None:
        raise InputError("The track is None. Give a path or a DataFrame.")
    if kernel == "random-walk":
        walk = _WalkKeys.of(settings, "the random walk from a track")
        fixes = read_track(track, walk.max_speed_km_h)
        if sites is not None:
            fixes["dry"] = fixes.get("dry", False) | _at_a_site(
                fixes, read_sites(sites).places, walk.min_km
            )
        return _fit_diffusion(fixes, walk.hours)
    if kernel != "power-law":
        raise InputError(f"kernel is '{kernel}'. A track can give 'power-law' or 'random-walk'.")
    if sites is None:
        raise InputError("The power law needs sites: the haul-outs that distances are taken from.")
    trips = _TripKeys.of(settings, "the power law from a track")
    return _fit_exponent(read_track(track, trips.max_speed_km_h), read_sites(sites).places, trips)


def _sandwich_se(scores: np.ndarray, information: float, animals: pd.Series) -> float:
    """Return a cluster-robust (sandwich) standard error, as successive fixes are dependent."""
    sums = pd.Series(scores).groupby(clusters(animals)).sum()
    return float(np.sqrt((sums**2).sum() * len(sums) / (len(sums) - 1)) / information)


def _check_enough(count: int, what: str) -> None:
    if count < _FEWEST:
        raise InputError(f"The track has only {count} {what}; an estimate needs {_FEWEST}.")


def _distance_bands(edges: np.ndarray, km: np.ndarray, fitted: np.ndarray) -> pd.DataFrame:
    """Tabulate the observed and fitted shares by band of distance, and warn of a poor fit."""
    observed = np.histogram(km, edges)[0] / len(km)
    if (gap := abs(np.cumsum(observed - fitted)).max()) > 0.1 + 1.4 / np.sqrt(len(km)):
        warn(
            "weak-track",
            f"The kernel fits the track poorly: their shares within some distance differ by "
            f"{gap:.0%}. Look at the plot, and consider a usage raster or a custom kernel.",
        )
    return pd.DataFrame(
        {"from_km": edges[:-1], "to_km": edges[1:], "observed": observed, "fitted": fitted}
    )


def _at_a_site(fixes: pd.DataFrame, places: pd.DataFrame, within_km: float) -> pd.Series:
    """Mark the fixes of animals that rest at a site. Those that move about there are at sea."""
    homes = KDTree(geocentric_km(places["lon"], places["lat"]))
    near = pd.Series(homes.query(geocentric_km(fixes["lon"], fixes["lat"]))[0] < within_km)
    before, after = (near.groupby(fixes["animal"]).shift(n, fill_value=False) for n in (1, -1))
    km = pd.Series(Steps.of(fixes).km())
    at_rest = not km[near & after].median() > AT_REST * km[~near].median()
    if (staying := near & (before | after) & at_rest).any():
        warn(
            "left-out",
            f"{staying.sum():,} of {len(fixes):,} fixes were left out as ashore, within "
            f"{within_km:g} km of a site.",
        )
    return staying


def _fit_diffusion(fixes: pd.DataFrame, hours: float) -> KernelEstimate:
    """Estimate the diffusion rate D from non-overlapping displacements over about `hours`.

    The mean squared displacement over a time t is 4 D t.
    """
    points, clock, _ = Steps.of(fixes)
    pairs = []
    for rows in fixes.groupby(["animal", fixes["leap"].cumsum()]).indices.values():
        times, i = clock[rows], 0
        while i < len(rows) - 1:
            after = min(int(np.searchsorted(times, times[i] + hours)), len(rows) - 1)
            j = min((after, max(after - 1, i + 1)), key=lambda j: abs(times[j] - times[i] - hours))
            usable = abs(times[j] - times[i] - hours) <= hours / 2
            if usable and not ("dry" in fixes and fixes["dry"].to_numpy()[rows[i : j + 1]].any()):
                pairs.append((rows[i], rows[j]))
            i = j if usable else i + 1
    _check_enough(len(pairs), f"displacements at sea over about {hours:g} hours")
    start, end = np.transpose(pairs)
    km, lag = arc_km(points[start], points[end]), clock[end] - clock[start]
    rate = float((km**2).sum() / (4 * lag.sum()))
    if not rate > 0:
        raise InputError("The animals in the track never move. Check its positions.")
    sd = _sandwich_se(km**2 - 4 * rate * lag, 4 * lag.sum(), fixes["animal"].iloc[start])
    sigma, scaled = np.sqrt(2 * rate * hours), km * np.sqrt(hours / lag)
    if (still := (scaled < sigma / 10).mean()) > _MOSTLY_STILL:
        warn(
            "weak-track",
            f"In {still:.0%} of the displacements the animals hardly move, which lowers the rate. "
            "If they are ashore, give the sites, or a column dry.",
        )
    edges = np.linspace(0, scaled.max(), 21)
    settings = {
        "kernel": "random-walk",
        "diffusion_km2_per_h": rate,
        "hours": hours,
        "sigma_sd_km": float(sigma * sd / rate / 2),
    }
    bands = _distance_bands(edges, scaled, np.diff(stats.rayleigh.cdf(edges, scale=sigma)))
    return KernelEstimate("diffusion_km2_per_h", rate, sd, len(km), settings, bands)


def home_sites(
    fixes: pd.DataFrame, places: pd.DataFrame, within_km: float, *, ahead: bool = False
) -> np.ndarray:
    """Return each fix's row in `places`: the haul-out last visited, or with `ahead` the next.

    If the track names its sites, each fix takes the nearest position of its named site instead.
    """
    points = geocentric_km(fixes["lon"], fixes["lat"])
    homes = geocentric_km(places["lon"], places["lat"])
    km, nearest = KDTree(homes).query(points)
    if "site" in fixes:
        for site, rows in fixes.groupby("site").indices.items():
            matches = np.flatnonzero(places["site"].map(label_key) == label_key(site))
            if not len(matches):
                raise InputError(f"The track names the site '{site}', which the sites table lacks.")
            nearest[rows] = matches[KDTree(homes[matches]).query(points[rows])[1]]
        return nearest
    ashore = (km <= within_km) & fixes.get("dry", True)
    visited = pd.Series(nearest).where(ashore).groupby(fixes["animal"])
    last, coming = visited.ffill(), visited.bfill()
    home = coming.fillna(last) if ahead else last.fillna(coming)
    usual = pd.Series(nearest).groupby(fixes["animal"]).transform(lambda rows: rows.mode().iloc[0])
    return home.fillna(usual).to_numpy(dtype=int)


def _fit_exponent(fixes: pd.DataFrame, places: pd.DataFrame, kernel: _TripKeys) -> KernelEstimate:
    """Estimate the power law's exponent by maximum likelihood.

    The likelihood is normalised over sea cells, which allows for the coast around each haul-out.
    """
    home = home_sites(fixes, places, kernel.scale_km)
    used_rows = np.unique(home)
    used = places.iloc[used_rows]
    points = geocentric_km(fixes["lon"], fixes["lat"])
    homes = geocentric_km(places["lon"], places["lat"])
    straight = arc_km(points, homes[home])
    if straight.min() > _NEVER_NEAR_KM:
        raise InputError(
            f"The track never comes within {straight.min():,.0f} km of a site. List the haul-outs "
            "that these animals used."
        )
    limit_km = min(kernel.max_km or np.inf, 1.3 * straight.max())
    span = 2 * limit_km + arc_km(homes[used_rows, None], homes[used_rows]).max()
    cell_km = max(span / _CELLS_ACROSS, kernel.scale_km / 10)
    grid = Grid.around(
        used["lon"], used["lat"], cell_km=cell_km, margin_km=limit_km + cell_km, coast=kernel.coast
    )
    water = np.flatnonzero(reach.routes_of(grid).open_water)
    if not len(water):
        raise InputError(
            "There is no open water around the track's haul-outs. Check their positions."
        )
    xy = grid.project(fixes["lon"], fixes["lat"])
    gap, nearest = KDTree(grid.centres[water]).query(xy)
    km, cell_distances = np.full(len(fixes), np.inf), {}
    for row, (start, to_cells) in zip(used_rows, reach.distances(grid, used, kernel), strict=True):
        of_site, cells = home == row, water[nearest[home == row]]
        farther = np.hypot(*(xy[of_site] - start).T) - np.hypot(*(grid.centres[cells] - start).T)
        km[of_site], cell_distances[row] = to_cells[cells] + farther / 1e3, to_cells
    dry = fixes.get("dry", pd.Series(False, fixes.index)).to_numpy()
    afloat = (gap <= 1.5 * grid.cell_m) & ~dry
    kept = afloat & (np.minimum(km, straight) >= kernel.min_km) & (km <= limit_km)
    if not kept.all():
        warn(
            "left-out",
            f"{(~kept).sum():,} of {len(kept):,} fixes were left out: ashore, within "
            f"{kernel.min_km:g} km of the haul-out, or beyond {limit_km:.0f} km.",
        )
    _check_enough(int(kept.sum()), "fixes at sea")
    km, home = km[kept], home[kept]
    # The area of sea in thin rings around each haul-out, out to the farthest fix.
    edges = np.geomspace(max(kernel.min_km, cell_km / 100), kernel.max_km or km.max(), 401)
    middles, rows = np.sqrt(edges[1:] * edges[:-1]), np.unique(home)
    rings = np.array([_ring_areas(cell_distances[row], grid, edges) for row in rows])
    which, statistic = np.searchsorted(rows, home), np.log(np.maximum(km / kernel.scale_km, 1))
    logs = np.log(np.maximum(middles / kernel.scale_km, 1))

    def shares(exponent: float) -> np.ndarray:
        weight = rings * np.exp(-exponent * logs)
        return weight / weight.sum(axis=1, keepdims=True)

    def scores(exponent: float) -> np.ndarray:
        return (shares(exponent) @ logs)[which] - statistic

    if not scores(0).sum() > 0 > scores(20).sum():
        raise InputError(
            "The fixes do not thin out with distance from the haul-outs as a power law would. "
            "Check the sites, or lower scale_km."
        )
    exponent = optimize.brentq(lambda e: scores(e).sum(), 0, 20)
    fitted = shares(exponent)
    information = (fitted @ logs**2 - (fitted @ logs) ** 2)[which].sum()
    sd = _sandwich_se(scores(exponent), information, fixes["animal"][kept])
    expected = (np.bincount(which) @ fitted).reshape(-1, 20).sum(axis=1)
    bands = _distance_bands(edges[::20], km, expected / len(km))
    given = kernel.model_dump(exclude_unset=True, exclude={"min_km", "coast", "max_speed_km_h"})
    settings = {"kernel": "power-law", **given, "exponent": exponent, "exponent_sd": sd}
    return KernelEstimate("exponent", exponent, sd, len(km), settings, bands)


def _ring_areas(km: np.ndarray, grid: Grid, edges: np.ndarray) -> np.ndarray:
    """Return the area of sea between successive `edges`, given each cell's distance `km`.

    Within three cells of the site, the cumulative area is taken to grow as a circle's does.
    """
    order = np.argsort(km)[: np.isfinite(km).sum()]
    near = 3 * grid.cell_km
    within = np.interp(np.maximum(edges, near), km[order], np.cumsum(grid.area_km2[order]))
    return np.diff(within * np.minimum(edges / near, 1) ** 2)
