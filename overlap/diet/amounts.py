"""Read the amounts eaten, from a table with a column per prey or a row per prey item.

Amounts that are proportions or percentages are detected, and converted to counts.
"""

from dataclasses import replace
from fnmatch import fnmatchcase

import numpy as np
import pandas as pd

from overlap.core.errors import InputError, listed, warn
from overlap.diet.availability_table import KEYS
from overlap.diet.settings import DietSettings
from overlap.diet.stomachs import ITEM_PARTS, unit_factors
from overlap.survey.species import is_family, key_of, latin_name, lineage
from overlap.tables import Table, label_key, plain
from overlap.tables.names import report_slips
from overlap.tables.settings import as_list
from overlap.tables.units import in_unit, units_of
from overlap.tables.unused import unused_values

_ROUNDING = 0.025  # relative tolerance on the sum of rounded shares
_FEW_SAMPLES = 20  # among so few, even a prey may have no zeros
_MAX_SIZE = 10_000


def read_amounts(
    table: Table, categories: list[str], keys: pd.DataFrame, settings: DietSettings
) -> tuple[Table, pd.DataFrame, np.ndarray]:
    """Return `table` and its `keys` with one row per sample, and the amounts.

    The amounts have shape (sample, category).
    """
    for name in settings.groups:
        if plain(name) not in map(plain, categories):
            raise InputError(
                f"The group '{name}' is not among the prey, {listed(categories, 20)}. Give it the "
                "name that the availability uses."
            )
    if table.find("prey") and not all(map(table.find, categories)):
        return _from_items(table, categories, keys, settings)
    if len(categories) == 1 and table.aliases.get("amount"):
        table = table.with_alias(categories[0], table.need("amount"))
    if isinstance(settings.columns.get("sample"), list) and settings.samples is None:
        raise InputError("With a column per prey each row is a sample. Remove columns.sample.")
    sources = _match_groups(table.columns, categories, settings, table.label)
    sources |= {match: name for name in categories if (match := table.find(name))}
    if lacking := [name for name in categories if name not in sources.values()]:
        raise InputError(
            f"{table.label} has no column '{lacking[0]}', which the fit needs. Its columns are "
            f"{listed(table.columns, 20)}. Add it, or list the ones to fit as prey."
        )
    eaten = np.zeros((len(table.cells), len(categories)))
    units = {column: units_of(table, column, ["mass"]) for column in sources}
    usual = next((unit for each in units.values() for unit in each.dropna()[:1]), "")
    for column, name in sources.items():
        amounts = in_unit(table.numbers(column, least=0), units[column], usual, table.about(column))
        eaten[:, categories.index(name)] += amounts
    eaten *= unit_factors(table, np.nansum(eaten, axis=1) > 0)[:, None]
    known = [*KEYS, *keys, *settings.sample_columns, *ITEM_PARTS, "time", *settings.where]
    used = {*sources, *map(table.find, known), *table.log.parts}
    others = unused_values(table, besides=list(used))
    if unused := [column for column in others if _like_food(others[column])]:
        warn(
            "left-out",
            f"{table.label}: the columns {listed(unused)} are not used. The prey are "
            f"{listed(categories, 20)}. If they are not food, set ignore = {unused}.",
        )
    of_food = {*sources, *unused} - {table.find(name) for name in settings.sample_columns}
    return replace(table, cells=table.cells.drop(columns=list(of_food))), keys, eaten


def _like_food(values: pd.Series) -> bool:
    """Return whether a column could be amounts of a prey that is not in the model."""
    if values.dtype.kind != "f" or not values.min() >= 0:
        return False
    amounts = (values == 0).any() and values.nunique() > 2
    named = latin_name(str(values.name)) or plain(values.name).startswith(("other", "unid"))
    return bool(amounts or named or len(values) < _FEW_SAMPLES)


def _match_groups(
    names: list[str], categories: list[str], settings: DietSettings, label: str
) -> dict[str, str]:
    """Map each name that is in one of `settings.groups` to its category. * is a wildcard."""
    spelt = {plain(name): name for name in categories}
    group_of: dict[str, str] = {}
    for group, members in settings.groups.items():
        for member in members:
            pattern = "*".join(map(plain, member.split("*")))
            matches = [name for name in names if fnmatchcase(plain(name), pattern)]
            if not matches and not any(_taxon_match(member, name) for name in names):
                warn("no-effect", f"{label} has no '{member}', which is in the group {group}.")
            for name in matches:
                if group_of.setdefault(name, spelt[plain(group)]) != spelt[plain(group)]:
                    raise InputError(f"'{name}' is in {group_of[name]} and {group}. Put it in one.")
    return group_of


def _taxon_match(member: str, name: str) -> int:
    """Score how closely a group's `member` matches the prey `name`, if either is an Aphia ID.

    The score is 3 for the same taxon, 2 for its genus or a pattern that matches its Latin name, 1
    for its family, and otherwise 0.
    """
    if not (member.isdecimal() or name.isdecimal()):
        return 0
    if key_of(member) == key_of(name):
        return 3
    if key_of(member) in lineage(name):
        return 1 if is_family(member) else 2
    pattern = "*".join(map(plain, member.split("*")))
    return 2 * fnmatchcase(plain(latin_name(name) or name), pattern)


def _by_aphia_id(names: list[str], categories: list[str], settings: DietSettings) -> dict[str, str]:
    """Map each name to the category with the closest taxonomic match, if there is one.

    A category is matched through its group's members, or through its name if it is not a group.
    """
    groups = {plain(group): members for group, members in settings.groups.items()}
    members = {category: groups.get(plain(category), [category]) for category in categories}
    category_of = {}
    for name in names:
        nearest = {c: max((_taxon_match(m, name) for m in members[c]), default=0) for c in members}
        if any(nearest.values()):
            category_of[name] = max(nearest, key=nearest.__getitem__)
    return category_of


def _from_items(
    table: Table, categories: list[str], keys: pd.DataFrame, settings: DietSettings
) -> tuple[Table, pd.DataFrame, np.ndarray]:
    """Sum a table with a row per prey item into samples. Returns the same as `read_amounts`."""
    names, amount = table.codes("prey"), table.numbers("amount", least=0)
    report_slips(names, table.about("prey"))
    amount *= unit_factors(table, (amount > 0).to_numpy())
    names = names.mask(names.isna() & (amount > 0), settings.unidentified or "unidentified")
    sample = _sample_ids(table, names.map(plain), keys, settings)
    if sample.is_unique and len(categories) > 1 and "sample" not in settings.columns:
        raise InputError(
            f"Each row of {table.label} looks like a sample of its own. Name the column that "
            "tells samples apart, as in columns = { sample = 'stomach' }."
        )
    distinct, spelt = names.dropna().unique().tolist(), {plain(name): name for name in categories}
    category_of = {name: spelt[plain(name)] for name in distinct if plain(name) in spelt}
    category_of |= _match_groups(distinct, categories, settings, table.label)
    category_of = _by_aphia_id(distinct, categories, settings) | category_of
    category = names.map(category_of).astype(object)
    rest = names.notna() & category.isna()
    if rest.any():
        totals = amount[rest].groupby(names[rest]).sum().sort_values(ascending=False)
        most = listed(f"{name} ({total:g})" for name, total in totals.items())
        if settings.other is None:
            warn(
                "left-out", f"{table.label}: prey that are not in the model were left out: {most}."
            )
        else:
            category[rest] = spelt[plain(settings.other)]
            warn(
                "as-read",
                f"{table.label}: {len(totals)} kinds of prey count as {settings.other}: {most}.",
            )
    if never := [name for name in categories if name not in set(category)]:
        raise InputError(
            f"{table.label} has no rows of {listed(never)}. Add them, name their species under "
            "groups, or set prey to the others."
        )
    used, column = category.notna(), pd.Index(categories).get_indexer(category)
    eaten = np.zeros((sample.max() + 1, len(categories)))
    by_cell = amount[used].groupby([sample[used].to_numpy(), column[used]])
    cells = by_cell.agg(["sum", "count", "size"])
    eaten[tuple(np.transpose(cells.index.tolist()))] = cells["sum"].where(cells["count"] > 0)
    if partly := int(((cells["count"] > 0) & (cells["count"] < cells["size"])).sum()):
        warn(
            "incomplete-stomachs",
            f"{table.label}: in {partly:,} pairs of sample and prey some items have no amount. "
            "They are left out of its sum, which is then too low.",
        )
    if gaps := eaten.size - len(cells):
        warn(
            "counted-as-zero",
            f"{table.label}: {gaps} pairs of sample and prey have no row, and count as zero.",
        )
    first = ~sample.duplicated().to_numpy()
    same = table.cells.groupby(sample).nunique(dropna=False).max() == 1
    of_items = table.cells.columns.isin(list(map(table.find, ITEM_PARTS)))
    samples = replace(table, cells=table.cells.loc[first, same.to_numpy() & ~of_items])
    return samples, keys[first], eaten


def _sample_ids(
    table: Table, prey: pd.Series, keys: pd.DataFrame, settings: DietSettings
) -> pd.Series:
    """Return each row's sample number, in order of first appearance."""

    def numbered(columns: list[str]) -> pd.Series:
        parts = [table.codes(column).map(label_key, "ignore") for column in columns]
        parts += [keys[key] for key in keys]
        return prey.groupby(parts, sort=False, dropna=False).ngroup()

    def repeats(sample: pd.Series) -> pd.Series:
        return pd.concat([sample, prey], axis=1).duplicated()

    if named := settings.columns.get("sample"):
        return numbered([*as_list(named), *settings.sample_columns])
    # A column with gaps, such as one of notes, does not tell samples apart.
    of_items = list(map(table.find, ITEM_PARTS))
    filled = [c for c in table.columns if c not in of_items and table.text(c).notna().all()]
    finest = numbered([*filled, *settings.sample_columns])
    if not table.find("sample"):
        table.refuse(
            repeats(finest),
            "prey",
            "its sample has that prey already. To sum such rows, name the column that tells "
            "samples apart, as in columns = { sample = 'stomach' }",
        )
        return finest
    usual = [column for column in filled if column in map(table.find, KEYS)]
    sample = numbered(["sample", *usual, *settings.sample_columns])
    differing = [c for c in filled if table.text(c).groupby(sample).nunique().max() > 1]
    if not differing:
        return sample
    # Split the samples only if no prey then repeats, and they still average two rows or more.
    apart = not repeats(finest).any() and len(finest) >= 2 * finest.nunique()
    warn(
        "repeated-rows",
        f"{table.label}: rows of one sample differ in {listed(differing)}, and are "
        f"{'kept apart' if apart else 'summed all the same'}. To be sure, list the columns that "
        "tell samples apart, as in columns = { sample = ['haul', 'stomach'] }.",
    )
    return finest if apart else sample


def are_shares(eaten: np.ndarray, settings: DietSettings, label: str) -> bool:
    """Return whether the amounts are proportions or percentages.

    The settings decide if they say. Otherwise every non-empty sample must sum to 1, or every one to
    100, and some amount must be fractional.
    """
    if settings.sample_size is not None:
        if settings.shares is False:
            raise InputError("sample_size is for shares. Remove it, or shares = false.")
        return True
    if settings.shares is not None:
        return settings.shares
    totals = eaten.sum(axis=1)
    totals = totals[totals > 0]
    if eaten.shape[1] < 2 or len(totals) < 2:
        return False
    whole = next((w for w in (1, 100) if np.allclose(totals, w, rtol=_ROUNDING)), None)
    fractional = bool((eaten % 1 > 0).any())
    if whole == 100 and not fractional:
        warn(
            "diet-unit",
            f"{label}: every sample sums to about 100, and is read as that many items. Set "
            "shares = true if these are percentages, or shares = false if they are not.",
        )
    return whole is not None and fractional


def as_counts(eaten: np.ndarray, sizes: np.ndarray | None, label: str) -> np.ndarray:
    """Return the shares multiplied by their sample sizes.

    Without `sizes`, a zero is taken to mean less than the smallest positive share, so the size is
    the reciprocal of that share. `_MAX_SIZE` caps it, and is used if there are no zeros. The
    likelihood must then estimate the dispersion.
    """
    largest = np.nansum(eaten, axis=1).max()
    if largest > 100 * (1 + _ROUNDING):
        raise InputError(
            f"{label} is read as shares, but a sample sums to {largest:g}. Give proportions or "
            "percentages, or remove shares and sample_size."
        )
    shares = eaten / (1 if largest <= 1 + _ROUNDING else 100)
    if sizes is None:
        smallest = shares[shares > 0].min(initial=1) if (shares == 0).any() else 0
        sizes = np.full(len(shares), round(1 / max(smallest, 1 / _MAX_SIZE)))
    return (shares * sizes[:, None]).round(9)
