"""The folder of results. A manifest lists the files that runs wrote, and no others are touched."""

import json
import os
import shutil
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import Any

import filelock

from overlap.core import storage
from overlap.core.errors import InputError, warn
from overlap.study.fingerprints import file_hash

FORMAT_VERSION = 1
WORK = ".overlap"


@contextmanager
def opened(
    folder: Path, inputs: Collection[Path], elsewhere: str = "choose another --out"
) -> Iterator["Outputs"]:
    """Open the folder, locked against other runs. The lock is released even if the process dies.

    `elsewhere` is how the command lets the user write to another place.
    """
    try:
        (folder / WORK).mkdir(parents=True, exist_ok=True)
        lock = filelock.FileLock(folder / WORK / "lock").acquire(timeout=0)
    except filelock.Timeout:
        raise InputError(
            f"Another run is writing to {folder}. Wait for it, or {elsewhere}."
        ) from None
    except OSError as error:
        raise InputError(
            f"{folder} cannot hold results ({error.strerror}). Correct that, or {elsewhere}."
        ) from None
    with lock:
        yield Outputs(folder, inputs, elsewhere)


class Outputs:
    """Writes the files of a run, and keeps the manifest.

    The manifest holds the recent hashes of each file that a run wrote, and the key (digest of
    inputs), files and facts of each finished stage.
    """

    def __init__(self, folder: Path, inputs: Collection[Path], elsewhere: str) -> None:
        self._elsewhere = elsewhere
        self.folder, self._inputs = folder, {path.resolve() for path in inputs}
        self._manifest_path = folder / WORK / "manifest.json"
        self.written: list[str] = []
        try:
            manifest = json.loads(self._manifest_path.read_bytes())
        except (FileNotFoundError, ValueError):
            manifest = {"format_version": FORMAT_VERSION, "files": {}, "stages": {}}
        storage.check_version(self._manifest_path, manifest["format_version"], FORMAT_VERSION)
        self._files: dict[str, list[str]] = manifest["files"]
        self._stages: dict[str, dict[str, Any]] = manifest["stages"]
        for name in self._files:  # delete the partial files that a killed run left
            if self._inside(name):
                for leftover in (folder / name).parent.glob(f"{storage.PARTIAL}*"):
                    leftover.unlink()

    def _save(self) -> None:
        manifest = {"format_version": FORMAT_VERSION, "files": self._files, "stages": self._stages}
        with storage.atomic(self._manifest_path) as temporary:
            temporary.write_text(json.dumps(manifest), encoding="utf-8")

    def _inside(self, name: str) -> bool:
        """Whether a name from the manifest, which anyone can edit, leads into the folder."""
        return (self.folder / name).resolve().is_relative_to(self.folder.resolve())

    def _intact(self, name: str, versions: int = 3) -> bool:
        """Whether a file matches one of the last `versions` versions that a run wrote."""
        path = self.folder / name
        return path.is_file() and file_hash(path) in self._files.get(name, [])[-versions:]

    def check_free(self, name: str) -> None:
        """Refuse to overwrite an input of the study, or a file that no run wrote."""
        path = self.folder / name
        if path.resolve() in self._inputs:
            raise InputError(
                f"{path} is an input of this study, and would be overwritten. Choose another --out."
            )
        if os.path.lexists(path) and not self._files.get(name):
            raise InputError(
                f"{path} was not written by a run in this folder. Move it, or {self._elsewhere}."
            )

    def write(self, name: str, content: bytes | str | Callable[[Path], object]) -> None:
        """Write a file atomically, from its content or through a function that takes a path.

        If the user has edited the file since a run wrote it, the edited copy is kept under another
        name.
        """
        self.check_free(name)
        path = self.folder / name
        if name not in self._files:
            self._files[name] = []
            self._save()
        with storage.atomic(path) as temporary:
            if callable(content):
                try:
                    content(temporary)
                except RuntimeError as error:  # how NetCDF and GDAL report a full disk
                    raise OSError(None, str(error), str(path)) from error
            else:
                temporary.write_bytes(content.encode() if isinstance(content, str) else content)
            if path.exists() and not self._intact(name):
                copies = (path.with_stem(f"{path.stem}.edited-{n}") for n in count(1))
                kept = next(copy for copy in copies if not copy.exists())
                path.rename(kept)
                warn(
                    "unusual-output",
                    f"{name} had been changed since the last run, and is kept as {kept.name}.",
                )
            # Keep the old hashes too, in case the run is killed before the rename.
            self._stages = {
                s: stage for s, stage in self._stages.items() if name not in stage["files"]
            }
            self._files[name] = [*self._files[name][-2:], file_hash(temporary)]
            self._save()
        self.written.append(name)

    def finished(self, stage: str, key: str) -> dict[str, Any] | None:
        """Return a stage's record if it finished with this `key` and its files are intact."""
        record = self._stages.get(stage)
        if record is None or record["key"] != key:
            return None
        return record if all(self._intact(name, 1) for name in record["files"]) else None

    def finish(self, stage: str, record: dict[str, Any]) -> None:
        self._stages[stage] = record
        self._save()

    def checkpoints(self, key: str) -> storage.Checkpoints:
        return storage.Checkpoints(self.folder / WORK / "checkpoints" / key)

    def clear_checkpoints(self) -> None:
        shutil.rmtree(self.folder / WORK / "checkpoints", ignore_errors=True)

    def remove_stale(self, keys: dict[str, str], keep: Collection[str]) -> None:
        """Delete the files of earlier runs that the study no longer gives, unless edited."""
        self._stages = {name: s for name, s in self._stages.items() if s["key"] == keys.get(name)}
        current = {*keep, *(name for stage in self._stages.values() for name in stage["files"])}
        for name in self._files.keys() - current:
            path = (self.folder / name).resolve()
            if self._intact(name) and path not in self._inputs and self._inside(name):
                path.unlink()
            elif path.exists():
                warn(
                    "unusual-output",
                    f"{name} is left from an earlier run, and is no result of this one.",
                )
            del self._files[name]
        self._save()
