"""Set the project up in .venv, then run its tests, build its manual or run an `overlap` command.

python3 start.py demo
python3 start.py test          # all but the slow tests
python3 start.py test -m slow
python3 start.py docs          # the manual, as a site in build/site
python3 start.py dev           # only install, with every tool for development
"""

import hashlib
import os
import shutil
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
PYTHON = ROOT / ".venv" / ("Scripts/python.exe" if os.name == "nt" else "bin/python")


def install(extra: str) -> None:
    """Install once for each extra, and again when the dependencies change."""
    stamp, for_all = (ROOT / ".venv" / f"installed-{name}" for name in (extra, "dev"))
    wanted = hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + bytes(ROOT)).hexdigest()
    if any(file.exists() and file.read_text() == wanted for file in (stamp, for_all)):
        return
    print(f"Installing into {ROOT / '.venv'}. This can take a few minutes, once.", file=sys.stderr)
    if not any((ROOT / ".venv").glob("installed-*")):
        venv.create(ROOT / ".venv", with_pip=True, symlinks=os.name != "nt")
    # A library's newest release may have no wheel for this machine, and would need a compiler.
    installers = [[PYTHON, "-m", "pip", "install", "--prefer-binary", "--no-compile"]]
    if uv := shutil.which("uv"):  # ten times as quick
        installers.insert(0, [uv, "pip", "install", "--python", PYTHON])
    project = ["--quiet", "-e", f".[{extra}]"]
    if all(subprocess.call([*installer, *project], cwd=ROOT) for installer in installers):
        sys.exit("The installation failed; pip's message is above.")
    stamp.write_text(wanted)


def main(arguments: list) -> int:
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("overlap needs Python 3.11, 3.12 or 3.13.")
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # pip compiles nothing, so modules must cache
    if arguments[:1] == ["test"]:
        install("test")
        options = ["-n", "2", "--dist", "worksteal", "-m", "not slow", *arguments[1:]]
        return subprocess.call([PYTHON, "-m", "pytest", *options], cwd=ROOT)
    if arguments == ["dev"]:
        install("dev")
        return 0
    if arguments[:1] == ["docs"]:
        install("docs")
        return subprocess.call([PYTHON, ROOT / "docs" / "build.py"])
    install("geotiff")
    return subprocess.call([PYTHON, "-m", "overlap", *arguments])


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
