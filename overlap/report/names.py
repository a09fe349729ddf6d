"""What a reader calls a study's prey, predators, sites and scenarios, in place of their codes."""

import re
from collections import Counter
from collections.abc import Mapping
from typing import Any

import pandas as pd

from overlap.report.words import length_words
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
    """Only a plain code is changed; whatever else the user wrote stays as it is."""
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


def _described(code: str, entry: Mapping[str, Any]) -> str:
    species = _species(code, entry)
    english = english_name(species[0]) if len(species) == 1 else None
    sizes = length_words(entry.get("length_cm"))
    # A species' name may replace the code if the length class says all that the code did.
    same = english and (sizes or _spaced(code).lower() in english.lower())
    return f"{english if same else _spaced(code)} {sizes}".strip()


class Names:
    """The user's own `names` come first. `places` are the full names of each predator's sites."""

    def __init__(
        self, settings: Mapping[str, Any], places: Mapping[str, Mapping[str, str]]
    ) -> None:
        self._own: dict[str, str] = settings["output"].get("names", {})
        self._entries: dict[str, Any] = settings.get("prey", {})
        self._places = places
        described = {code: _described(code, entry) for code, entry in self._entries.items()}
        shared = Counter(described.values())
        self._prey = {code: name for code, name in described.items() if shared[name] == 1}
        self._predators = list(settings.get("predators", ()))

    def __call__(self, code: str) -> str:
        """Of a prey, a predator, a scenario or an area."""
        return self._own.get(code) or self._prey.get(code) or _spaced(code)

    def site(self, code: str, predator: str) -> str:
        return self._own.get(code) or self._places.get(predator, {}).get(code) or _place(code)

    def taxon(self, prey: str) -> str:
        """What it is in the survey, as far as its name does not say."""
        entry = self._entries.get(prey, {})
        if not entry or entry.get("column"):
            return ""
        species = _species(prey, entry)
        latin = [latin_name(s) or (f"Aphia ID {s}" if s.isdecimal() else s) for s in species]
        parts = [", ".join(latin), length_words(entry.get("length_cm"))]
        return " ".join(part for part in parts if part.lower() not in self(prey).lower())

    def shown(self, table: pd.DataFrame, predator: str = "") -> pd.DataFrame:
        """A table with names for its codes. Its sites are those of the predator."""
        names = {c: table[c].map(self, "ignore") for c in _COLUMNS if c in table}
        if "site" in table:
            owners = table.get("predator", pd.Series(predator, table.index))
            names["site"] = list(map(self.site, table["site"], owners))
        if "index" in table and table["index"].dtype.kind not in "fi":
            names["index"] = table["index"].replace(_INDICES)
        return table.assign(**names)

    def in_text(self, text: str) -> str:
        """A message with names for its codes, except those in quotes, paths and settings."""
        names = {code: self(code) for code in (*self._entries, *self._predators)}
        for predator, places in self._places.items():
            names |= {f"at {code}": f"at {self.site(code, predator)}" for code in places}
        codes = sorted((code for code in names if names[code] != code), key=len, reverse=True)
        if not codes:
            return text
        pattern = rf"(?<![\w'\"./=-])({'|'.join(map(re.escape, codes))})(?![\w'\"/]|\.\w| =)"
        return re.sub(pattern, lambda found: names[found[0]], text)
