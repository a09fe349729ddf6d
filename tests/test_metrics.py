import numpy as np
import pytest
import xarray as xr
from conftest import HAULOUTS, QUIET, places, plane

import overlap
from overlap import InputError, overlap_metrics


def test_values_worked_by_hand():
    # p = (1/2, 1/2, 0, 0) and q = (0, 1/4, 3/4, 0) at x = 0, 1, 2, 3
    expected = {
        "area": 1 / 4,
        "range": 1 / 2,
        "schoener": 1 - (1 / 2 + 1 / 4 + 3 / 4) / 2,
        "bhattacharyya": np.sqrt(1 / 8),
        "local_collocation": (1 / 8) / np.sqrt(1 / 2 * 10 / 16),
        "asymmetric_alpha": (1 / 8) / (10 / 16),
        "biomass_weighted": (1 / 3) / (4 / 3),
        "hurlbert": (1 / 8) / (1 / 3),
        "ab_ratio": (1 * -1 + 1 * 0 + -1 * 2 + -1 * -1) / 4,
        "global_collocation": 1 - 1.25**2 / (1.25**2 + 1 / 4 + 3 / 16),
    }
    assert overlap_metrics(
        [2, 2, 0, 0], [0, 1, 3, 0], x=[0, 1, 2, 3], y=0
    ).to_dict() == pytest.approx(expected)


def test_a_cell_of_triple_area_counts_as_three_cells():
    predator, prey, x, area = np.array([[2, 1, 0, 4], [0, 1, 3, 2], [0, 1, 2, 3], [1, 3, 2, 1]])
    split = overlap_metrics(
        np.repeat(predator, area), np.repeat(prey, area), x=np.repeat(x, area), y=0
    )
    np.testing.assert_allclose(overlap_metrics(predator, prey, x=x, y=0, area=area), split)


@pytest.mark.parametrize("area", [1, [1, 5, 2, 0.5]])
def test_known_limits(area):
    def metrics(predator, prey):
        return overlap_metrics(predator, prey, x=[0, 1, 2, 3], y=[0, 1, 0, 1], area=area)

    alike = [
        "area",
        "range",
        "schoener",
        "bhattacharyya",
        "local_collocation",
        "asymmetric_alpha",
        "global_collocation",
    ]
    np.testing.assert_allclose(metrics([1, 2, 3, 4], [10, 20, 30, 40])[alike], 1)
    np.testing.assert_allclose(
        metrics([2] * 4, [5] * 4)[["biomass_weighted", "hurlbert", "ab_ratio"]],
        [1, 1, 0],
        atol=1e-12,
    )
    apart = metrics([1, 0, 0, 0], [0, 0, 0, 2])
    np.testing.assert_allclose(apart.drop("ab_ratio"), 0, atol=1e-12)
    assert apart["ab_ratio"] == -1
    assert metrics([1, 2, 3, 4], [0] * 4).dropna().to_dict() == {"area": 0}
    assert metrics([0] * 4, [1, 2, 3, 4]).dropna().to_dict() == {"area": 0, "range": 0}


def test_thresholds_and_bad_input():
    assert overlap_metrics([1, 5], [5, 5], x=[0, 1], y=0, thresholds=(2, 2))["range"] == 0.5
    with pytest.raises(InputError, match="not negative"):
        overlap_metrics([1, -1], [1, 1], x=[0, 1], y=0)


@pytest.mark.parametrize("fish", [False, True])
@pytest.mark.slow
def test_the_table_is_the_metrics_of_the_maps_and_their_draws(surfaces, fish):
    predator = (
        "cod" if fish else overlap.predator_weights(surfaces, HAULOUTS.assign(animals=[900, 100]))
    )
    table = (
        overlap.compute_overlap(surfaces, predator, prey=["sprat"])
        .query("site == 'all' and year == 2002")
        .set_index("metric")
    )

    def metrics(draw):
        prey = surfaces.density("sprat", draw=draw).sel(year=2002)
        hunter = (
            surfaces.density("cod", draw=draw).sel(year=2002)
            if fish
            else predator.usage().where(prey.notnull())
        )
        return overlap_metrics(
            hunter,
            prey,
            x=prey["x"],
            y=prey["y"].to_numpy()[:, None],
            thresholds=(0.1 * hunter.mean().item(), 0.1 * prey.mean().item()),
        )

    np.testing.assert_allclose(table["estimate"], metrics(None), rtol=2e-3, atol=1e-5)
    np.testing.assert_allclose(
        table[["lower", "upper"]].T,
        np.quantile([metrics(d) for d in range(50)], [0.025, 0.975], axis=0),
        rtol=2e-3,
        atol=1e-5,
    )
    arising = overlap.overlap_map(surfaces, predator, "sprat").sel(year=2002)
    assert arising.sum() * 400 == pytest.approx(table["estimate"]["bhattacharyya"], rel=1e-4)


def test_labelled_inputs_line_up_by_label():
    a = xr.DataArray([[1.0, 0], [5, 2]], {"y": [0, 1], "x": [0, 10]})
    expected = overlap_metrics([1, 0, 5, 2], [2, 1, 6, 3], x=[0, 10, 0, 10], y=[0, 0, 1, 1])
    np.testing.assert_allclose(overlap_metrics(a, (a + 1).T[::-1], x=a["x"], y=a["y"]), expected)


def test_a_population_holds_only_the_sites_of_its_period(surfaces):
    weights = overlap.predator_weights(surfaces, HAULOUTS.assign(year=[2001, 2002]))
    table = overlap.compute_overlap(surfaces, weights, prey=["cod"]).query(
        "metric == 'bhattacharyya'"
    )
    assert table["site"].tolist() == ["orkney", "farnes", "all", "all"]
    np.testing.assert_allclose(table["estimate"][2:], table["estimate"][:2], rtol=1e-4)
    np.testing.assert_allclose(
        overlap.overlap_map(surfaces, weights, "cod").sum(["y", "x"])[:2] * 400,
        table["estimate"][:2],
        rtol=1e-4,
    )


def test_a_cell_with_one_density_only_is_left_out(warned):
    wanted = overlap_metrics([2, 1, 0, np.nan], [0, 1, 3, np.nan], x=range(4), y=0)
    assert not warned()
    found = overlap_metrics([2, 1, 0, np.nan, 7], [0, 1, 3, 9, np.nan], x=range(5), y=0)
    np.testing.assert_allclose(found, wanted)
    assert warned("left-out", 2)


@pytest.fixture(scope="module")
def small():
    return plane(0.02, half_km=50, cell_km=5)


def test_over_twenty_sites_are_given_together_unless_asked_apart(small, warned):
    sites = places(np.linspace(-30, 30, 21), np.zeros(21))
    weights = overlap.predator_weights(small, sites, kernel="range", range_km=10)
    apart = overlap.compute_overlap(small, weights, by_site=True, **QUIET)
    assert apart["site"].nunique() == 22
    assert not warned("unusual-output")
    together = overlap.compute_overlap(small, weights, **QUIET)
    np.testing.assert_allclose(together["estimate"], apart.query("site == 'all'")["estimate"], 1e-4)
    assert warned("unusual-output", 21, "by_site")


@pytest.mark.parametrize("names", [{"prey": ["fsh"]}, {"thresholds": {"fsh": 1}}])
def test_an_unknown_species_is_refused(small, names):
    with pytest.raises(InputError, match="names 'fsh'. Did you mean 'fish'"):
        overlap.compute_overlap(small, "fish", **names)
