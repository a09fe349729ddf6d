"""Read a table's dates and times, and check them against its year and quarter columns."""

import pandas as pd

from overlap.core.errors import warn
from overlap.tables import values
from overlap.tables.table import Table

_CLOCK = r"(?i)-?\d{1,6}|\d\d?:\d\d(?::\d\d?(?:\.\d+)?)? ?(?:[AP]M|Z|UTC)?"


def read_times(table: Table) -> pd.Series | None:
    """Return times from a date-time column, or from date and time columns; None without dates."""
    has_time = table.find("time") is not None
    # Setting columns.time to "" also ignores a column that happens to be called date.
    has_date = table.find("date") is not None and (has_time or "time" not in table.aliases)
    if has_time:
        texts = pd.Series(table.codes("time").dropna().unique(), dtype=str)
        # The column holds whole dates if it has five-digit day numbers, or is not all clock times.
        day_numbers = not has_date and len(texts) and texts.str.fullmatch(r"\d{5}").all()
        if day_numbers or not texts.str.fullmatch(_CLOCK).all():
            return _dates(table, "time")
    if not has_date:
        return None
    dates = _dates(table, "date")
    if not has_time:
        return dates
    clock = table.parsed("time", _times_of_day)
    if blank := int((clock.isna() & dates.notna()).sum()):
        warn(
            "as-read",
            f"{table.label}: {blank:,} rows have a date but no time, and count as midnight.",
        )
    return dates.dt.normalize() + clock.fillna(pd.Timedelta(0))


def _times_of_day(texts: pd.Series) -> pd.Series:
    """Parse times of day as durations since midnight.

    Bare digits are hours if none exceeds 24, and otherwise hhmm or hhmmss.

    >>> _times_of_day(pd.Series(["930", "1:30 PM", "9999"])).dt.total_seconds().tolist()
    [34200.0, 48600.0, nan]
    """
    texts = texts.str.removesuffix(".0").mask(texts.str.fullmatch(r"-9+|9{4,}", na=False))
    digits = texts.where(texts.str.fullmatch(r"\d+", na=False)).astype(float)
    if digits.max() <= 24:  # hours to hhmm
        digits *= 100
    if not digits.max() >= 10000:  # hhmm to hhmmss
        digits *= 100
    parts = texts.str.upper().str.extract(r"^(\d+):(\d+)(?::([\d.]+))? ?([AP]?)")
    hours = parts[0].astype(float).fillna(digits // 10000)
    minutes = parts[1].astype(float).fillna(digits // 100 % 100)
    seconds = parts[2].astype(float).fillna(digits % 100).fillna(0)
    hours = hours.mask(parts[3].isin(["A", "P"]), hours % 12 + 12 * parts[3].isin(["P"]))
    if (bad := texts.notna() & ~((hours <= 24) & (minutes < 60) & (seconds <= 60))).any():
        raise values.Unreadable(bad, "it must be a time of day, such as 14:30")
    return pd.to_timedelta(hours * 3600 + minutes * 60 + seconds, unit="s")


def _dates(table: Table, name: str) -> pd.Series:
    """Parse a date column, using any year, quarter, month or day columns to resolve ambiguity."""
    codes = pd.factorize(table.raw(name))[0]

    def agrees(distinct: pd.Series, parts: tuple[str, ...]) -> bool:
        """Return whether one parsing of the `distinct` dates matches the columns in `parts`."""
        dates = values.expand(distinct, codes, table.cells.index).dt
        stated = {part: table.numbers(part) for part in parts if table.find(part)}
        apart = {part: abs(getattr(dates, part) - numbers) for part, numbers in stated.items()}
        # The year may be out by one, since a winter survey may be named after either of its years.
        return all(not (gap > int(part == "year")).any() for part, gap in apart.items())

    return table.parsed(name, lambda texts: values.parse_times(texts, agrees))


def stated_periods(table: Table) -> pd.DataFrame:
    """Return whichever of the columns year, quarter and time the table states or implies."""
    periods = pd.DataFrame(index=table.cells.index)
    times = read_times(table)
    if times is not None:
        periods = periods.assign(time=times, year=times.dt.year, quarter=times.dt.quarter)
    if table.find("year"):
        periods["year"] = table.whole("year", 1000, 9999)
    if table.find("quarter"):
        texts = table.text("quarter").astype("string")
        numbers = texts.str.replace(r"^[Qq]|[.,]0+$", "", regex=True)
        bad = numbers.notna() & ~numbers.isin(list("1234"))
        table.refuse(bad, "quarter", "it must be 1, 2, 3 or 4")
        periods["quarter"] = numbers.astype(float)
    elif times is None and table.find("month"):
        periods["quarter"] = (table.whole("month", 1, 12) + 2) // 3
    if times is not None:
        _check_against_dates(table, periods, times)
    return periods


def _check_against_dates(table: Table, stated: pd.DataFrame, times: pd.Series) -> None:
    """Warn if a date contradicts the stated year or quarter, and refuse a gap of over a year.

    Small differences are allowed because a cruise may run into the next quarter or year.
    """
    years_apart = abs(stated["year"] - times.dt.year)
    if (far := years_apart > 1).any():
        rule = f"its date is {times[far].iloc[0]:%Y-%m-%d}. Correct the one that is wrong"
        table.refuse(far, "year", rule)
    for part in ("year", "quarter"):
        differing = abs(stated[part] - getattr(times.dt, part)) > 0
        if differing.any():
            first = differing.to_numpy().argmax()
            warn(
                "suspect-records",
                f"{table.label}: in {differing.sum():,} rows the date contradicts the {part}, as "
                f"in row {stated.index[first]} ({times.iloc[first]:%Y-%m-%d} in {part} "
                f"{stated[part].iloc[first]:.0f}). The stated {part} is used.",
            )
