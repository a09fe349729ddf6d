"""The exception raised for a user's mistake, and helpers for its messages."""

import difflib
import re
from collections.abc import Iterable
from pathlib import Path


class InputError(ValueError):
    """A file, value or setting cannot be used. The message gives the cause and the remedy."""


def listed(values: Iterable[object], most: int = 8) -> str:
    """Join values for a message, counting those that do not fit.

    >>> listed(range(5), most=2)
    '0, 1 and 3 more'
    """
    texts = [str(value) for value in values]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def suggestion(name: object, known: Iterable[object]) -> str:
    """Return a sentence that suggests the closest match to `name`, or else lists `known`."""
    names = {str(value).lower(): str(value) for value in known}
    nearest = difflib.get_close_matches(str(name).lower(), names, n=1)
    if nearest:
        return f"Did you mean '{names[nearest[0]]}'?"
    return f"Choose from: {listed(names.values(), most=20) or 'nothing'}."


def existing(path: str | Path) -> Path:
    """Return `path` as a Path, or raise `InputError` if it is not a file."""
    path = Path(path)
    if not path.is_file() and re.search(r"[\\\x00-\x1f]", path.as_posix()):
        raise InputError(
            f"{str(path)!r} does not exist. It has a backslash, which in a study file can also "
            "turn \\t into a tab. Write paths with forward slashes."
        )
    if not path.is_file():
        cause = "is a folder, not a file" if path.is_dir() else "does not exist"
        raise InputError(
            f"{path} {cause}. Check the path; in a study file it is relative to that file."
        )
    return path
