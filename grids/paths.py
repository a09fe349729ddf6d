"""Stand-in paths for NetCDF's library, which on Windows cannot open a path that is not ASCII."""

import atexit
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path


def _scratch() -> str | None:
    """Return a folder for temporary files whose own path is ASCII, which a user's may not be."""
    folders = (tempfile.gettempdir(), os.environ.get("PUBLIC", ""), "/tmp")
    return next((name for name in folders if name.isascii() and os.path.isdir(name)), None)


def readable(path: str | Path) -> Path:
    """Return an absolute path from which NetCDF's library can read the file at `path`."""
    whole = Path(path).resolve()
    if str(whole).isascii() or not whole.is_file():
        return whole
    return _stand_in(whole, whole.stat().st_mtime_ns)


@cache
def _stand_in(path: Path, _modified: int) -> Path:
    folder = tempfile.mkdtemp(dir=_scratch())
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    other = Path(folder, "file.nc")
    try:
        other.symlink_to(path)
    except OSError:  # Windows lets few users make links
        shutil.copyfile(path, other)
    return other


@contextmanager
def writable(path: Path) -> Iterator[Path]:
    """Yield a path that NetCDF's library can write to. The file ends up at `path`."""
    if str(path.resolve()).isascii():
        yield path
        return
    with tempfile.TemporaryDirectory(dir=_scratch()) as folder:
        yield Path(folder, "file.nc")
        shutil.move(Path(folder, "file.nc"), path)
