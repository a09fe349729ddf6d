"""Plots of indices at age: cohorts through the years, and each age against the next."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from overlap.core.arguments import public
from overlap.core.errors import InputError
from overlap.core.periods import TIME, period_text
from overlap.indices.ages import successive_ages
from overlap.report.style import COLOURS, finish, log_ticks, panels, round_ticks, styled
from overlap.report.words import capital, unit_words

_SOURCES = {"estimate": "model", "stratified_mean": "stratified mean"}
_MOST_PANELS = 12
_BOX: Any = {"boxstyle": "circle,pad=0.12", "facecolor": "white", "linewidth": 0.8}


def _by_season(table: pd.DataFrame, *others: str) -> list[tuple[str, pd.DataFrame]]:
    """Split the rows by stock, season and `others`. Name each part by what tells it apart."""
    parts = table.groupby(["stock", *table.columns.intersection(TIME[1:]), *others], sort=False)
    named = []
    for _, rows in parts:
        first = rows.drop(columns="year").iloc[0]
        words = [first["stock"] * (table["stock"].nunique() > 1), period_text(first.to_dict())]
        named.append((" ".join(filter(None, words)), rows))
    return named


@styled
@public()
def plot_cohorts(table: pd.DataFrame, *, title: str = "", credit: str = "") -> Figure:
    """Follow each cohort through the years, in the model and in the hauls' stratified mean.

    Parameters
    ----------
    table
        The `table` of `age_indices`.
    title, credit
        The lines of text above and below the figure.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import overlap
    >>> catches, ages = overlap.simulated_ages()
    >>> hauls = overlap.read_survey(catches, {"one": {"species": "cod", "age": 1}}, ages=ages)
    >>> quick = dict(surface={"formula": "f(year)"}, uncertainty={"draws": 5}, jobs=1)
    >>> table = overlap.age_indices(overlap.fit_surfaces(hauls, **quick)).table
    >>> overlap.report.plot_cohorts(table).savefig("figure.png")
    """
    if "cohort" not in table or table["cohort"].isna().all():
        raise InputError("The table has no cohorts. Make it with age_indices, of single ages.")
    parts = _by_season(table[table["cohort"].notna() & table["surveyed"]])
    figure, axes = panels(2 * len(parts), most_across=2, size=(4.0, 2.9))
    for number, (name, rows) in enumerate(parts):
        values = rows[list(_SOURCES)].where(rows[list(_SOURCES)] > 0)
        for ax, (column, source) in zip(axes[2 * number :], _SOURCES.items(), strict=False):
            for cohort, own in rows.assign(index=values[column]).groupby("cohort"):
                colour = COLOURS[int(cohort) % len(COLOURS)]  # type: ignore[call-overload]
                ax.plot(own["year"], own["index"], color=colour, linewidth=1.1)
                mark = {"color": colour, "ha": "center", "va": "center", "fontsize": "x-small"}
                for year, index, age in own[["year", "index", "age"]].dropna().to_numpy():
                    ax.text(year, index, f"{age:.0f}", mark, bbox=_BOX | {"edgecolor": colour})
            limits = values.min().min() / 1.4, values.max().max() * 1.4
            ax.set(
                yscale="log", ylim=limits, title=capital(", ".join(filter(None, [name, source])))
            )
            ax.set_xlim(rows["year"].min() - 0.5, rows["year"].max() + 0.5)
            log_ticks(ax.yaxis, most=5)
            round_ticks(ax.xaxis, years=True)
    units = unit_words(table["units"].iloc[0]) if table["units"].nunique() == 1 else "own units"
    return finish(figure, title, credit, label=f"mean density ({units}), log scale")


@styled
def plot_consistency(table: pd.DataFrame, title: str, credit: str) -> Figure | None:
    """Plot each cohort's index against its index a year later, with a panel for each age."""
    pairs = successive_ages(table)
    if not (parts := _by_season(pairs, "age")[:_MOST_PANELS]):
        return None
    figure, axes = panels(len(parts), size=(2.7, 2.5))
    for ax, (name, rows) in zip(axes, parts, strict=True):
        for (column, source), colour, mark in zip(_SOURCES.items(), COLOURS, "ox", strict=False):
            values = rows[[column, f"{column}_next"]].astype(float)
            first, then = values[(values > 0).all(axis=1)].to_numpy().T
            ax.loglog(first, then, mark, color=colour, markersize=4, label=source)
            if column == "estimate" and len(first):  # the line of a constant survival
                ends = np.array([first.min(), first.max()])
                ax.plot(ends, ends * np.exp(np.log(then / first).mean()), color="0.6", lw=0.8)
        age = rows["age"].iloc[0]
        ax.set(title=capital(name), xlabel=f"age {age}", ylabel=f"age {age + 1}, a year later")
        for axis in (ax.xaxis, ax.yaxis):
            log_ticks(axis, most=4)
    return finish(figure, title, credit, axes[0])
