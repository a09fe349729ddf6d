"""Diet tables as people keep them, and the export."""

import json
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from diets import PREY, tables
from warned import warns

import overlap
from overlap import InputError
from overlap.diet.availability import read_availability
from overlap.diet.samples import read_diet
from overlap.diet.settings import DietSettings

SUPPLY = pd.DataFrame({"site": ["a", "b"], "cod": [1.5, 2], "sandeel": [4.5, 3]})
ITEMS = pd.DataFrame(
    [
        ("a", 1, 30, "Gadus morhua", 2.0, 5),
        ("a", 1, 30, "gadus  morhua", 3.0, 7),
        ("a", 1, 30, "Ammodytes marinus", 1.0, 9),
        ("a", 2, 40, "Ammodytidae", 4.0, 8),
        ("a", 2, 40, "Crangon", 0.5, 2),
        ("b", 1, 50, "Crangon", 6.0, 3),
        ("b", 2, 60, None, None, None),
        ("b", 3, 60, "Gadus morhua", None, 4),
    ],
    columns=["site", "fish", "cm", "item", "grams", "item_cm"],
)
STOMACHS = {
    "columns": {"sample": "fish", "prey": "item", "amount": "grams"},
    "groups": {"cod": "Gadus morhua", "sandeel": ["Ammodyt*"]},
    "other": "rest",
}


def read(diet, supply=SUPPLY, **settings):
    return read_diet(diet, supply, DietSettings(**settings))


def test_items_are_summed_into_stomachs_and_groups():
    with warns("as-read", "rest", "Crangon (6.5)"):
        diet = read(ITEMS, **STOMACHS, exposure="cm")
    expected = [[5, 1, 0], [0, 4, 0.5], [0, 0, 6], [0, 0, 0], [np.nan, 0, 0]]
    np.testing.assert_array_equal(diet.eaten, expected)
    assert diet.exposure.tolist() == [30, 40, 50, 60, 60]
    assert diet.available.tolist() == [[1.5, 4.5, 1]] * 2 + [[2, 3, 1]] * 3


def test_the_order_of_the_items_does_not_matter():
    forwards, backwards = (read(items, **STOMACHS) for items in (ITEMS, ITEMS[::-1]))
    np.testing.assert_array_equal(forwards.eaten, backwards.eaten[::-1])


def test_a_sample_column_is_enough_to_sum_repeated_prey():
    items = pd.DataFrame(
        {"sample": [1, 1, 1, 2], "site": "a", "prey": ["cod", "cod", "sandeel", "cod"]}
    ).assign(amount=[2, 3, 1, 7])
    assert read(items).eaten.tolist() == [[5, 1], [7, 0]]
    with warns("repeated-rows", "item_cm", "summed"):
        assert read(items.assign(item_cm=[4, 5, 6, 7])).eaten.tolist() == [[5, 1], [7, 0]]
    with pytest.raises(InputError, match="name the column that tells samples apart"):
        read(items.drop(columns="sample"))


def test_columns_of_a_wide_table_are_renamed_and_pooled():
    wide = pd.DataFrame(
        {"place": ["a", "b"], "COD_n": [1, 2], "A. marinus": [3, 4], "A. tobianus": 5}
    )
    diet = read(wide, columns={"site": "place", "cod": "COD_n"}, groups={"sandeel": "A. *"})
    assert diet.eaten.tolist() == [[1, 8], [2, 9]]


def test_a_position_gives_the_rectangle():
    supply = SUPPLY.drop(columns="site").assign(rectangle=["41E7", "41F1"])
    diet = pd.DataFrame({"lon": [1.5, -2.56], "lat": 56.19, "cod": 1, "sandeel": 2})
    assert read(diet, supply).available[:, 0].tolist() == [2, 1.5]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"groups": {"cod": "Gadus*", "sandeel": "*a*"}}, "is in cod and sandeel"),
        ({"groups": {"kod": "Gadus*"}}, "'kod' is not among the prey"),
        ({"groups": {"cod": "Gadus*"}}, "no rows of sandeel"),
        (
            {"columns": STOMACHS["columns"] | {"lenght": "cm"}},
            "'lenght', which the fit does not use",
        ),
        ({"columns": STOMACHS["columns"] | {"amount": "gram"}}, "Did you mean 'grams'"),
        ({"correction": {"cod": 2}}, "one entry for each"),
    ],
)
def test_mistakes_are_named(settings, message):
    with pytest.raises(InputError, match=message):
        read(ITEMS, **STOMACHS | settings)


def test_shares_become_the_same_counts_in_either_unit():
    counts = pd.DataFrame({"cod": [3, 0], "sandeel": [5, 40]}, pd.Index(["a", "b"], name="site"))
    for whole in (1, 100):
        shares = whole * counts.div(counts.sum(axis=1), axis=0)
        assert read(shares.assign(n=[8, 40]), sample_size="n").eaten.tolist() == [[3, 5], [0, 40]]
        unsized = read(shares)
        assert unsized.shares
        assert unsized.eaten.tolist() == [[1.125, 1.875], [0, 3]]
    with warns("diet-unit", "shares = true"):
        assert not read(counts.assign(cod=[95, 60])).shares
    with pytest.raises(InputError, match="a sample sums to 400"):
        read(10 * counts, sample_size=20)


def test_unmatched_rows_can_be_dropped_aloud():
    diet, supply = tables()
    with warns("unmatched", "row 5 (x)"):
        joined = read_diet(
            diet.assign(site=list("abcdxbcd")),
            supply,
            DietSettings(unmatched="drop"),
        )
    assert joined.row.tolist() == [0, 1, 2, 3, 1, 2, 3]


@pytest.fixture
def exported(tmp_path):
    diet, draws = tables("joint")
    overlap.export_availability(draws, tmp_path, diet=diet[::-1], exposure="hours")
    return tmp_path, diet[::-1], draws.sel(site=list("dcba")).transpose("site", "prey", "draw")


def test_exports_hold_the_same_numbers_in_the_stated_order(exported):
    folder, diet, draws = exported
    stan = json.loads((folder / "stan.json").read_text())
    assert pd.read_csv(folder / "rows.csv")["site"].tolist() == list("dcba")
    assert pd.read_csv(folder / "prey.csv")["prey"].tolist() == PREY
    assert stan["sample_row"] == [1, 2, 3, 4] * 2
    np.testing.assert_allclose(stan["eaten"], diet[PREY])
    np.testing.assert_allclose(np.divide(stan["shape"][0], stan["rate"][0]), draws[0].mean("draw"))
    np.testing.assert_allclose(
        pd.read_csv(folder / "covariance.csv")["covariance"][:9],
        np.cov(draws[0]).ravel(),
        rtol=1e-6,
    )
    np.testing.assert_allclose(stan["log_covariance"][0], np.cov(np.log(draws[0])), rtol=0.15)
    np.testing.assert_allclose(
        read_availability(folder / "draws.csv").draws, draws.transpose("draw", ...), rtol=1e-6
    )


@pytest.mark.skipif(not shutil.which("Rscript"), reason="needs R")
def test_r_reads_the_jags_file(exported):
    script = (
        "source('jags.R'); cat(dim(eaten), eaten[2, 3], log_covariance[2, 1, 3], is.na(shape[4, "
        "3]) + 0)"
    )
    printed = subprocess.run(
        ["Rscript", "-e", script], cwd=exported[0], capture_output=True, text=True, check=True
    ).stdout
    stan = json.loads((exported[0] / "stan.json").read_text())
    assert list(map(float, printed.split())) == pytest.approx(
        [8, 3, stan["eaten"][1][2], stan["log_covariance"][1][0][2], 1], rel=1e-5
    )


def test_availability_selected_for_one_year_does_not_serve_another():
    diet, draws = tables("joint")
    with pytest.raises(InputError, match="4 of 8 samples"):
        read_diet(
            diet.assign(year=[2001] * 4 + [2002] * 4),
            draws.assign_coords(year=2001),
            DietSettings(),
        )


def test_notes_and_positions_are_neither_samples_nor_prey():
    diet = pd.DataFrame(
        {
            "site": "a",
            "prey": ["cod", "sprat", "eel"],
            "amount": [3, 5, 9],
            "note": ["odd", None, None],
        }
    )
    supply = pd.DataFrame({"site": ["a"], "lat": 56.5, "cod": 1.5, "sprat": 2.5})
    with warns("left-out", "eel (9)"):
        assert read_diet(diet, supply, DietSettings()).eaten.tolist() == [[3, 5]]


def test_the_export_holds_the_covariance_between_rows(exported):
    folder, _, draws = exported
    stan = json.loads((folder / "stan.json").read_text())
    loading = np.reshape(stan["log_loading"], (12, stan["n_factors"]))[:9]
    ours = loading @ loading.T + np.diag(np.ravel(stan["log_own_sd"])[:9] ** 2)
    sample = np.cov(np.log(draws[:3].values.reshape(9, -1)))
    np.testing.assert_allclose(np.diag(ours), np.diag(sample), rtol=1e-3)
    # Factors get their variance from held-out draws, so covariances are not quite the sample's.
    variances = np.outer(np.diag(sample), np.diag(sample))
    standard_error = np.sqrt((variances + sample**2) / draws.sizes["draw"])
    assert (abs(ours - sample) < standard_error / 4).all()
    table = pd.read_csv(folder / "loadings.csv")
    np.testing.assert_allclose(table.filter(like="factor_")[:9], loading, atol=1e-6)


WIDE = pd.DataFrame({"site": ["b", "a"], "cod": [0.25, 0.5], "sandeel": [0.75, 0.5]})
CUBE = xr.DataArray([[1.5, 4.5], [2, 3]], {"site": ["a", "b"], "prey": ["cod", "sandeel"]})


def test_availability_is_read_from_netcdf(tmp_path):
    CUBE.to_dataset(name="estimate").to_netcdf(tmp_path / "a.nc")
    assert read(WIDE, tmp_path / "a.nc").available.tolist() == [[2, 3], [1.5, 4.5]]
    (tmp_path / "b.nc").write_text("site,cod\n")
    with pytest.raises(InputError, match="cannot be read as NetCDF"):
        read(WIDE, tmp_path / "b.nc")


def test_join_on_may_leave_out_a_key_that_does_not_vary():
    diet = read(WIDE.assign(year=2001), CUBE.expand_dims(year=[2001]), join_on=["Site"])
    assert diet.available.tolist() == [[2, 3], [1.5, 4.5]]


def test_each_row_of_a_table_without_keys_is_a_case():
    assert read_availability(SUPPLY.drop(columns="site")).mean.tolist() == [[1.5, 4.5], [2, 3]]


def test_draws_in_a_wide_table_are_those_of_the_array():
    drawn = CUBE * xr.DataArray([1, 2, 6], {"draw": [7, 8, 9]})
    table = drawn.to_series().unstack("prey").reset_index()
    found = read_availability(table)
    np.testing.assert_allclose(found.mean, 3 * CUBE)
    np.testing.assert_allclose(found.array(), read_availability(drawn).array())


def test_an_estimate_far_from_the_mean_is_used_but_reported(warned):
    table = CUBE.to_dataframe("estimate").reset_index().assign(coverage=1)
    read_availability(table.assign(mean=table["estimate"] * 1.2))
    assert not warned("conditional-result")
    found = read_availability(table.assign(mean=table["estimate"] * 20))
    assert warned("conditional-result", 20)
    np.testing.assert_allclose(found.mean, CUBE)


def test_a_member_of_a_group_that_was_never_eaten_is_reported(warned):
    groups = {"cod": ["Gadus morhua", "Gadus ogac"], "sandeel": "Ammodyt*"}
    read(ITEMS, **STOMACHS | {"groups": groups})
    assert warned("no-effect", "Gadus ogac") and not warned("no-effect", "Gadus morhua")


def test_whole_numbers_that_sum_to_100_are_questioned_until_declared(warned):
    hundreds = WIDE.assign(cod=[25, 50], sandeel=[75, 50])
    assert read(hundreds, shares=False).eaten.tolist() == [[25, 75], [50, 50]]
    assert not warned("diet-unit", 100)
    read(hundreds)
    assert warned("diet-unit", 100)


@pytest.mark.parametrize(
    ("diet", "supply", "settings", "message"),
    [
        (WIDE, CUBE, {"join_on": ["year"]}, "goes by site"),
        (WIDE, -CUBE, {}, "not negative"),
        (WIDE, CUBE.rename(prey="kind"), {}, "'prey' dimension"),
        (WIDE, pd.concat([SUPPLY, SUPPLY]), {}, "appears again"),
        (WIDE, SUPPLY[["site"]], {}, "has no availability"),
        (WIDE, CUBE.expand_dims(year=[2001, 2002]), {}, r"years = \[2001, 2001\]"),
        (WIDE, CUBE.expand_dims(sex=["f", "m"]), {}, "keep one sex"),
        (WIDE, SUPPLY, {"prey": ["cod", "sandel"]}, "Did you mean 'sandeel'"),
        (WIDE, SUPPLY, {"shares": False, "sample_size": 20}, "sample_size is for shares"),
        (WIDE, SUPPLY, {"columns": {"sample": ["site", "cod"]}}, "each row is a sample"),
        (WIDE, SUPPLY, {"columns": {"prey": ["cod", "sandeel"]}}, "is a list"),
        (WIDE.assign(cod=0, sandeel=0), SUPPLY, {}, "Nothing was eaten"),
    ],
)
def test_tables_that_do_not_fit_together_are_refused(diet, supply, settings, message):
    with pytest.raises(InputError, match=message):
        read(diet, supply, **settings)
