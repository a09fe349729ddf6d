"""Write the files that ``overlap init`` and ``overlap demo`` start from."""

from collections.abc import Mapping
from importlib import resources
from pathlib import Path

from overlap.core.errors import InputError
from overlap.core.storage import atomic


def template(name: str) -> str:
    return (resources.files("overlap.study") / name).read_text(encoding="utf-8")


def write_new(folder: Path, files: Mapping[str, str]) -> None:
    """Write `files`, or none of them if one exists already with different content."""
    for name, text in files.items():
        if (folder / name).exists() and (folder / name).read_bytes() != text.encode():
            raise InputError(
                f"{folder / name} exists already, with other content. Choose another folder."
            )
    for name, text in files.items():
        with atomic(folder / name) as temporary:
            temporary.write_bytes(text.encode())


def init_study(folder: str | Path) -> Path:
    """Write a commented study file and an example table of sites. Return the study file's path."""
    files = {"study.toml": template("template.toml"), "haulouts.csv": template("haulouts.csv")}
    write_new(Path(folder), files)
    Path(folder, "data").mkdir(exist_ok=True)
    return Path(folder) / "study.toml"
