"""Atomic file writes, and storage of arrays and tables without pickle."""

import hashlib
import json
import os
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from overlap.core.errors import InputError, existing

PARTIAL = ".partial-"
_RESERVED = re.compile(r"con|prn|aux|nul|com\d|lpt\d", re.IGNORECASE)


def file_name(name: str) -> str:
    """Return `name` as a file name that is safe on any system, adding a hash if it had to change.

    >>> file_name("grey_seal"), file_name("../cod")
    ('grey_seal', 'cod-1bf468')
    """
    safe = re.sub(r"[^\w-]+", "_", name).strip("_-")[:50]
    if safe == name and not _RESERVED.fullmatch(name):
        return name
    return f"{safe}-{hashlib.sha256(name.encode()).hexdigest()[:6]}".lstrip("-")


@contextmanager
def atomic(path: str | Path) -> Iterator[Path]:
    """Yield a temporary path, which replaces `path` if the block finishes without error."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f"{PARTIAL}{os.getpid()}-{path.name}")
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def save(path: str | Path, kind: str, version: int, content: Any) -> None:
    """Save nested dicts and lists of plain values, arrays and DataFrames as one .npz file."""
    arrays: dict[str, Any] = {}

    def encode(value: Any) -> Any:
        if isinstance(value, pd.DataFrame):
            return {"$table": {str(name): value[name].to_numpy() for name in value}}
        if isinstance(value, np.ndarray) and value.dtype.kind == "O":
            codes, labels = pd.factorize(value)
            return {"$labels": list(labels), "codes": codes}
        if isinstance(value, np.ndarray):
            arrays[name := f"array{len(arrays)}"] = value
            return {"$array": name}
        if isinstance(value, np.generic):
            return value.item()
        raise TypeError(f"cannot store a {type(value).__name__}")

    text = json.dumps({"kind": kind, "format_version": version, "content": content}, default=encode)
    arrays["manifest"] = np.frombuffer(text.encode(), np.uint8)
    with atomic(path) as temporary, zipfile.ZipFile(temporary, "w") as archive:
        for name, array in arrays.items():
            member = zipfile.ZipInfo(f"{name}.npy")
            # Draws, in single precision, are too random to be worth compressing.
            member.compress_type = (
                zipfile.ZIP_STORED if array.dtype == "f4" else zipfile.ZIP_DEFLATED
            )
            with archive.open(member, "w", force_zip64=True) as file:
                np.save(file, array, allow_pickle=False)


def load(path: str | Path, kind: str, version: int) -> Any:
    """Read a file written by `save`, whose format version must be `version` or earlier."""
    try:
        with existing(path).open("rb") as file, np.load(file, allow_pickle=False) as arrays:

            def decode(value: dict[str, Any]) -> Any:
                if "$array" in value:
                    return arrays[value["$array"]]
                if "$labels" in value:
                    return np.array([*value["$labels"], np.nan], dtype=object)[value["codes"]]
                return pd.DataFrame(value["$table"]) if "$table" in value else value

            stored = json.loads(arrays["manifest"].tobytes(), object_hook=decode)
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, ValueError, KeyError, EOFError, TypeError):
        stored = {}
    if stored.get("kind") != kind:
        raise InputError(f"{path} does not hold saved {kind}, or it is damaged.")
    check_version(path, stored["format_version"], version)
    return stored["content"]


def check_version(path: str | Path, found: int, newest: int) -> None:
    if found > newest:
        raise InputError(
            f"{path} has format version {found}, and this release reads up to {newest}. "
            "Upgrade prey-overlap."
        )


class Checkpoints:
    """Intermediate results, saved so that interrupted work can resume.

    The folder must belong to one set of inputs. With no folder, nothing is saved.
    """

    def __init__(self, folder: Path | None = None) -> None:
        self.folder = folder

    def get(self, name: str) -> Any:
        if self.folder is None:
            return None
        try:
            return load(self.folder / f"{name}.npz", "checkpoint", 1)
        except InputError:
            return None

    def put(self, name: str, content: Any) -> None:
        if self.folder is not None:
            save(self.folder / f"{name}.npz", "checkpoint", 1, content)
