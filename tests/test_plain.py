"""What the rows of a plain survey table mean."""

import numpy as np
import pandas as pd
import pytest
from conftest import QUIET, stations
from hypothesis import given, settings
from hypothesis import strategies as st
from warned import listening

import overlap
from overlap import InputError, read_survey

HAULS = stations(vessel=np.tile(["Sea Wren", "Tern", "Tern"], 20))
WIDE = HAULS.assign(dab=np.arange(60) % 4 * 2.0)
OF_HAULS = ["haul", "year", "lon", "lat", "vessel"]
LONG = WIDE.melt(OF_HAULS, var_name="species", value_name="catch")
CATCHES = LONG.loc[LONG["catch"] > 0, ["haul", "species", "catch"]]
BARE = HAULS.drop(columns="cod")


def cod(*files, **options):
    return read_survey(list(files), "cod", **options).table["cod"].tolist()


def test_ordinary_tables_get_no_warning(warned):
    assert cod(WIDE) == cod(LONG) == HAULS["cod"].tolist()
    assert not warned()


def test_catches_join_their_hauls_and_the_rest_are_zeros(warned):
    hauls = BARE.assign(effort=2.0, effort_units="ha")
    stray = pd.DataFrame({"haul": [999], "species": "cod", "catch": 5})
    found = read_survey(hauls, {"cod": {"units": "kg km-2"}}, catches=[CATCHES[::-1], stray])
    np.testing.assert_allclose(found.table["cod"], HAULS["cod"] / 0.02)
    assert warned("left-out", "1 of 86")
    assert found.records.query("reason == 'no row, so zero'")["count"].item() == 20
    assert cod(BARE, catches=HAULS.loc[HAULS["cod"] > 0, ["haul", "cod"]]) == cod(WIDE)


def test_the_key_of_the_join():
    again = {"haul": lambda t: (t["haul"] - 1) // 2}  # the numbers start again each year
    rows = LONG.query("catch > 0")[["haul", "year", "species", "catch"]]
    assert cod(BARE.assign(**again), catches=rows.assign(**again)) == cod(WIDE)
    with pytest.raises(InputError, match="different hauls with the same haul"):
        cod(BARE.assign(**again), catches=CATCHES)
    ours, theirs = BARE.rename(columns={"haul": "a"}), CATCHES.rename(columns={"haul": "b"})
    assert cod(ours, catches=theirs, columns={"haul": ["a", "b"]}) == cod(WIDE)
    with pytest.raises(InputError, match="share no column"):
        cod(ours, catches=theirs)
    by_station = CATCHES.assign(station=61 - CATCHES["haul"]).drop(columns="haul")
    assert cod(BARE.assign(station=61 - BARE["haul"]), catches=by_station) == cod(WIDE)


def test_a_year_without_catches_is_not_a_year_of_zeros(warned):
    assert len(cod(BARE, catches=CATCHES[CATCHES["haul"] % 2 == 1])) == 30
    assert warned("left-out", "2016")


def test_where_looks_for_each_value_in_its_own_column(warned):
    read_survey(WIDE.assign(leg=1, boat=2), "cod", where={"leg": 1, "boat": [1, 2]})
    assert len(warned("no-effect")) == len(warned("no-effect", "boat")) == 1


def test_where_drops_hauls_but_keeps_those_whose_catch_it_drops():
    sexed = LONG.assign(sex=np.where(LONG["haul"] % 5 == 0, "M", "F"))
    sexed.loc[sexed["species"] == "dab", "sex"] = "U"
    found = read_survey(sexed, "cod", where={"sex": "f", "vessel": {"but": "sea wren"}})
    wanted = HAULS[HAULS["vessel"] == "Tern"]
    assert found.table["cod"].tolist() == wanted["cod"].where(wanted["haul"] % 5 > 0, 0).tolist()
    assert found.records.iloc[:3]["count"].tolist() == [60, 40, 20]
    junk = BARE.assign(lat=BARE["lat"].where(BARE["haul"] > 10, 555))
    assert cod(junk, catches=CATCHES, where={"haul": {"min": 11}}) == cod(WIDE)[10:]


@pytest.mark.parametrize("layer", ["upper_m", "DepthBin", "z"])
def test_depth_layers_are_summed(layer, warned):
    layers = pd.concat([HAULS.assign(**{layer: top, "cod": HAULS["cod"] / 2}) for top in (0, 10)])
    layers = layers.drop(columns="haul")
    if layer == "z":
        assert len(cod(layers)) == 120
        assert warned("repeated-rows", "60 of 120", "z", "layer")
    assert cod(layers, columns={"layer": "z"} if layer == "z" else None) == cod(WIDE)
    assert warned("as-read", 120, 60)


@pytest.mark.parametrize(("column", "step"), [("effort", 0.01), ("lat", 0.001), ("lon", np.nan)])
def test_one_haul_cannot_have_two_efforts_or_positions(column, step):
    rows = LONG.assign(effort=1.0)
    rows.loc[(rows["species"] == "dab") & (rows["haul"] == 8), column] += step
    with pytest.raises(InputError, match=f"{column} differs within one haul"):
        cod(rows)


def test_a_station_that_is_fished_twice_is_two_hauls():
    rows = pd.concat([LONG.assign(date=f"2015-{day}", year=2015) for day in ("02-01", "02-20")])
    assert cod(rows.rename(columns={"haul": "station"})) == cod(WIDE) * 2


@pytest.mark.parametrize(
    ("table", "warning"),
    [
        (LONG.query("species == 'cod' and catch > 0"), ("biased-catches", "cod")),
        (
            WIDE.query("cod > 0 or year == 2015").pipe(lambda t: pd.concat([t] * 3)),
            ("biased-catches", "2016"),
        ),
        (
            HAULS.assign(lat=HAULS["lat"].where(HAULS["haul"] != 7, 65.2)),
            ("suspect-records", 1, "65.2"),
        ),
        (HAULS.assign(lon=HAULS["lon"].where(HAULS["haul"] > 2, -23)), ("suspect-records", 2)),
        (
            HAULS.assign(effort=np.where(HAULS["year"] == 2016, 30, 0.5)),
            ("suspect-units", "60-fold"),
        ),
        (
            HAULS.assign(effort=np.where(HAULS["haul"] == 9, 30, 0.5)),
            ("suspect-records", 30, "haul 9"),
        ),
        (
            HAULS.assign(year=HAULS["year"].where(HAULS["haul"] != 3, 2150)),
            ("suspect-records", "2150"),
        ),
        (
            HAULS.assign(lon=HAULS["lon"] // 1, lat=HAULS["lat"] // 2 * 2),
            ("intervals-too-narrow", 60),
        ),
        (
            HAULS.mask(HAULS.eq(HAULS.iloc[4]) & HAULS.columns.str.startswith("l"), 0),
            ("left-out", "0, 0"),
        ),
        (
            HAULS.assign(vessel=HAULS["vessel"].where(HAULS["haul"] > 9, "TERN")),
            ("as-read", "'Tern' = 'TERN'"),
        ),
    ],
)
def test_what_can_hardly_be_true_is_named(table, warning, warned):
    cod(table)
    assert warned(*warning)


def test_hauls_that_caught_none_of_several_species_may_be_lost(warned):
    rows = stations(200).assign(dab=np.arange(200) % 2).melt(OF_HAULS[:4], None, "species", "catch")
    read_survey(rows.query("catch > 0"), ["cod", "dab"])
    assert warned("biased-catches")


def test_labels_pool_by_genus_and_near_misses_are_named(warned):
    names = ["Sebastes alutus", "sebastes  ALUTUS", "Sebastes sp.", "Ammodytes hexapterus"]
    names += ["Gadus chalcogrammus", "Gadus chalcogramma", "cod", "cod roe"]
    rows = pd.DataFrame({"haul": 1, "lon": 1.5, "lat": 56.5, "species": names})
    prey = ["Sebastes", "Sebastes alutus", "sandeel", "Gadus chalcogrammus", "cod"]
    found = read_survey(rows.assign(catch=2 ** np.arange(8)), prey)
    assert found.table[prey].to_numpy().tolist() == [[7, 3, 8, 16, 64]]
    assert warned("ambiguous-catch", "Gadus chalcogramma")
    with pytest.raises(InputError, match="cannot tell which species are in it"):
        read_survey(rows.assign(catch=1), "Sebastidae")


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (WIDE, {"validity": ["I"]}, "validity is for DATRAS"),
        (WIDE, {"swept_area": "wings"}, "swept_area is for DATRAS"),
        (WIDE, {"columns": {"catch": "dab"}}, "nothing here takes a column for catch"),
        (WIDE, {"columns": {"efort": "dab"}}, "Did you mean 'effort'"),
        (WIDE, {"columns": {"effort": "hours"}}, "no column 'hours'"),
        (WIDE, {"missing": {"temp": [0]}}, "no column 'temp'"),
        (WIDE, {"crs": "EPSG:32631"}, "crs is for positions given as x and y"),
        (WIDE, {"xy_units": "km"}, "Give their crs"),
        (WIDE, {"where": {"vessel": "Gull"}}, "where rules them all out"),
        (WIDE.assign(effort=1, effort_units=["h", "km2"] * 30), {}, "several units: h, km2"),
        (LONG.rename(columns={"catch": "catch_wt"}), {}, "Set columns.catch to one of catch_wt"),
    ],
)
def test_no_setting_is_accepted_and_ignored(table, options, message):
    with pytest.raises(InputError, match=message):
        cod(table, **options)


def outcome(files, **options):
    with listening() as warned:
        table = read_survey(files, ["cod", "dab"], **options).table
    table = table.sort_values(["lon", "lat"])[[*OF_HAULS[1:], "cod", "dab"]]
    vessels = table.pop("vessel").str.casefold().str.replace(r"\s", "", regex=True)
    return (table.to_numpy().tolist(), vessels.tolist()), warned


RESPELLINGS = [str.upper, str.lower, str.title, " {} ".format, lambda s: s.replace(" ", "\xa0 ")]
SEEDS = st.integers(0, 2**32 - 1)


def respelt(table, random):
    def some(label):
        return RESPELLINGS[random.integers(len(RESPELLINGS))](label)

    labels = {name: table[name].map(some) for name in ("vessel", "species") if name in table}
    return table.assign(**labels)


def halved(table, random, amounts):
    """Some rows as two, each with half the catch."""
    parted = random.random(len(table)) < random.choice([0.03, 0.5])
    halves = table[parted].assign(**table[parted][amounts] / 2)
    return pd.concat([table[~parted], halves, halves])


def scattered(table, random):
    """The rows in another order, and over up to three files."""
    table = table.sample(frac=1, random_state=random)
    return [
        part for _, part in table.groupby(random.integers(random.integers(1, 4), size=len(table)))
    ]


@settings(max_examples=25)
@given(SEEDS, st.sampled_from(["wide", "long", "joined"]))
def test_order_files_and_spelling_change_nothing(seed, form):
    random = np.random.default_rng(seed)
    table = {"wide": WIDE, "long": LONG, "joined": BARE}[form]
    catches = scattered(respelt(CATCHES, random), random) if form == "joined" else None
    assert (
        outcome(scattered(respelt(table, random), random), catches=catches)[0] == outcome(WIDE)[0]
    )


@settings(max_examples=25)
@given(SEEDS, st.sampled_from(["wide", "long", "joined"]), st.booleans())
def test_splitting_rows_never_changes_a_result_in_silence(seed, form, named):
    random = np.random.default_rng(seed)
    whole = {"wide": WIDE, "long": LONG, "joined": CATCHES}[form]
    whole = whole if named or form == "joined" else whole.drop(columns="haul")

    def read(parts):
        return outcome(BARE, catches=parts) if form == "joined" else outcome(parts)

    before, already = read([whole])
    split = halved(whole, random, ["cod", "dab"] if form == "wide" else ["catch"])
    try:
        after, warned = read(scattered(split, random))
    except InputError as error:
        assert "columns.haul" in str(error)
    else:
        told = {w.message for w in warned("repeated-rows") + warned("left-out", "file")}
        assert after == before or told - {w.message for w in already()}


@pytest.mark.slow
@pytest.mark.usefixtures("blank_figures")
def test_the_bering_sea_runs_through_to_maps(data, tmp_path):
    folder, units = data / "bering-sea", {"units": "kg ha-1"}
    study = {
        "survey": {"files": folder / "haul.csv", "catches": folder / "catch.csv"},
        "prey": {"Atheresthes stomias": units, "Gadus chalcogrammus": units},
        "grid": {"cell_km": 25},
        "surface": {"formula": "te(x, y, k=6) + s(log(depth), k=5) + f(year)"},
        "uncertainty": {"draws": 25},
        "checks": {"folds": 0, "retrospective_years": 0},
        "output": {"figures": ["png"], "geotiff": False},
    }
    study["survey"]["columns"] = {"catch": "catch_weight"}
    out = overlap.run_study(study, tmp_path / "out", **QUIET)
    hauls = pd.read_csv(out / "hauls.csv")
    assert len(hauls) == 1128
    assert hauls[list(study["prey"])].mean().round(3).tolist() == [10.393, 92.755]
    totals = pd.read_csv(out / "areas.csv").query("index == 'tonnes' and prey.str.startswith('G')")
    by_hand = hauls["Gadus chalcogrammus"].mean() * totals["area_km2"].mean() * 100 / 1000
    assert totals["estimate"].mean() == pytest.approx(by_hand, rel=0.15)
    assert "catchability is unknown" in (out / "report.html").read_text()
    assert len(list(out.glob("maps/density_*.png"))) == 2


@pytest.mark.parametrize(
    ("effort", "units", "factor"),
    [("area_ha", "kg km-2", 100), ("Tow (min)", "kg/h", 60), ("hours", "n per 30 min", 0.5)],
)
def test_the_unit_in_an_efforts_name_is_converted(effort, units, factor):
    table = HAULS.assign(**{effort: 4.0})
    found = read_survey(table, {"cod": {"units": units}}, columns={"effort": effort})
    np.testing.assert_allclose(found.table["cod"], HAULS["cod"] / 4 * factor)


def test_the_join_knows_a_year_or_a_vessel_under_any_name():
    rows = LONG.query("catch > 0").drop(columns=["lon", "lat"]).rename(columns={"vessel": "Ship"})
    others = [rows.assign(year=2001), rows.assign(Ship="Gull")]
    dated = BARE.assign(date=BARE["year"].astype(str) + "-05-01").drop(columns="year")
    assert cod(dated, catches=pd.concat([rows, *others])) == cod(WIDE)


def test_a_key_holds_for_every_file_of_its_kind_and_no_other():
    weighed = CATCHES.rename(columns={"catch": "kg"})
    with pytest.raises(InputError, match="table of catches 2 lacks but other files have"):
        cod(BARE, catches=[weighed[:30], CATCHES[30:]], columns={"catch": "kg"})
    hauls, rows = BARE.assign(status="valid"), CATCHES.assign(status="sorted")
    assert cod(hauls, catches=rows, where={"status": "valid"}) == cod(WIDE)


def test_layers_with_positions_of_their_own_are_one_interval():
    layers = [HAULS.assign(Layer=n, lat=HAULS["lat"] + n * 1e-5) for n in (0, 1)]
    assert cod(pd.concat(layers).rename(columns={"haul": "Interval"})) == [2 * c for c in cod(WIDE)]


def test_rows_that_may_not_be_parts_of_a_catch(warned):
    cod(pd.concat([LONG.assign(khz=38), LONG.assign(khz=120)]))
    assert warned("repeated-rows", "khz")
    cod(pd.concat([LONG.assign(length_cm=cm) for cm in (10, 20, 30)]))
    assert warned("repeated-rows", "length")
    with pytest.raises(InputError, match="cannot be converted"):
        cod(LONG.assign(unit=["count", "kg"] * 60))
    small, named = {"cod": {"length_cm": [0, 15]}}, {"length_cm": "length_mm"}
    found = read_survey(LONG.assign(length_mm=120), small, columns=named)
    assert found.table["cod"].tolist() == cod(WIDE)
