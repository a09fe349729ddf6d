"""Find whether the fleets' catchabilities are confounded with year, season or area.

Two fleets *meet* if they fish in the same periods, or in the same waters. This depends on the times
and positions of the hauls, not on their catches. A model always gives a catchability, but for
fleets that never meet it comes from the priors and the smoothing and not from the data.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.sparse import csgraph
from scipy.spatial import KDTree

from overlap.core.errors import listed, warn
from overlap.surface.domain import SurveyDomain
from overlap.surface.fitted_surface import FittedSurface
from overlap.survey.fleets import UNKNOWN, fleet_columns, fleets_of

# Two fleets meet if `_FEWEST_HAULS` of their hauls do, or half of the smaller fleet's if that is
# fewer. To meet in place, the count must also be `_LEAST_SHARE` of the smaller fleet's hauls, since
# surveys of adjoining areas have a few hauls near each other along their border.
_FEWEST_HAULS, _LEAST_SHARE = 10, 0.1
_PERIODS_APART_KM = 1e6  # the gap between periods on a third axis, so neighbours share a period
_MESSAGES = {
    "confounded-with-year": (
        "never fishes in the same period as {}, nor with any fleet that does. So its catchability "
        "cannot be told from a change between years, and neither can a trend across them."
    ),
    "confounded-with-season": (
        "fishes only in other seasons than {}. So its catchability cannot be told from a "
        "difference between seasons. Trends within a season are not affected."
    ),
    "confounded-with-area": (
        "hardly fishes in the same waters and periods as {}, nor with any fleet that does. So its "
        "catchability cannot be told from a difference between their areas."
    ),
}


@dataclass(frozen=True)
class Meetings:
    """How much the fleets overlap in time and in place. Each Series is indexed by fleet.

    `in_time` is the share of a fleet's hauls in periods that another fleet fished. `in_place` is
    the share near another fleet's hauls, of any period. `time_group` and `place_group` number the
    groups of fleets that meet, directly or through others. `seasons` maps each time group to the
    quarters or seasons that it fished.
    """

    in_time: pd.Series
    in_place: pd.Series
    time_group: pd.Series
    place_group: pd.Series
    seasons: dict[int, set[object]]

    @classmethod
    def of(cls, records: pd.DataFrame, columns: Sequence[str], time: list[str]) -> "Meetings":
        """Compare the fleets of the hauls in `records`.

        `columns` are the columns that define a fleet, and `time` those that define a period.
        """
        fleets = fleets_of(records, columns)
        names, codes, points = fleets.categories, fleets.codes, records[["x", "y"]].to_numpy()
        period = records.groupby(time).ngroup().to_numpy() if time else 0 * codes
        same_time, same_place, same_both = np.zeros((3, len(names), len(records)), bool)
        in_period = np.column_stack([points, period * _PERIODS_APART_KM])
        for number in range(len(names)):
            own = codes == number
            same_time[number] = np.isin(period, period[own])
            reach = _spacing(in_period[own])
            same_place[number] = KDTree(points[own]).query(points)[0] <= reach
            distances = KDTree(in_period[own]).query(in_period, distance_upper_bound=reach + 1)[0]
            same_both[number] = distances <= reach
        mixed = np.array([UNKNOWN in name.split() for name in names])
        time_group = _groups(_links(same_time, codes, 0, np.minimum), mixed)
        # Fleets that share periods must share waters in those periods. Otherwise a shift of the
        # fish would look the same as a difference between the fleets.
        near, together = (
            _links(met, codes, _LEAST_SHARE, np.maximum) for met in (same_place, same_both)
        )
        place_group = _groups(
            np.where(np.equal.outer(time_group, time_group), together, near), mixed
        )
        within = [name for name in time if name != "year"]
        seasons = records[within[0]] if within else pd.Series(0, records.index)
        return cls(
            pd.Series(_share_met(same_time, codes), names),
            pd.Series(_share_met(same_place, codes), names),
            pd.Series(time_group, names),
            pd.Series(place_group, names),
            {int(group): set(each) for group, each in seasons.groupby(time_group[codes])},  # type: ignore[call-overload]
        )

    def confounded(self, fleet: str, reference: str) -> list[str]:
        """Return which of "year", "season" and "area" confound `fleet` against `reference`."""
        own, causes = self.time_group[fleet], []
        if own != self.time_group[reference]:
            others = set().union(*(s for group, s in self.seasons.items() if group != own))
            causes += ["year"] * bool(self.seasons[own] & others)
            causes += ["season"] * bool(
                self.seasons[own] - self.seasons[self.time_group[reference]]
            )
        return causes + ["area"] * bool(self.place_group[fleet] != self.place_group[reference])


def _spacing(in_period: np.ndarray) -> float:
    """Return the usual distance from a station to its second nearest in the same period, or 0."""
    apart = np.unique(in_period, axis=0)
    distances = KDTree(apart).query(apart, [3])[0]
    distances = distances[distances < _PERIODS_APART_KM]
    return float(np.median(distances)) if len(distances) else 0.0


def _share_met(met: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Return each fleet's share of hauls that meet another. `met` has shape (fleet, haul)."""
    return np.bincount(codes, met.sum(axis=0) > 1) / np.bincount(codes)


def _links(met: np.ndarray, codes: np.ndarray, share: float, of_two: np.ufunc) -> np.ndarray:
    """Return whether each pair of fleets meets, shape (fleet, fleet).

    `met`, of shape (fleet, haul), marks the hauls that meet each fleet, and `codes` has each haul's
    own fleet. A pair has two counts: A's hauls that meet B, and B's that meet A. Both must be
    enough if `of_two` is `np.minimum`, and either if it is `np.maximum`. Enough is at least `share`
    of the smaller fleet's hauls; see also `_FEWEST_HAULS`.
    """
    hauls = np.bincount(codes)
    counts = np.array([np.bincount(codes, row) for row in met])
    smaller = np.minimum.outer(hauls, hauls)
    needed = np.maximum(np.minimum(_FEWEST_HAULS, smaller / 2), share * smaller)
    return of_two(counts, counts.T) >= needed


def _groups(links: np.ndarray, mixed: np.ndarray) -> np.ndarray:
    """Return each fleet's group number: its connected component in `links`.

    `mixed` marks the fleets with an "unknown" label, whose hauls may come from several real fleets.
    Each keeps only its first link to a known fleet, so that it cannot join two groups.
    """
    links = links.copy()
    for fleet in np.flatnonzero(mixed):
        partner = np.flatnonzero(links[fleet] & ~mixed)[:1]
        links[fleet], links[:, fleet] = False, False
        links[fleet, partner] = True
    return csgraph.connected_components(links, directed=False)[1]


def report_confounding(domain: SurveyDomain, surfaces: Sequence[FittedSurface]) -> None:
    """Warn of each fleet whose catchability is confounded with year, season or area.

    If the formula has no term for fleets, they are compared with the one that has most hauls: the
    data cannot then test the assumption that they catch alike.
    """
    prey_by_text: dict[tuple[str, str], list[str]] = {}
    known: dict[tuple[bytes, tuple[str, ...]], Meetings] = {}
    for surface in surfaces:
        records = domain.records.iloc[surface.rows]
        if not (columns := surface.model.fleet_columns or fleet_columns(records)):
            continue
        key = surface.rows.tobytes(), tuple(columns)
        meetings = known[key] = known.get(key) or Meetings.of(records, columns, domain.time)
        hauls = fleets_of(records, columns).value_counts()
        reference = surface.reference_fleet or hauls.idxmax()
        assumed = "" if surface.reference_fleet else " The formula takes them to catch alike."
        for fleet in hauls.index:
            for cause in meetings.confounded(fleet, reference):
                code = f"confounded-with-{cause}"
                text = f"{fleet} ({hauls[fleet]:,} hauls) {_MESSAGES[code].format(reference)}"
                prey_by_text.setdefault((code, text + assumed), []).append(surface.prey)
    for (code, text), prey in prey_by_text.items():
        warn(code, f"{listed(dict.fromkeys(prey), 20)}: {text}", prey=prey)
