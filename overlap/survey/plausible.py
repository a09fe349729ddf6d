"""Check a survey for implausible years, positions and efforts, and for missing empty hauls."""

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from grids.projection import geocentric_km
from overlap.core.errors import listed, warn
from overlap.survey.fleets import fleet_columns, fleets_of

_MIN_HAULS = 20  # hauls needed to judge what is usual
_YEARS_APART = 20
_NEIGHBOURS = 5  # a few hauls can share one mistake
_EFFORT_APART = {"group": 8, "haul": 30}  # hours and minutes differ by 60, ha and km2 by 100
_FEW_SPECIES = 5  # with more, a haul without any is rare anyway
_COMMON = 0.2  # the share of hauls that catch a common prey
_EXPECTED_EMPTY = 5  # with this many empty hauls expected, the chance of none is under 1%


def at_null_island(hauls: pd.DataFrame) -> pd.Series:
    """Mark the hauls at exactly 0, 0, if the rest of the survey is over 3 degrees from there."""
    there = (hauls["lon"] == 0) & (hauls["lat"] == 0)
    nearest = np.hypot(hauls["lon"], hauls["lat"])[~there].min()
    return there & bool(nearest > 3)


def report_odd_hauls(hauls: pd.DataFrame) -> None:
    """Warn of implausible years, efforts and positions. No haul is left out."""
    if "year" in hauls:
        _report_years(hauls["year"])
    if "effort" in hauls:
        for _, of_fleet in hauls.groupby(fleets_of(hauls, fleet_columns(hauls)), observed=True):
            _report_effort(of_fleet)
    if len(hauls) >= _MIN_HAULS / 2:
        _report_far(hauls)
        _report_shared_positions(hauls)


def _report_years(year: pd.Series) -> None:
    """Warn of future and outlying years. Some programs write an empty date as 1900 or 1970."""
    if (late := year > pd.Timestamp.now().year).any():
        years = listed(sorted(year[late].unique()))
        warn(
            "suspect-records",
            f"{late.sum():,} hauls are dated in the future: {years}. They are kept.",
        )
    usual = year.quantile([0.1, 0.9], interpolation="nearest").to_numpy()
    apart = ~year.between(usual[0] - _YEARS_APART, usual[1] + _YEARS_APART)
    if apart.any():
        years = listed(sorted(year[apart].unique()))
        warn(
            "suspect-records",
            f"{apart.sum():,} hauls are dated {years}, long apart from the rest. They are kept.",
        )


def _report_far(hauls: pd.DataFrame) -> None:
    """Warn of hauls that lie far from the rest.

    A haul is far if the gap to its neighbours exceeds both ten times the median gap and half the
    survey's radius, or exceeds three times that radius.
    """
    places, which = np.unique(hauls["lon"] + 1j * hauls["lat"], return_inverse=True)
    if len(places) < _MIN_HAULS / 2:
        return
    points = geocentric_km(places.real, places.imag)
    rank = int(np.clip(len(places) // _MIN_HAULS, 1, _NEIGHBOURS))
    gap = KDTree(points).query(points, [rank + 1])[0][:, 0]
    radius = np.median(np.linalg.norm(points - np.median(points, axis=0), axis=1))
    far = ((gap > 10 * np.median(gap)) & (gap > radius / 2) | (gap > 3 * radius))[which]
    if far.any():
        shown = [
            f"{haul} (lon {lon:g}, lat {lat:g})"
            for haul, lon, lat in hauls.loc[far, ["haul", "lon", "lat"]].to_numpy()
        ]
        warn(
            "suspect-records",
            f"{far.sum():,} hauls lie far from all the rest, up to {gap.max():,.0f} km: "
            f"{listed(shown, 4)}. They are kept, and widen the map. Correct any wrong position, or "
            "leave it out with where.",
        )


def _report_shared_positions(hauls: pd.DataFrame) -> None:
    """Warn if over 40% of hauls repeat a position within one period, vessel and gear.

    Fixed stations are revisited on every cruise, but not repeatedly within one.
    """
    visits = hauls.filter(["lon", "lat", "year", "quarter", "season", "survey", "vessel", "gear"])
    if (repeats := visits.duplicated()).mean() > 0.4:
        warn(
            "intervals-too-narrow",
            f"{len(hauls):,} hauls stand on only {(~repeats).sum():,} positions, counting each "
            "period apart. If the positions have lost their minutes, or the rows are parts of "
            "hauls, mend that; repeated positions make the intervals too narrow.",
        )


def _report_effort(hauls: pd.DataFrame) -> None:
    """Warn if effort jumps between one fleet's years or vessels, or is extreme in single hauls."""
    effort = hauls["effort"].where(hauls["effort"] > 0)
    for name in hauls.filter(["year", "vessel"]):
        medians = effort.groupby(hauls[name]).median().dropna()
        if (ratio := medians.max() / medians.min()) > _EFFORT_APART["group"]:
            warn(
                "suspect-units",
                f"Effort jumps {ratio:.3g}-fold: its median is {medians.min():.4g} for {name} "
                f"{medians.idxmin()} and {medians.max():.4g} for {medians.idxmax()}. If its units "
                "change, as from hours to minutes, the catch rates are wrong by that factor.",
            )
            return
    apart = abs(np.log(effort / effort.median())) > np.log(_EFFORT_APART["haul"])
    if apart.any():
        warn(
            "suspect-records",
            f"{apart.sum():,} hauls have an effort over {_EFFORT_APART['haul']} times above or "
            f"below the median of {effort.median():.4g}, such as {effort[apart].iloc[0]:.4g} in "
            f"haul {hauls['haul'][apart].iloc[0]}. Check its units.",
        )


def report_years_without(hauls: pd.DataFrame, prey: list[str]) -> None:
    """Warn of a year with no catch of a prey that was common in all others of its season."""
    seasons = [hauls[name] for name in hauls.filter(["quarter", "season"])]
    for _, rows in hauls.groupby([np.zeros(len(hauls)), *seasons]) if "year" in hauls else ():
        for name in prey:
            known = rows[rows[name].notna()]
            years = (known[name] > 0).groupby(known["year"]).agg(["mean", "size"])
            none, others = years[years["mean"] == 0], years["mean"][years["mean"] > 0]
            odd = none.index[none["size"] * others.min() >= 2 * _EXPECTED_EMPTY]
            if len(odd) and len(none) < len(others) and others.min() >= _COMMON:
                warn(
                    "biased-catches",
                    f"{name} is in no haul of {listed(odd)}, but in {others.min():.0%} or more in "
                    "every other year. If it then had another name, list both under its species. "
                    "If it was not recorded, leave its catches empty, or those hauls out.",
                    prey=[name],
                )


def report_lost_hauls(
    hauls: pd.DataFrame, totals: pd.DataFrame, nonempty: np.ndarray, species: int
) -> None:
    """Warn if the hauls that caught nothing seem to be missing.

    That happens when a table is cut down to the catches of a few species. `species` is the number
    of species in the table, and `nonempty` marks the hauls that caught any of them.
    """
    if len(hauls) < _MIN_HAULS or species >= _FEW_SPECIES:
        return
    remedy = (
        "If the empty hauls are missing, every mean is too high. Give all the hauls as files, and "
        "this table as catches."
    )
    absent = (totals == 0).mean()
    by_chance = len(hauls) * absent.prod() if species == totals.shape[1] else 0
    if nonempty.all() and ((absent == 0).all() or by_chance >= _EXPECTED_EMPTY):
        kind = "zeros at all" if (absent == 0).all() else "haul that caught nothing"
        warn(
            "biased-catches",
            f"The survey has no {kind} for {listed(totals)}. {remedy}",
            prey=totals.columns,
        )
    elif "year" in hauls and not nonempty.all():
        empty = pd.Series(~nonempty, hauls.index).groupby(hauls["year"])
        elsewhere = (empty.sum().sum() - empty.sum()) / (len(hauls) - empty.size())
        odd = (empty.sum() == 0) & (empty.size() * elsewhere >= 3 * _EXPECTED_EMPTY)
        if odd.any():
            years = listed(f"{year:.0f}" for year in odd.index[odd])
            warn(
                "biased-catches",
                f"The survey has no empty hauls in {years}, but many in other years. {remedy}",
            )
