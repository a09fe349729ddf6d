"""Rewrite the tables of keys and of warnings in the manual: ``python docs/tables.py``.

A table stands between a marker and ``<!-- end -->``. The markers are:

    <!-- keys: GridSettings -->    the keys of one or more classes; ``Class.key`` takes one key
    <!-- kernels -->               each kernel's own keys
    <!-- warnings -->              the codes in overlap/report/causes.toml

A key's meaning is the docstring under its field, in Markdown with links relative to docs/. Its
default and its range come from the field. Where the default is None or empty, a last paragraph
"Default: ..." says what happens then.
"""

import ast
import inspect
import json
import re
from functools import cache
from itertools import pairwise
from pathlib import Path

import overlap.study.schedule  # noqa: F401 (defines every class of settings)
from overlap.core.settings import Settings
from overlap.kernels.kernel_weights import KERNELS
from overlap.kernels.reach import DistanceKernel
from overlap.report.causes import CARE, CAUSES, DOUBT, NOTE
from overlap.report.trust import WORDS
from overlap.tables.settings import TableSettings

PAGES = [Path(__file__).parent / name for name in ("study-file.md", "warnings.md")]
MARKED = re.compile(r"(<!-- (keys|kernels|warnings):?([^>]*) -->\n).*?(<!-- end -->)", re.S)
GRAVITY = {DOUBT: "Puts a result in doubt", CARE: "Calls for care", NOTE: "A note"}
READING = [
    ", ".join(f"`{key}`" for key in TableSettings.model_fields),
    "",
    "[How to read the tables](inputs.md#keys-for-reading).",
]


def settings_classes(base=Settings):
    """Return the package's subclasses of `base`, by name."""
    found = {}
    for cls in base.__subclasses__():
        if cls.__module__.startswith("overlap."):
            found |= {cls.__name__: cls} | settings_classes(cls)
    return found


@cache
def own_docstrings(cls):
    """Return the docstrings under the fields in the body of `cls`, by key."""
    body = ast.parse(inspect.getsource(cls)).body[0].body
    return {
        field.target.id: inspect.cleandoc(after.value.value)
        for field, after in pairwise(body)
        if isinstance(field, ast.AnnAssign)
        and isinstance(after, ast.Expr)
        and isinstance(after.value, ast.Constant)
    }


def owner(cls, key):
    """Return the class that declares `key`: `cls` or one of its bases."""
    return next(base for base in cls.__mro__ if key in inspect.get_annotations(base))


def docstring(cls, key):
    return own_docstrings(owner(cls, key)).get(key, "")


def key_row(cls, key):
    """Return a key's name, default and meaning."""
    field, name = cls.model_fields[key], f"{cls.__name__}.{key}"
    meaning, _, stated = docstring(cls, key).partition("\n\nDefault:")
    if not meaning:
        raise ValueError(f"{name} needs a docstring under its field.")
    if field.is_required():
        default = "required"
    else:
        default = spelt(field.get_default(call_default_factory=True))
    if default and stated:
        raise ValueError(f"{name} has its default in the code. Remove it from the docstring.")
    limits = {
        end: getattr(rule, end)
        for rule in field.metadata
        for end in ("ge", "le")
        if hasattr(rule, end)
    }
    if len(limits) == 2:
        meaning += f" From {limits['ge']:,} to {limits['le']:,}."
    return [f"`{key}`", default or stated.removesuffix("."), meaning]


def spelt(value):
    """Return a default as a study file would give it, or "" if it is None or empty."""
    if value in (None, "", [], {}):
        return ""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return f"`{value if isinstance(value, str) else json.dumps(value)}`"


def keys_table(*names):
    """List each class's own keys, then those it inherits, with one row for the keys for reading."""
    rows = []
    for name in names:
        class_name, _, only = name.partition(".")
        cls = settings_classes()[class_name]
        keys = [only] if only else list(cls.model_fields)
        for key in sorted(keys, key=lambda key: cls.__mro__.index(owner(cls, key))):
            row = READING if owner(cls, key) is TableSettings else key_row(cls, key)
            if row not in rows:
                rows.append(row)
    return markdown(["Key", "Default", "Meaning"], rows)


def kernels_table():
    rows = [
        [f"`{name}`", *key_row(cls, key)]
        for name, cls in KERNELS.items()
        for key in cls.model_fields
        if key not in DistanceKernel.model_fields
    ]
    return markdown(["Kernel", "Key", "Default", "Meaning"], rows)


def warnings_table():
    rows = []
    for code, cause in CAUSES.items():
        lowered = [what for what in ("density", "trend", "diet") if getattr(cause, what)]
        verdict = f"{' and '.join(lowered).capitalize()}: {WORDS[cause.gravity].lower()}"
        words = [GRAVITY[cause.gravity], f"{cause.title}.", cause.advice]
        rows.append([f"`{code}`", *words, verdict if lowered else "No"])
    return markdown(["Code", "Gravity", "What it means", "What to do", "Lowers a verdict"], rows)


def markdown(header, rows):
    lines = ("| " + " | ".join(map(escaped, row)) + " |" for row in [header, *rows])
    head, *body = (" ".join(line.split()) for line in lines)
    return "\n".join([head, "|" + " --- |" * len(header), *body])


def escaped(cell):
    return cell.replace("|", r"\|")


def rewritten(text):
    """Return a page with every marked table written afresh."""
    tables = {"keys": keys_table, "kernels": kernels_table, "warnings": warnings_table}

    def filled(match):
        start, kind, names, end = match.groups()
        if match[0].count("<!--") > 2:
            raise ValueError(f"{start.strip()} needs its own <!-- end -->.")
        return f"{start}\n{tables[kind](*names.split())}\n\n{end}"

    return MARKED.sub(filled, text)


if __name__ == "__main__":
    for page in PAGES:
        page.write_text(rewritten(page.read_text(encoding="utf-8")), "utf-8", newline="\n")
