"""Bringing a catch rate into the units that the user asks for."""

import re

from overlap.core.errors import InputError

_COUNTS = "count counts n no nr num number numbers ind inds individuals fish abundance #"
_AMOUNTS = {
    **dict.fromkeys(_COUNTS.split(), ("count", 1.0)),
    **dict.fromkeys(("g", "gram", "grams"), ("mass", 1e-3)),
    **dict.fromkeys(("kg", "kilogram", "kilograms"), ("mass", 1.0)),
    **dict.fromkeys(("t", "tonne", "tonnes"), ("mass", 1e3)),
}
_EFFORTS = {
    **dict.fromkeys(("h", "hr", "hour", "hours"), ("time", 1.0)),
    **dict.fromkeys(("min", "minute", "minutes"), ("time", 1 / 60)),
    **dict.fromkeys(("ha", "hectare", "hectares"), ("area", 0.01)),
    "km2": ("area", 1.0),
    "nmi2": ("area", 1.852**2),
    "m2": ("area", 1e-6),
}


def _split(units: str) -> tuple[str, str]:
    """
    >>> _split("kg km-2"), _split("Fish per hour"), _split("t/km²"), _split("CPUE")
    (('kg', 'km2'), ('fish', 'hour'), ('t', 'km2'), ('cpue', ''))
    """
    text = units.lower().translate(str.maketrans("²¹⁻", "21-", "^"))
    amount, *effort = re.split(r"\s*/\s*|[\s.*]+", text.strip())
    joined = "".join(word for word in effort if word != "per")
    return amount, joined.removesuffix("-1").replace("-2", "2")


def conversion(prey: str, ours: str, theirs: str) -> float:
    """The factor from our units into theirs. What we cannot name ourselves is theirs to name.

    >>> conversion("cod", "kg km-2", "g ha-1"), conversion("cod", "catch per tow", "g km-2")
    (10.0, 1.0)
    """
    factors = []
    for known, own, wanted in zip((_AMOUNTS, _EFFORTS), _split(ours), _split(theirs), strict=True):
        only_a_name = not wanted or (known is _AMOUNTS and wanted.isalpha() and wanted not in known)
        if own not in known or only_a_name:
            factors.append(1.0)
        elif wanted in known and known[own][0] == known[wanted][0]:
            factors.append(known[own][1] / known[wanted][1])
        else:
            raise InputError(
                f"Prey '{prey}' is read as {ours}, which cannot be given in units '{theirs}'. "
                "Weights come from length_weight or columns.catch, and areas from swept_area or "
                "columns.effort."
            )
    return factors[0] / factors[1]
