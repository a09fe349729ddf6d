"""A study under this code and under a release: as it is written, and with its formula removed.

Usage: python benchmarks/against_release.py STUDY [REVISION]
"""

import os
import re
import sys
import tempfile
from pathlib import Path

from common import ROOT, unpack_release, watched

STUDY = Path(sys.argv[1]).resolve()
REVISION = sys.argv[2] if len(sys.argv) > 2 else "8bef3f7"  # release 0.2.0


def without_formula(folder):
    text = re.sub(r"(?m)^formula = .*$", "", STUDY.read_text())
    text = re.sub(
        r'\b(?:files?|sites) = \[?"', lambda key: f"{key[0]}{STUDY.parent.as_posix()}/", text
    )
    (folder / "default.toml").write_text(text)
    return folder / "default.toml"


def run(code, study, out):
    """The seconds and the GB, and the names of the files."""
    os.chdir(code)  # `python -m` looks here first
    found = watched([sys.executable, "-m", "overlap", "run", study, "--out", out])
    return *found, {file.relative_to(out).as_posix() for file in out.rglob("*")}


with tempfile.TemporaryDirectory() as scratch:
    folder = Path(scratch)
    unpack_release(REVISION, folder / "release")
    for name, study in {
        "as written": STUDY,
        "without its formula": without_formula(folder),
    }.items():
        then, then_gb, old = run(folder / "release", study, folder / f"{name}, then")
        now, now_gb, new = run(ROOT, study, folder / f"{name}, now")
        print(
            f"{name}: {now:.0f} s and {now_gb:.2f} GB, against {then:.0f} s and {then_gb:.2f} GB; "
            f"{then / now:.2f} times as fast. Files lost: {sorted(old - new) or 'none'}",
            flush=True,
        )
