"""Stomach databases and feeding trials, laid out as they are published."""

import numpy as np
import pandas as pd
import pytest
from warned import warns

import overlap
from overlap import InputError
from overlap.diet.samples import read_diet
from overlap.diet.settings import DietSettings
from overlap.tables import read_table

pytestmark = pytest.mark.usefixtures("unoptimised")
SUPPLY = pd.DataFrame({"year": [2020, 2021], "herring": [1.5, 2], "sandeel": [4.5, 3]})
PREDATORS = pd.DataFrame(
    {
        "PredatorID": [11, 12, 13, 14, 15],
        "Year": [2020, 2020, 2021, 2021, 2021],
        "AphiaIDPredator": [126436, 126436, 126436, 126438, 126436],
        "Length": [50, 60, 70, 30, 20],
        "Weight": [900, 1500, 2500, 300, 90],
    }
)
ITEMS = pd.DataFrame(
    [
        (11, 2020, 126417, 1, 2.0, "g", 120, 1),
        (11, 2020, 126417, 2, 500.0, "mg", 80, 1),
        (11, 2020, 126751, 1, 1.0, "g", 90, 1),
        (13, 2021, None, 1, 4.0, "g", None, 1),
        (13, 2021, 125516, 1, 3.0, "g", 10, 1),
        (14, 2021, 126417, 1, 9.0, "g", 100, 1),
        (15, 2021, 1135, 1, 7.0, "g", 15, 3),
    ],
    columns=["PredatorID", "Year", "AphiaIDPrey", "Count", "Weight", "UnitWgt", "Length", "Stage"],
)
WHOLE = [[2.5, 1, 0], [0, 3, 4], [9, 0, 0], [0, 0, 7], [0, 0, 0]]


def read(items=ITEMS, supply=SUPPLY, **settings):
    usual = {"samples": PREDATORS, "measure": "mass", "other": "rest"}
    return read_diet(items, supply, DietSettings(**usual | settings))


def test_two_tables_read_as_they_are(warned):
    diet = read(exposure="Length")
    assert diet.eaten.tolist() == WHOLE
    assert diet.exposure.tolist() == [50, 70, 30, 20, 60]
    assert warned("as-read", "PredatorID") and warned("as-read", 1, "mg")
    assert warned("counted-as-zero", "1 of 5") and warned("left-out", "Length")
    assert not warned("incomplete-stomachs")


@pytest.mark.parametrize(
    "groups",
    [
        {"herring": 126417, "sandeel": [126751, 125516]},
        {"herring": ["126417"], "sandeel": 125516},
        {"herring": "Clupea harengus", "sandeel": "Ammodyt*"},
    ],
)
def test_prey_are_found_by_aphia_id_or_by_name(groups):
    assert read(groups=groups).eaten.tolist() == WHOLE


def test_a_species_that_is_named_leaves_its_family():
    groups = {"herring": 126751, "sandeel": 125516}
    assert read(groups=groups).eaten[:2].tolist() == [[1, 0, 2.5], [0, 3, 4]]


@pytest.mark.parametrize(
    ("where", "expected"),
    [
        ({"AphiaIDPredator": 126436}, [WHOLE[n] for n in (0, 1, 3, 4)]),
        ({"Length": {"min": 50}}, [WHOLE[n] for n in (0, 1, 4)]),  # not the prey's length
        ({"Stage": {"max": 2}}, [*WHOLE[:3], [0, 0, 0], [0, 0, 0]]),  # the stomach stays
    ],
)
def test_where_leaves_out_predators_or_items(where, expected):
    assert read(where=where).eaten.tolist() == expected


def test_where_needs_no_second_table_and_names_a_value_that_it_never_meets():
    named = {"samples": None, "columns": {"sample": "PredatorID"}}
    with warns("no-effect", 2, "Stage"):
        assert read(where={"Stage": [1, 2]}, **named).eaten.tolist() == WHOLE[:3]


def test_counts_are_not_converted_and_unidentified_items_can_stand_apart():
    diet = read(measure="count", unidentified="unknown")
    assert diet.eaten[:2].tolist() == [[3, 1, 0, 0], [0, 1, 0, 1]]


def test_an_item_with_no_weight_does_not_lose_the_others():
    with warns("incomplete-stomachs", 1):
        diet = read(ITEMS.assign(Weight=ITEMS["Weight"].replace({500: None, 9: None})))
    np.testing.assert_array_equal(diet.eaten[:3, 0], [2, 0, np.nan])


def test_a_table_with_a_column_per_prey_takes_predators_and_units_too():
    wide = pd.DataFrame(
        {"PredatorID": [11, 13, 14], "herring": [1, 2000, 3], "sandeel": [0, 500, 1]}
    )
    diet = read(wide.assign(unit=["g", "mg", "g"]), other=None)
    assert diet.eaten.tolist() == [[1, 0], [2, 0.5], [3, 1], [0, 0], [0, 0]]


def test_regurgitated_stomachs_are_named_until_they_are_left_out(warned):
    predators = PREDATORS.assign(Regurgitated=[0, 1, None, 0, 0])
    assert len(read(samples=predators, where={"Regurgitated": {"but": [1]}}).eaten) == 4
    assert not warned("incomplete-stomachs")
    read(samples=predators)
    assert warned("incomplete-stomachs", 1)
    assert warned("incomplete-stomachs", "where = { Regurgitated = { but = [1] } }")


@pytest.mark.parametrize(
    ("items", "predators", "message"),
    [
        (ITEMS, PREDATORS[1:], "row 1: PredatorID is '11', but .* has no such predator"),
        (ITEMS, PREDATORS.iloc[[0, 0, 1, 2, 3, 4]], "one row for each predator"),
        (ITEMS.replace("mg", "ml"), PREDATORS, "row 2: UnitWgt is 'ml'"),
        (ITEMS.replace("mg", "").replace(7.0, 7.5).assign(UnitWgt=["g", None, "mg", *"gggg"]),
         PREDATORS, "row 2: UnitWgt"),
    ],
)  # fmt: skip
def test_mistakes_are_named(items, predators, message):
    with pytest.raises(InputError, match=message):
        read(items, samples=predators)


def test_the_baltic_stomachs_sum_to_their_tables(data):
    items, predators = (
        data / f"baltic-stomachs/{name}Information.csv.gz" for name in ("Prey", "Predator")
    )
    supply = pd.DataFrame({"year": range(1993, 2022), "herring": 1.5, "sprat": 2.5, "saduria": 3.5})
    diet = read(items, supply, samples=predators, groups={"saduria": 119034})
    table = pd.read_csv(items)
    named = table.groupby("AphiaIDPrey")["Weight"].sum()[[126417, 126425, 119034]]
    assert np.nansum(diet.eaten, axis=0).tolist() == [*named, table["Weight"].sum() - named.sum()]
    assert len(diet.eaten) == len(pd.read_csv(predators))


TRIALS = pd.DataFrame(
    {"n1": [2, 4, 8], "n2": [8, 4, 2], "e1": [1, 2, 3], "e2": [4, 3, 0], "tank": list("xyx")}
)


def trials(table=TRIALS, **settings):
    diet = read_diet(table, table, DietSettings(**settings))
    return diet.prey, diet.available.tolist(), diet.eaten.tolist()


def test_a_feeding_trial_is_one_table():
    one = trials(columns={"amount": "e1", "mean": "n1"}, where={"tank": "x"})
    assert one == (["prey"], [[2], [8]], [[1], [3]])
    usual = TRIALS.rename(columns={"n1": "density", "e1": "eaten"})
    assert trials(usual, prey=["cod"]) == (["cod"], [[2], [4], [8]], [[1], [2], [3]])
    two = trials(columns={"amount": ["e1", "e2"], "mean": ["n1", "n2"]}, prey=["a", "b"])
    assert two == (["a", "b"], [[2, 8], [4, 4], [8, 2]], [[1, 4], [2, 3], [3, 0]])
    long = pd.DataFrame({"run": [1, 1, 2, 2, 3, 3], "prey": ["a", "b"] * 3})
    long = long.assign(n=np.ravel(two[1]), e=np.ravel(two[2]))
    assert trials(long, columns={"sample": "run", "amount": "e", "mean": "n"}) == two
    with pytest.raises(InputError, match="mean = 'offered'"):
        trials()


@pytest.mark.slow
def test_the_published_amphipod_trials_fit_from_their_own_file(data):
    file = data / "feeding-trials/gammarus.csv"
    fit = overlap.fit_response(
        file, file, where={"spp": "G.pulex"}, model="rate", priors={"m": 1}, depletion=True,
        exposure=40 / 24, method="ml", starts=2,
    )  # fmt: skip
    assert fit.summary()["mean"].tolist() == pytest.approx([1.4776, 0.1427], rel=1e-3)


def test_a_diet_with_no_quarter_is_told_which_key_to_set():
    supply = pd.concat([SUPPLY.assign(quarter=1), SUPPLY.assign(quarter=3)])
    with pytest.raises(InputError, match=r"quarters = \[1\] in \[survey\]"):
        read(supply=supply)


@pytest.mark.parametrize("text", ["<0.01", "#DIV/0!", "inf", "trace"])
def test_a_first_record_with_text_for_a_number_is_no_row_of_units(text, tmp_path):
    (tmp_path / "a.csv").write_text(f"prey,amount\neel,{text}\ncod,2\ndab,3\n")
    with pytest.raises(InputError, match="row 2: amount"):
        read_table(tmp_path / "a.csv", ["prey", "amount"]).numbers("amount")


@pytest.mark.parametrize(
    ("first", "rows"), [("cod,,lost", 3), ("eel,2020-01-01,lost", 3), ("name,UTC,g", 2)]
)
def test_a_row_of_units_holds_no_date_and_no_label_of_the_data(first, rows, tmp_path):
    text = f"prey,date,amount\n{first}\ncod,2020-02-01,2\ndab,2020-02-02,3\n"
    (tmp_path / "a.csv").write_text(text)
    assert len(read_table(tmp_path / "a.csv", ["prey", "amount"]).cells) == rows


def test_a_predators_weight_is_never_the_amount_nor_are_its_units():
    wide = pd.DataFrame({"year": [2020, 2021], "herring": [3, 4], "weight": [1.2, 900]})
    settings = {"samples": None, "other": None, "prey": ["herring"]}
    mixed = wide.assign(unit=["kg", "g"])
    with warns("ambiguous-catch", "columns.units = 'unit'"):
        assert read(mixed, **settings).eaten.tolist() == [[3], [4]]
    assert read(mixed, columns={"units": "unit"}, **settings).eaten.tolist() == [[3000], [4]]
    long = wide.rename(columns={"herring": "eaten"}).assign(prey="herring")
    assert read(long, **settings).eaten.tolist() == [[3], [4]]
    assert read(long.rename(columns={"eaten": "PreyWeight"}), **settings).eaten.sum() == 7


def test_a_column_that_both_tables_have_can_be_the_predators(warned):
    diet = read(where={"predator_Weight": {"max": 1000}}, exposure="predator_Weight")
    assert diet.exposure.tolist() == [900, 300, 90]
    read(where={"Weight": {"max": 1000}})
    assert warned("as-read", "predator_Weight")


@pytest.mark.parametrize("order", [1, -1])
def test_the_nearest_taxon_has_a_species_in_any_order(order):
    prey = ["Ammodytidae", "Ammodytes"][::order]
    diet = read(supply=SUPPLY.set_axis(["year", *prey], axis=1))
    assert diet.eaten[:2, :2][:, ::order].tolist() == [[0, 1], [3, 0]]


def test_one_table_is_not_taken_for_trials_of_one_prey_when_it_has_several():
    long = pd.DataFrame({"run": [1, 1, 2, 2], "prey": ["a", "b"] * 2, "n": 5, "e": [1, 2, 3, 4]})
    with pytest.raises(InputError, match="no column 'sample'"):
        trials(long, columns={"amount": "e", "mean": "n"})
    wide = TRIALS.assign(site=list("abc")).drop(columns="tank")
    found = trials(wide, prey=["n1", "n2"], join_on=["site"], columns={"n1": "e1", "n2": "e2"})
    assert found[1:] == ([[2, 8], [4, 4], [8, 2]], [[1, 4], [2, 3], [3, 0]])


def test_an_amount_without_a_unit_takes_the_only_one_in_use(warned):
    grams = ITEMS.assign(Weight=ITEMS["Weight"].replace(500, 0.5), UnitWgt="g")
    assert read(grams).eaten.tolist() == WHOLE
    assert not warned("filled", "UnitWgt")
    assert read(grams.assign(UnitWgt=[None] * 2 + ["g"] * 5)).eaten.tolist() == WHOLE
    assert warned("filled", "UnitWgt", 2, "g")


def test_a_named_sample_column_joins_the_two_tables():
    items, predators = (t.rename(columns={"PredatorID": "tag"}) for t in (ITEMS, PREDATORS))
    assert read(items, samples=predators, columns={"sample": "tag"}).eaten.tolist() == WHOLE
