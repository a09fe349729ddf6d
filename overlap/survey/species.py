"""Look up taxa by Latin name, English name or WoRMS Aphia ID, with their genera and families.

taxa.csv has the codes of WoRMS and ITIS. Its `limit_cm` is a length that no fish of the taxon
reaches, set generously above the largest on record.
"""

import csv
import re
from collections.abc import Iterable, Mapping
from importlib.resources import files

import numpy as np

from overlap.core.errors import InputError, suggestion, warn
from overlap.tables import plain

_TAXA = list(csv.DictReader(files(__package__).joinpath("taxa.csv").read_text().splitlines()))
LATIN = {int(row["aphia"]): row["latin"] for row in _TAXA}
APHIA_OF_TSN = {
    int(tsn): int(row["aphia"]) for row in _TAXA for tsn in row["tsn"].split(";") if tsn
}
_FAMILY = {row["latin"].split()[0]: row["family"] for row in _TAXA if row["family"]}
_LIMIT_CM = {row["latin"]: float(row["limit_cm"]) for row in _TAXA}
_ENGLISH = {row["latin"]: row["english"].split(";")[0] for row in _TAXA}
_NAMES = {
    **{name: name for name in (*_FAMILY, *_FAMILY.values())},
    **{n: row["latin"] for row in _TAXA for n in (row["latin"], *row["english"].split(";")) if n},
}
_BY_SPELLING = {plain(name): latin for name, latin in _NAMES.items()}
_BINOMIAL = re.compile(r"([a-z]{3,})[ _]+([a-z]+)\.?(?:[ ,].*)?", re.IGNORECASE)
# For a species with no `limit_cm`: the ratio of successive lengths, and the length, to warn above
_LEAP, _LONGEST_CM = 3, 250


def latin_name(name: object) -> str | None:
    """Return the Latin name of a built-in taxon from any of its names or its Aphia ID, or None.

    >>> latin_name("Cod"), latin_name(125516), latin_name("hoki")
    ('Gadus morhua', 'Ammodytidae', None)
    """
    text = str(name).strip()
    return LATIN.get(int(text)) if text.isdecimal() else _BY_SPELLING.get(plain(text))


def english_name(name: object) -> str | None:
    """Return the English name of a built-in taxon, or None if it has none.

    >>> english_name("Gadus morhua"), english_name("Ammodytes")
    ('cod', None)
    """
    return _ENGLISH.get(latin_name(name) or "") or None


def key_of(name: object) -> str:
    """Return a normalised key that is the same for all the names of one taxon."""
    return plain(latin_name(name) or re.sub(r"[ _]+spp?\.?$", "", str(name).strip()))


def lineage(name: object) -> set[str]:
    """Return the keys of a taxon, and of its genus and family where its name reveals them.

    >>> sorted(lineage("Ammodytes hexapterus"))
    ['ammodytes', 'ammodyteshexapterus', 'ammodytidae']
    """
    latin = latin_name(name) or str(name).strip()
    binomial = _BINOMIAL.fullmatch(latin)
    genus = (binomial[1] if binomial else latin).capitalize()
    return {key_of(name), plain(genus), plain(_FAMILY.get(genus, genus))}


def is_family(name: object) -> bool:
    """Return whether `name` ends like a family, or like another rank above the genus."""
    return key_of(name).endswith(("idae", "inae", "oidei", "iformes"))


def is_complete(name: object) -> bool:
    """Return whether taxa.csv has every member of this taxon that DATRAS surveys catch."""
    return "ammodytidae" in lineage(name)


def aphia_ids(taxon: str | int, named_in_files: Mapping[int, str]) -> set[int]:
    """Return the Aphia IDs of a taxon and of every known taxon within it.

    >>> sorted(aphia_ids("Hyperoplus", {})), aphia_ids("Cod", {})
    ([125911, 126755, 126756], {126436})
    """
    names = {**named_in_files, **LATIN}
    given = {int(taxon)} if str(taxon).strip().isdecimal() else set()
    key = key_of(next((names[aphia] for aphia in given if aphia in names), taxon))
    ids = given | {aphia for aphia, name in names.items() if key in lineage(name)}
    if not ids:
        known = [*_NAMES, *named_in_files.values()]
        raise InputError(
            f"Unknown species '{taxon}'. {suggestion(taxon, known)} Any other species can be "
            "given by its WoRMS Aphia ID."
        )
    return ids


def possible_lengths(
    prey: str,
    cm: np.ndarray,
    taxa: Iterable[object],
    outcome: str = "Their hauls' catch is unknown.",
) -> np.ndarray:
    """Return the lengths `cm`, with NaN for any that exceed their taxon's limit, and warn of them.

    `taxa` gives the taxon of each length. One with no known limit only gets a warning, if its
    lengths look like millimetres.
    """
    taxa = np.asarray(list(taxa), dtype=object)
    impossible = np.zeros(len(cm), dtype=bool)
    for taxon in set(taxa.tolist()):
        of_taxon = taxa == taxon
        if (latin := latin_name(taxon)) in _LIMIT_CM:
            impossible |= of_taxon & (cm > _LIMIT_CM[latin])
            continue
        lengths = np.unique(cm[of_taxon & (cm >= 5)])
        leaps = np.flatnonzero(lengths[1:] > _LEAP * lengths[:-1])
        if len(leaps) and lengths[leaps[0] + 1] > 50:
            below, above = lengths[leaps[0] : leaps[0] + 2]
            warn(
                "suspect-records",
                f"{prey}: lengths leap from {below:g} to {above:g} cm. Are some in millimetres?",
                prey=[prey],
            )
        elif len(lengths) and lengths[-1] > _LONGEST_CM:
            warn(
                "suspect-records",
                f"{prey}: lengths reach {lengths[-1]:g} cm. Are they in millimetres?",
                prey=[prey],
            )
    if impossible.any():
        warn(
            "suspect-records",
            f"{prey}: {impossible.sum():,} rows give a length that it cannot reach, up to "
            f"{cm[impossible].max():g} cm. They may be millimetres. {outcome}",
            prey=[prey],
        )
    return np.where(impossible, np.nan, cm)
