"""Format numbers, units and times as readable text."""

import calendar
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from overlap.core.ratios import Interval

_FRACTIONS = {2: "half", 3: "a third", 4: "a quarter", 5: "a fifth", 10: "a tenth"}
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_PER = {"h-1": "per hour", "km-2": "per km²", "ha-1": "per hectare", "m-2": "per m²"}
_PER |= {"nmi-2": "per square nautical mile"}
_AMOUNTS = {"count": "fish", "t": "tonnes"}


def number(value: float, _: object = None) -> str:
    """
    >>> number(12000), number(0.25), number(1e-6)
    ('12,000', '0.25', '1e-06')
    """
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e10 else f"{value:.4g}"


def rounded(value: float, digits: int = 3) -> str:
    """
    >>> rounded(766096), rounded(0.012345), rounded(2, 2), rounded(math.inf)
    ('766,000', '0.0123', '2', '∞')
    """
    if not math.isfinite(value):
        return "unknown" if math.isnan(value) else "∞"
    return number(float(f"{value:.{digits}g}"))


def ranged(value: Interval, digits: int = 3, unit: str = "") -> str:
    """Format an estimate and any limits, with enough digits that neither limit is rounded to 1.

    >>> ranged(Interval(1.021, 1.011, 1.04), 2, "-fold")
    '1.02-fold (1.01 to 1.04)'
    """
    while digits < 5 and any(x != 1 and rounded(x, digits) == "1" for x in value[1:]):
        digits += 1
    estimate, lower, upper = (rounded(x, digits) for x in value)
    return f"{estimate}{unit}" + f" ({lower} to {upper})" * (not math.isnan(value.lower))


def width_words(value: Interval) -> str:
    """Say what an interval's width means for its estimate.

    >>> width_words(Interval(10, 5.1, 19.7)), width_words(Interval(10, 8.1, 11.5))
    ('between half and twice this', 'within 19% of this')
    >>> width_words(Interval(10, 4, 52))
    'between 0.4 and 5.2 times this'
    """
    if not value.estimate > 0:
        return f"under {rounded(value.upper, 2)}"
    low, high = value.lower / value.estimate, value.upper / value.estimate
    if (farthest := max(1 - low, high - 1)) < 0.4:
        return f"within {max(farthest, 0.01):.0%} of this"
    below = next((words for at, words in _FRACTIONS.items() if abs(low * at - 1) < 0.12), None)
    above = "twice" if below and abs(high - 2) < 0.15 else f"{rounded(high, 2)} times"
    return f"between {below or rounded(low, 1 + (low > 0.5))} and {above} this"


def unit_text(units: str) -> str:
    """Write the powers in `units` as superscripts.

    >>> unit_text("m2 nmi-2")
    'm² nmi⁻²'
    """
    return re.sub(r"(?<=[A-Za-z])-?\d\b", lambda power: power[0].translate(_RAISED), units)


def unit_words(units: str) -> str:
    """
    >>> unit_words("count h-1"), unit_words("m2 nmi-2"), unit_words("1")
    ('fish per hour', 'm² per square nautical mile', 'no stated unit')
    """
    if units in ("", "1"):
        return "no stated unit"
    amount, *rest = units.split(" ")
    return unit_text(" ".join([_AMOUNTS.get(amount, amount), *(_PER.get(w, w) for w in rest)]))


def with_units(name: str, units: object) -> str:
    return f"{name} ({unit_words(str(units))})" if units not in (None, "", "1") else name


def joined(words: Iterable[object], most: int = 99) -> str:
    """
    >>> joined("abc"), joined("abcde", 2)
    ('a, b and c', 'a, b and 3 more')
    """
    texts = list(map(str, words))
    if len(texts) > most + 1:
        texts = [*texts[:most], f"{len(texts) - most} more"]
    return " and ".join(filter(None, [", ".join(texts[:-1]), *texts[-1:]]))


def counted(count: float, noun: str) -> str:
    return f"{count:,.0f} {noun}{'s' * (round(count) != 1)}"


def capital(text: str) -> str:
    return text[:1].upper() + text[1:]


def months_words(months: Sequence[int]) -> str:
    first, last = (calendar.month_name[month] for month in (months[0], months[-1]))
    return first if len(months) == 1 else f"{first} to {last}"


def quarters_words(quarters: Sequence[int]) -> str:
    """
    >>> quarters_words([1]), quarters_words([1, 3])
    ('quarter 1 (January to March)', 'quarters 1 and 3')
    """
    if len(quarters) > 1:
        return f"quarters {joined(quarters)}"
    return f"quarter {quarters[0]} ({months_words([3 * quarters[0] - 2, 3 * quarters[0]])})"


def period_words(period: Mapping[str, Any]) -> str:
    """
    >>> period_words({"year": 2015, "quarter": 3}), period_words({"season": "winter"})
    ('quarter 3 of 2015', 'winter')
    """
    within = f"quarter {period['quarter']}" if "quarter" in period else period.get("season")
    return " of ".join(str(part) for part in (within, period.get("year")) if part is not None)


def span_words(years: Sequence[int]) -> str:
    return f"{min(years)} to {max(years)}" if len(set(years)) > 1 else joined(set(years))


def age_words(ages: float | Sequence[float | str] | None) -> str:
    """
    >>> age_words(0), age_words([1, 2]), age_words([4, "inf"]), age_words(None)
    ('aged 0', 'aged 1 to 2', 'aged 4 and over', '')
    """
    if ages is None:
        return ""
    first, last = map(float, ages if isinstance(ages, Sequence) else (ages, ages))
    return f"aged {first:g}" + (
        " and over" if math.isinf(last) else f" to {last:g}" * (last > first)
    )


def length_words(limits: Sequence[float | str] | None) -> str:
    """
    >>> length_words([0, 50]), length_words([50, "inf"]), length_words([10, 20])
    ('under 50 cm', 'of 50 cm and over', 'of 10 to under 20 cm')
    """
    low, high = map(float, limits or (0, math.inf))
    if math.isinf(high):
        return f"of {low:g} cm and over" if low > 0 else ""
    return f"of {low:g} to under {high:g} cm" if low > 0 else f"under {high:g} cm"
