"""A run's warnings, gathered by their cause and put in order of gravity."""

import re
import tomllib
from collections.abc import Iterable
from dataclasses import dataclass
from importlib import resources

DOUBT, CARE, NOTE = 1, 2, 3


@dataclass(frozen=True)
class Cause:
    """`density` and `diet` are its reasons, if it has any, to trust those results less."""

    match: str
    gravity: int
    title: str
    advice: str
    density: str = ""
    diet: str = ""


_TEXT = (resources.files("overlap.report") / "causes.toml").read_text(encoding="utf-8")
CAUSES = [Cause(**entry) for entry in tomllib.loads(_TEXT)["cause"]]


def cause_of(message: str) -> Cause:
    return next(cause for cause in CAUSES if re.search(cause.match, message))


def by_cause(messages: Iterable[str]) -> dict[Cause, list[str]]:
    """The gravest first."""
    found: dict[Cause, list[str]] = {cause: [] for cause in CAUSES}
    for message in messages:
        found[cause_of(message)].append(message)
    return {cause: mine for cause, mine in found.items() if mine}


def gravest_first(messages: Iterable[str]) -> list[str]:
    return [message for mine in by_cause(messages).values() for message in mine]
