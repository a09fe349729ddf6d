"""Hash settings and input files, so that finished work is reused only if they are unchanged."""

import dataclasses
import hashlib
import json
import math
import os
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import joblib
import xarray as xr

from grids.maps import is_zarr
from overlap import __version__
from overlap.core.errors import existing
from overlap.core.settings import Settings
from overlap.kernels.kernel import Kernel
from overlap.tables.files import split_sheet

_MOST_BYTES_HASHED = 500_000_000


def file_hash(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


class Fingerprints:
    """Computes digests of settings. `inputs` collects the hash of every file that they name."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.inputs: dict[Path, str] = {}

    def name(self, path: Path) -> str:
        """Return a path relative to the study's folder, if it lies inside that folder."""
        inside = path.is_relative_to(self.folder)
        return (path.relative_to(self.folder) if inside else path).as_posix()

    def _file(self, source: Path) -> list[Any]:
        """Return any sheet name, and the hashes of a file, a shapefile's parts or a Zarr store."""
        path, sheet = split_sheet(source)
        if is_zarr(path):
            if path not in self.inputs:
                files = sorted(file for file in path.rglob("*") if file.is_file())
                listing = "".join(f"{f.relative_to(path).as_posix()} {file_hash(f)}" for f in files)
                self.inputs[path] = hashlib.sha256(listing.encode()).hexdigest()
            return [self.inputs[path]]
        parts = [existing(path)]
        if path.suffix.lower() == ".shp":
            parts += filter(Path.exists, map(path.with_suffix, (".shx", ".dbf", ".prj", ".cpg")))
        for part in parts:
            if part not in self.inputs:
                self.inputs[part] = file_hash(part)
        return [sheet, *(self.inputs[part] for part in parts)]

    def plain(self, value: Any, by_content: bool = False) -> Any:
        """Convert settings to JSON values. Files become names, or hashes if `by_content`."""
        if isinstance(value, Settings):
            value = dict(value) | ({"kernel": value.name} if isinstance(value, Kernel) else {})
        elif dataclasses.is_dataclass(value):
            value = vars(value)
        labelled = isinstance(value, xr.DataArray | xr.Dataset)
        if isinstance(value, Mapping) and not labelled:
            return {str(key): self.plain(item, by_content) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [self.plain(item, by_content) for item in value]
        if isinstance(value, os.PathLike):
            return self._file(Path(value)) if by_content else self.name(Path(value))
        if isinstance(value, float) and not math.isfinite(value):
            return None if math.isnan(value) else str(value)
        if value is None or isinstance(value, str | int | float):
            return value
        if not by_content:
            return f"<{type(value).__name__}>"
        if callable(value) or (labelled and value.nbytes > _MOST_BYTES_HASHED):
            return uuid.uuid4().hex  # never reused: code or a large array may have changed
        return joblib.hash(value.compute() if labelled else value)

    def of(self, *values: Any) -> str:
        """Return a digest of `values`, the content of their files, and the package's version."""
        text = json.dumps([__version__, self.plain(values, by_content=True)])
        return hashlib.sha256(text.encode()).hexdigest()[:24]
