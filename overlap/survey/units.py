"""Convert catch rates to the units that the user asks for, and question impossible efforts."""

from overlap.core.errors import InputError, listed, warn
from overlap.core.units import EFFORTS, converted, convertible, kind_of, split_rate

UNNAMED_EFFORT = "unit effort"
_AMOUNTS = ("count", "mass")
# What one haul's effort can be, and the units that it is often in
_POSSIBLE = {
    "time": ("h", 0.003, 12, ("min", "s")),
    "area": ("km2", 1e-8, 20, ("km2", "m2")),
    "length": ("km", 1e-3, 200, ("km", "m")),
}
_LAXER_IF_STATED = 50  # a record may then be a transect, or the sum of a fleet's hauls


def conversion(prey: str, read_as: str, wanted: str) -> float:
    """Return the factor from the units that a rate was `read_as` to those that are `wanted`.

    If the amount or effort in `read_as` has no known unit, that part of `wanted` is only a label.

    >>> conversion("cod", "kg km-2", "g ha-1"), round(conversion("cod", "n/min", "n/30 min"))
    (10.0, 30)
    """

    def ratio(source: str, target: str) -> float:
        if not convertible(source, target):
            raise InputError(
                f"Prey '{prey}' is read as {read_as}, which cannot be given in units '{wanted}'. "
                "Weights come from length_weight or columns.catch, and areas from swept_area or "
                "columns.effort. If a column's unit was misread, state it in column_units."
            )
        return converted(1.0, source, target)

    if read_as == wanted:
        return 1.0
    (old_amount, old_effort), (amount, effort) = split_rate(read_as), split_rate(wanted)
    factor, has_amount = 1.0, kind_of(old_amount) in _AMOUNTS
    has_effort = kind_of(old_effort) in EFFORTS
    if has_amount and (kind_of(amount) in _AMOUNTS or not amount.isalpha()):
        factor *= ratio(old_amount, amount)
    if has_effort and effort:
        factor /= ratio(old_effort, effort)
    unknown_amount = has_amount and kind_of(amount) not in _AMOUNTS and effort != ""
    unknown_amount |= old_amount not in ("catch", amount) and not has_amount
    named = old_effort not in ("", UNNAMED_EFFORT, effort)
    if unknown_amount or (named and not has_effort and kind_of(effort) in EFFORTS):
        warn(
            "ambiguous-catch",
            f"{prey} is read as {read_as}, and given in {wanted}. overlap does not know all of "
            "these units, and converts only those that it knows.",
            prey=[prey],
        )
    return factor


def question_effort(columns: list[str], median: float, unit: str, *, stated: bool) -> None:
    """Warn if the `median` effort cannot be one haul's in `unit`, which is `stated` or assumed."""
    if (kind := kind_of(unit)) not in _POSSIBLE:
        return
    standard, least, most, usual = _POSSIBLE[kind]
    slack = _LAXER_IF_STATED if stated else 1
    if not least / slack <= converted(median, unit, standard) <= most * slack:
        likely = next((u for u in usual if least < converted(median, u, standard) < most), unit)
        remedy = f"If it is in {likely}, set column_units = {{ effort = '{likely}' }}; or state "
        remedy += "another unit in that way."
        if len(columns) > 1:
            remedy = "State the unit of each of those columns in column_units."
        warn(
            "suspect-units",
            f"{listed(columns)} is taken to be in {unit}, so the median haul's effort is "
            f"{median:,.6g} {unit}, which can hardly be. {remedy}",
        )
