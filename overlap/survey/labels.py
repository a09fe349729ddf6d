"""Match the species labels of a plain survey table to each prey."""

import difflib
from collections.abc import Collection

from overlap.core.errors import InputError, listed, suggestion, warn
from overlap.survey import species
from overlap.survey.settings import Prey

_SIMILAR = 0.85  # similarity ratio from which one name looks like a misspelling of another


def labels_of(
    prey: dict[str, Prey], labels: Collection[str], *, required: bool = True
) -> dict[str, set[str]]:
    """Return the species labels that make up each prey.

    If `required`, a taxon with no label is an error, as it is more likely misspelt than not caught.
    """
    lineages = {label: species.lineage(label) for label in labels}
    matched: dict[str, set[str]] = {name: set() for name in prey}
    for name, entry in prey.items():
        for taxon in entry.taxa(name):
            key = species.key_of(taxon)
            exact = {label for label in labels if species.key_of(label) == key}
            # "Cod roe" is not cod, but "Sebastes alutus" is a Sebastes.
            members = {label for label in labels if key in lineages[label]} - exact
            if required and not exact | members:
                raise InputError(
                    f"The survey has no rows of '{taxon}'. {suggestion(taxon, sorted(labels))}"
                    + " overlap cannot tell which species are in it: list them."
                    * species.is_family(taxon)
                )
            matched[name] |= exact | members
            _warn_pooling(name, taxon, exact, members, len(labels))
    others = sorted(set(labels).difference(*matched.values()))
    for name in prey:
        if alike := [other for other in others if _resembles(other, matched[name])]:
            warn(
                "ambiguous-catch",
                f"{name}: the rows of {listed(map(repr, alike))} are not counted. If they are the "
                "same prey, list every name under its species.",
                prey=[name],
            )
    return matched


def _warn_pooling(name: str, taxon: object, same: set[str], members: set[str], total: int) -> None:
    """Warn if a prey pools several taxa, or if some members of its family may be missed."""
    pooled = f"{name} pools {listed(sorted(same | members), 20)}."
    unsure = species.is_family(taxon) and not species.is_complete(taxon)
    if unsure and len(same | members) < total:
        warn(
            "ambiguous-catch",
            f"{pooled} Other members of {taxon} are not pooled if overlap lacks their genus.",
            prey=[name],
        )
    elif members:
        warn("as-read", f"{pooled} For fewer, list them under its species.", prey=[name])


def _resembles(other: str, labels: set[str]) -> bool:
    """Return whether `other` is not a known taxon, and looks like a variant of one of `labels`."""
    if species.latin_name(other):
        return False
    key = species.key_of(other)
    for name in {form for label in labels for form in (species.key_of(label), label.lower())}:
        if key.startswith(name) or difflib.SequenceMatcher(None, name, key).ratio() >= _SIMILAR:
            return True
    return False
