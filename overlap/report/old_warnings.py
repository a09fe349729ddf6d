"""Codes for the warnings of releases 0.1.0 and 0.2.0, whose folders hold only the texts."""

import re
import tomllib
from collections.abc import Iterable
from importlib import resources

from overlap.core.errors import OverlapWarning
from overlap.density.interface import failure_code

_TEXT = (resources.files("overlap.report") / "old_warnings.toml").read_text(encoding="utf-8")
_PATTERNS = tomllib.loads(_TEXT)
_FAILED = r"([\d,]+) of ([\d,]+) (?:refits failed|maps of a draw)"


def recognised(message: str, prey: Iterable[str]) -> OverlapWarning:
    """Rebuild a warning from its text, with a guessed code and any of `prey` that it names."""
    if counts := re.search(_FAILED, message):
        code = failure_code(*(int(count.replace(",", "")) for count in counts.groups()))
    else:
        code = next(code for code, pattern in _PATTERNS.items() if re.search(pattern, message))
    longest_first = "|".join(map(re.escape, sorted(prey, key=len, reverse=True)))
    named = re.findall(rf"(?<![\w./])(?:{longest_first})(?!\w|\.\w)", message)
    return OverlapWarning(message, code, filter(None, named))
