"""Spatial bias in scats: meals eaten far out are mostly voided at sea (Smout 2005, chapter 3)."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr
from scipy import optimize, special, stats
from scipy.spatial import KDTree

from grids.grid import Grid
from grids.projection import arc_km, geocentric_km
from overlap.core.arguments import public
from overlap.core.errors import InputError, warn
from overlap.core.labelled import aligned, along_prey, checked
from overlap.core.seeds import bootstrap_counts, generator
from overlap.kernels.inputs import predator_tables
from overlap.kernels.sites import read_sites
from overlap.kernels.telemetry import home_sites
from overlap.kernels.tracks import clusters, read_track
from overlap.tables import Source
from overlap.tables.settings import TableSettings

_CURVE = ("k", "a0", "a1")
_BANDS, _PASSAGES, _MIN_MEALS = 30, 40, 50


def published_recovery() -> xr.Dataset:
    """Return the recovery curves (k, a0, a1) and mean gut passage in days of Smout (2005), by prey.

    The thesis prints -0.279 for haddock's a1, with an SD of 0.00561. That looks like a misprint, so
    -0.0279 is given here.

    Returns
    -------
    xarray.Dataset

    Examples
    --------
    >>> published_recovery()["k"].sel(prey="sandeel").item()
    0.114
    """
    rows = {
        "haddock": (0.279, 0.845, -0.0279, 2.56),
        "plaice": (0.130, 10.4, -0.115, 2.15),
        "sandeel": (0.114, 67.6, -1.00, 1.28),
    }
    table = pd.DataFrame.from_dict(rows, orient="index", columns=[*_CURVE, "passage_days"])
    return table.rename_axis("prey").to_xarray()


@public()
def recovery(distance_km: Any, curve: Mapping[Any, Any]) -> Any:
    """The chance that a meal eaten at a distance ends in a scat ashore: k logistic(a0 + a1 d).

    Parameters
    ----------
    distance_km
        The distance d of the meal from the haul-out.
    curve
        A mapping with the parameters k, a0 and a1.

    Returns
    -------
    float or array

    Examples
    --------
    >>> print(recovery(67.6, {"k": 0.114, "a0": 67.6, "a1": -1.0}))
    0.057
    """
    k = checked(curve["k"], "k", most=1)
    return k * special.expit(curve["a0"] + curve["a1"] * checked(distance_km, "distance_km"))


@public()
def scat_diet(
    density: xr.DataArray, usage: xr.DataArray, distance_km: xr.DataArray, curve: xr.Dataset
) -> xr.Dataset:
    """The `true` diet, the `apparent` one in scats, and their ratio `bias`, as shares by prey.

    Prey are eaten in proportion to density times usage. The three maps share their cells, and
    `curve` has k, a0 and a1 for each prey. `recovered` is the share of a prey's meals in scats.

    Parameters
    ----------
    density, usage, distance_km
        Maps of each prey, of the predator, and of the distance to its haul-out.
    curve
        From `published_recovery` or `estimate_recovery`.

    Returns
    -------
    xarray.Dataset

    Examples
    --------
    >>> km = xr.DataArray([5.0, 150.0], dims="cell")
    >>> density = xr.DataArray(np.eye(2), {"prey": ["plaice", "sandeel"]}, ("prey", "cell"))
    >>> scat_diet(density, km * 0 + 1, km, published_recovery())["bias"].values.round(2).tolist()
    [2.0, 0.0]
    """
    prey = density["prey"].to_numpy().tolist()
    for name in _CURVE:
        along_prey(abs(curve[name]), prey, f"The recovery curve's {name}")
    parts = (
        curve[name].sel(prey=prey) if "prey" in curve[name].dims else curve[name] for name in _CURVE
    )
    density, usage, distance_km, *values = aligned(
        checked(density, "density"), checked(usage, "usage"), distance_km, *parts
    )
    space = [dim for dim in distance_km.dims if dim not in ("site", "draw")]
    known = density.notnull().all("prey")
    if partly := int((density.notnull().any("prey") & ~known).sum()):
        warn(
            "left-out",
            f"{partly:,} cells lack the density of some prey, and were left out for all.",
        )
    weight = (density.where(known) * usage).fillna(0)
    if "crs" in density.coords:
        grid = Grid.of(density)
        weight = weight * grid.label(grid.area_km2)
    if ((weight > 0) & distance_km.isnull()).any():
        raise InputError(
            "Some cells have usage and prey but no distance. Give distances on the same cells."
        )
    eaten = weight.sum(space)
    chance = recovery(distance_km.fillna(0), dict(zip(_CURVE, values, strict=True)))
    seen = xr.dot(weight, chance, dim=space)
    true, apparent = eaten / eaten.sum("prey"), seen / seen.sum("prey")
    return xr.Dataset(
        {"true": true, "apparent": apparent, "bias": apparent / true, "recovered": seen / eaten}
    )


@public(TableSettings)
def estimate_recovery(
    track: Source,
    sites: Source,
    *,
    passage_days: Any,
    passage_cv: float = 0.3,
    ashore_km: float = 10.0,
    draws: int = 200,
    seed: int = 1,
    columns: Mapping[str, str | Sequence[str]] | None = None,
    where: Mapping[str, Any] | None = None,
    missing: Sequence[float | str] | Mapping[str, Any] | None = None,
    ignore: Sequence[str] | None = None,
    column_units: Mapping[str, str] | None = None,
    crs: Any = None,
    xy_units: Literal["m", "km"] | None = None,
) -> xr.Dataset:
    """Fit the recovery curve by simulating a meal at every wet fix of a track.

    A meal is recovered if, one gut passage later, the animal is dry and within `ashore_km` of a
    haul-out. Its distance is the straight one to the haul-out that the animal visits next.

    Parameters
    ----------
    track, sites
        Tables as for `estimate_kernel`. The track needs a column dry.
    passage_cv, ashore_km
        The CV of gut passage times, and the distance from a haul-out within which scats are found.
    draws, seed
        The number of bootstrap resamples, and their random seed.
    passage_days
        Observed passage times, or the mean of a gamma distribution with CV `passage_cv`.
    columns, where, missing, ignore, column_units, crs, xy_units
        How to read both tables, as for `read_survey`.

    Returns
    -------
    xarray.Dataset
        k, a0 and a1 over `draw`, from resampling animals; and the share `observed` and the curve
        `fitted` to all data, over `distance_km`.

    Examples
    --------
    >>> hour = np.arange(4000)  # simulated: trips of four days, with a day ashore between
    >>> out = np.maximum(np.sin(np.minimum(hour % 120, 96) / 96 * np.pi), 0)
    >>> time = pd.Timestamp("2024-01-01") + pd.to_timedelta(hour, "h")
    >>> track = pd.DataFrame({"time": time, "lon": out, "lat": 56.0, "dry": hour % 120 >= 96})
    >>> home = pd.DataFrame({"site": ["home"], "lon": [0.0], "lat": [56.0]})
    >>> estimate_recovery(track, home, passage_days=1.3, draws=3)["k"].shape
    (3,)
    """
    reading = TableSettings(**TableSettings.given(locals()))
    with predator_tables(reading, sites, track) as (homes_table, table):
        assert table is not None and homes_table is not None
        fixes, places = read_track(table), read_sites(homes_table).places
    if "dry" not in fixes:
        raise InputError("The track has no wet/dry state. Add a column 'dry' of true and false.")
    probs = (np.arange(_PASSAGES) + 0.5) / _PASSAGES
    checked(passage_days, "passage_days", above=0)
    if np.ndim(passage_days):
        passages = np.quantile(passage_days, probs)
    else:
        shape = checked(passage_cv, "passage_cv", above=0) ** -2
        passages = stats.gamma.ppf(probs, shape, scale=passage_days / shape)
    points = geocentric_km(fixes["lon"], fixes["lat"])
    homes = geocentric_km(places["lon"], places["lat"])
    ashore = fixes["dry"].to_numpy() & (KDTree(homes).query(points)[0] <= ashore_km)
    km = arc_km(points, homes[home_sites(fixes, places, ashore_km, ahead=True)])
    recovered = _share_ashore(fixes, ashore, passages)
    meals = ~fixes["dry"].to_numpy() & ~np.isnan(recovered)
    if lost := int((~fixes["dry"]).sum() - meals.sum()):
        warn(
            "left-out",
            f"{lost:,} wet fixes were left out, as the track ends or breaks before their meal has "
            "passed.",
        )
    if meals.sum() < _MIN_MEALS or not recovered[meals].any():
        raise InputError(
            f"The track gives {meals.sum()} meals and {ashore.sum()} fixes ashore at the sites, "
            "too few for a curve. Check the sites and the wet/dry state."
        )
    km, recovered, group = km[meals], recovered[meals], clusters(fixes["animal"][meals])
    edges = np.linspace(0, km.max(), _BANDS + 1)[1:-1]
    band = np.unique(np.digitize(km, edges), return_inverse=True)[1]
    trials, hits = (
        pd.crosstab(group, band, values, aggfunc="sum").fillna(0).to_numpy()
        for values in (km * 0 + 1, recovered)
    )
    middles = np.bincount(band, km) / np.bincount(band)
    best = _fit_curve(middles, trials.sum(axis=0), hits.sum(axis=0))
    counts = bootstrap_counts(generator(seed, "recovery"), len(trials), draws)
    drawn = np.reshape([_fit_curve(middles, c @ trials, c @ hits) for c in counts], (-1, 3))
    fitted = recovery(middles, dict(zip(_CURVE, best, strict=True)))
    curves = {"observed": hits.sum(axis=0) / trials.sum(axis=0), "fitted": fitted}
    variables = {name: ("draw", values) for name, values in zip(_CURVE, drawn.T, strict=True)}
    variables |= {name: ("distance_km", values) for name, values in curves.items()}
    return xr.Dataset(variables, {"distance_km": middles})


def _share_ashore(fixes: pd.DataFrame, ashore: np.ndarray, passages: np.ndarray) -> np.ndarray:
    """Return, for a meal at each fix, the share of gut passage times that end ashore.

    The share is NaN where the track ends too soon or has too many gaps.
    """
    days = (fixes["time"] - fixes["time"].min()).dt.total_seconds().to_numpy() / 86400
    result = np.full(len(fixes), np.nan)
    for rows in fixes.groupby("animal").indices.values():
        if len(rows) > 1:
            times = days[rows]
            gap, nearest = KDTree(times[:, None]).query((times[:, None] + passages)[..., None])
            tracked = gap <= max(2 * np.median(np.diff(times)), 0.25)
            hits = (ashore[rows][nearest] & tracked).sum(axis=1)
            share = hits / np.maximum(tracked.sum(axis=1), 1)
            known = (tracked.mean(axis=1) >= 0.8) & (times + passages[-1] <= times[-1])
            result[rows] = np.where(known, share, np.nan)
    return result


def _fit_curve(km: np.ndarray, trials: np.ndarray, hits: np.ndarray) -> np.ndarray:
    """Return (k, a0, a1) fitted by maximum binomial likelihood.

    The search is over k, the distance at which recovery halves, and the log width of the decline.
    """
    far = km.max()

    def loss(point: np.ndarray) -> float:
        k, half, log_width = point
        p = np.clip(k * special.expit((half - km / far) / np.exp(log_width)), 1e-12, 1 - 1e-12)
        return -(hits @ np.log(p) + (trials - hits) @ np.log1p(-p)) / trials.sum()

    level = np.clip(1.5 * hits.sum() / trials.sum(), 1e-3, 0.9)
    bounds = [(1e-6, 1), (-1, 3), (-6, 1)]
    fits = [
        optimize.minimize(loss, [level, half, -2], bounds=bounds, tol=1e-11)
        for half in (0.25, 0.75)
    ]
    k, half, log_width = min(fits, key=lambda fit: fit.fun).x
    return np.array([k, half / np.exp(log_width), -1 / (far * np.exp(log_width))])
