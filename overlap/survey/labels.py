"""Which of a plain table's species labels make up each prey."""

import difflib
from collections.abc import Collection

from overlap.core.errors import InputError, listed, suggestion, warn
from overlap.survey import species
from overlap.survey.settings import Prey

_ALIKE = 0.85  # of the letters of two names, for one to look like a slip of the pen


def labels_of(prey: dict[str, Prey], labels: Collection[str]) -> dict[str, set[str]]:
    """Each prey's labels. One that has none is more likely misspelt than never caught."""
    lineages = {label: species.lineage(label) for label in labels}
    found: dict[str, set[str]] = {name: set() for name in prey}
    for name, entry in prey.items():
        for taxon in entry.taxa(name):
            key = species.key_of(taxon)
            own = {label for label in labels if species.key_of(label) == key}
            # "Cod roe" is not cod, but "Sebastes alutus" is a Sebastes.
            members = {label for label in labels if key in lineages[label]} - own
            if not own | members:
                raise InputError(
                    f"The survey has no rows of '{taxon}'. {suggestion(taxon, sorted(labels))}"
                    + " overlap cannot tell which species are in it: list them."
                    * species.is_family(taxon)
                )
            found[name] |= own | members
            _report_pooling(name, taxon, own, members, len(labels))
    others = sorted(set(labels).difference(*found.values()))
    for name in prey:
        if alike := [other for other in others if _resembles(other, found[name])]:
            warn(
                "ambiguous-catch",
                f"{name}: the rows of {listed(map(repr, alike))} are not counted. If they are the "
                "same prey, list every name under its species.",
                prey=[name],
            )
    return found


def _report_pooling(name: str, taxon: object, own: set[str], members: set[str], total: int) -> None:
    pooled = f"{name} pools {listed(sorted(own | members), 20)}."
    unsure = species.is_family(taxon) and not species.is_complete(taxon)
    if unsure and len(own | members) < total:
        warn(
            "ambiguous-catch",
            f"{pooled} Other members of {taxon} are not pooled if overlap lacks their genus.",
            prey=[name],
        )
    elif members:
        warn("as-read", f"{pooled} For fewer, list them under its species.", prey=[name])


def _resembles(other: str, labels: set[str]) -> bool:
    if species.latin_name(other):
        return False
    theirs = species.key_of(other)
    for ours in {spelt for label in labels for spelt in (species.key_of(label), label.lower())}:
        if theirs.startswith(ours) or difflib.SequenceMatcher(None, ours, theirs).ratio() >= _ALIKE:
            return True
    return False
