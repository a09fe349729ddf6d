"""Parse text as numbers and dates. Ambiguous text is refused rather than guessed."""

from collections.abc import Callable

import numpy as np
import pandas as pd

MISSING = frozenset({"", "na", "n/a", "nan", "nat", "null", "#n/a", "<na>"})
TRUE, FALSE = ("true", "t", "yes", "y", "1", "1.0"), ("false", "f", "no", "n", "0", "0.0")
_EXPONENT = r"(?:[eE][-+]?\d+)?"
_PLAIN_NUMBER = rf"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+){_EXPONENT}"
_DAY_AND_MONTH = r"^(\d{1,2})([./-])(\d{1,2})\2(\d{4})(?!\d)(.*)$"
Agrees = Callable[[pd.Series, tuple[str, ...]], bool]


class Unreadable(Exception):
    """A parsing error: the values marked in `bad` break `rule`. `Table` adds the file and row."""

    def __init__(self, bad: pd.Series, rule: str) -> None:
        self.bad, self.rule = bad.to_numpy(dtype=bool), rule


def _ambiguous(texts: pd.Series, mark: str) -> pd.Series:
    """Flag numbers such as 1,234, where `mark` could be a decimal mark or a thousands separator."""
    return texts.str.fullmatch(rf"[-+]?[1-9]\d{{0,2}}[{mark}]\d{{3}}", na=False)


def decimal_marks(texts: pd.Series) -> set[str]:
    """Return which of "." and "," some text uses unambiguously as a decimal mark."""
    marks = set()
    for mark, other in (".,", ",."):
        decimal = rf"[-+]?(?:\d[\d{other} ']*)?[{mark}]\d+{_EXPONENT}"
        if (texts.str.fullmatch(decimal, na=False) & ~_ambiguous(texts, mark)).any():
            marks.add(mark)
    return marks


def parse_numbers(texts: pd.Series, table_marks: Callable[[], set[str]]) -> pd.Series:
    """Read numbers, taking the decimal mark from the column or else from the whole table.

    >>> parse_numbers(pd.Series(["12,5", "1.234,5", "1,234"]), set).tolist()
    [12.5, 1234.5, 1.234]
    """
    if texts.str.fullmatch(_PLAIN_NUMBER, na=True).all() and not _ambiguous(texts, ".").any():
        return texts.astype(float)
    if texts.str.contains("[^-+.0-9eE]", na=False).any():
        texts = texts.str.normalize("NFKC").str.replace("[\u2212\u2013]", "-", regex=True)
    commas = texts.str.contains(",", regex=False, na=False)
    marks = decimal_marks(texts)
    unsure = _ambiguous(texts, "." if "," in marks or not commas.any() else ",")
    if len(marks) == 2:
        raise Unreadable(commas, "the column mixes decimal commas and decimal points")
    if not marks and commas.any() and unsure.any():
        marks = table_marks()
        if len(marks) != 1:
            raise Unreadable(unsure, "the comma could mark decimals or thousands. Use a point")
    elif not marks and unsure.any() and table_marks() == {","}:
        raise Unreadable(
            unsure,
            "other columns have decimal commas, so the point is ambiguous. Save the numbers "
            "without marks for thousands: 12500, or 12,5",
        )
    mark, group = ",." if marks == {","} else ".,"
    grouped = texts.str.fullmatch(
        rf"[-+]?[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+(?:[{mark}]\d*)?", na=False
    )
    if grouped.any():
        texts = texts.mask(grouped, texts.str.replace(f"[{group} ']", "", regex=True))
    texts = texts.str.replace(mark, ".", regex=False)
    readable = texts.str.fullmatch(_PLAIN_NUMBER, na=True)
    if not readable.all():
        raise Unreadable(~readable, "it must be a finite number, or empty if unknown")
    return texts.astype(float)


def _from_day_numbers(texts: pd.Series, agrees: Agrees) -> pd.Series:
    """Convert serial day numbers to dates, using `agrees` to choose the origin.

    A spreadsheet counts days from 1900 and R from 1970, so 18300 could be in 1950 or in 2020.
    """
    days = pd.to_timedelta(texts.str.replace(",", ".").astype(float), unit="D").dt.round("s")
    options = [pd.Timestamp("1899-12-30") + days]
    if (by_r := pd.Timestamp("1970-01-01") + days).max().year <= pd.Timestamp.now().year + 1:
        options.append(by_r)
    confirmed = [times for times in options if agrees(times, ("year",))]
    if len(options) == 1 or len(confirmed) == 1:
        return (confirmed or options)[0]
    spreadsheet, r = (times.dropna().iloc[0].year for times in options)
    raise Unreadable(
        texts.notna(),
        f"that day number is in {r} as R counts, and in {spreadsheet} as a spreadsheet does. "
        "Write dates as 2024-01-31, or add a year column",
    )


def parse_times(texts: pd.Series, agrees: Agrees) -> pd.Series:
    """Parse dates and times as UTC.

    Where the format is ambiguous, `agrees(times, parts)` says whether the candidate `times` match
    the table's columns for `parts`, such as "month".

    >>> parse_times(pd.Series(["01/02/2024", "13/02/2024"]), print).dt.month.tolist()
    [2, 2]
    """
    texts = texts.mask(texts.str.fullmatch(r"-9+(?:\.0+)?", na=False))
    known = texts.notna()
    if (texts.str.fullmatch(r"[1-6]\d{4}(?:[.,]\d+)?", na=True)).all():
        return _from_day_numbers(texts, agrees)
    whole = texts.str.match(r"\d{4}[-/.]\d\d?[-/.]\d|(?:19|20)\d{6}(?!\d)", na=True)
    whole |= texts.str.contains(r"[A-Za-z]{3}.*\d{4}|\d{4}\W+[A-Za-z]{3}", na=False)
    parts = texts.str.extract(_DAY_AND_MONTH)
    short = parts[0].notna()
    if not (whole | short).all():
        raise Unreadable(~(whole | short), "it must be a date with its year in full: 2024-01-31")

    def read(day: int, month: int) -> pd.Series:
        iso = parts[3] + "-" + parts[month].str.zfill(2) + "-" + parts[day].str.zfill(2)
        ordered = texts.mask(short, iso + parts[4])
        times = pd.to_datetime(ordered, format="ISO8601", errors="coerce", utc=True)
        # The lenient parser would swap an impossible month for the day.
        rest = times.isna() & ~(short & (parts[month].astype(float) > 12))
        if (rest & known).any():
            other = pd.to_datetime(ordered[rest], format="mixed", errors="coerce", utc=True)
            times = times.astype("datetime64[us, UTC]").fillna(other)
        return times.dt.tz_localize(None)

    options = [read(0, 2)]
    if short.any() and (parts[1][short] != ".").any():  # dotted dates are always day first
        options.append(read(2, 0))
    valid = [times for times in options if (times.notna() == known).all()]
    if not valid:
        best = min(options, key=lambda times: times.isna().sum())
        raise Unreadable(best.isna() & known, "it must be a real date, such as 2024-01-31")
    if len(valid) == 2 and not valid[0].equals(valid[1]):
        valid = [times for times in valid if agrees(times, ("month", "quarter", "day"))]
        if len(valid) != 1:
            raise Unreadable(
                short & (options[0] != options[1]),
                "day and month could be either way round. Write 2024-01-31, or add a month column",
            )
    return valid[0]


def expand(values: pd.Series, codes: np.ndarray, index: pd.Index) -> pd.Series:
    """Expand per-distinct-text `values` to one per row, by `pd.factorize` codes; -1 is missing."""
    return pd.Series(values.array.take(codes, allow_fill=True), index, values.dtype, copy=False)
