"""The hauls: a survey's files, read into one table of catch rates."""

from collections.abc import Iterator
from functools import partial

import pandas as pd

from grids.projection import unwrap_longitude
from overlap.core import storage
from overlap.core.workers import Workers
from overlap.report.results import Results
from overlap.report.tables import PageSection, page_table
from overlap.study.file import Study
from overlap.study.inputs import PREY, SURVEY
from overlap.study.stages.base import HAULS_FILE, HAULS_VERSION, Facts, Inputs, Preview, Run, Stage
from overlap.survey.dates import date_range
from overlap.survey.hauls import Hauls
from overlap.survey.read import read_hauls
from overlap.tables.column_log import collect_logs, register_log


class HaulsStage(Stage):
    name, until = "hauls", "hauls"
    sections = (SURVEY, PREY)
    page_rank = 90

    def inputs(self, study: Study, keys: dict[str, str]) -> Inputs:
        return (study[SURVEY], study[PREY].species) if study[SURVEY] else None

    def files(self, study: Study) -> list[str]:
        return [HAULS_FILE, "hauls.csv", "records.csv"]

    def preview(self, preview: Preview) -> list[str]:
        with collect_logs() as logs:
            preview.hauls = hauls = _read(preview.study, Workers(progress=False))
        preview.survey_logs = [register_log(log) for log in logs]
        lines = [
            f"{count:>11,} {record} {status}{f': {reason}' * bool(reason)}"
            for record, status, reason, count in hauls.records.to_numpy()
        ]
        lon, lat = hauls.table["lon"], hauls.table["lat"]
        east = unwrap_longitude(lon.to_numpy())
        span = f"{lon[east.argmin()]:.2f} to {lon[east.argmax()]:.2f}"
        lines.append(f"Positions: longitude {span}, latitude {lat.min():.2f} to {lat.max():.2f}")
        return [*lines, f"Dates: {date_range(hauls.table)}"]

    def store(self, run: Run) -> Facts:
        run.hauls = hauls = _read(run.study, run.workers)
        run.write(
            HAULS_FILE,
            partial(storage.save, kind="hauls", version=HAULS_VERSION, content=vars(hauls)),
        )
        run.write("hauls.csv", hauls.tidy())
        run.write("records.csv", hauls.records)
        records = hauls.records.to_dict("records")
        return {"records": records, "hauls": len(hauls.table), "credit": hauls.credit}

    def page_sections(self, results: Results) -> Iterator[PageSection]:
        records, names = results.table("records.csv"), results.names
        records["record"] = records["record"].map(names.in_text)
        codes = list(results.settings["prey"])
        rows = [(names(code), names.taxon(code), code) for code in codes]
        prey = pd.DataFrame(rows, columns=["name here", "in the survey", "in the files"])
        tables = [
            page_table(records, "Records read, used and left out.", "records.csv", folded=False),
            page_table(prey, "What each prey is."),
        ]
        yield PageSection("Records", "", tables)

    def methods(self, results: Results) -> str:
        return f"The survey gave {results.stages['hauls']['hauls']:,} usable records."


def _read(study: Study, workers: Workers) -> Hauls:
    survey = study.needed(SURVEY)
    sources = survey.files, survey.catches, survey.ages
    return read_hauls(*sources, study[PREY].species, survey.selection, workers)
