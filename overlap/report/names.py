"""Display names for a study's prey, predators, sites and scenarios, in place of their codes."""

import re
from collections import Counter
from collections.abc import Mapping
from typing import Any

import pandas as pd
import xarray as xr

from overlap.report.words import age_words, length_words
from overlap.survey.species import english_name, latin_name

_INDICES = {
    "mean_density": "model",
    "stratified_mean": "hauls, by rectangle",
    "pennington": "hauls, Pennington's",
    "centre_lon": "centre of gravity, longitude",
    "centre_lat": "centre of gravity, latitude",
    "effective_area_km2": "area occupied",
}
_COLUMNS = ("prey", "predator", "scenario", "area", "areas")


def _spaced(code: str) -> str:
    """Replace underscores with spaces in a plain code. Leave any other text as it is."""
    return code.replace("_", " ") if re.fullmatch(r"[^\W_]+(_[^\W_]+)*", code) else code


def _place(code: str) -> str:
    """
    >>> _place("isle_of_may"), _place("ork"), _place("whale_1")
    ('Isle of May', 'ork', 'whale 1')
    """
    if not re.fullmatch(r"[a-z]{4,}(_[a-z]+)*", code):
        return _spaced(code)
    return " ".join(word.title() if len(word) > 2 else word for word in code.split("_"))


def _species(code: str, entry: Mapping[str, Any]) -> list[str]:
    given = entry.get("species") or code
    return list(map(str, given if isinstance(given, list) else [given]))


def _sizes(entry: Mapping[str, Any]) -> str:
    return f"{age_words(entry.get('age'))} {length_words(entry.get('length_cm'))}".strip()


def _described(code: str, entry: Mapping[str, Any]) -> str:
    """Return a prey's display name: its English name or its code, and any ages or lengths."""
    species = _species(code, entry)
    english = english_name(species[0]) if len(species) == 1 else None
    sizes = _sizes(entry)
    # Use the English name if there are ages or lengths, or if the name contains the code.
    same = english and (sizes or _spaced(code).lower() in english.lower())
    return f"{english if same else _spaced(code)} {sizes}".strip()


class Names:
    """Looks up display names. Those under ``output.names`` take precedence.

    `places` holds the full names of each predator's sites.
    """

    def __init__(
        self, settings: Mapping[str, Any], places: Mapping[str, Mapping[str, str]]
    ) -> None:
        self._given: dict[str, str] = settings["output"].get("names", {})
        self._entries: dict[str, Any] = settings.get("prey", {})
        self._places = places
        described = {code: _described(code, entry) for code, entry in self._entries.items()}
        shared = Counter(described.values())
        self._prey = {code: name for code, name in described.items() if shared[name] == 1}
        self._predators = list(settings.get("predators", ()))

    def __call__(self, code: str) -> str:
        """Return the name of a prey, a predator, a scenario or an area."""
        return self._given.get(code) or self._prey.get(code) or _spaced(code)

    def site(self, code: str, predator: str) -> str:
        return self._given.get(code) or self._places.get(predator, {}).get(code) or _place(code)

    def taxon(self, prey: str) -> str:
        """Return a prey's Latin name and length class, less what its display name already says."""
        entry = self._entries.get(prey, {})
        if not entry or entry.get("column"):
            return ""
        species = _species(prey, entry)
        latin = [latin_name(s) or (f"Aphia ID {s}" if s.isdecimal() else s) for s in species]
        parts = [", ".join(latin), _sizes(entry)]
        return " ".join(part for part in parts if part.lower() not in self(prey).lower())

    def shown(self, table: pd.DataFrame, predator: str = "") -> pd.DataFrame:
        """Return `table` with names in place of codes. By default its sites are `predator`'s."""
        names = {c: table[c].map(self, "ignore") for c in _COLUMNS if c in table}
        if "site" in table:
            owners = table.get("predator", pd.Series(predator, table.index))
            names["site"] = list(map(self.site, table["site"], owners))
        if "index" in table and table["index"].dtype.kind not in "fi":
            names["index"] = table["index"].replace(_INDICES)
        return table.assign(**names)

    def labelled(self, array: xr.DataArray, predator: str = "") -> xr.DataArray:
        """Return `array` with names in place of the codes along prey, and `predator`'s sites."""
        if "site" in array.dims and predator:
            array = array.assign_coords(site=[self.site(s, predator) for s in array["site"].values])
        if "prey" in array.dims:
            array = array.assign_coords(prey=list(map(self, array["prey"].values)))
        return array

    def in_text(self, text: str) -> str:
        """Replace codes with names in a message, except within quotes, paths and settings."""
        names = {code: self(code) for code in (*self._entries, *self._predators)}
        for predator, places in self._places.items():
            names |= {f"at {code}": f"at {self.site(code, predator)}" for code in places}
        codes = sorted((code for code in names if names[code] != code), key=len, reverse=True)
        if not codes:
            return text
        pattern = rf"(?<![\w'\"./=-])({'|'.join(map(re.escape, codes))})(?![\w'\"/]|\.\w| =)"
        return re.sub(pattern, lambda match: names[match[0]], text)
