"""Read units as ecologists write them, and convert between them with Pint."""

import re
import unicodedata
from functools import cache
from typing import Any

# Words that Pint lacks, or reads otherwise: at sea nm is a nautical mile, and mt a tonne.
_MEANINGS = {
    "individual": "count counts n no nos nr num number numbers ind inds fish abundance #",
    "kiloindividual": "thousand thousands",
    "megaindividual": "million millions",
    "tonne": "mt ton tons",
    "nautical_mile": "nm nmi",
    "gram": "gr gm gms grs",
    "fathom": "fm fms fath",
    "knot": "kn kts",
    "kelvin": "k degk",
    "degC": "c degc celsius",
    "degF": "f degf fahrenheit",
    "kJ": "kj",
}
_SPELLINGS = {word: unit for unit, words in _MEANINGS.items() for word in words.split()}
_KINDS = {
    "count": "individual",
    "mass": "kg",
    "time": "h",
    "length": "m",
    "area": "m**2",
    "volume": "m**3",
    "speed": "m/s",
    "temperature": "K",
}
EFFORTS = ("time", "length", "area", "volume")
_TERM = re.compile(r"(?P<number>\d+\.?\d*(?:e-?\d+)?)|(?P<word>[^\W\d]+|[#%])(?P<power>-?\d)?|/")
# A column's name gives a unit only in these words, since most short words are some unit or other.
_AMOUNTS_IN_NAMES = "mg|g|grams|kg|kgs|lb|lbs|mt|tons|tonnes"
_COUNTS_IN_NAMES = "n|no|num|number|count|ind"
_OTHERS_IN_NAMES = (
    "sec|seconds|mins?|minutes?|h|hrs?|hours?|days|mm|cm|km|m|nmi?|ft|feet|fms?|fath|fathoms?|"
    "inch|inches|kn|kts|knots|ha|hectares?|(?:km|m|nmi?)2|m3|sq(?:km|m|nmi?)"
)
_IN_A_NAME = re.compile(
    rf"(?:^| )(?:(?:(?P<amount>{_AMOUNTS_IN_NAMES}|t|{_COUNTS_IN_NAMES}) ?(?:per )?|per )"
    rf"(?P<per>(?:[1-9]\d*0 )?(?:{_OTHERS_IN_NAMES}))"
    rf"|(?P<unit>{_AMOUNTS_IN_NAMES}|{_OTHERS_IN_NAMES}))$"
)
# The end of a name that may be a unit or not: cod_under_500g, cod_t, depth_in
_IN_DOUBT = re.compile(r"(?<![^\W_])(?:(?:\d{1,3}|1000)[ _]?([a-z]{1,2})|(t|in))$")
# How each way to write a unit is rewritten, in this order
_REWRITES: dict[str, Any] = {
    r"[⁻¹²³⁴⁵⁶⁹]+": lambda power: "^" + unicodedata.normalize("NFKC", power[0]),
    "\u2212": "-",
    r"(?<=\d),(?=000)|[()]|(?:\bx|\u00d7) ?(?=10)": "",
    r"\b10 ?(?:\^|\*\*) ?(-?\d+)": r"1e\1",
    r"\^|\*\*|(?i: (?:below|above) .*| wet weight| ww\b)": "",
    "·": " ",
    r"(?i)(?:°|deg(?:rees?)?)[ _]?(?=[cfk])([cfk])[a-z]*": r"deg\1",
    r"(?i)\bsq(?:uare)?[ ._]*([a-z]+)": r"\g<1>2",
    r"(?i)\bper\b": "/",
    r"(?<=[^\W\d])[ .*]+(\d+) ?([^\W\d]+)-(\d)$": r"/\1 \2\3",  # ind. 100 m-3
}


@cache
def _registry() -> Any:
    import pint  # only when a unit is stated, as it takes a moment

    registry: Any = pint.UnitRegistry()
    registry.define("individual = [individuals]")
    return registry


@cache
def _tidied(text: str) -> str:
    for pattern, replacement in _REWRITES.items():
        text = re.sub(pattern, replacement, text.strip())
    return text


def _unit_named(word: str) -> Any:
    """Return Pint's unit for a word, whose case matters only if it must; or None."""
    lower = "tonne" if word == "Mg" else word.lower()
    for name in (_SPELLINGS.get(lower, lower), word):
        if name in _registry():
            return _registry().Unit(name)
    return None


@cache
def _parsed(text: str) -> tuple[float, Any] | None:
    """Return the number and Pint's unit that make up `text`, or None if it is not understood."""
    text, size, unit, sign = _tidied(text), 1.0, _registry().Unit(""), 1
    if _TERM.sub("", text).strip(" .*") or not _TERM.search(text):
        return None
    for term in _TERM.finditer(text):
        if term["number"]:
            size *= float(term["number"]) ** sign if float(term["number"]) else 0
        elif term[0] == "/":
            sign = -1
        elif (named := _unit_named(term["word"])) is None:
            return None
        else:
            unit *= named ** (sign * int(term["power"] or 1))
    return (size, unit) if size else None


def is_unit(text: str) -> bool:
    return _parsed(text) is not None


def convertible(source: str, target: str) -> bool:
    """Return whether two texts are units of one kind of quantity, other than a pure number."""
    one, other = _parsed(source), _parsed(target)
    if not (one and other and one[1].dimensionality):
        return False
    return bool(one[1].dimensionality == other[1].dimensionality)


def kind_of(text: str) -> str | None:
    """Return what a unit measures, if that is one of the common kinds.

    >>> kind_of("Sq. km"), kind_of("km m"), kind_of("Fish"), kind_of("CPUE")
    ('area', 'area', 'count', None)
    """
    return next((kind for kind, unit in _KINDS.items() if convertible(text, unit)), None)


def converted(values: Any, source: str, target: str) -> Any:
    """Return `values` in the `target` unit. The units must be the same, or `convertible`.

    >>> converted(2.0, "t/km²", "kg ha-1"), round(converted(283.15, "K", "degrees_Celsius"), 9)
    (20.0, 10.0)
    """
    if source == target:
        return values
    one, other = _parsed(source), _parsed(target)
    assert one and other
    zero, unit = (
        _registry().Quantity(n * one[0], one[1]).to(other[1]).m / other[0] for n in (0, 1)
    )
    return values * float(f"{unit - zero:.12g}") + zero


def split_rate(units: str) -> tuple[str, str]:
    """Split units into the amount and what it is last divided by, which is empty if nothing.

    >>> split_rate("kg km-2"), split_rate("Fish per 30 min"), split_rate("NASC")
    (('kg', 'km2'), ('Fish', '30 min'), ('NASC', ''))
    """
    text = _tidied(units)
    if "/" in text:
        amount, _, per = text.rpartition("/")
        return amount.strip(), per.strip()
    if match := re.fullmatch(r"(.+?)[ .*]+([^\W\d]+)-(\d)", text):
        return match[1], match[2] + match[3].replace("1", "")
    amount, *rest = text.split() or [""]
    if len(rest) == 1 and kind_of(amount) in ("count", "mass") and kind_of(rest[0]) in EFFORTS:
        return amount, rest[0]  # as in "kg km2", which nobody means as a product
    return units.strip(), ""


def unit_in_name(column: str) -> tuple[str, str | None]:
    """Split a column's name into its stem and the unit at its end, or None.

    >>> [unit_in_name(name)[1] for name in ("SweptAreaHa", "Dur (min)", "cpue_kgkm2", "width")]
    ['ha', 'min', 'kg/km2', None]
    """
    if (match := re.fullmatch(r"(.*?)[(\[]([^()\[\]]+)[)\]]\s*", column)) and is_unit(match[2]):
        return match[1], match[2].strip()
    words = re.findall(
        r"[A-Z]?[a-z]+\d?|[A-Z]+(?![a-z])\d?|\d+|\S", _tidied(column).replace("_", " ")
    )
    text = " ".join(word for word in words if word not in "-.").lower().replace("/", "per")
    if (match := _IN_A_NAME.search(text)) is None:
        return column, "km2" if text.endswith("km2") else None
    alone = re.search(r"(?:^| )(nmi?2?)$", text)  # a mile, and not a number per metre
    unit = alone[1] if alone else match["unit"] or f"{match['amount'] or 'catch'}/{match['per']}"
    return text[: match.start()], unit


def doubtful_unit(column: str) -> str | None:
    """Return a unit that the end of a column's name may give, though it may mean something else.

    >>> [doubtful_unit(name) for name in ("cod_under_500g", "cod_t", "cod_2018_kg", "n_per_30_h")]
    ['g', 't', None, None]
    """
    match = _IN_DOUBT.search(column)
    is_rate = "/" in (unit_in_name(column)[1] or "")
    return match[1] or match[2] if match and match.start() and not is_rate else None
