"""Estimate each fleet's catchability relative to the reference fleet.

It is the fleet's expected catch rate over the reference's, both summed over the fleet's own hauls.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from overlap.core.errors import InputError, listed, warn
from overlap.core.summaries import limits
from overlap.surface.domain import SurveyDomain
from overlap.surface.fitted_surface import FittedSurface
from overlap.surface.meeting import Meetings
from overlap.surface.model import RATE, ByStage
from overlap.survey.fleets import FLEET, fleet_columns, fleet_name, fleets_of, units_column
from overlap.survey.hauls import Hauls

_MOST_HAULS = 500  # a larger fleet's hauls are thinned to at most this many for its ratio
COLUMNS = ["prey", "area", *FLEET, "reference", "estimate", "lower", "upper", "units", "spread"]
COLUMNS += ["hauls", "catches", "shared_in_time", "shared_in_place", "confounded_with"]


def _ratios(
    surface: FittedSurface, sample: pd.DataFrame, coefficients: ByStage | None = None
) -> pd.DataFrame:
    """Return each fleet's catchability as a column, with a row for each draw of `coefficients`.

    Without `coefficients` there is one row, for the estimate.

    A fleet's catchability includes the effects of its own vessels. So its predicted catch rates are
    first divided by those that the reference's survey and gear would have at the same hauls, with
    any vessel effect as in the maps. Every ratio is then divided by the reference fleet's own,
    which makes that 1.
    """
    model = surface.model
    of_a_fleet = {*model.fleet_columns, *surface.left_out, "vessel"}
    held = {name: value for name, value in surface.reference.items() if name in of_a_fleet}

    def total(hauls: pd.DataFrame) -> np.ndarray:
        variances = {} if coefficients else model.variances(hauls)
        expected = model.estimate(model.predictors(hauls, coefficients), variances)
        return np.atleast_2d(expected / np.exp(model.observed(hauls)[1])).sum(axis=1)

    ratios = {}
    for fleet, hauls in sample.groupby(model.fleets(sample), observed=True):
        some = hauls.iloc[:: 1 + len(hauls) // _MOST_HAULS]
        ratios[fleet] = total(some) / total(some.assign(**held))
    return pd.DataFrame(ratios).div(ratios[surface.reference_fleet], axis=0)


def of_hauls(surface: FittedSurface, sample: pd.DataFrame) -> np.ndarray:
    """Return the estimated catchability of each haul's fleet; all 1 if the model has no fleets.

    Dividing a catch rate by it gives the rate in the reference fleet's units.
    """
    if (fleets := surface.model.fleets(sample)) is None:
        return np.ones(len(sample))
    return _ratios(surface, sample).iloc[0][fleets.categories].to_numpy()[fleets.codes]


def catchability_table(
    domain: SurveyDomain, surfaces: Sequence[FittedSurface], units: dict[str, str]
) -> pd.DataFrame:
    """Return the table of `Surfaces.catchability`."""
    rows = []
    for surface in (surface for surface in surfaces if surface.model.fleet_columns):
        model, records = surface.model, domain.records.iloc[surface.rows]
        sample = domain.sample(surface.prey, surface.rows, model.formula.names)
        estimate, drawn = _ratios(surface, sample).iloc[0], None
        if surface.draws:
            with np.errstate(invalid="ignore"):
                drawn = _ratios(surface, sample, {s: b.T for s, b in surface.draws.items()})
        meetings = Meetings.of(records, model.fleet_columns, domain.time)
        spreads = [*model.fits.values()][-1].spreads
        for fleet, hauls in records.groupby(model.fleets(sample), observed=True):
            lower, upper = limits(np.empty(0) if drawn is None else drawn[fleet].to_numpy())
            rows.append(
                {name: hauls[name].iloc[0] for name in FLEET if _has_one(hauls, name)}
                | {
                    "prey": surface.prey,
                    "area": surface.area,
                    "reference": fleet == surface.reference_fleet,
                    "estimate": estimate[fleet],
                    "lower": lower,
                    "upper": upper,
                    "units": hauls.get(
                        units_column(surface.prey), pd.Series(units[surface.prey])
                    ).iloc[0],
                    "spread": spreads.get(fleet, 1) / spreads.get(surface.reference_fleet, 1),
                    "hauls": len(hauls),
                    "catches": int((sample.loc[hauls.index, RATE] > 0).sum()),
                    "shared_in_time": meetings.in_time[fleet],
                    "shared_in_place": meetings.in_place[fleet],
                    "confounded_with": " and ".join(
                        meetings.confounded(fleet, surface.reference_fleet)
                    ),
                }
            )
    return pd.DataFrame(rows, columns=COLUMNS).astype({"lower": float, "upper": float})


def _has_one(hauls: pd.DataFrame, name: str) -> bool:
    return name in hauls and hauls[name].nunique() == 1


def reference_units(
    hauls: Hauls, records: pd.DataFrame, prey: str, fleet: dict[str, object]
) -> str:
    """Return the units of a prey's catch rates in the reference `fleet`.

    `fleet` maps the columns that define it to their values, as in {"gear": "GOV"}. Refuse catches
    that are in several units within any one fleet.
    """
    if units_column(prey) not in records:
        return hauls.units[prey]
    by_fleet = records[units_column(prey)].groupby(fleets_of(records, list(fleet)), observed=True)
    for units in (units for units in by_fleet.unique() if len(units) > 1):
        term = f"f({', '.join(fleet_columns(records)) or 'survey'})"
        raise InputError(
            f"The catches of {prey} are in several units: {listed(sorted(units))}. Add {term} to "
            "the formula, so that each survey has its own catchability; or bring them into one."
        )
    return by_fleet.first()[fleet_name(list(fleet.values()))]


def report_areas_apart(domain: SurveyDomain, surfaces: Sequence[FittedSurface]) -> None:
    """Warn if a prey's separately fitted areas are in the units of different fleets."""
    columns = fleet_columns(domain.records)
    for prey in dict.fromkeys(surface.prey for surface in surfaces if surface.area and columns):
        fleets = {}
        for surface in (surface for surface in surfaces if surface.prey == prey):
            usual = domain.records.iloc[surface.rows][columns].value_counts().index[0]
            held = dict(zip(columns, usual, strict=True)) | surface.reference
            fleets[surface.area] = fleet_name([held[name] for name in columns])
        if len(set(fleets.values())) > 1:
            warn(
                "confounded-with-area",
                f"{prey}: the areas are fitted apart, each in the units of its own fleet: "
                f"{listed(f'{fleet} in {area}' for area, fleet in fleets.items())}. Remove areas "
                "to put them on one scale.",
                prey=[prey],
            )
