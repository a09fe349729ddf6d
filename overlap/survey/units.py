"""Convert catch rates to the units that the user asks for."""

import re

from overlap.core.errors import InputError, warn
from overlap.tables import plain


def _table(kind: str, sizes: dict[str, float]) -> dict[str, tuple[str, float]]:
    """Map each space-separated spelling in `sizes` to its `kind` and its size in base units."""
    return {word: (kind, size) for words, size in sizes.items() for word in words.split()}


_COUNTS = "count counts n no nr num number numbers ind inds individuals fish abundance #"
_AMOUNTS = _table("count", {_COUNTS: 1, "thousands": 1e3, "millions": 1e6}) | _table(
    "mass",
    {
        "ug \u03bcg microgram micrograms": 1e-9,
        "mg milligram milligrams": 1e-6,
        "g gram grams": 1e-3,
        "lb lbs": 0.45359237,
        "kg kgs kilogram kilograms": 1,
        "t mt ton tons tonne tonnes": 1e3,
    },
)
_EFFORTS = _table("time", {"h hr hrs hour hours": 1, "min mins minute minutes": 1 / 60}) | _table(
    "area",
    {
        "m2 sqm": 1e-6,
        "ha hectare hectares": 0.01,
        "km2 sqkm squarekm": 1,
        "nmi2 nm2 sqnm sqnmi": 1.852**2,
    },
)
UNNAMED_EFFORT = "unit effort"


def kilograms_in(unit: str) -> float:
    """Return the kilograms in one `unit`, or NaN if it is not a unit of mass.

    >>> kilograms_in("G"), kilograms_in("mm")
    (0.001, nan)
    """
    kind, size = _AMOUNTS.get(plain(unit), ("", 0))
    return size if kind == "mass" else float("nan")


def unit_in_name(column: str) -> str | None:
    """Return the unit of effort at the end of a column's name, or None.

    >>> [unit_in_name(name) for name in ("area_swept_ha", "SweptAreaWSKM2", "Dur (min)", "width")]
    ['ha', 'km2', 'min', None]
    """
    last = re.findall(r"[A-Z]?[a-z]+\d?|[A-Z]+\d?|$", column.replace("²", "2"))[-2:][0].lower()
    return "km2" if last.endswith("km2") else last if last in _EFFORTS else None


def _split(units: str) -> tuple[str, str]:
    """Split the units of a rate into the unit of the amount and the unit of effort.

    >>> _split("kg km-2"), _split("Fish per hour"), _split("t/km²"), _split("CPUE")
    (('kg', 'km2'), ('fish', 'hour'), ('t', 'km2'), ('cpue', ''))
    """
    text = units.lower().translate(str.maketrans("²¹⁻", "21-", "^"))
    amount, *effort = re.split(r"\s*/\s*|[\s.*]+", text.strip())
    joined = "".join(word for word in effort if word != "per")
    return amount, joined.removesuffix("-1").replace("-2", "2")


def conversion(prey: str, read_as: str, wanted: str) -> float:
    """Return the factor from the units that a rate was `read_as` to those that are `wanted`.

    If the amount or effort in `read_as` has no known unit, that part of `wanted` is only a label.

    >>> conversion("cod", "kg km-2", "g ha-1"), conversion("cod", "catch per min", "n/30 min")
    (10.0, 30.0)
    """

    def ratio(source: tuple[str, float] | None, target: tuple[str, float] | None) -> float:
        """Return the size of the `source` unit in `target` units, which must be of its kind."""
        if source is None or target is None or source[0] != target[0]:
            raise InputError(
                f"Prey '{prey}' is read as {read_as}, which cannot be given in units '{wanted}'. "
                "Weights come from length_weight or columns.catch, and areas from swept_area or "
                "columns.effort."
            )
        return source[1] / target[1]

    (old_amount, old_effort), (amount, effort) = _split(read_as), _split(wanted)
    unit = effort.lstrip("0123456789")  # as in "per 30 min"
    number = effort.removesuffix(unit)
    factor, efforts = 1.0, (_EFFORTS.get(old_effort), _EFFORTS.get(unit))
    if old_amount in _AMOUNTS and (amount in _AMOUNTS or not amount.isalpha()):
        factor *= ratio(_AMOUNTS[old_amount], _AMOUNTS.get(amount))
    if efforts[0] and effort:
        factor *= float(number or 1) / ratio(*efforts)
    unknown_amount = old_amount in _AMOUNTS and amount not in _AMOUNTS and effort
    unknown_effort = old_effort not in ("", "uniteffort", effort) and efforts[1] and not efforts[0]
    if unknown_amount or unknown_effort:
        warn(
            "ambiguous-catch",
            f"{prey} is read as {read_as}. overlap does not know all of '{wanted}', and takes it "
            "as a name.",
            prey=[prey],
        )
    return factor
