"""A finding: one number or statement of the report's first screen, and a row of findings.csv."""

from dataclasses import dataclass, field
from math import inf, nan
from typing import Any

import pandas as pd

from overlap.core.ratios import Interval
from overlap.report.trust import Verdict

_COLUMNS = "rank topic predator prey scenario season first_year last_year estimate lower upper se q"
_COLUMNS += " units claim verdict statement reason remedy extrapolated coverage source"


@dataclass(frozen=True)
class Finding:
    """`subject` and `predicate` together make a sentence; a table's cell needs only the second.

    `source` is the file from which the numbers can be rebuilt. `rank` is the place of a statement
    in the list that opens the report, or 0 if it is not there. `about` holds any further columns.
    """

    topic: str
    source: str
    value: Interval = Interval(nan, nan, nan)  # noqa: RUF009  (it is immutable)
    predator: str = ""
    prey: str = ""
    season: Any = ""
    first_year: int | None = None
    last_year: int | None = None
    units: str = ""
    claim: str = ""
    subject: str = ""
    predicate: str = ""
    verdict: Verdict | None = None
    rank: int = 0
    about: dict[str, Any] = field(default_factory=dict)

    @property
    def statement(self) -> str:
        return f"{self.subject} {self.predicate}".strip()


def findings_table(findings: list[Finding]) -> pd.DataFrame:
    """Return the table of findings.csv: the ranked statements first, and the series last."""
    rows = []
    for finding in sorted(findings, key=lambda f: (f.rank or inf, f.topic == "series")):
        row = vars(finding) | finding.value._asdict() | finding.about
        row |= {"rank": finding.rank or None, "statement": finding.statement}
        if verdict := finding.verdict:
            row |= {"verdict": verdict.word, "reason": verdict.reason, "remedy": verdict.remedy}
        rows.append(row)
    table = pd.DataFrame(rows).reindex(columns=_COLUMNS.split())
    table = table.astype(dict.fromkeys(["estimate", "lower", "upper"], float))
    return table.astype(dict.fromkeys(["rank", "first_year", "last_year"], "Int64"))
