"""Decide which DATRAS hauls recorded a species, so that a missing row means a zero catch.

Only the haul's recording codes (StdSpecRecCode and BycSpecRecCode) decide, never its catch.
"""

from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from overlap.core.errors import InputError, suggestion
from overlap.survey.species import LATIN, aphia_ids, key_of, lineage

_ROUNDFISH = ["cod", "haddock", "whiting", "saithe", "Norway pout"]
_FLATFISH_SURVEY = ["dab", "sole", "plaice", "whiting"]
# The standard species of each survey. DATRAS does not store these lists.
_STANDARD: dict[str, list[str]] = {
    "NS-IBTS": [*_ROUNDFISH, "plaice", "sprat", "herring", "mackerel"],
    "BITS": ["cod", "flounder", "herring", "sprat"],
    "NSSS": ["Ammodytidae"],
    "BTS": _FLATFISH_SURVEY,
    "DYFS": _FLATFISH_SURVEY,
}
_PARTLY_LISTED = ("BTS", "DYFS")
# The taxa that each partial recording code covers, among standard species and among bycatch.
_SOME_STANDARD = {
    2: ["Clupeidae", "Alosidae", "Engraulidae", "Scombridae", "Trachurus", "blue whiting"],
    3: _ROUNDFISH,
}
_SOME_BYCATCH = {3: ["Gadidae"], 4: ["Pleuronectidae", "Soleidae", "Scophthalmidae", "Bothidae"]}
CLOSED_LIST = 2
_ALL_BYCATCH = (1, CLOSED_LIST, 6)

Given = list[str | int] | dict[str, list[str | int]] | None


def standard_lists(
    surveys: Collection[str], given: Given, names: Mapping[int, str]
) -> dict[str, tuple[set[int], bool]]:
    """Return each survey's known standard species as Aphia IDs, and whether the list is complete.

    The user's lists in `given` replace the built-in ones.
    """
    custom = dict.fromkeys(surveys, given) if isinstance(given, list) else given or {}
    custom = {survey.upper(): species for survey, species in custom.items()}
    for survey in custom.keys() - set(surveys):
        raise InputError(
            f"standard_species names the survey {survey}. {suggestion(survey, surveys)}"
        )
    lists = {}
    for survey in surveys:
        species = custom.get(survey, _STANDARD.get(survey, []))
        complete = survey in custom or (survey in _STANDARD and survey not in _PARTLY_LISTED)
        lists[survey] = set().union(*(aphia_ids(one, names) for one in species)), complete
    return lists


def recorded(
    hauls: pd.DataFrame,
    taxa: set[int],
    lists: Mapping[str, tuple[set[int], bool]],
    names: Mapping[int, str],
) -> np.ndarray:
    """Return a mask of the hauls that would have recorded every one of `taxa`, if caught."""
    known = np.ones(len(hauls), dtype=bool)
    all_standard, all_bycatch = hauls["standard"] == 1, hauls["bycatch"].isin(_ALL_BYCATCH)
    for aphia in taxa:
        ranks = lineage(LATIN.get(aphia) or names.get(aphia, aphia))
        as_standard = all_standard | hauls["standard"].isin(_codes(_SOME_STANDARD, ranks))
        as_bycatch = all_bycatch | hauls["bycatch"].isin(_codes(_SOME_BYCATCH, ranks))
        for survey, (standard, complete) in lists.items():
            if aphia in standard:
                covered = as_standard
            elif complete:
                covered = as_bycatch
            else:
                covered = all_standard & all_bycatch
            known &= (covered | (hauls["survey"] != survey)).to_numpy()
    return known


def _codes(groups: Mapping[int, list[str]], ranks: set[str]) -> list[int]:
    """Return the recording codes in `groups` that cover any taxon in the lineage `ranks`."""
    return [code for code, taxa in groups.items() if ranks & set(map(key_of, taxa))]
