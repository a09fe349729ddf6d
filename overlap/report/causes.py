"""Group a run's warnings by cause, in order of severity. The causes are in causes.toml."""

import tomllib
from collections.abc import Iterable
from dataclasses import dataclass
from importlib import resources

from overlap.core.errors import OverlapWarning

DOUBT, CARE, NOTE = 1, 2, 3  # levels of `gravity`, the most severe first


@dataclass(frozen=True)
class Cause:
    """What a warning's code means to the reader of a report.

    If `density` or `diet` is not empty, the warning lowers the verdict on that result, and the text
    is given as the reason.
    """

    gravity: int
    title: str
    advice: str
    density: str = ""
    diet: str = ""


_TEXT = (resources.files("overlap.report") / "causes.toml").read_text(encoding="utf-8")
CAUSES = {code: Cause(**entry) for code, entry in tomllib.loads(_TEXT).items()}


def by_cause(warnings: Iterable[OverlapWarning]) -> dict[Cause, list[OverlapWarning]]:
    """Group warnings by their cause, with the most severe cause first."""
    groups: dict[str, list[OverlapWarning]] = {code: [] for code in CAUSES}
    for warning in warnings:
        groups[warning.code].append(warning)
    return {CAUSES[code]: group for code, group in groups.items() if group}
