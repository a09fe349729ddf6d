"""Which species a DATRAS haul speaks for. Its recording codes alone decide, never its catch."""

from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from overlap.core.errors import InputError, suggestion
from overlap.survey.species import LATIN, aphia_ids, key_of, lineage

_ROUNDFISH = ["cod", "haddock", "whiting", "saithe", "Norway pout"]
_FLATFISH_SURVEY = ["dab", "sole", "plaice", "whiting"]
# DATRAS does not store these lists.
_STANDARD: dict[str, list[str]] = {
    "NS-IBTS": [*_ROUNDFISH, "plaice", "sprat", "herring", "mackerel"],
    "BITS": ["cod", "flounder", "herring", "sprat"],
    "NSSS": ["Ammodytidae"],
    "BTS": _FLATFISH_SURVEY,
    "DYFS": _FLATFISH_SURVEY,
}
_PARTLY_LISTED = ("BTS", "DYFS")
# By code: the taxa that a haul recorded among its standard species, and among the rest.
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
    """For each survey the standard species that are known, and whether those are all of them."""
    own = dict.fromkeys(surveys, given) if isinstance(given, list) else given or {}
    own = {survey.upper(): species for survey, species in own.items()}
    for survey in own.keys() - set(surveys):
        raise InputError(
            f"standard_species names the survey {survey}. {suggestion(survey, surveys)}"
        )
    lists = {}
    for survey in surveys:
        species = own.get(survey, _STANDARD.get(survey, []))
        whole = survey in own or (survey in _STANDARD and survey not in _PARTLY_LISTED)
        lists[survey] = set().union(*(aphia_ids(one, names) for one in species)), whole
    return lists


def recorded(
    hauls: pd.DataFrame,
    taxa: set[int],
    lists: Mapping[str, tuple[set[int], bool]],
    names: Mapping[int, str],
) -> np.ndarray:
    """Whether each haul would have a row for every one of some taxa, had it caught any."""
    speaks = np.ones(len(hauls), dtype=bool)
    all_standard, all_bycatch = hauls["standard"] == 1, hauls["bycatch"].isin(_ALL_BYCATCH)
    for aphia in taxa:
        above = lineage(LATIN.get(aphia) or names.get(aphia, aphia))
        as_standard = all_standard | hauls["standard"].isin(_codes(_SOME_STANDARD, above))
        as_bycatch = all_bycatch | hauls["bycatch"].isin(_codes(_SOME_BYCATCH, above))
        for survey, (standard, whole) in lists.items():
            if aphia in standard:
                covered = as_standard
            elif whole:
                covered = as_bycatch
            else:
                covered = all_standard & all_bycatch
            speaks &= (covered | (hauls["survey"] != survey)).to_numpy()
    return speaks


def _codes(groups: Mapping[int, list[str]], above: set[str]) -> list[int]:
    return [code for code, taxa in groups.items() if above & set(map(key_of, taxa))]
