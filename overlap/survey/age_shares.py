"""Fit an age-length key for each species and season, and apply it to the catches at length."""

from collections.abc import Iterator, Mapping
from itertools import islice

import numpy as np
import pandas as pd
from scipy import sparse

from grids.mesh import Mesh
from grids.projection import WGS84, equal_area_crs, transformer
from overlap.core.errors import InputError, listed, warn
from overlap.core.periods import TIME, period_numbers, period_texts
from overlap.core.seeds import generator
from overlap.core.workers import Workers
from overlap.survey.age_key import DRAWS, MODES, Key
from overlap.survey.aged_fish import is_prey
from overlap.survey.settings import Prey

_FEW_OTOLITHS = 30
_MOST_BEYOND = 0.05  # the share of a catch that may lie beyond the aged lengths without a warning
_MOST_BEYOND_IN_A_YEAR = 0.25  # the same, for one year's catch and the lengths aged in that year
# A key gives every age some probability, so a catch at age under this part of a fish is set to 0.
_LEAST_PART_OF_A_FISH = 0.05
_REACH_KM = 100


def shares_by_key(
    hauls: pd.DataFrame,
    fish: pd.DataFrame,
    species: Mapping[str, dict[str, Prey]],
    sizes: Mapping[str, pd.DataFrame],
    workers: Workers,
) -> dict[str, np.ndarray]:
    """Return, by prey, draws of each haul's catch at the prey's ages, shape (draw, haul).

    `fish` has the aged fish. `sizes` has each prey's catch at length, in the columns haul,
    length_cm and amount. The result is in the units of amount, not a proportion, and is NaN where
    it is unknown. `species` holds, by species, the prey that are its age groups and so share a key.
    """
    hauls, fish, mesh = _projected(hauls, fish)
    shares: dict[str, np.ndarray] = {}
    keys = []
    for taxon, prey in species.items():
        lengths = pd.concat(sizes[name][["haul", "length_cm"]] for name in prey).drop_duplicates()
        own, rows = fish[fish[is_prey(next(iter(prey)))]], lengths.join(hauls, on="haul")
        unknown = _without_a_key(list(prey), hauls, own, rows)
        shares |= {name: np.zeros((DRAWS, 1)) + np.where(unknown, np.nan, 0) for name in prey}
        known = rows[~unknown[rows["haul"]]]
        keys += [(key, prey) for key in _keys(taxon, list(prey), own, known, mesh)]
    tasks = [(key, age) for key, prey in keys for age in range(_models_needed(prey))]
    chances = workers.map(Key.chance_older, tasks, "Fitting age-length keys")
    for key, prey in keys:
        at_least = [np.ones((DRAWS, len(key.rows)), np.float32)]  # item a is P(age >= a)
        for older in islice(chances, _models_needed(prey)):
            at_least.append(at_least[-1] * older)
        for name, entry in prey.items():
            first, last = entry.ages
            chance = at_least[first] - (0 if np.isinf(last) else at_least[int(last) + 1])
            _check_key(name, entry, key, chance)
            shares[name] += chance @ _amounts(name, key, sizes[name], len(hauls))
    for name, amounts in shares.items():
        one_fish = sizes[name]["amount"].quantile(0.01)
        amounts[:, amounts.mean(axis=0) < _LEAST_PART_OF_A_FISH * one_fish] = 0
    return shares


def _models_needed(prey: Mapping[str, Prey]) -> int:
    """Return the number n of binomial GAMs, for ages 0 to n - 1, that these age groups need.

    It is the highest finite boundary of any group: its first age, or its last age plus one.
    """
    limits = [limit for entry in prey.values() for limit in (entry.ages[0], entry.ages[1] + 1)]
    return int(max(filter(np.isfinite, limits)))


def _projected(
    hauls: pd.DataFrame, fish: pd.DataFrame
) -> tuple[pd.DataFrame, pd.DataFrame, Mesh | None]:
    """Give both tables x and y in km. Return them with a mesh, unless the hauls lie on one line."""
    crs = equal_area_crs(hauls["lon"], hauls["lat"])

    def with_km(table: pd.DataFrame) -> pd.DataFrame:
        x, y = transformer(WGS84, crs).transform(
            table["lon"].astype(float), table["lat"].astype(float)
        )
        return table.assign(x=x / 1e3, y=y / 1e3).replace(np.inf, np.nan)

    hauls, fish = with_km(hauls), with_km(fish)
    places = hauls[["x", "y"]].drop_duplicates().to_numpy()
    flat = np.linalg.matrix_rank(places - places[0], tol=0.01) < 2
    return hauls, fish, None if flat else Mesh.around(places, _REACH_KM, MODES, crs, "none")


def _without_a_key(
    names: list[str], hauls: pd.DataFrame, fish: pd.DataFrame, rows: pd.DataFrame
) -> np.ndarray:
    """Return a mask of the hauls whose catch at age is unknown; warn of periods with few ages.

    A haul is unknown if some of its fish have no length, or if the species was caught but not aged
    in its period. That includes the period's empty hauls, since keeping only those would bias its
    mean down.
    """
    periods = hauls.filter(TIME).drop_duplicates() if set(TIME) & set(hauls) else hauls.iloc[:1, :0]
    aged = np.bincount(period_numbers(periods, fish), fish["count"], len(periods))
    caught = np.bincount(period_numbers(periods, rows), minlength=len(periods)) > 0
    if not aged.any():
        raise InputError(
            f"No fish of {listed(names)} was aged in the periods that are used. Check the CA "
            "records or the table of ages; or use length_cm in place of age."
        )
    outcomes = {
        "no fish was aged in {}, so the catches there are unknown, and the maps come from other "
        "periods": caught & (aged == 0),
        f"fewer than {_FEW_OTOLITHS} fish were aged in {{}}, so the key there leans on other "
        "years": caught & (aged > 0) & (aged < _FEW_OTOLITHS),
    }
    for outcome, which in outcomes.items():
        if which.any():
            when = period_texts(periods[which], most=99) or "the survey"
            about = {"prey": names, "periods": periods[which].to_dict("records")}
            warn("few-ages", f"{listed(names, 20)}: {outcome.format(when)}.", **about)
    unmeasured = hauls.index.isin(rows["haul"][~(rows["length_cm"] > 0)])
    if unmeasured.any():
        warn(
            "counted-as-unknown",
            f"{listed(names, 20)}: unknown in {unmeasured.sum():,} hauls, whose fish were not all "
            "measured.",
            prey=names,
        )
    return unmeasured | (caught & (aged == 0))[period_numbers(periods, hauls)]


def _keys(
    taxon: str, names: list[str], fish: pd.DataFrame, rows: pd.DataFrame, mesh: Mesh | None
) -> Iterator[Key]:
    """Yield one species' key for each quarter or season that has catch `rows`.

    Seasons have separate keys because fish grow, so that age at length changes through the year.
    """
    within = next((name for name in TIME[1:] if name in rows), None)
    fish, rows = (
        table.assign(year=table["year"] if "year" in rows else 0) for table in (fish, rows)
    )
    seasons = [table[within] if within else np.zeros(len(table)) for table in (fish, rows)]
    for season, caught in rows.groupby(seasons[1]):
        name, aged = f"{taxon} {season}", fish[seasons[0] == season]
        if aged["x"].isna().all():
            warn(
                "as-read",
                f"{listed(names, 20)}: no aged fish has a position, so one key serves all.",
            )
            yield Key.of(name, aged.assign(x=0.0, y=0.0), caught, None)
        else:
            yield Key.of(name, _placed(names, aged, caught), caught, mesh)


def _placed(names: list[str], fish: pd.DataFrame, rows: pd.DataFrame) -> pd.DataFrame:
    """Return `fish`, with x and y imputed for those that have no position.

    Each takes the position of a haul in `rows` that caught fish of the nearest length. The haul is
    of the same year and vessel if there is one, or else of the same year, or else of any. In older
    files many fish have only a sampling area.
    """
    lost = fish[fish["x"].isna()]
    if lost.empty:
        return fish
    warn(
        "filled",
        f"{listed(names, 20)}: {lost['count'].sum():,.0f} of a season's {fish['count'].sum():,.0f} "
        "aged fish have no position. Each is put at a haul that caught fish of its length.",
    )
    random, parts = generator(1, "places of aged fish"), [fish.dropna(subset="x")]
    for (year, vessel), some in lost.groupby(["year", "vessel"], dropna=False):
        choices = rows[rows["year"] == year]
        own = choices[choices.get("vessel", pd.Series(index=choices.index)) == vessel]
        choices = next(table for table in (own, choices, rows) if len(table))
        # The jitter chooses at random among the hauls of the nearest length.
        jittered = (
            t.assign(near=t["length_cm"] + random.uniform(-0.5, 0.5, len(t)))
            for t in (some, choices)
        )
        unplaced, places = (table.sort_values("near") for table in jittered)
        unplaced, places = unplaced.drop(columns=["x", "y"]), places[["near", "x", "y"]]
        parts.append(pd.merge_asof(unplaced, places, on="near", direction="nearest"))
    return pd.concat(parts, ignore_index=True)


def _check_key(name: str, prey: Prey, key: Key, chance: np.ndarray) -> None:
    """Refuse a prey whose `chance` has NaN, as when a fit failed or a plus group hides its ages.

    Otherwise warn if some aged fish are in a plus group that starts too young to tell whether they
    are of the prey's ages.
    """
    plus = key.fish[key.fish["plus"] & (key.fish["age"] < _models_needed({name: prey}))]
    remedy = f"Use younger ages, and age = [{plus['age'].min():.0f}, inf]."
    if np.isnan(chance).any():
        raise InputError(
            f"Prey '{name}': its age-length key cannot be fitted. "
            + (f"The oldest fish are in a plus group. {remedy}" if len(plus) else "Check the ages.")
        )
    if len(plus):
        warn(
            "few-ages",
            f"{name}: {plus['count'].sum():,.0f} fish are in a plus group that hides its ages, "
            f"which the key takes from the other fish. {remedy}",
            prey=[name],
        )


def _amounts(name: str, key: Key, sizes: pd.DataFrame, hauls: int) -> sparse.csr_array:
    """Return a prey's catch at length as a matrix of shape (row of `key.rows`, haul).

    Warn if much of it lies outside the range of lengths that were aged.
    """
    rows = key.rows[["haul", "length_cm"]].assign(row=np.arange(len(key.rows)))
    found = sizes.merge(rows, on=["haul", "length_cm"])
    low, high = key.basis.ranges["length_cm"]
    beyond = found["amount"][~found["length_cm"].between(low - 1, high + 1)].sum()
    if beyond > _MOST_BEYOND * found["amount"].sum():
        warn(
            "unaged-lengths",
            f"{name}: {beyond / found['amount'].sum():.0%} of its species' catch in a season lies "
            f"beyond the lengths that were aged, {low:g} to {high:g} cm, and takes the ages of the "
            "nearest. Check that all lengths are in cm.",
            prey=[name],
        )
    else:
        _report_years_partly_aged(name, key, found)
    return sparse.csr_array((found["amount"], (found["row"], found["haul"])), (len(rows), hauls))


def _report_years_partly_aged(name: str, key: Key, caught: pd.DataFrame) -> None:
    """Warn of years in which much of the catch lies outside the lengths aged in that year."""
    year = key.rows["year"].to_numpy()[caught["row"]]
    aged = key.fish.groupby("year")["length_cm"].agg(["min", "max"]).reindex(year).to_numpy()
    beyond = ~caught["length_cm"].between(aged[:, 0] - 2, aged[:, 1] + 2)
    amounts = pd.DataFrame({"beyond": caught["amount"] * beyond, "all": caught["amount"]})
    totals = amounts.groupby(year).sum()
    if len(years := totals.index[totals["beyond"] > _MOST_BEYOND_IN_A_YEAR * totals["all"]]):
        warn(
            "few-ages",
            f"{name}: in {listed(years)} over a quarter of its species' catch in a season is of "
            "lengths that were not aged that year, so the key there leans on other years.",
            prey=[name],
            periods=[{"year": year} for year in years],
        )
