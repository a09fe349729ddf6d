"""A column that nothing uses is named if it matters, whatever it is called, and not otherwise."""

import string

import numpy as np
import pandas as pd
import pytest
from conftest import PLANE, QUIET, lonlat
from test_default_model import OCEAN
from warned import listening, states

import overlap
from overlap import InputError
from overlap.diet.samples import read_diet
from overlap.diet.settings import DietSettings
from overlap.kernels.sites import read_sites
from overlap.kernels.tracks import read_track
from overlap.surface.covariate_files import open_covariate
from overlap.surface.settings import Covariate
from overlap.surface.setup import prepare

COARSE = OCEAN | {"cell_km": 40}
PLAIN = {"formula": "f(year)"}


def placed(random, count):
    x, y = random.uniform(-100, 100, (2, count))
    return x, y, pd.DataFrame(dict(zip(("lon", "lat"), lonlat(x, y), strict=True)))


def survey(random, count=300):
    """Patchy fish, which a third of hauls miss, and whose level differs between years."""
    x, y, table = placed(random, count)
    year = random.integers(0, 4, count)
    mean = np.exp(np.sin(x / 30 + year) + np.cos(y / 40) + random.normal(0, 0.5, 4)[year])
    cod = 10 * mean * random.gamma(1.5, 1 / 1.5, count) * (random.random(count) < 0.7)
    return table.assign(year=2001 + year, cod=cod)


def labels(random, count):
    return random.choice(["oude", "nieuwe", "andere"][: random.integers(2, 4)], count)


def twice(table, name, **changed):
    return pd.concat(
        [table.assign(**{name: "p"}), table.assign(**{name: "q"}, **changed)], ignore_index=True
    )


def survey_that_matters(random, name):
    table, kind = survey(random), random.integers(4)
    if kind == 0:  # a gear
        table[name] = labels(random, len(table))
        table["cod"] *= np.where(table[name] == "oude", 1, 3)
    elif kind == 1:  # an effort
        table[name] = random.lognormal(0, 0.6, len(table))
        table["cod"] *= table[name]
    elif kind == 2:  # a change of method
        table[name] = np.where(table["year"] < 2003, "oude", "nieuwe")
    else:  # two sizes or species
        table = twice(table, name, cod=table["cod"] / 2)
    return table


def as_survey(table, **keys):
    return prepare(overlap.read_survey(table, ["cod"], **keys), COARSE, None, PLAIN, None, None)


def catches(random):
    table = survey(random).reset_index(names="haul")
    return table[table["cod"] > 0].rename(columns={"cod": "catch"}).assign(species="cod")


def catches_that_matter(random, name):
    table = catches(random)
    if random.random() < 0.5:
        return twice(table, name)
    in_grams = random.random(len(table)) < 0.3
    return table.assign(
        **{name: np.where(in_grams, "g", "kg")}, catch=table["catch"] * 1000**in_grams
    )


def as_catches(table):
    hauls = table.drop_duplicates("haul")[["haul", "year", "lon", "lat"]]
    overlap.read_survey(hauls, ["cod"], catches=table.drop(columns=["year", "lon", "lat"]))


def cells(random):
    x, y = np.reshape(np.meshgrid(*[np.arange(-95e3, 1e5, 1e4)] * 2), (2, -1))
    return pd.DataFrame({"x": x, "y": y, "density": random.gamma(2, 1, len(x))})


def cells_that_matter(random, name, kinds=3):
    table, kind = cells(random), random.integers(kinds)
    if kind == 0:  # areas in km2 or ha, or as shares
        share = np.where(table["x"] < -5e4, random.uniform(0.1, 1, len(table)), 1)
        return table.assign(**{name: share * random.choice([100, 1e4, 1])})
    if kind == 1:
        return table.assign(**{name: np.where(table["y"] < 0, "zuid", "noord")})
    return twice(table, name)


def as_density(table, **keys):
    return overlap.open_density(table, crs=PLANE, grid={"coast": "none"}, **keys)


HAULS = overlap.read_survey(survey(np.random.default_rng(0)), ["cod"])


def as_grid(table):
    grid = {"crs": PLANE, "coast": "none", "area": table.drop(columns="density")}
    prepare(HAULS, grid, None, PLAIN, None, None)


def casts(random):
    x, _, table = placed(random, 200)
    return table.assign(temp=8 + x / 50 + random.normal(0, 0.3, 200))


def casts_that_matter(random, name):
    table = casts(random)
    if random.random() < 0.5:
        return twice(table, name, temp=table["temp"] - 2)
    years = random.integers(2001, 2005, len(table))
    return table.assign(**{name: years}, temp=table["temp"] + years % 2)


def sites(random):
    return placed(random, 6)[2].assign(site=list("abcdef"), animals=random.integers(10, 900, 6))


def track(random, count=200):
    x, y = random.normal(0, 2, (2, count)).cumsum(axis=1)
    time = pd.date_range("2021-06-01", periods=count, freq="h")
    return pd.DataFrame(
        {"animal": "a", "time": time, "lon": lonlat(x, y)[0], "lat": lonlat(x, y)[1]}
    )


def track_that_matters(random, name):
    table = track(random)
    if random.random() < 0.5:
        return twice(table, name, lon=table["lon"] + 0.01)
    ashore = np.arange(len(table)) // 20 % 2 == 1
    table.loc[ashore, ["lon", "lat"]] = np.nan
    return table.ffill().assign(**{name: np.where(ashore, "land", "zee")})


SUPPLY = pd.DataFrame({"site": list("abcdefghij"), "cod": np.arange(1, 11), "sprat": 5})


def diet(random, taste=1):
    met = SUPPLY.loc[np.repeat(range(10), 15)].reset_index(drop=True)
    appeal = met["cod"] * taste * random.lognormal(0, 0.4, len(met))
    cod = random.binomial(20, appeal / (appeal + met["sprat"]))
    return met.assign(cod=cod, sprat=20 - cod)


def diet_that_matters(random, name):
    if random.random() < 0.5:
        sex = labels(random, 150)
        return diet(random, np.where(sex == "oude", 1, 2.5)).assign(**{name: sex})
    length = random.uniform(20, 80, 150)
    return diet(random, length / 50).assign(**{name: length})


def supply(_):
    return SUPPLY.melt("site", var_name="prey", value_name="mean")


DIET = diet(np.random.default_rng(0))
KINDS = {
    "survey": (survey, survey_that_matters, as_survey),
    "catches": (catches, catches_that_matter, as_catches),
    "density": (cells, cells_that_matter, as_density),
    "grid": (cells, lambda random, name: cells_that_matter(random, name, 2), as_grid),
    "covariate": (casts, casts_that_matter, lambda t: open_covariate("temp", Covariate(file=t))),
    "sites": (sites, lambda random, name: twice(sites(random), name), read_sites),
    "track": (track, track_that_matters, read_track),
    "diet": (diet, diet_that_matters, lambda table: read_diet(table, SUPPLY, DietSettings())),
    "availability": (
        supply,
        lambda random, name: twice(supply(random), name),
        lambda table: read_diet(DIET, table, DietSettings()),
    ),
}


def noise(random, count):
    makers = [
        lambda: labels(random, count),
        lambda: random.normal(0, 1, count),
        lambda: random.lognormal(0, 1, count),
        lambda: random.integers(1, 6, count),
        lambda: [f"AB{n}" if n % 3 else str(n) for n in random.permutation(count)],
    ]
    return makers[random.integers(len(makers))]()


def is_named(kind, seed, *, matters):
    random, (plain, changed, read) = np.random.default_rng([seed, len(kind)]), KINDS[kind]
    name = "".join(random.choice(list(string.ascii_lowercase + "äøж"), 9))
    table = changed(random, name) if matters else plain(random)
    if not matters:
        table[name] = noise(random, len(table))
    with listening() as warned:
        try:
            read(table)
        except InputError as error:
            assert matters and name in str(error)
            return True
    return any(states(warning, name) for warning in warned())


@pytest.mark.parametrize("kind", KINDS)
def test_a_random_column_is_named_only_if_it_matters(kind, trials=20):
    assert np.mean([is_named(kind, seed, matters=True) for seed in range(trials)]) >= 0.95
    assert np.mean([is_named(kind, seed, matters=False) for seed in range(trials)]) < 0.02


def means(table, formula="f(year)", **keys):
    hauls = overlap.read_survey(table, ["cod"], **keys)
    keys = {"grid": COARSE, "surface": {"formula": formula}, "uncertainty": {"draws": 0}}
    return overlap.fit_surfaces(hauls, **keys, **QUIET).density("cod").mean(["y", "x"]).to_numpy()


def test_each_remedy_for_a_surveys_column_works(warned):
    random = np.random.default_rng(1)
    table = survey(random, 1200)
    truth, sleep = means(table), random.lognormal(0, 0.6, len(table))
    net = np.where(np.arange(len(table)) % 3 == 0, "groot", "klein")
    by_net = table.assign(net=net, cod=table["cod"] * np.where(net == "groot", 4, 1))
    by_effort = table.assign(sleep=sleep, cod=table["cod"] * sleep)
    by_year = table.rename(columns={"year": "jaar"})
    assert means(by_effort, columns={"effort": "sleep"}) == pytest.approx(truth, rel=1e-4)
    assert means(by_year, columns={"year": "jaar"}) == pytest.approx(truth)
    assert means(by_net, "f(year) + f(net)") == pytest.approx(truth, rel=0.15)
    assert means(by_net, "f(year) + f(gear)", columns={"gear": "net"}) == pytest.approx(
        truth, rel=0.15
    )
    assert means(by_net, where={"net": "klein"}) == pytest.approx(truth, rel=0.2)
    assert (means(by_net, ignore=["net"]) > 1.5 * truth).all()
    assert not warned("unused-column")
    for changed, column, key in [
        (by_net, "net", "gear"),
        (by_effort, "sleep", "effort"),
        (by_year, "jaar", "year"),
    ]:
        means(changed, "1")
        assert warned("unused-column", column, f"columns.{key}", "ignore")


def test_columns_that_follow_the_catch_or_the_map_are_no_causes(warned):
    random = np.random.default_rng(2)
    table = survey(random, 1000)
    others = {"present": (table["cod"] > 0) * 1, "kg": table["cod"] * random.gamma(9, 0.1, 1000)}
    others |= {"cruise": "c" + table["year"].astype(str), "east": table["lon"] * 3, "id": "AB1"}
    as_survey(table.assign(**others))
    assert not warned("unused-column") and not warned("left-out")


def test_files_that_catch_differently_are_named(warned):
    random = np.random.default_rng(3)
    one, other = survey(random, 600).groupby(np.arange(600) % 2)
    as_survey([one[1], other[1]])
    assert not warned("fleets-pooled")
    as_survey([one[1], other[1].assign(cod=5 * other[1]["cod"])])
    assert warned("fleets-pooled", prey=["cod"])


def test_a_long_table_is_never_pooled_as_a_wide_one():
    table = catches(np.random.default_rng(1))
    both = pd.concat([table, table.assign(species="dab", catch=1)])
    with pytest.raises(InputError, match="columns.prey = 'species'"):
        overlap.read_survey(both, {"cod": {"column": "catch"}})
    hauls = overlap.read_survey(both, ["cod"], columns={"prey": "species"})
    assert hauls.table["cod"].tolist() == table["catch"].tolist()


def test_parts_of_a_catch_are_added_in_silence_once_their_column_is_ignored(warned):
    table = catches(np.random.default_rng(1))
    hauls = overlap.read_survey(twice(table, "sekse"), ["cod"], ignore=["sekse"])
    assert hauls.table["cod"].tolist() == (2 * table["catch"]).tolist()
    assert not warned("repeated-rows")


def test_each_remedy_for_cells_works(warned):
    table = cells(np.random.default_rng(1)).assign(density=2.0)
    table = table.assign(
        deel=np.where(table["x"] < 0, 0.5, 1), kant=np.where(table["y"] < 5e4, "z", "n")
    )
    cube = as_density(table, columns={"area": "deel", "region": "kant"})
    assert not warned("unused-column")
    totals = overlap.area_indices(cube, variable="kant").query("index == 'total'")
    assert dict(zip(totals["area"], totals["estimate"], strict=True)) == pytest.approx(
        {"n": 15e3, "z": 45e3}, rel=1e-4
    )
    both = twice(table[["x", "y", "density"]], "soort", density=3.0)
    assert as_density(both, columns={"prey": "soort"}).prey == ["p", "q"]
    assert as_density(both.rename(columns={"soort": "Category"})).prey == ["p", "q"]
    assert as_density(both, where={"soort": "q"}).density().max() == 3


def test_each_remedy_for_a_diet_works(warned):
    table = diet_that_matters(np.random.default_rng(2), "groep")
    fit = overlap.fit_response(
        table, SUPPLY, model="composition", method="ml", effects={"a": "f(groep)"}, **QUIET
    )
    assert fit.summary()["parameter"].str.contains("groep").any()
    read_diet(table, SUPPLY, DietSettings(ignore=["groep"]))
    both = twice(supply(None), "bron", mean=1).rename(columns={"mean": "aanbod"})
    settings = DietSettings(where={"bron": "p"}, columns={"mean": "aanbod"})
    assert (
        read_diet(DIET, both, settings).availability.mean[:, 0].tolist() == SUPPLY["cod"].tolist()
    )
    assert not warned("unused-column")


@pytest.mark.parametrize(
    "keys",
    [{"column_units": {"year": "h"}}, {"missing": [-77]}, {"validity": ["V"]}],
    ids=lambda keys: next(iter(keys)),
)
def test_a_key_with_no_effect_is_never_silent(warned, keys):
    overlap.read_survey(survey(np.random.default_rng(1)), ["cod"], **keys)
    assert warned("no-effect", next(iter(keys)))


def test_keys_that_cannot_apply_are_refused_and_validity_applies_if_it_can():
    table = survey(np.random.default_rng(1))
    for call in (
        lambda: as_survey(table, ignore=["absent"]),
        lambda: as_survey(table, ignore=["year"], where={"year": 2001}),
        lambda: prepare(HAULS, COARSE | {"where": {"a": 1}}, None, PLAIN, None, None),
        lambda: prepare(
            HAULS, COARSE, None, {"formula": "field(x, y)", "reference": {"a": 1}}, None, None
        ),
        lambda: overlap.open_density(overlap.simulated_cube(), ignore=["a"]),
    ):
        with pytest.raises(InputError):
            call()
    marked = table.assign(validity=["V", "N", "I"] * 100)
    assert len(overlap.read_survey(marked, ["cod"], validity=["V"]).table) == 100
