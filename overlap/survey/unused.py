"""Name the columns of a plain survey that no model uses, but that matter to its catches."""

from collections.abc import Collection

import numpy as np
import pandas as pd
from scipy import stats

from grids.projection import geocentric_km
from overlap.core.errors import listed, warn
from overlap.core.periods import TIME
from overlap.survey.fleets import FLEET
from overlap.survey.hauls import FILE, Hauls
from overlap.survey.rows import RawSurvey
from overlap.survey.species import latin_name
from overlap.tables import Table, plain
from overlap.tables.unused import (
    Setting,
    follows,
    is_labels,
    is_years,
    label_columns,
    splits_area,
    splits_years,
    telling_apart,
    unused_values,
    warn_of,
)

_CLEARLY, _MOSTLY = 1e-3, 0.8


def setting_of(hauls: pd.DataFrame, modelled: Collection[str] = ()) -> Setting:
    """Return where and when each haul was, with its values of any other `modelled` columns."""
    points = geocentric_km(hauls["lon"], hauls["lat"])
    covariates = [name for name in modelled if name not in (*TIME, *FLEET, "x", "y", "lon", "lat")]
    return Setting(points, hauls.filter([*TIME, *FLEET]), hauls.filter(covariates))


def report_unused(hauls: Hauls, records: pd.DataFrame, modelled: Collection[str]) -> None:
    """Warn of each unused column that matters. `records` are the hauls with their covariates."""
    used, catches = set(map(plain, modelled)), records[hauls.prey]
    names = [name for name in hauls.unused if plain(name) not in used]
    known = [*records.columns.intersection([*modelled, *FLEET, "vessel"])]
    names = [
        n for n in names if not _is_a_catch(records[n], catches) and not _repeats(records, n, known)
    ]
    stations = records.groupby(
        [*records.filter(["lon", "lat", "time", *TIME, *FLEET])], dropna=False
    )
    if stations.ngroups < len(records) * _MOSTLY:  # such a column was named when it was read
        names = [n for n in names if not telling_apart(records[[n]], stations.ngroup().to_numpy())]
    if not names:
        return
    setting = setting_of(records, sorted({*known, "depth", "effort"}))
    rates = {prey: catches[prey].to_numpy() for prey in catches}
    explained = setting.explaining(records[names], rates)
    if prey := explained.pop(FILE, None):
        warn(
            "fleets-pooled",
            f"The files {listed(records[FILE].unique())} differ in their catches of {prey} at the "
            "same places and times. If they are different surveys, name each in a column survey.",
            prey=[prey],
        )
    for name in (name for name in names if name != FILE):
        values, term = records[name], plain(name)
        as_fleet = (
            f"If it tells gears apart, set columns.gear = '{name}'; or add f({term}) to the "
            "formula, or choose rows with where"
        )
        if "year" not in records and is_years(values):
            finding, remedy = "holds years, which are pooled", f"Set columns.year = '{name}'"
        elif name in explained:
            finding = f"explains the catches of {explained[name]} beyond chance"
            remedy = (
                as_fleet if is_labels(values) else f"To allow for it add s({term}) to the formula"
            )
            if values.dtype.kind == "f" and values.min() > 0 and "effort" not in records:
                remedy = f"If it is the effort, set columns.effort = '{name}'. {remedy}"
        elif "year" in records and splits_years(values, records["year"]):
            finding, remedy = "splits the years, so it may pass for a trend", as_fleet
        elif splits_area(values, setting.points) and _differ(catches, values):
            finding, remedy = "splits the area into parts whose catches differ", as_fleet
        else:
            continue
        warn_of("The survey", name, finding, remedy)


def report_columns_of_catches(tables: list[Table], data: RawSurvey) -> None:
    """Name any unused column of labels that differs within hauls, and explains their catches."""
    of_row = data.hauls.iloc[data.haul].reset_index(drop=True)
    amounts = data.catches.amounts.where(data.catches.of_prey & (data.catches.amounts > 0))
    index = data.catches.amounts.index
    for table in tables:
        rows = (
            (index.get_level_values(1) == table.label)
            & data.rows.kept
            & amounts.notna().any(axis=1)
        )
        own = table.rows(table.cells.index.isin(index.get_level_values(2)[rows]))
        if len(own.cells) == rows.sum():
            values = label_columns(unused_values(own, besides=list(data.hauls)), text_only=True)
            caught = {str(name): each[rows].to_numpy() for name, each in amounts.items()}
            for column, name in (
                setting_of(of_row[rows.to_numpy()]).explaining(values, caught).items()
            ):
                finding = f"explains the catches of {name} beyond chance"
                remedy = (
                    "If it holds their units, set columns.catch_units; or choose rows with where"
                )
                warn_of(table.label, column, finding, remedy)


def _is_a_catch(values: pd.Series, catches: pd.DataFrame) -> bool:
    """Return whether a column is another catch, or restates one, and so is no cause of catches."""
    if values.dtype.kind != "f":
        return False
    none = values == 0
    restates = none.any() and any(
        (none == (each == 0)).mean() > 0.99 for _, each in catches.items()
    )
    like_one = values.min() >= 0 and none.mean() > 0.05 and not is_labels(values)
    return bool(restates or like_one or latin_name(str(values.name)))


def _repeats(records: pd.DataFrame, name: str, known: list[str]) -> bool:
    """Return whether a column says only what a `known` one does, as a ship's name and its code."""
    values = records[name]
    for _, other in records[[k for k in known if k not in ("year", "x", "y")]].items():
        if is_labels(other) and is_labels(values) and follows(values, other):
            return True
        numeric = other.dtype.kind == values.dtype.kind == "f"
        if (
            numeric
            and other.nunique() > 1 < values.nunique()
            and abs(values.corr(other, "spearman")) > 0.98
        ):
            return True
    return False


def _differ(catches: pd.DataFrame, labels: pd.Series) -> bool:
    for _, rates in catches.items():
        parts = [part.to_numpy() for _, part in rates.dropna().groupby(labels)]
        if len(parts) > 1 and np.ptp(rates.dropna()) and stats.kruskal(*parts).pvalue < _CLEARLY:
            return True
    return False
