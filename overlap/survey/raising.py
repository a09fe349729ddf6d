"""Raise a prey's subsampled DATRAS catch rows to the numbers or weights that were caught."""

from contextlib import nullcontext

import numpy as np
import pandas as pd

from overlap.core.errors import InputError, collected, warn
from overlap.survey.exchange import MEASURED, NOT_RELEASED, TOTAL_ONLY, WEIGHT_ONLY, class_middles
from overlap.survey.settings import Prey
from overlap.survey.species import LATIN, possible_lengths

_CATEGORY = ["haul", "aphia", "category", "sex"]
# Limits on the condition factor, weight / length^3 in g/cm^3. Cod have 0.009 and sandeels 0.003,
# so the limits detect weights in kg, or in units of 100 g as in older files. Taxa that are not in
# taxa.csv, such as pipefish and crabs, get wider limits.
_CONDITION = {"listed": (5e-4, 0.1), "other": (1e-4, np.inf)}
_ROUNDING_G = 20


def caught(name: str, prey: Prey, rows: pd.DataFrame) -> pd.DataFrame:
    """Return a prey's catch `rows` as `Catch.sizes`. An amount is a number or kg, or NaN."""
    weighed = "grams" in rows
    if held_back := rows["haul"][rows["measured"] == NOT_RELEASED].nunique():
        warn(
            "counted-as-unknown",
            f"{name}: unknown in {held_back:,} hauls, whose records are not released for products "
            "(SpecVal 9).",
            prey=[name],
        )
    uncounted = rows["haul"][rows["measured"] == WEIGHT_ONLY].nunique()
    if uncounted and (prey.by_size or not weighed):
        warn(
            "biased-catches" if uncounted > rows["haul"].nunique() / 20 else "counted-as-unknown",
            f"{name}: unknown in {uncounted:,} hauls that give only its weight (SpecVal 6). They "
            "would count for all sizes together, with columns.catch = 'CatCatchWgt'.",
            prey=[name],
        )
    rows = rows.assign(number=_numbers(name, rows))
    with nullcontext() if prey.needs_length or prey.by_size else collected():  # or they are unused
        stated, taxa = rows["length_cm"].to_numpy(), rows["aphia"].astype(int)
        rows["length_cm"] = possible_lengths(name, stated, taxa)
    number, length = rows["number"].to_numpy(), rows["length_cm"].to_numpy()
    amount = np.where(number == 0, 0, number * prey.per_fish(length, rows["class_cm"].to_numpy()))
    if prey.needs_length:
        amount[np.isnan(length) & (number != 0)] = np.nan
    if weighed:
        amount = _weights(name, prey, rows, amount)
    sizes = rows[["haul", "age", "plus"]].assign(amount=amount)
    return sizes if prey.age is None else sizes.assign(length_cm=class_middles(rows))


def _numbers(name: str, rows: pd.DataFrame) -> np.ndarray:
    """Return the number of fish that each row represents, after raising for subsampling."""
    number = rows["count"].astype(float)
    if (unraised := rows["unraised"].eq(True)).any():
        counted = number.groupby([rows[part] for part in _CATEGORY]).transform("sum")
        factor = (rows["total"] / rows["sampled"]).where(lambda f: np.isfinite(f) & (f > 0))
        factor = factor.mask(np.isclose(counted, rows["total"], rtol=0.01), 1)  # raised already
        number = number.mask(unraised, number * factor.fillna(1))
        from_totals = int((unraised & factor.notna()).sum())
        ways = {"TotalNo / NoMeas": from_totals, "1": unraised.sum() - from_totals}
        taken = " and ".join(f"as {way} in {count:,}" for way, count in ways.items() if count)
        warn(
            "filled",
            f"{name}: {unraised.sum():,} rows have no SubFactor. It is taken {taken}.",
            prey=[name],
        )
    whole = rows["measured"].isin(TOTAL_ONLY)
    # TotalNo repeats on every row of its category.
    repeated = rows[[*_CATEGORY, "total"]].assign(whole=whole).duplicated()
    return number.mask(whole, rows["total"].mask(repeated & rows["total"].notna(), 0)).to_numpy()


def _weights(name: str, prey: Prey, rows: pd.DataFrame, by_length: np.ndarray) -> np.ndarray:
    """Return each row's share, in kg, of its category's weight, which all its rows repeat.

    Under DataType P, sub-categories such as 11 and 12 repeat the weight of category 1. With limits
    of length or age, shares are proportional to number * length^3. A missing or impossible weight
    is replaced from `by_length` if the prey has `length_weight`, and is otherwise NaN.
    """
    category = rows["category"].where(
        rows["data_type"] != "P", rows["category"].astype(str).str[:1]
    )
    group = rows.groupby(["haul", "aphia", category, "grams"], dropna=False).ngroup().to_numpy()

    def summed(values: pd.Series) -> np.ndarray:
        return np.bincount(group, weights=values.to_numpy(dtype=float))[group]

    cubes = rows["number"] * (rows["length_cm"] + rows["class_cm"] / 2) ** 3
    cubes = cubes.mask(rows["number"] == 0, 0)
    grams = rows["grams"].where(rows["measured"].isin([*MEASURED, *TOTAL_ONLY, WEIGHT_ONLY]))
    grams = grams.mask(summed(rows["number"]) == 0, grams.fillna(0))
    limits = np.where(rows["aphia"].isin(list(LATIN)).to_numpy()[:, None], *_CONDITION.values())
    with np.errstate(invalid="ignore"):
        least, most = limits.T * summed(cubes)
        impossible = (summed(cubes) > 0) & ((grams + 1 < least) | (grams - _ROUNDING_G > most))
        share = 1 / np.bincount(group)[group]
        if prey.by_size:
            within = prey.within(rows["length_cm"].to_numpy())
            share = np.where(grams == 0, 0, (cubes * within / summed(cubes)).to_numpy())
    kg = (grams.mask(impossible) * share / 1e3).to_numpy()
    gaps = (grams.isna() | impossible).to_numpy() & rows["number"].notna().to_numpy()
    _report_gaps(name, prey, rows["haul"], gaps, impossible.to_numpy())
    return np.where(gaps, by_length, kg) if prey.length_weight else kg


def _report_gaps(
    name: str, prey: Prey, haul: pd.Series, gaps: np.ndarray, impossible: np.ndarray
) -> None:
    """Warn of missing or impossible weights.

    Raise instead if the prey has no `length_weight`, and most of over ten hauls are affected.
    """
    if not gaps.any():
        return
    unweighed, wrong = haul[gaps & ~impossible].nunique(), haul[impossible].nunique()
    text = (
        f"{name}: of {haul.nunique():,} hauls that caught it, {unweighed:,} have no weight, and "
        f"{wrong:,} one that its lengths rule out"
    )
    if prey.length_weight:
        warn("filled", f"{text}. They take it from length_weight.", prey=[name])
    elif haul[gaps].nunique() > haul.nunique() / 2 > 5:
        raise InputError(f"{text}. Older files weigh in units of 100 g. Give its length_weight.")
    else:
        warn(
            "biased-catches",
            f"{text}. Their catch is unknown while the empty hauls stay, so the mean is too low. "
            "Give its length_weight to fill those gaps.",
            prey=[name],
        )
