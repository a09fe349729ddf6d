"""Build the manual as a site in build/site. Any warning is an error.

The pages are copied to build/source in the repository's own layout, so their relative links hold.
"""

import re
import shutil
import sys
from pathlib import Path

import gallery
import reference
from sphinx.cmd.build import build_main

ROOT = Path(__file__).resolve().parent.parent
SOURCE, SITE = ROOT / "build" / "source", ROOT / "build" / "site"
CONTENTS = {
    "Guide": ["tutorial", "examples", "report", "inputs", "densities", "areas", "coming-from-r"],
    "Methods": [
        "surfaces",
        "fleets",
        "ages",
        "kernels",
        "impacts",
        "trends",
        "response",
        "benchmarks",
    ],
    "Reference": ["study-file", "outputs", "warnings", "api", "reference"],
    "Background": ["glossary", "bibliography", "architecture", "contributing"],
}


def copy(path: Path) -> None:
    """Copy a page and all that it links to. A file that is not Markdown becomes a listing."""
    target = SOURCE / path.relative_to(ROOT)
    page = target if path.suffix in (".md", ".png") else target.with_name(f"{target.name}.md")
    if page.exists() or not path.is_file():  # Sphinx reports a link that leads nowhere
        return
    page.parent.mkdir(parents=True, exist_ok=True)
    if path.suffix == ".png":
        shutil.copy(path, page)
        return
    text = path.read_text(encoding="utf-8")
    links = re.findall(r"\]\(([^)#:]+)[)#]", text) if path.suffix == ".md" else []
    if path.suffix != ".md":
        text = f"# {path.name}\n\n````{path.suffix[1:]}\n{text}\n````\n"
    if path.parent != ROOT / "docs":
        text = f"---\norphan: true\n---\n{text}"
    page.write_text(text, encoding="utf-8")
    for link in links:
        copy((path.parent / link).resolve())


def sidebar(pages: list[Path]) -> str:
    paths = {page.stem: f"docs/{page.stem}" for page in pages}
    paths |= {"examples": "examples", "reference": "reference"}
    unlisted = [name for name in paths if not any(name in names for names in CONTENTS.values())]
    text = ""
    for caption, names in (CONTENTS | {"Guide": CONTENTS["Guide"] + unlisted}).items():
        entries = "\n".join(paths[name] for name in names if name in paths)
        text += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{entries}\n```\n"
    return text


def main() -> int:
    for folder in (SOURCE, SITE):
        shutil.rmtree(folder, ignore_errors=True)
    SOURCE.mkdir(parents=True)
    gallery.write(SOURCE)
    reference.write(SOURCE)
    pages = sorted(ROOT.glob("docs/*.md"))
    for page in [ROOT / "README.md", *pages]:
        copy(page)
    with (SOURCE / "README.md").open("a", encoding="utf-8") as front:
        front.write(sidebar(pages))
    options = ["--quiet", "--fail-on-warning", "--conf-dir", ROOT / "docs"]
    options += ["--doctree-dir", SOURCE / ".doctrees", SOURCE, SITE]
    if failed := build_main(list(map(str, options))):
        return failed
    shutil.copy(SITE / "README.html", SITE / "index.html")
    print(f"Open {SITE / 'index.html'}")
    return 0


if __name__ == "__main__":
    sys.exit(main())
