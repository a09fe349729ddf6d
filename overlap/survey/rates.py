"""Bring a plain survey's catches and efforts into one unit for each fleet, and name its rates."""

import re

import numpy as np
import pandas as pd

from overlap.core.errors import InputError, listed, warn
from overlap.core.units import convertible, kind_of, split_rate
from overlap.survey.fleets import fleet_columns, fleets_of
from overlap.survey.hauls import Ledger
from overlap.survey.rows import (
    EFFORT_UNIT,
    RawSurvey,
)
from overlap.survey.settings import Prey, Selection
from overlap.survey.units import UNNAMED_EFFORT, question_effort
from overlap.tables import Table, plain
from overlap.tables.units import in_unit, unit_by_key

_EFFORT_LIKE = "effort|duration|hauldur|hours|minutes|swept"


def to_one_unit(data: RawSurvey, prey: str) -> pd.Series:
    """Convert a prey's amounts to one unit in each fleet. Return each haul's unit, or NaN."""
    amounts, units = (
        table[prey].reset_index(drop=True) for table in (data.catches.amounts, data.catches.units)
    )
    of_hauls = pd.Series(np.nan, data.hauls.index, dtype=object)
    fleet = fleets_of(data.hauls, fleet_columns(data.hauls)).codes
    units = units.where(data.rows.kept)
    for number, own in units.groupby(fleet[data.haul]) if units.notna().any() else ():
        caught = own[amounts[own.index] > 0]
        if caught.notna().any():
            of_hauls[fleet == number] = usual = caught.mode().iloc[0]
            amounts[caught.index] = in_unit(amounts[caught.index], caught, usual, f"Some of {prey}")
            if blank := int(caught.isna().sum()):
                warn("filled", f"{prey}: {blank:,} catches have no unit, and are taken as {usual}.")
    data.catches.amounts[prey] = amounts.to_numpy()
    return of_hauls


def units_of_rate(
    name: str, entry: Prey, of_catch: pd.Series, per: pd.Series, label: pd.Series
) -> pd.Series:
    """Return the units of each haul's rate. `per` and `label` are as from `per_effort`."""
    for unit in of_catch.dropna().unique():
        amount, effort = split_rate(unit)
        if effort and (per[of_catch == unit] != "").any():
            raise InputError(
                f"The catch of {name} is in {unit}, which is a rate already, but the survey has an "
                "effort too. Set columns.effort = ''; or state the catch's unit in column_units."
            )
        if entry.length_weight and kind_of(amount) == "mass":
            raise InputError(f"The catch of {name} is in {unit} already. Remove its length_weight.")
    if entry.length_weight:
        of_catch = of_catch.map(
            lambda unit: "/".join(filter(None, ["kg", split_rate(unit)[1]])), "ignore"
        )
    return of_catch.fillna("kg" if entry.length_weight else "catch") + (
        per if entry.units else label
    )


def question_efforts(
    table: Table, hauls: pd.DataFrame, per: pd.Series, prey: dict[str, Prey]
) -> None:
    """Question each unit of effort that no key gave: the file's, or else the prey's."""
    if not (columns := table.each("effort")) or unit_by_key(table, "effort"):
        return
    assumed = {split_rate(entry.units)[1] for entry in prey.values() if entry.units}
    for unit, efforts in hauls["effort"].groupby(per.str.removeprefix(" per ")):
        for each in sorted(assumed) if unit == UNNAMED_EFFORT else filter(None, [unit]):
            question_effort(columns, efforts.median(), str(each), stated=each == unit)


def per_effort(
    tables: list[Table], hauls: pd.DataFrame, ledger: Ledger, selection: Selection
) -> tuple[pd.Series, pd.Series]:
    """Return each haul's unit of effort, as " per ha", and the label for a prey with no units.

    Both are empty if there is no effort to divide by, as in a fleet that has none at all; its
    effort is set to 1. Other hauls without a positive effort are left out.
    """
    if "effort" not in hauls:
        unused = [c for c in hauls if re.search(_EFFORT_LIKE, plain(c)) and not _is_angle(c)]
        if unused and "effort" not in selection.columns:
            warn(
                "ambiguous-catch",
                f"Catches were not divided by {listed(unused)}. If that is their effort, set "
                "columns.effort.",
            )
        return pd.Series("", hauls.index), pd.Series("", hauls.index)
    fleet = pd.Series(fleets_of(hauls, fleet_columns(hauls)))
    has_effort = hauls["effort"].notna().groupby(fleet, observed=True).transform("any")
    has_effort |= not has_effort.any()
    if len({not table.each("effort") for table in tables}) > 1 and has_effort.all():
        raise InputError(
            "Only some survey tables have an effort column. Give it in all or none; or if they are "
            "different surveys, name each in a column called survey."
        )
    if len(rated := fleet[~has_effort & ledger.kept].unique()):
        warn("as-read", f"No haul of {listed(rated)} has an effort, so those are taken as rates.")
    hauls["effort"] = hauls["effort"].where(has_effort, 1.0)
    ledger.leave_out(~(hauls["effort"] > 0), "no positive effort", loud=True)
    if "effort" not in selection.columns:
        warn(
            "as-read",
            "Catches were divided by effort. If they are rates already, set columns.effort = ''.",
        )
    if EFFORT_UNIT not in hauls:
        raise InputError("Effort is in several units within one haul. Bring it into one.")
    for _, units in hauls[EFFORT_UNIT].dropna().groupby(fleet, observed=True):
        if units.nunique() > 1:
            usual, rows = units.mode().iloc[0], units.index
            if not all(convertible(unit, usual) for unit in units.unique()):
                raise InputError(
                    f"Effort is in several units: {listed(sorted(units.unique()))}. Bring it into "
                    "one; or if they are different surveys, name each in a column called survey."
                )
            hauls.loc[rows, "effort"] = in_unit(hauls["effort"][rows], units, usual, "Effort")
            hauls.loc[rows, EFFORT_UNIT] = usual
    unit = (
        hauls[EFFORT_UNIT].groupby(fleet, observed=True).transform("first").fillna(UNNAMED_EFFORT)
    )
    stated = any(
        table.find("effort_units", "effort_unit") or unit_by_key(table, "effort")
        for table in tables
    )
    label = unit.where((unit == "km2") | stated | (unit.nunique() > 1), UNNAMED_EFFORT)
    return (" per " + unit).where(has_effort, ""), (" per " + label).where(has_effort, "")


def _is_angle(column: str) -> bool:
    """Return whether `column` is part of a position, such as minutes of latitude."""
    return plain(column).startswith(("lat", "lon"))
