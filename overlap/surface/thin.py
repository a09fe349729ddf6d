"""Find the periods that have too few hauls to stand on their own, and say what becomes of them."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from overlap.core.errors import InputError, collected, listed, warn, warn_again
from overlap.core.periods import period_text
from overlap.gam.formula import parse_formula
from overlap.surface.default import varying_times
from overlap.surface.domain import SurveyDomain
from overlap.surface.plan import Plan
from overlap.survey.hauls import Hauls

_FEW_HAULS, _ENOUGH_HAULS = 10, 30
_ALWAYS = "a catch in every haul, so presence there is only known to be near 1"


def fewest_hauls(fullest: int) -> float:
    """Return the number of hauls below which a period is thin, given that of the fullest period.

    >>> fewest_hauls(8), fewest_hauls(60), fewest_hauls(200), fewest_hauls(5000)
    (4.0, 10, 20.0, 30)
    """
    return min(max(_FEW_HAULS, fullest / 10), fullest / 2, _ENOUGH_HAULS)


def without_stray_quarters(hauls: Hauls, formulas: Collection[str | None]) -> Hauls:
    """Leave out any quarter that is thin in every year, unless the user asked for it.

    A model by quarter would otherwise predict it for all years, from a few stray hauls. A formula
    of None stands for the default.
    """
    table = hauls.table
    if hauls.seasons or "quarter" not in table:
        return hauls
    time = [name for name in ("year", "quarter") if name in table]
    names = [parse_formula(text).names if text else varying_times(table, time) for text in formulas]
    counts = table.groupby(time).size()
    thin = counts.groupby("quarter").max() < fewest_hauls(counts.max())
    stray = [quarter for quarter in thin.index[thin] if quarter not in hauls.quarters]
    if not stray or not any("quarter" in each for each in names):
        return hauls
    dropped = table["quarter"].isin(stray)
    warn(
        "stray-hauls",
        f"{dropped.sum():,} of {len(table):,} hauls were left out, as they are too few to make a "
        f"survey of {listed(period_text({'quarter': quarter}) for quarter in stray)}. To model "
        f"them too, set quarters = {thin.index.tolist()} in [survey]; or set seasons, to join them "
        "to another quarter.",
        periods=[{"quarter": quarter} for quarter in stray],
    )
    return hauls.subset(~dropped.to_numpy())


@contextmanager
def naming_strays() -> Iterator[None]:
    """Mention any stray hauls in an `InputError`, since a site or a diet may need their quarter."""
    try:
        with collected() as caught:
            yield
    except InputError as error:
        notes = [warning.message for warning in caught if warning.code == "stray-hauls"]
        raise InputError(" Note: ".join([str(error), *notes])) from None
    warn_again(map(vars, caught))


def report_stray_periods(domain: SurveyDomain, axes: dict[str, np.ndarray]) -> None:
    """Warn of quarters, seasons and years with very few hauls, and say how to exclude them."""
    if not axes:
        return
    hauls = domain.records.groupby(list(axes)).size()
    few, years = fewest_hauls(hauls.max()), hauls.index.unique("year").size if "year" in axes else 1
    for name in axes:
        groups = hauls.groupby(name)
        in_one_year = (groups.size() == 1) & (name != "year") & (years > 2)
        stray = (groups.max() < few) | in_one_year
        kept = [level for level in domain.levels(name) if not stray[level]]
        for level in stray.index[stray] if kept else ():
            when = ", in one year" if in_one_year[level] else ""
            warn(
                "thin-period",
                f"{period_text({name: level})} has only {groups.sum()[level]:,} hauls{when}, so "
                f"little is known of it. {_remedy(name, level, kept)}",
                periods=[{name: level}],
            )


def _remedy(name: str, level: Any, kept: list[Any]) -> str:
    if name == "season":
        return "Take it out of seasons in [survey], or give its months to another season."
    if name == "quarter":
        return (
            f"Set quarters = {kept} in [survey] to leave it out, or seasons to join it to another."
        )
    if kept[0] < level < kept[-1]:
        return "Its rows would have to be taken out of the survey's files."
    return f"Set years = [{kept[0]}, {kept[-1]}] in [survey] to leave it out."


def report_periods(
    domain: SurveyDomain, plan: Plan, periods: pd.DataFrame, cells: np.ndarray
) -> None:
    """Warn of periods whose hauls say little about this plan's prey."""
    if periods.columns.empty:
        return
    groups = dict(list(domain.records.iloc[plan.rows].groupby(list(periods))))
    few = fewest_hauls(max(map(len, groups.values())))
    by_cause: dict[str, list[dict[str, Any]]] = {}
    for period in periods.itertuples(index=False):
        hauls = groups.get(tuple(period))
        caught = np.array([]) if hauls is None else hauls[plan.prey].to_numpy() > 0
        cause = None
        if not len(caught):
            cause = "no hauls with a known catch, so the values there come from other periods"
        elif len(caught) < few:
            cause = f"fewer than {np.ceil(few):.0f} hauls, too few for any trend or total"
        elif len(caught) < _FEW_HAULS:
            cause = f"fewer than {_FEW_HAULS} hauls, so the values there lean on other periods"
        elif not caught.any():
            cause = "no catch at all, so the values there are only known to be small"
        elif _share_covered(domain, hauls, cells) < 0.5:
            cause = "hauls in under half of the area, so the rest leans on other periods"
        elif caught.all() and all(family.has_zeros for family in plan.settings.families):
            cause = _ALWAYS
        if cause:
            by_cause.setdefault(cause, []).append(period._asdict())
    for cause, thin in by_cause.items():
        warn(
            "always-caught" if cause == _ALWAYS else "thin-period",
            f"{plan.label}: {listed(map(period_text, thin))} had {cause}.",
            prey=[plan.prey],
            periods=thin,
        )


def _share_covered(domain: SurveyDomain, hauls: pd.DataFrame, cells: np.ndarray) -> float:
    """Return the share of `cells` inside the bounding box of `hauls`."""
    points, centres = hauls[["x", "y"]].to_numpy() * 1e3, domain.grid.centres[cells]
    return ((centres >= points.min(axis=0)) & (centres <= points.max(axis=0))).all(axis=1).mean()
