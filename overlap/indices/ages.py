"""Indices at age: their table, their covariance, how well they follow cohorts, and SAM's file."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from overlap.core.arguments import public
from overlap.core.display import Displayed
from overlap.core.errors import InputError, listed, suggestion, warn
from overlap.core.periods import TIME, period_text
from overlap.core.storage import atomic
from overlap.core.workers import Workers
from overlap.density.interface import Density
from overlap.density.opening import AnyDensity, as_density
from overlap.density.reduction import summarised
from overlap.indices.whole_area import WholeArea

_FEWEST_COHORTS = 4
_COVARIANCES = ("covariance", "correlation", "relative_covariance")
_MISSING = -1  # assessment programs take any negative index as missing


@dataclass(frozen=True, eq=False, repr=False)
class AgeIndices(Displayed):
    """The whole area's mean density at each age, by stock. docs/ages.md lists the columns."""

    table: pd.DataFrame
    """Each age's index in each period, with its interval and the hauls' stratified mean."""
    covariance: pd.DataFrame
    """The covariance of the log indices between the ages of one period."""
    consistency: pd.DataFrame
    """How well each age predicts the next a year later, in the model and the stratified mean."""

    def _headline(self) -> str:
        return f"Indices at age of {listed(self.table['stock'].unique())}"

    def _overview(self) -> pd.DataFrame:
        return self.consistency if len(self.consistency) else self.table.iloc[:, :9]

    @public()
    def write_sam(self, path: str | Path, stock: str | None = None) -> None:
        """Write the survey file that SAM and other assessment programs read.

        Parameters
        ----------
        path
            The file to write. It has one fleet for each quarter or season.
        stock
            A name from `table`. It is needed only if there are several.

        Examples
        --------
        >>> import overlap
        >>> catches, ages = overlap.simulated_ages()
        >>> hauls = overlap.read_survey(catches, {"one": {"species": "cod", "age": 1}}, ages=ages)
        >>> quick = dict(surface={"formula": "f(year)"}, uncertainty={"draws": 5}, jobs=1)
        >>> overlap.age_indices(overlap.fit_surfaces(hauls, **quick)).write_sam("survey.dat")
        """
        stocks = self.table["stock"].unique().tolist()
        if stock not in stocks and (stock is not None or len(stocks) > 1):
            raise InputError(f"stock is {stock!r}. {suggestion(stock, stocks)}")
        text = sam_text(self.table[self.table["stock"] == (stock or stocks[0])])
        with atomic(path) as temporary:
            temporary.write_text(text, encoding="ascii")


@public()
def age_indices(
    surfaces: AnyDensity,
    *,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool = True,
) -> AgeIndices:
    """Return the indices at age of the prey that have an `age`.

    Parameters
    ----------
    surfaces
        Fitted surfaces.
    jobs, scheduler, progress
        As for `compute_availability`.

    Returns
    -------
    AgeIndices
        With the tables `table`, `covariance` and `consistency`, and `write_sam`.

    Examples
    --------
    >>> import overlap
    >>> catches, ages = overlap.simulated_ages()
    >>> prey = {f"cod{age}": {"species": "cod", "age": age} for age in (1, 2)}
    >>> quick = dict(surface={"formula": "f(year)"}, uncertainty={"draws": 5}, jobs=1)
    >>> surfaces = overlap.fit_surfaces(overlap.read_survey(catches, prey, ages=ages), **quick)
    >>> overlap.age_indices(surfaces).consistency["index"].tolist()
    ['mean_density', 'stratified_mean']
    """
    density = as_density(surfaces)
    if not density.ages:
        raise InputError("No prey has an age. Give some one in read_survey, as in {'age': 1}.")
    summary = WholeArea(density)
    indices = summarised(density, summary, Workers(jobs, scheduler, progress))
    return indices_at_age(density, indices, summary.mean_density())


def indices_at_age(density: Density, indices: pd.DataFrame, means: xr.Dataset) -> AgeIndices:
    """Build the tables of `AgeIndices` from the results of `WholeArea`.

    `indices` is the table of `survey_indices`, and `means` has the draws of the mean density.
    """
    keys, draws = ["prey", *density.axes], means["availability"].sel(area="all")
    labels = pd.MultiIndex.from_product([draws[key].to_numpy() for key in keys], names=keys)
    index = labels if density.axes else labels.get_level_values("prey")
    values = draws.transpose(*keys, "draw").to_numpy().reshape(len(index), density.draws)
    logs = np.log(pd.DataFrame(values, index, dtype=float).where(values > 0))
    model, hauls = (
        indices[indices["index"] == name].set_index(keys)
        for name in ("mean_density", "stratified_mean")
    )
    groups = pd.DataFrame(density.ages, ["stock", "age", "last_age"]).T.infer_objects()
    table = model[["estimate", "lower", "upper"]].assign(
        log_sd=logs.std(axis=1),
        stratified_mean=hauls["estimate"],
        surveyed=model.get("surveyed", True),
    )
    table = groups.reset_index(names="prey").merge(table.reset_index(), on="prey")
    table = pd.concat(_dated(density, rows) for _, rows in table.groupby("prey", sort=False))
    table = table.assign(units=table["prey"].map(density.units))
    table = table.sort_values(["stock", "age", "last_age"], kind="stable", ignore_index=True)
    about = ["stock", *table.columns.intersection(TIME)]
    return AgeIndices(
        table,
        pd.DataFrame(
            list(_covariances(table, about, logs.loc[table.set_index(keys).index])),
            columns=[*about, "age", "other_age", "prey", "other_prey", *_COVARIANCES],
        ),
        _consistency(table),
    )


def _dated(density: Density, rows: pd.DataFrame) -> pd.DataFrame:
    """Add the columns cohort, start and end to one prey's `rows`.

    The cohort is year minus age, and is missing for a group of several ages. Start and end are the
    5% and 95% quantiles of the hauls' dates in that season, as fractions of a year. Rows with no
    year are given that of the hauls, if all are of one year.
    """
    hauls = density.catches(rows["prey"].iloc[0])
    assert hauls is not None
    if "year" not in rows and "year" in hauls and hauls["year"].nunique() == 1:
        rows.insert(list(rows).index("estimate"), "year", hauls["year"].iloc[0])
    within = next((name for name in TIME[1:] if name in rows), "prey")
    shares = hauls.assign(prey=rows["prey"].iloc[0]).groupby(within)["share_of_year"]
    start, end = (rows[within].map(shares.quantile(q)).round(3) for q in (0.05, 0.95))
    cohort = (rows.get("year", np.nan) - rows["age"]).where(rows["age"] == rows["last_age"])
    return rows.assign(cohort=cohort.astype("Int64"), start=start, end=end)


def _covariances(
    table: pd.DataFrame, about: list[str], logs: pd.DataFrame
) -> Iterator[tuple[Any, ...]]:
    """Yield a row of `AgeIndices.covariance` for each pair of ages in each stock and period.

    `about` names the columns of stock and period. `logs` has the draws of the log index for each
    row of `table`. For the relative covariance, each draw first has its own mean over the surveyed
    years subtracted, by prey and season.
    """
    series = [table[name].to_numpy() for name in ("prey", *table.columns.intersection(TIME[1:]))]
    logs = logs.reset_index(drop=True)
    relative = logs - logs.where(table["surveyed"], axis=0).groupby(series).transform("mean")
    for labels, rows in table.groupby(about, sort=False) if logs.shape[1] else ():
        drawn = logs.iloc[rows.index].T.dropna()  # complete draws keep it positive semidefinite
        ages, prey = rows["age"].to_numpy(), rows["prey"].to_numpy()
        matrices = np.array([drawn.cov(), drawn.corr(), relative.iloc[rows.index].T.dropna().cov()])
        for i, j in np.ndindex(matrices.shape[1:]):
            yield *labels, ages[i], ages[j], prey[i], prey[j], *matrices[:, i, j]


def successive_ages(table: pd.DataFrame) -> pd.DataFrame:
    """Pair each cohort's indices with those a year later, whose columns end in `_next`."""
    single = table[table["cohort"].notna() & table["surveyed"]]
    same = ["stock", *table.columns.intersection(TIME[1:]), "cohort", "age"]
    later = single.assign(age=single["age"] - 1)[[*same, "estimate", "stratified_mean"]]
    return single.merge(later, on=same, suffixes=("", "_next"))


def _consistency(table: pd.DataFrame) -> pd.DataFrame:
    """Return the internal consistency of the indices, by stock, season and age.

    It compares each cohort's log index with its log index a year later: `correlation` is between
    the two, and `scatter` is the SD of their difference. The model and the stratified mean are
    judged on the same cohorts: those in which neither is zero or missing.
    """
    about, rows = ["stock", *table.columns.intersection(TIME[1:]), "age"], []
    indices = {"mean_density": "estimate", "stratified_mean": "stratified_mean"}
    for labels, pairs in successive_ages(table).groupby(about, sort=False):
        values = pairs.filter(regex="^(estimate|stratified_mean)").astype(float)
        logs = np.log(values[(values > 0).all(axis=1)])
        for index, name in indices.items() if len(logs) >= _FEWEST_COHORTS else ():
            first, then = logs[name], logs[f"{name}_next"]
            rows.append((*labels, index, len(logs), first.corr(then), (then - first).std()))
    return pd.DataFrame(rows, columns=[*about, "index", "cohorts", "correlation", "scatter"])


def sam_text(table: pd.DataFrame) -> str:
    """Return one stock's rows of the table as a survey file in the Lowestoft format."""
    stock, units = table["stock"].iloc[0], table["units"].iloc[0]
    if "year" not in table:
        raise InputError(f"The indices of {stock} have no years. Add f(year) to the formula.")
    single = table["age"] == table["last_age"]
    plus = np.isinf(table["last_age"]) & (table["age"] > np.r_[-1, table["age"][single]].max())
    used = table[single | (plus & (table["age"] == table["age"][plus].min()))]
    if used.empty:
        raise InputError(f"A survey file needs single ages, and {stock} has only groups of them.")
    if len(others := table["prey"][~table.index.isin(used.index)].unique()):
        warn(
            "unusual-output",
            f"The survey file of {stock} has single ages and a last plus group, so it lacks "
            f"{listed(others)}.",
        )
    ages, last = range(used["age"].min(), used["age"].max() + 1), "+" * bool(plus.any())
    within = next((name for name in TIME[1:] if name in table), "stock")
    fleets = []
    for season, rows in used[used["surveyed"]].groupby(within, sort=False):
        years = range(rows["year"].min(), rows["year"].max() + 1)
        matrix = rows.pivot_table("estimate", "year", "age").reindex(index=years, columns=ages)
        start, end = rows["start"].min(), rows["end"].max()
        if np.isnan(start):
            start, end = 0, 1
            warn(
                "filled", f"The hauls have no dates, so {stock}'s survey file spans the whole year."
            )
        name = f"Survey {stock} {period_text({within: season})} ages {ages[0]}-{ages[-1]}{last}"
        lines = [re.sub("[^!-~]+", "_", name), f"{years[0]} {years[-1]}", f"1 1 {start:g} {end:g}"]
        lines.append(f"{ages[0]} {ages[-1]}")
        lines += [
            "1 " + " ".join(f"{v:.6g}" for v in row) for row in matrix.fillna(_MISSING).values
        ]
        fleets.append("\n".join(lines))
    title = re.sub("[^ -~]", "_", f"Indices at age of {stock}, as mean density in {units}")
    return "\n".join([title, str(100 + len(fleets)), *fleets, ""])
