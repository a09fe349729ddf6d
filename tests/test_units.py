"""Restating an input in other units, with that said in any way, changes no result."""

import numpy as np
import pytest
import xarray as xr
from test_unused import COARSE, DIET, SUPPLY, as_density, cells, survey

import overlap
from overlap import InputError
from overlap.core.units import converted, convertible, unit_in_name
from overlap.diet.samples import read_diet
from overlap.diet.settings import DietSettings
from overlap.surface.setup import prepare

RANDOM = np.random.default_rng(1)
TABLE = survey(RANDOM, 60).assign(
    swept=RANDOM.uniform(0.04, 0.08, 60), depth=RANDOM.uniform(20, 90, 60)
)
RATES = (TABLE["cod"] / TABLE["swept"]).to_numpy()
WAYS = ["key", "name", "brackets", "column", "row"]


@pytest.mark.parametrize(
    ("source", "target", "value"),
    [
        ("t/km²", "g m-2", 1),
        ("KG PER SQ KM", "kg ha^-1", 0.01),
        ("mt", "lbs", 2204.6226),
        ("Mg", "kg", 1000),
        ("nm2", "km2", 1.852**2),
        ("thousands/hour", "n/30 min", 500),
        ("ind./m**2", "count km-2", 1e6),
        ("fathoms", "feet", 6),
        ("°F", "degrees_Celsius", -17.22222),
        ("deg C", "Kelvin", 274.15),
    ],
)
def test_units_as_people_write_them(source, target, value):
    assert converted(1.0, source, target) == pytest.approx(value, rel=1e-5)


def test_words_that_are_not_units_are_not_taken_for_them():
    assert not any(convertible(text, "kg") for text in ("count", "CPUE", "", "1", "0 kg", "kg?"))
    names = ["cod_t", "Area_in_survey", "year", "sprat_n", "depth_sd", "catch (wet)", "month"]
    assert [unit_in_name(name)[1] for name in names] == [None] * len(names)


def restated(table, column, unit, factor, way, folder):
    """Return the table with a column in another unit, that column's name, and any keys."""
    table, name = table.assign(**{column: table[column] * factor}), column
    if way in ("name", "brackets"):
        name = f"{column}_{unit.replace('/', '_per_')}" if way == "name" else f"{column} [{unit}]"
    elif way == "column":
        table[f"{column}_units"] = unit
    elif way == "row":
        header, *rows = table.to_csv(index=False).splitlines()
        units = ",".join(unit if each == column else "none" for each in table)
        (folder / "table.csv").write_text("\n".join([header, units, *rows, ""]))
        return folder / "table.csv", name, {}
    return (
        table.rename(columns={column: name}),
        name,
        {"column_units": {column: unit}} if way == "key" else {},
    )


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize(
    ("column", "unit", "factor"),
    [("swept", "m2", 1e6), ("swept", "ha", 100), ("cod", "g", 1e3), ("depth", "ft", 1 / 0.3048)],
)
def test_a_survey_in_other_units(tmp_path, warned, way, column, unit, factor):
    table, name, keys = restated(TABLE, column, unit, factor, way, tmp_path)
    names = {"swept": "swept", "cod": "cod", column: name}
    prey = {"cod": {"column": names["cod"], "units": "kg km-2"}}
    found = overlap.read_survey(table, prey, columns={"effort": names["swept"]}, **keys).table
    assert found["cod"].to_numpy() == pytest.approx(RATES)
    assert found["depth"].to_numpy() == pytest.approx(TABLE["depth"].to_numpy())
    assert not warned("no-effect") and not warned("suspect-units")


@pytest.mark.parametrize("way", WAYS)
def test_a_density_in_other_units(tmp_path, way):
    table = cells(RANDOM).assign(density=2.0)
    table, _, keys = restated(table, "density", "kg/ha", 0.01, way, tmp_path)
    for units in (None, "kg km-2"):
        totals = overlap.area_indices(as_density(table, units=units, **keys)).set_index("index")
        assert totals["estimate"]["tonnes"] == pytest.approx(80, rel=1e-3)


def test_a_cube_is_converted_to_the_units_asked_for(warned):
    cube = overlap.simulated_cube()
    kg, grams = (
        overlap.open_density(cube, units=u).density().mean().item() for u in (None, "g m-2")
    )
    assert grams == pytest.approx(kg / 1000, rel=1e-5)
    wrong = cube.assign_attrs(units="t km-2")
    mended = overlap.open_density(wrong, column_units={cube.name: "kg km-2"}, units="kg km-2")
    assert mended.density().mean() == kg
    assert not warned("ambiguous-catch")
    overlap.open_density(cube, units="count h-1")
    assert warned("ambiguous-catch")


def test_rows_and_files_may_each_have_their_own_units():
    odd = np.arange(60) % 2 == 1
    long = TABLE.assign(
        species="cod", catch=TABLE["cod"] * 1000**odd, unit=np.where(odd, "g", "KG")
    )
    long = long.assign(effort=TABLE["swept"] * 100**odd, effort_units=np.where(odd, "ha", "km2"))
    long, prey = long.drop(columns="cod"), {"cod": {"units": "kg km-2"}}
    assert overlap.read_survey(long, prey).table["cod"].to_numpy() == pytest.approx(RATES)
    found = overlap.read_survey([long[~odd], long[odd]], prey).table["cod"].to_numpy()
    assert found == pytest.approx(np.r_[RATES[~odd], RATES[odd]])


def test_effort_may_be_a_product_of_columns():
    table = TABLE.assign(tow_nmi=TABLE["swept"] / 0.02 / 1.852, spread=10.0, nets=2)
    prey, columns = {"cod": {"units": "count km-2"}}, {"effort": ["tow_nmi", "spread", "nets"]}
    for units in ({"spread": "m", "nets": "1"}, {"effort": "nmi m"}):
        found = overlap.read_survey(table, prey, columns=columns, column_units=units)
        assert found.table["cod"].to_numpy() == pytest.approx(RATES)


@pytest.mark.parametrize(
    ("factor", "wanted", "advised"), [(1e6, "kg km-2", "m2"), (500, "n/h", "min")]
)
def test_an_effort_that_cannot_be_true_is_questioned_and_the_advice_works(
    warned, factor, wanted, advised
):
    table, prey = TABLE.assign(effort=TABLE["swept"] * factor), {"cod": {"units": wanted}}
    found = overlap.read_survey(table, prey, column_units={"effort": advised}).table["cod"]
    assert found.to_numpy() == pytest.approx(RATES if advised == "m2" else RATES * 60 / 500)
    assert not warned("suspect-units")
    overlap.read_survey(table, prey)
    assert warned("suspect-units", f"effort = '{advised}'")


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"tow_min": 30, "effort_units": "h"}, "both min and h"),
        ({"tow_min": 30, "cod_units": "kg/h"}, "a rate already"),
        ({"tow_min": 30, "depth": 12_500.5}, "no sea is that deep"),
    ],
)
def test_units_that_contradict_each_other_are_refused(columns, message):
    with pytest.raises(InputError, match=message):
        hauls = overlap.read_survey(TABLE.assign(**columns), ["cod"], columns={"effort": "tow_min"})
        prepare(hauls, COARSE, None, None, None, None)


def temperatures(scale, offset, **attrs):
    x = np.linspace(-31.5, -28.5, 31)
    values = np.tile(2 * (x + 33), (21, 1)) * scale + offset
    return xr.DataArray(values, {"lat": np.linspace(39, 41, 21), "lon": x}, attrs=attrs)


@pytest.mark.parametrize(
    ("covariate", "keys"),
    [
        ({"file": temperatures(1, 273.15, units="kelvin")}, {}),
        ({"file": temperatures(1.8, 32), "units": "degF"}, {"column_units": {"temp": "°C"}}),
        ({"file": temperatures(1, 273.15, units="K"), "offset": -273.15}, {}),
        ({"file": temperatures(1, 273.15).to_dataframe("temp").assign(temp_unit="K")}, {}),
    ],
)
def test_a_covariate_is_converted_to_the_hauls_units(covariate, keys):
    hauls = overlap.read_survey(TABLE.assign(temp=2 * (TABLE["lon"] + 33)), ["cod"], **keys)
    domain = prepare(hauls, COARSE, {"temp": covariate}, {"formula": "temp"}, None, None).domain
    known = abs(domain.grid.lonlat - [-30, 40]).max(axis=1) < 0.9
    expected = 2 * (domain.grid.lonlat[known, 0] + 33)
    assert domain.layers["temp"][known] == pytest.approx(expected, abs=0.1)


def test_a_scale_that_only_matches_the_median_is_refused():
    hauls = overlap.read_survey(TABLE.assign(temp=2 * (TABLE["lon"] + 33)), ["cod"])
    covariate = {"file": temperatures(1, 273.15, units="K"), "scale": 6 / 279}
    with pytest.raises(InputError, match="not on one scale"):
        prepare(hauls, COARSE, {"temp": covariate}, {"formula": "temp"}, None, None)


def test_a_diets_columns_may_differ_in_units():
    table = DIET.assign(cod=DIET["cod"] * 1000)
    settings = DietSettings(column_units={"cod": "g", "sprat": "kg"}, measure="mass")
    assert read_diet(table, SUPPLY, settings).eaten / 1000 == pytest.approx(
        DIET[["cod", "sprat"]].to_numpy()
    )


@pytest.mark.parametrize(
    ("name", "keys", "wanted", "factor"),
    [
        ("cod (10³ ind/km²)", {}, "n/km2", 1e3),
        ("cod", {"cod": "x10^3 n km-2"}, "n/km2", 1e3),
        ("cod", {"cod": "ind. 100 m-3"}, "n/m3", 0.01),
        ("cod", {"cod": "n/1,000 m3"}, "n/m3", 1e-3),
        ("cod_t_km2", {}, "kg/km2", 1e3),
        ("cod_g_100m2", {}, "kg/km2", 10),
        ("cod_2018_g", {}, "kg", 1e-3),
        ("cod (gr)", {}, "kg", 1e-3),
        ("cod", {"cod": "g wet weight"}, "kg", 1e-3),
    ],
)
def test_numbers_within_units(warned, name, keys, wanted, factor):
    table, prey = TABLE.rename(columns={"cod": name}), {"cod": {"column": name, "units": wanted}}
    found = overlap.read_survey(table, prey, column_units=keys, columns={"effort": ""}).table
    assert found["cod"].to_numpy() == pytest.approx(factor * TABLE["cod"].to_numpy())
    assert not warned("suspect-units") and not warned("ambiguous-catch")


@pytest.mark.parametrize(
    ("name", "more", "keys", "code"),
    [
        ("cod_under_500g", {}, {}, "suspect-units"),
        ("cod_t", {}, {}, "suspect-units"),
        ("cod", {"uom": "g"}, {}, "suspect-units"),
        ("cod", {}, {"cod": "gramms"}, "ambiguous-catch"),
    ],
)
def test_a_doubtful_unit_is_questioned_and_a_key_settles_it(warned, name, more, keys, code):
    table = TABLE.rename(columns={"cod": name}).assign(gear_code="G", **more)
    prey, given = {"cod": {"column": name, "units": "kg"}}, {"columns": {"effort": ""}}
    found = overlap.read_survey(table, prey, column_units={name: "g"}, **given).table["cod"]
    assert found.sum() == pytest.approx(TABLE["cod"].sum() / 1000) and not warned(code)
    found = overlap.read_survey(table, prey, column_units=keys, **given).table["cod"]
    assert found.sum() == pytest.approx(TABLE["cod"].sum()) and warned(code)


def test_each_factor_of_effort_needs_its_unit():
    table = TABLE.assign(speed_kn=3.0, tow_min=TABLE["swept"] / (3 * 1.852 * 0.02) * 60, width=20)
    prey, columns = {"cod": {"units": "n/km2"}}, {"effort": ["speed_kn", "tow_min", "width"]}
    with pytest.raises(InputError, match='"width" = "m"'):
        overlap.read_survey(table, prey, columns=columns)
    found = overlap.read_survey(table, prey, columns=columns, column_units={"width": "m"})
    assert found.table["cod"].to_numpy() == pytest.approx(RATES)


def test_a_row_of_units_may_be_mostly_blank_and_an_odd_word_in_it_is_named(tmp_path, warned):
    header, *rows = TABLE.to_csv(index=False).splitlines()
    for words in ({"depth": "fath"}, dict.fromkeys(TABLE, "deg") | {"depth": "braccia"}):
        units = ",".join(words.get(column, "") * (column != "cod") for column in TABLE)
        (tmp_path / "t.csv").write_text("\n".join([header, units, *rows, ""]))
        depth = overlap.read_survey(tmp_path / "t.csv", ["cod"]).table["depth"]
        known = words["depth"] == "fath"
        assert depth.sum() == pytest.approx(TABLE["depth"].sum() * 1.8288**known, 1e-5)
        assert bool(warned("suspect-units", "braccia")) != known


def test_a_depth_is_converted_after_its_offset_or_else_questioned(warned):
    hauls = overlap.read_survey(TABLE.drop(columns="depth"), ["cod"])
    for units, metres in (("feet below MLLW", 202 * 0.3048), ("braccia", 202)):
        covariate = {"file": temperatures(1e-4, 200, units=units), "offset": 2}
        domain = prepare(
            hauls, COARSE, {"depth": covariate}, {"formula": "depth"}, None, None
        ).domain
        assert np.nanmedian(domain.layers["depth"]) == pytest.approx(metres, 1e-4)
        assert bool(warned("suspect-units")) == (metres == 202)
