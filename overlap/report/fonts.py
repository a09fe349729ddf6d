"""Fonts for figures: the user's choice, fallbacks for other scripts, and a subset for PDF."""

import tempfile
import unicodedata
from collections.abc import Iterable, Iterator
from functools import cache
from pathlib import Path

import matplotlib as mpl
from fontTools import subset, ttLib
from matplotlib import font_manager, ft2font
from matplotlib.artist import Artist
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.text import Text

from overlap.core.errors import InputError, suggestion

USUAL, _LEAN = "DejaVu Sans", "Overlap Sans"
# Latin, and the signs that units and ratios use
_LEAN_LETTERS = [*range(0x20, 0x180), *range(0x2010, 0x2028), *range(0x2070, 0x207C), 0x2212]
_SHAPES_TEXT = mpl.__version_info__ >= (3, 11)  # joins Arabic, and runs it from right to left


def check_font(family: str) -> None:
    known = {font.name for font in font_manager.fontManager.ttflist}
    if family not in known and not _register(family):
        raise InputError(f"No font '{family}' is installed. {suggestion(family, sorted(known))}")


def _register(family: str) -> bool:
    """Register an installed font family with Matplotlib, and return whether it was found.

    Matplotlib caches its list of fonts on first use, and so misses any installed later.
    """
    files = [file for file, font in _installed() if font.family_name == family]
    for file in files:
        font_manager.fontManager.addfont(file)
    return bool(files)


@cache
def _installed() -> list[tuple[str, ft2font.FT2Font]]:
    """Return the installed outline fonts and their files, with regular sans-serif ones first."""
    fonts = []
    for file in sorted(font_manager.findSystemFonts()):
        try:
            font = ft2font.FT2Font(file)
        except (OSError, RuntimeError):
            continue
        if font.scalable and not font.num_fixed_sizes and "Last" not in font.family_name:
            fonts.append((file, font))
    return sorted(
        fonts, key=lambda f: (f[1].style_name != "Regular", "Sans" not in f[1].family_name)
    )


@cache
def subset_font() -> tuple[str, tempfile.TemporaryDirectory]:
    """Register a subset of the default font, and return its name and its temporary folder.

    Subsetting the whole font for each PDF takes longer than drawing most figures.
    """
    folder = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
    options = subset.Options(layout_features=[], legacy_kern=True, notdef_outline=True)
    options.drop_tables += ["GSUB", "GPOS", "GDEF", "MATH", "FFTM"]
    for weight in ("normal", "bold"):
        whole = font_manager.findfont(font_manager.FontProperties(family=[USUAL], weight=weight))
        with ttLib.TTFont(whole) as font:
            subsetter = subset.Subsetter(options)
            subsetter.populate(unicodes=_LEAN_LETTERS)
            subsetter.subset(font)
            for record in font["name"].names:
                record.string = str(record).replace("DejaVu", "Overlap")
            font.save(path := Path(folder.name, f"{weight}.ttf"))
        font_manager.fontManager.addfont(path)
    return _LEAN, folder


def _texts(artist: Artist) -> Iterator[Text]:
    """Yield every Text under `artist`. Asking an axis for its children would create its ticks."""
    if isinstance(artist, Text):
        yield artist
    elif isinstance(artist, Axis):
        yield from (artist.label, *(tick.label1 for tick in vars(artist).get("majorTicks", ())))
    else:
        for child in artist.get_children():
            yield from _texts(child)


@cache
def _family_for(letter: str, families: tuple[str, ...]) -> str | None:
    """Return the first of `families` that has `letter`, or else any installed family that does."""
    for family in families:
        file = font_manager.findfont(font_manager.FontProperties(family=[family]))
        if font_manager.get_font(file).get_char_index(ord(letter)):
            return family
    for _, font in _installed():
        if font.get_char_index(ord(letter)) and _register(font.family_name):
            return font.family_name
    return None


def _is_visible(letter: str) -> bool:
    return not letter.isspace() and unicodedata.category(letter) not in ("Cc", "Cf")


def _needs_shaping(letters: Iterable[str]) -> bool:
    """Whether any letter is of a right-to-left or Indic script, which needs text shaping."""
    kinds = {unicodedata.bidirectional(letter) for letter in letters}
    return bool(kinds & {"R", "AL"}) or any(0x900 <= ord(letter) < 0xE00 for letter in letters)


def assign_fonts(figure: Figure, families: tuple[str, ...]) -> set[str]:
    """Give each text the fonts that its script needs. Return the words that cannot be drawn."""
    lost = set()
    for text in (text for text in _texts(figure) if not text.get_text().isascii()):
        letters = [c for c in text.get_text() if not c.isascii() and _is_visible(c)]
        fonts = {letter: _family_for(letter, families) for letter in letters}
        text.set_fontfamily(list(dict.fromkeys([*families, *filter(None, fonts.values())])))
        for word in text.get_text().split():
            if any(fonts.get(c, c) is None for c in word) or (
                _needs_shaping(word) and not _SHAPES_TEXT
            ):
                lost.add(word.strip(":,.()"))
    return lost
