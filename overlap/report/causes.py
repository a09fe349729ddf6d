"""Group a run's warnings by cause, in order of severity. The causes are in causes.toml.

The folders of releases 0.1.0 and 0.2.0 hold only the texts, whose causes old_warnings.toml guesses.
"""

import re
import tomllib
from collections.abc import Iterable
from dataclasses import dataclass
from importlib import resources

from overlap.core.errors import OverlapWarning
from overlap.density.interface import failure_code

# The levels of `gravity`, the most severe first
DOUBT = 1
CARE = 2
NOTE = 3
_FILES = resources.files("overlap.report")
_PATTERNS = tomllib.loads((_FILES / "old_warnings.toml").read_text(encoding="utf-8"))
_FAILED = r"([\d,]+) of ([\d,]+) (?:refits failed|maps of a draw)"


@dataclass(frozen=True)
class Cause:
    """What a warning's code means to the reader of a report.

    If `density`, `level`, `trend` or `diet` is not empty, the warning lowers the verdict on that
    result, and the text is given as the reason.
    """

    gravity: int
    title: str
    advice: str
    density: str = ""
    level: str = ""
    trend: str = ""
    diet: str = ""


_TEXT = (_FILES / "causes.toml").read_text(encoding="utf-8")
CAUSES = {code: Cause(**entry) for code, entry in tomllib.loads(_TEXT).items()}


def by_cause(warnings: Iterable[OverlapWarning]) -> dict[Cause, list[OverlapWarning]]:
    """Group warnings by their cause, with the most severe cause first."""
    groups: dict[str, list[OverlapWarning]] = {code: [] for code in CAUSES}
    for warning in warnings:
        groups[warning.code].append(warning)
    return {CAUSES[code]: group for code, group in groups.items() if group}


def recognised(message: str, prey: Iterable[str]) -> OverlapWarning:
    """Rebuild a warning from its text, with a guessed code and any of `prey` that it names."""
    if counts := re.search(_FAILED, message):
        code = failure_code(*(int(count.replace(",", "")) for count in counts.groups()))
    else:
        code = next(code for code, pattern in _PATTERNS.items() if re.search(pattern, message))
    longest_first = "|".join(map(re.escape, sorted(prey, key=len, reverse=True)))
    named = re.findall(rf"(?<![\w./])(?:{longest_first})(?!\w|\.\w)", message)
    return OverlapWarning(message, code, filter(None, named))
