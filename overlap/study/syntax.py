"""Read a study file's TOML, with hints for the mistakes that R and Windows users often make."""

import re
import tomllib
from pathlib import Path
from typing import Any

from overlap.core.errors import InputError
from overlap.tables.files import decode

_HINTS = {
    r"\\": "A backslash starts an escape. Write paths with forward slashes.",
    "[\u201c\u201d\u2018\u2019\u201e]": "Use straight quotes, not curly ones.",
    r"[=\[,]\s*(TRUE|True|T|FALSE|False|F)\s*($|[,\]}#])": "Write true and false in lower case.",
    r"=\s*-?\d+,\d+\s*($|[,}#])": "Write decimals with a point, as in 1.98, and no other marks.",
    r"[=\[,]\s*-?\.\d": "Write a digit before the point, as in 0.5.",
    r"=\s*\d+\s*:\s*\d+": "Write a range as [first, last].",
    r"\b(c|list)\(": "Write a list in square brackets, as in [1, 3].",
    r"<-": "Write = in place of <-.",
    r"[=\[,]\s*(NA|NULL|None)\s*($|[,\]}#])": "Leave out a key that has no value.",
    r"[=\[,]\s*Inf\b": "Write inf in lower case.",
}


def read_toml(path: Path) -> dict[str, Any]:
    text = decode(path.read_bytes(), str(path))
    text.report_guess()
    try:
        return tomllib.loads(text.body)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}. {_hint(text.body, error)}") from None


def _hint(body: str, error: Exception) -> str:
    """Guess the mistake from the line that failed to parse, and return advice on it."""
    if re.search("twice|overwrite|Duplicate", str(error)):
        return "Each key and section may stand only once."
    lines = body.rstrip("\n").split("\n")
    place = re.search(r"at line (\d+)", str(error))
    line = lines[min(int(place[1]), len(lines)) - 1 if place else -1]
    # Ignore quoted text, unless it is in double quotes and holds a backslash.
    bare = re.sub(r"\"[^\"\\]*\"|'[^']*'", '""', line)
    hints = (hint for pattern, hint in _HINTS.items() if re.search(pattern, bare))
    return f"{next(hints, 'Put text in straight quotes.')} The line is: {line.strip():.80}"
