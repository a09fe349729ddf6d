"""Indices at age, for the prey that have an age, and the survey files of assessments."""

from collections.abc import Iterator
from dataclasses import fields
from functools import partial

import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from grids.paths import readable
from overlap.core.errors import InputError, warn
from overlap.core.storage import file_name
from overlap.indices.ages import AgeIndices, indices_at_age, sam_text
from overlap.report.cohorts import plot_cohorts, plot_consistency
from overlap.report.figures import Picture
from overlap.report.results import MEAN_FILE, Results
from overlap.report.tables import PageSection, from_file, latest
from overlap.report.words import capital
from overlap.study.file import Study
from overlap.study.inputs import PREY
from overlap.study.stages.base import Facts, Inputs, Run, Stage

_FILES = {
    "table": "ages/indices.csv",
    "covariance": "ages/covariance.csv",
    "consistency": "ages/consistency.csv",
}


class AgesStage(Stage):
    name, until = "ages", "surfaces"
    page_rank, heading = 45, "Ages"

    def inputs(self, study: Study, keys: dict[str, str]) -> Inputs:
        aged = any(prey.age is not None for prey in study[PREY].species.values())
        return (keys["surfaces"],) if aged else None

    def files(self, study: Study) -> list[str]:
        return [*_FILES.values(), "ages/*.dat"]

    def store(self, run: Run) -> Facts:
        means = xr.load_dataset(readable(run.outputs.folder / MEAN_FILE))
        indices = indices_at_age(run.density, run.results.table("indices.csv"), means)
        for table in fields(AgeIndices):
            run.write(_FILES[table.name], getattr(indices, table.name))
        for stock, rows in indices.table.groupby("stock", sort=False):
            try:
                run.write(f"ages/{_stem(str(stock))}.dat", sam_text(rows))
            except InputError as error:
                warn("unusual-output", f"No survey file was written for assessments. {error}")
        return {
            "stocks": indices.table["stock"].unique().tolist(),
            "keys": bool(run.hauls.key_errors),
        }

    def pictures(self, results: Results) -> Iterator[Picture]:
        for stock in results.stages["ages"]["stocks"]:
            caption = (
                f"Cohorts of {stock}. Each line follows one year class, and the numbers are its "
                "ages. A good index keeps the lines apart and parallel."
            )
            yield Picture(f"cohorts_{_stem(stock)}", caption, partial(_cohorts, results, stock))
            caption = (
                f"Each year class of {stock} at one age and at the next. The line is the model's "
                "mean survival; the nearer the points, the better one age predicts the next."
            )
            draw = partial(_consistency, results, stock)
            yield Picture(f"consistency_{_stem(stock)}", caption, draw)

    def page_sections(self, results: Results) -> Iterator[PageSection]:
        caption = f"Indices at age in the last period{results.intervals}"
        columns = "prey year quarter season estimate lower upper stratified_mean units surveyed"
        tables = [latest(results, _FILES["table"], caption, columns)]
        if len(results.table(_FILES["consistency"])):
            caption = (
                "How well each age predicts the next a year later: the correlation of their logs, "
                "and the scatter (SD) of their log ratio. Real changes in survival add to it."
            )
            tables.insert(0, from_file(results, _FILES["consistency"], caption, folded=False))
        text = "The folder ages has the indices, their covariance, and the survey files for SAM."
        yield PageSection("Ages", text, tables)

    def methods(self, results: Results) -> str:
        return results.stages["ages"]["keys"] * (
            "Catches at length were shared among ages by a smooth age-length key for each species "
            "and season: a continuation-ratio logit in length, with penalised departures by year "
            "and random fields in space. The key's error was added to the surfaces' draws."
        )


def _stem(stock: str) -> str:
    return file_name(stock.replace(" ", "_"))


def _rows(results: Results, stock: str) -> pd.DataFrame:
    return results.table(_FILES["table"]).query("stock == @stock and cohort == cohort")


def _cohorts(results: Results, stock: str) -> Figure | None:
    rows = _rows(results, stock)
    if rows.empty or not rows["surveyed"].any():
        return None
    return plot_cohorts(rows, title=capital(f"{stock}: cohorts"), credit=results.credit)


def _consistency(results: Results, stock: str) -> Figure | None:
    title = capital(f"{stock}: one age against the next")
    return plot_consistency(_rows(results, stock), title, results.credit)
