"""A speed filter, which finds the fixes that an animal cannot have reached in the time."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from grids.projection import arc_km, geocentric_km

FASTEST_KM_H = 200.0  # a seabird before a gale
_ERROR_KM = 5.0  # a fix's position error: a step this short never counts as too fast
_LONGEST_RUN = 5  # the most consecutive fixes that can be flagged together
# A lone fix is a spike if it is reached and left at this many times the track's 90th-percentile
# speed, and no slower than the second number.
_SPIKE, _SLOWEST_SPIKE_KM_H = 10, 20.0


class Steps(NamedTuple):
    """The positions and times of fixes, sorted by animal and then by time."""

    points: np.ndarray
    hours: np.ndarray
    animal: np.ndarray

    @classmethod
    def of(cls, fixes: pd.DataFrame) -> "Steps":
        hours = (fixes["time"] - fixes["time"].min()).dt.total_seconds().to_numpy() / 3600
        points = geocentric_km(fixes["lon"], fixes["lat"])
        return cls(points, hours, pd.factorize(fixes["animal"])[0])

    def km(self, span: int = 1) -> np.ndarray:
        """Return the distance from each fix to the one `span` later; NaN past an animal's end."""
        same = self.animal[:-span] == self.animal[span:]
        km = np.where(same, arc_km(self.points[:-span], self.points[span:]), np.nan)
        return np.append(km, np.full(len(self.hours) - len(km), np.nan))

    def speeds(self, span: int = 1) -> np.ndarray:
        lag = np.maximum(np.roll(self.hours, -span) - self.hours, 1e-6)
        return self.km(span) / lag

    def over(self, km_h: float, span: int = 1) -> np.ndarray:
        """Return whether the step from each fix to the one `span` later is faster than `km_h`."""
        return (self.speeds(span) > km_h) & (self.km(span) > _ERROR_KM)


def speed_outliers(fixes: pd.DataFrame, fastest: float) -> np.ndarray:
    """Return a mask of the outlying fixes. `fastest` is the speed limit in km/h.

    Outliers are short runs of fixes that are reached and left too fast, or that one such step cuts
    off at either end of a track.
    """
    steps = Steps.of(fixes)
    outlier = np.zeros(len(fixes), dtype=bool)
    speeds = steps.speeds()
    if np.isnan(speeds).all():
        return outlier
    spike = min(max(_SPIKE * np.nanquantile(speeds, 0.9), _SLOWEST_SPIKE_KM_H), fastest)
    for limit, longest in ((fastest, _LONGEST_RUN), (spike, 1)):
        kept = np.flatnonzero(~outlier)
        outlier[kept] = _outlying_runs(Steps(*(part[kept] for part in steps)), limit, longest)
    return outlier


def _outlying_runs(steps: Steps, limit: float, longest: int) -> np.ndarray:
    """Return a mask of the runs of up to `longest` fixes that steps faster than `limit` cut off."""
    fast, size = steps.over(limit), len(steps.hours)
    outlier = np.zeros(size, dtype=bool)
    if not fast.any():
        return outlier
    place = pd.Series(steps.animal).groupby(steps.animal)
    from_start, to_end = place.cumcount().to_numpy(), place.cumcount(ascending=False).to_numpy()
    for run in range(1, min(longest, size - 2) + 1):
        # The track goes out, comes back, and could have gone straight on instead.
        back = steps.km(run + 1) < steps.km() / 2
        detour = fast & np.roll(fast, -run) & back & ~steps.over(limit, run + 1)
        for before in np.flatnonzero(detour):
            if not (outlier[before] or outlier[before + run + 1]):
                outlier[before + 1 : before + run + 1] = True
    unexplained = np.flatnonzero(fast & ~outlier & ~np.roll(outlier, -1))
    for step in unexplained:
        if from_start[step] < longest <= to_end[step] - 2:
            outlier[step - from_start[step] : step + 1] = True
        elif to_end[step] <= longest <= from_start[step] - 1:
            outlier[step + 1 : step + 1 + to_end[step]] = True
    return outlier
