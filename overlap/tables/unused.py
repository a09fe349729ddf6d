"""Find the unused columns of a table that could change a result, from their values.

Such a column tells apart rows that would be pooled, splits the years or the area into parts, or is
significantly associated with the amounts that are modelled.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from scipy import stats
from scipy.spatial import KDTree

from overlap.core.errors import InputError, collected, listed, warn
from overlap.tables.column_log import ColumnLog
from overlap.tables.table import Table

_CHANCE = 0.002  # the significance level for a whole table, split among its tests (Bonferroni)
_LEAST_EXPLAINED = 0.02  # the share of the contrasts' variance that a column must explain
_MOST_ROWS, _FEWEST_ROWS, _NEIGHBOURS = 10_000, 20, 6
# The most distinct values in a column of text labels or years, in one of numeric codes, and in one
# that splits the years or the area
_MOST_LABELS, _MOST_CODES, _MOST_PARTS = 30, 12, 5
_NEARLY_ALL, _FEWEST_REPEATS = 0.9, 3


def unused_values(table: Table, besides: Sequence[str | None] = ()) -> pd.DataFrame:
    """Return the columns that have not been read, as numbers where they are, or else as labels."""
    taken = {*table.log.parts, *table.assigned_columns, *besides}
    unlogged, values = replace(table, aliases={}, log=ColumnLog()), {}
    with collected():  # discard any warnings from parsing these columns
        for column in (c for c in table.columns if c not in taken and table.columns.count(c) == 1):
            values[column] = unlogged.codes(column)
            with suppress(InputError):
                values[column] = unlogged.as_written(column)
    return pd.DataFrame(values, table.cells.index)


def is_years(values: pd.Series) -> bool:
    known = values.dropna()
    if known.dtype.kind not in "fiu" or known.nunique() < 2:
        return False
    return bool(known.between(1850, 2100).all() and not (known % 1).any())


def is_labels(values: pd.Series) -> bool:
    """Return whether a column has a few values that recur, as labels or codes do."""
    most = _MOST_CODES if values.dtype.kind in "fiu" and not is_years(values) else _MOST_LABELS
    return 2 <= values.nunique(dropna=False) <= min(most, values.size / 4)


def label_columns(values: pd.DataFrame, *, text_only: bool = False) -> pd.DataFrame:
    """Return the columns that hold labels. With `text_only`, numeric codes do not count."""
    kept = [is_labels(v) and not (text_only and v.dtype.kind == "f") for _, v in values.items()]
    return values.loc[:, kept]


def telling_apart(values: pd.DataFrame, groups: np.ndarray) -> str | None:
    """Return the name of a column whose values differ between the rows of each group, or None.

    `groups` has each row's group number. The column must separate nearly all the rows that share a
    group. Its values must also recur, which rules out measurements. If several columns qualify, the
    one with the fewest distinct values is returned.
    """
    repeats, levels = pd.Series(groups).duplicated().sum(), {}
    if repeats < _FEWEST_REPEATS:  # so few could differ by chance, so try only date-like names
        values = values.filter(regex="(?i)date|time|year|day|visit")
    for column, each in values.items() if repeats else ():
        pairs = pd.DataFrame({"group": groups, "value": pd.factorize(each)[0]})
        recurs = each.nunique() <= max(2, len(each) / 2)
        if recurs and pairs.duplicated().sum() <= (1 - _NEARLY_ALL) * repeats:
            levels[str(column)] = each.nunique()
    return min(levels, key=levels.__getitem__, default=None)


def how_they_differ(values: pd.DataFrame, groups: np.ndarray, parts: Sequence[str] = ()) -> str:
    """Return advice to append to a message about repeated rows, or "" if there is none.

    It names the column that `telling_apart` finds, and the settings that would use it. `parts` are
    the roles to suggest for that column, such as "haul" or "year".
    """
    if (column := telling_apart(values, groups)) is None:
        return ""
    seen = [f"{v:g}" if isinstance(v, float) else repr(v) for v in values[column].dropna().unique()]
    parts = [part for part in parts if (part == "year") == is_years(values[column])]
    keys = " or ".join(filter(None, [", ".join(parts[:-1]), *parts[-1:]]))
    return (
        f" They differ in {column} ({listed(seen, 4)}). "
        + f"If that is the {keys}, say so in columns; or choose" * bool(parts)
        + "Choose" * (not parts)
        + f" rows as in where = {{ '{column}' = {seen[0]} }}."
    )


def warn_of(label: str, column: str, finding: str, remedy: str) -> None:
    """Warn that `column` of the table `label` is unused, with a `finding` and a `remedy`."""
    warn(
        "unused-column",
        f"{label}: the column {column} is not used, but {finding}. {remedy}. If it does not "
        f"matter, set ignore = ['{column}'].",
    )


def follows(values: pd.Series, other: pd.Series) -> bool:
    """Return whether `other` determines `values`, in at least 97% of the rows."""
    pairs = pd.DataFrame({"a": pd.factorize(values)[0], "b": pd.factorize(other)[0]}).value_counts()
    return bool(pairs.groupby(level="b").max().sum() >= 0.97 * len(values))


def _in_large_parts(values: pd.Series) -> bool:
    """Return whether 20 or more values fall into a few groups, of which none has nearly all."""
    shares = values.value_counts(normalize=True)
    return 2 <= len(shares) <= _MOST_PARTS and shares.iloc[0] <= _NEARLY_ALL and len(values) >= 20


def splits_years(values: pd.Series, years: pd.Series) -> bool:
    """Return whether a column has one value for some years and another for others.

    A column with a new value every year, such as a cruise's name, does not count.
    """
    few = values.nunique() < years.nunique() <= len(years) / 5
    return few and _in_large_parts(values) and follows(values, years)


def splits_area(values: pd.Series, points: np.ndarray) -> bool:
    """Return whether a column divides the area into a few parts, in which neighbours agree."""
    distinct = ~pd.DataFrame(points).duplicated().to_numpy()
    if not _in_large_parts(values[distinct]):
        return False
    codes = pd.factorize(values[distinct])[0]
    one, other = _neighbours(points[distinct], 3)
    by_chance = 1 - (values[distinct].value_counts(normalize=True, dropna=False) ** 2).sum()
    return bool((codes[one] != codes[other]).mean() < by_chance / 3)


def _neighbours(points: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return two index arrays, which pair each point with each of its `count` nearest others."""
    nearest = KDTree(points).query(points, range(2, min(count, len(points) - 1) + 2))[1]
    return np.repeat(np.arange(len(points)), nearest.shape[1]), nearest.ravel()


@dataclass(frozen=True)
class Setting:
    """The known predictors of a table's rows, against which unused columns are tested.

    `points` has each row's coordinates, such as its position. `strata` has columns, such as the
    period, within which rows are compared. `used` has other columns whose effects are removed.

    Rows are compared with their nearest neighbours in the same stratum, so a column is not reported
    merely because it varies smoothly over the map or between periods.
    """

    points: np.ndarray
    strata: pd.DataFrame = field(default_factory=pd.DataFrame)
    used: pd.DataFrame = field(default_factory=pd.DataFrame)

    def explaining(self, values: pd.DataFrame, amounts: Mapping[str, np.ndarray]) -> dict[str, str]:
        """Find the columns of `values` that are significantly associated with any of `amounts`.

        Return a dict from each such column to the name of the amount that it explains best.
        """
        values = values.loc[:, [is_labels(v) or v.dtype.kind == "f" for _, v in values.items()]]
        contrasts = [] if values.empty else list(self._contrasts(amounts))
        found = {}
        for column, each in values.items():
            tests = [(*_test(each.iloc[rows], y), name) for name, rows, y in contrasts]
            clear = [t for t in tests if t[1] < _CHANCE / (len(tests) * values.shape[1])]
            if clear and max(clear)[0] >= _LEAST_EXPLAINED:
                found[str(column)] = max(clear)[2]
        return found

    def differ(self, labels: pd.Series, amount: np.ndarray) -> bool:
        """Return whether neighbours with different `labels` clearly differ in `amount`."""
        contrasts = self._contrasts({"": amount})
        return any(_test(labels.iloc[rows], y)[1] < 10 * _CHANCE for _, rows, y in contrasts)

    def _contrasts(
        self, amounts: Mapping[str, np.ndarray]
    ) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
        """Yield (name, row numbers, contrasts) for each amount, up to twice.

        The first is for presence or absence, and the second for the amount where it is not zero.
        Either is skipped if it has too few rows or does not vary.
        """
        order = np.random.default_rng(0).permutation(len(self.points))  # to thin and break ties
        stratum = (
            self.strata.groupby(list(self.strata), dropna=False).ngroup()
            if self.strata.size
            else 0 * order
        )
        places = np.column_stack([self.points, 1e9 * np.asarray(stratum)])
        for name, amount in amounts.items():
            known = np.isfinite(amount) & np.isfinite(places).all(axis=1)
            for y, usable in ((amount != 0, known), (amount, known & (amount != 0))):
                rows = order[usable[order]][:_MOST_ROWS]
                if len(rows) >= _FEWEST_ROWS and len(np.unique(y[rows])) > 1:
                    yield name, rows, self._contrast(stats.rankdata(y[rows]), places[rows], rows)

    def _contrast(self, ranks: np.ndarray, places: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return each row's contrast: the sum of its differences in rank from its neighbours.

        Only neighbours in its stratum count. The mean at each level of each `used` column is then
        subtracted, with a continuous column cut into quantile bins.
        """
        jitter = np.random.default_rng(0).normal(0, 1e-5, places.shape)  # for repeated positions
        one, other = _neighbours(places + jitter, _NEIGHBOURS)
        gaps = (ranks[one] - ranks[other]) * (places[one, -1] == places[other, -1])
        contrast = pd.Series(
            np.bincount(one, gaps, len(rows)) - np.bincount(other, gaps, len(rows))
        )
        for _, used in self.used.items():
            levels = used.iloc[rows].reset_index(drop=True)
            if used.dtype.kind == "f" and not is_labels(used):
                levels = np.ceil(levels.rank(pct=True) * min(20, len(rows) // 20))
            contrast -= contrast.groupby(levels, dropna=False).transform("mean")
        return contrast.to_numpy()


def _test(values: pd.Series, contrast: np.ndarray) -> tuple[float, float]:
    """Return the share of the variance of `contrast` that a column explains, and its p-value."""
    y = pd.Series(contrast - contrast.mean(), values.index)
    if values.dtype.kind == "f" and not is_labels(values):
        ranks = (values.rank() - values.rank().mean()).fillna(0)
        explained, terms = (ranks @ y) ** 2 / max(ranks @ ranks, 1e-30), 1
    else:
        groups = y.groupby(pd.factorize(values)[0])
        sizes, sums = groups.size(), groups.sum()
        common = sizes >= 3  # one odd row proves nothing
        explained, terms = (sums**2 / sizes)[common].sum(), max(len(sizes) - 1, 1)
    share = explained / max(y @ y, 1e-30)
    return share, stats.chi2.sf(share * (len(y) - 1), terms)
