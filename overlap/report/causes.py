"""A run's warnings, gathered by their cause and put in order of gravity."""

import tomllib
from collections.abc import Iterable
from dataclasses import dataclass
from importlib import resources

from overlap.core.errors import OverlapWarning

DOUBT, CARE, NOTE = 1, 2, 3


@dataclass(frozen=True)
class Cause:
    """What a warning's code means to the reader of a report.

    `density` and `diet` are the reasons that it gives, if any, for a lower verdict on each.
    """

    gravity: int
    title: str
    advice: str
    density: str = ""
    diet: str = ""


_TEXT = (resources.files("overlap.report") / "causes.toml").read_text(encoding="utf-8")
CAUSES = {code: Cause(**entry) for code, entry in tomllib.loads(_TEXT).items()}


def by_cause(warnings: Iterable[OverlapWarning]) -> dict[Cause, list[OverlapWarning]]:
    """Group warnings by their cause, with the gravest cause first."""
    groups: dict[str, list[OverlapWarning]] = {code: [] for code in CAUSES}
    for warning in warnings:
        groups[warning.code].append(warning)
    return {CAUSES[code]: group for code, group in groups.items() if group}
