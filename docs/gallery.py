"""The site's gallery: a page for each file in examples/, and a cache of their figures."""

import ast
import hashlib
import re
import shutil
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

import overlap

ROOT = Path(__file__).resolve().parent.parent
CACHE = ROOT / "build" / "figures"


def needs_data(example: Path) -> bool:
    return example.suffix == ".toml" or "Usage:" in example.read_text(encoding="utf-8")


def cache_of(script: Path) -> Path:
    key = hashlib.sha256(script.read_bytes() + overlap.__version__.encode()).hexdigest()
    return CACHE / f"{script.stem}-{key[:12]}"


def keep_figures(script: Path, folder: Path) -> None:
    """Cache the figures that a script left in `folder`, unless they show the user's own data."""
    if not needs_data(script):
        cache_of(script).mkdir(parents=True, exist_ok=True)
        for figure in folder.glob("*.png"):
            shutil.copy(figure, cache_of(script))


def figures(script: Path) -> Path:
    """Return the folder of a script's figures, and run it only if they are not in the cache."""
    if not any(cache_of(script).glob("*.png")):
        print(f"Running examples/{script.name} for its figures.", flush=True)
        with tempfile.TemporaryDirectory() as folder:
            command = [sys.executable, script]
            subprocess.run(command, cwd=folder, check=True, stdout=subprocess.DEVNULL)
            keep_figures(script, Path(folder))
    return cache_of(script)


def describe(example: Path) -> tuple[str, str, str]:
    """Split an example into its summary, its notes as Markdown, and its code."""
    code = example.read_text(encoding="utf-8")
    if example.suffix == ".toml":
        comments = re.match(r"(#.*\n)*", code)[0]
        notes = re.sub(r"(overlap run \S+)", r"`\1`.", re.sub(r"(?m)^# ?", "", comments))
        return tomllib.loads(code)["title"], notes, code.removeprefix(comments)
    module = ast.parse(code)
    summary, _, notes = ast.get_docstring(module).partition("\n")
    notes = re.sub(r"Usage: (.*)", r"```sh\n\1\n```", notes)
    return summary, notes, "\n".join(code.splitlines()[module.body[0].end_lineno :])


def write(source: Path) -> None:
    """Name each page after its file, so that links to examples/ work in the site too."""
    folder = source / "examples"
    folder.mkdir()
    cards, others = [], []
    examples = [*ROOT.glob("examples/*.py"), *ROOT.glob("examples/*.toml")]
    examples.sort(key=lambda example: (needs_data(example), example.name))
    for example in examples:
        summary, notes, code = describe(example)
        link = f"[{example.name}](examples/{example.name}.md)"
        if needs_data(example):
            shown = "**This needs your own copy of the data**, so its results are not shown."
            others.append(f"- {link}: {summary}")
        else:
            copies = shutil.copytree(figures(example), folder / example.stem)
            images = [f"{example.stem}/{path.name}" for path in sorted(copies.iterdir())]
            shown = "\n\n".join(f"![The figure {image}]({image})" for image in images)
            shown += f"\n\nRun it as `python examples/{example.name}`."
            thumbnail = f"[![{example.stem}](examples/{images[0]})](examples/{example.name}.md)"
            cards.append(f"- {thumbnail}\n  {link} {summary}")
        listing = f"```{example.suffix[1:]}\n{code.strip()}\n```\n"
        page = "\n\n".join([f"# {example.name}", summary, notes, shown, listing])
        (folder / f"{example.name}.md").write_text(page, encoding="utf-8")
    index = [
        "# Gallery\n\nEach script runs as it is, on published tables or simulated data.\n",
        *["```{container} gallery", *cards, "```"],
        *["## With your own data\n", *others],
        *["```{toctree}\n:hidden:", *(f"examples/{e.name}.md" for e in examples), "```"],
    ]
    (source / "examples.md").write_text("\n".join(index), encoding="utf-8")
