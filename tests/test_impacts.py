"""Impacts of polygons, against closed forms and geometry."""

import geopandas as gpd
import numpy as np
import pytest
import shapely
import xarray as xr
from conftest import PLANE, QUIET, places

import overlap
from overlap import InputError

FOUR = {"cell_km": 4, "coast": "none"}


def polygons(*shapes_km, **columns):
    shapes = [shapely.transform(shape, lambda xy: xy * 1e3) for shape in shapes_km]
    return gpd.GeoDataFrame(columns, geometry=shapes, crs=PLANE)


def maps(east=30.0, cell_km=2):
    """Return a density of 10 in the west and `east` in the east, which may be one for each draw."""
    x = np.arange(-100 + cell_km / 2, 100, cell_km) * 1e3
    east = xr.DataArray(east, dims="draw") if np.ndim(east) else east
    values = xr.where(xr.DataArray(x, {"x": x}) > 0, east, 10.0) + 0 * xr.DataArray(x, {"y": x})
    return xr.Dataset({"fish": values, "other": 0 * values + 5})


def sea(east=30.0, *, cell_km=2, coast="none"):
    grid = {"cell_km": cell_km, "coast": coast}
    return overlap.open_density(maps(east, cell_km), crs=PLANE, grid=grid)


def colony(density, x_km=0, y_km=0, range_km=40, **columns):
    sites = places(x_km, y_km, **columns)
    return overlap.predator_weights(density, sites, kernel="range", range_km=range_km)


def impact(density, weights, area, **keys):
    return overlap.compute_impact(density, weights, area, **keys, **QUIET)


def fish(result, name="ratio_estimate"):
    return result[name].sel(prey="fish").squeeze().to_numpy()


SEA, EAST = sea(), polygons(shapely.box(0, -90, 90, 90))
BIRDS = colony(SEA)


@pytest.mark.parametrize(
    ("keys", "ratio"),
    [
        ({"prey": {"fish": 0.5}}, 0.625),
        ({"avoid": 0.5}, 0.75),
        ({"avoid": 1}, 0.5),
        ({"avoid": 0.5, "prey": {"fish": 0.5}}, 0.5625),
    ],
)
def test_the_closed_forms(keys, ratio):
    result = impact(SEA, BIRDS, EAST, **keys)
    assert fish(result) == pytest.approx(ratio, rel=1e-3)
    assert result["usage_share"].item() == pytest.approx(0.5, rel=1e-3)
    assert fish(result, "prey_share_estimate") == pytest.approx(0.75, rel=1e-3)
    assert result["ratio_estimate"].sel(prey="other").item() == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("cell_km", [2, 10])
def test_a_polygon_smaller_than_a_cell_counts_by_its_area(cell_km):
    density = sea(cell_km=cell_km)
    result = impact(density, colony(density), polygons(shapely.box(9.5, 3, 10.5, 4)), avoid=1)
    share = 1 / (np.pi * 40**2)
    assert result["usage_share"].item() == pytest.approx(share, rel=0.01)
    assert 1 - fish(result) == pytest.approx(1 - (1 - 1.5 * share) / (1 - share), rel=0.01)


def test_an_impact_that_changes_nothing_gives_exactly_one(surfaces):
    seals = overlap.predator_weights(surfaces, places(0, 0).assign(lon=1, lat=56))
    for keys in ({}, {"prey": {"cod": 1}, "avoid": 0}):
        result = impact(surfaces, seals, shapely.box(0, 55, 2, 57), **keys)
        assert all((result[name] == 1).all() for name in result if "ratio" in name)


def test_the_ratio_is_taken_within_each_draw():
    east = np.array([10.0, 30, 90])
    density = sea(east)
    result = impact(density, colony(density), EAST, avoid=1)
    assert fish(result, "ratio") == pytest.approx(20 / (10 + east), rel=1e-3)


def test_a_range_is_spread_evenly_over_the_draws():
    density = sea(np.full(40, 30.0) + np.arange(40) * 1e-4)
    result = impact(density, colony(density), EAST, avoid=(0.2, 0.8))
    avoided = np.sort(2 * (1 - fish(result, "ratio")))
    assert avoided == pytest.approx(0.2 + 0.6 * (np.arange(40) + 0.5) / 40, abs=1e-3)
    assert fish(result) == pytest.approx(0.75, rel=1e-3)


def test_the_population_weighs_sites_by_their_animals_and_prey():
    birds = colony(SEA, [0, -50], [0, 0], animals=[100, 300])
    result = impact(SEA, birds, EAST, avoid=1)
    assert result["population_usage_share"].item() == pytest.approx(0.125, rel=1e-3)
    assert fish(result, "population_ratio_estimate") == pytest.approx(4000 / 5000, rel=1e-3)


def test_polygons_count_alone_and_together_and_overlaps_count_once():
    boxes = [shapely.box(10, 0, 20, 10), shapely.box(10, 0, 30, 10), shapely.box(-20, 0, -10, 10)]
    area = polygons(*boxes, name=["small", "large", "west"], status=["built", "built", "planned"])
    result, km2 = impact(SEA, BIRDS, area, prey={"fish": 0}), np.pi * 40**2
    assert result["polygon_usage_share"][0].to_numpy() * km2 == pytest.approx([100, 200, 100], 0.01)
    assert result["usage_share"].item() * km2 == pytest.approx(300, rel=0.01)
    assert fish(result, "polygon_rank").tolist() == [2, 1, 3]
    built = impact(SEA, BIRDS, area, where={"status": "built"}, buffer_km=2)
    assert built["area_km2"].item() == pytest.approx(200 + 60 * 2 + np.pi * 4, rel=1e-3)


def test_a_barriers_detour_matches_geometry():
    density = sea(cell_km=1)
    birds = colony(density, -20.5, 0.5, range_km=70)
    wall = polygons(shapely.box(-1, -20, 1, 20))
    result = impact(density, birds, wall, avoid=1, barrier=True)
    x, y = (a.ravel() for a in np.meshgrid(*[np.arange(-99.9, 100, 0.2)] * 2))
    direct = np.hypot(x + 20.5, y - 0.5)
    used = (direct < 70) & ~((abs(x) < 1) & (abs(y) < 20))
    routes = []
    for end in (20, -20):
        to_corner, past = np.hypot(19.5, end - 0.5), y * np.sign(end) >= 20
        onward = np.where(past, np.hypot(x + 1, y - end), 2 + np.hypot(x - 1, y - end))
        routes.append(to_corner + onward)
    hidden = (x > -1) & (abs(0.5 + (y - 0.5) * 19.5 / (x + 20.5 + 1e-9)) < 20)
    around = np.where(hidden, np.minimum(*routes), direct)
    assert result["extra_km"].item() == pytest.approx((around - direct)[used].mean(), rel=0.02)
    prey = np.where(x > 0, 30, 10)
    expected = prey[used & (around < 70)].mean() / prey[direct < 70].mean()
    assert fish(result) == pytest.approx(expected, rel=0.005)


def test_a_polygon_that_crosses_itself_is_mended_aloud(warned):
    impact(SEA, BIRDS, EAST)
    assert not warned("as-read", "mended")
    bow_tie = polygons(shapely.Polygon([(0, 0), (10, 10), (10, 0), (0, 10)]))
    assert impact(SEA, BIRDS, bow_tie)["area_km2"].item() == pytest.approx(50, rel=1e-3)
    assert warned("as-read", "mended")


def test_land_and_places_off_the_grid_are_left_out_aloud(warned):
    island, far = shapely.box(20, 20, 40, 40), shapely.box(900, 0, 910, 10)
    density = sea(coast=polygons(island))
    birds, shore = colony(density), shapely.box(15, 21, 25, 31)
    result = impact(density, birds, polygons(island.buffer(-3), far, shore, name=[*"abc"]))
    assert result["polygon"].to_numpy().tolist() == ["c"] and warned("left-out", "a, b")
    assert result["area_km2"].item() == pytest.approx(50, rel=0.01)
    with pytest.raises(InputError, match="on land, or beyond"):
        impact(density, birds, polygons(far))


def test_the_share_that_the_survey_does_not_support(warned):
    assert impact(SEA, BIRDS, EAST)["unsupported"] == 0 and not warned("outside-survey")
    result = impact(SEA, BIRDS, polygons(shapely.box(90, 0, 130, 10)))
    assert result["unsupported"].item() == pytest.approx(0.75, rel=0.01)
    assert warned("outside-survey", "75%")


def test_an_area_that_covers_the_whole_range(warned):
    everywhere = polygons(shapely.box(-60, -60, 60, 60))
    assert fish(impact(SEA, BIRDS, everywhere, prey={"fish": 0.3})) == pytest.approx(0.3, 1e-4)
    assert not warned("outside-survey")
    assert np.isnan(fish(impact(SEA, BIRDS, everywhere, avoid=0.5)))
    assert warned("outside-survey", sites=["s0"])


@pytest.mark.parametrize("x", [-20, 20])
def test_the_map_of_costs_is_what_an_area_there_would_cost(x):
    keys = {"avoid": 0.5, "prey": {"fish": 0.5}}
    result = impact(SEA, BIRDS, polygons(shapely.box(x - 2, 0, x + 4, 6)), **keys)
    cost = result["cost"].sel(prey="fish").sel(x=(x + 1) * 1e3, y=3e3, method="nearest")
    assert cost.item() == pytest.approx(1 - fish(result), rel=0.02)


def test_a_usage_map_may_be_given_its_coordinate_system():
    x = np.arange(-49, 50, 2) * 1e3
    use = xr.DataArray(np.where(x > 0, 3.0, 1), {"x": x}) + 0 * xr.DataArray(x, {"y": x})
    birds = overlap.predator_weights(SEA, kernel="usage", file=use, crs=PLANE)
    result = impact(SEA, birds, EAST, avoid=1)
    assert result["usage_share"].item() == pytest.approx(0.75, rel=1e-3)
    assert fish(result) == pytest.approx(10 / 25, rel=1e-3)
    with pytest.raises(InputError, match="barrier needs sites"):
        impact(SEA, birds, EAST, avoid=1, barrier=True)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"avoid": 50}, "from 0 to 1"),
        ({"avoid": (0.7, 0.3)}, r"\[low, high\]"),
        ({"prey": {"fish": -1}}, "0 or more"),
        ({"prey": {"fisch": 0.5}}, "Did you mean 'fish'"),
    ],
)
def test_bad_settings_are_refused(keys, message):
    with pytest.raises(InputError, match=message):
        impact(SEA, BIRDS, EAST, **keys)


def by_year(*years):
    return overlap.open_density(maps(cell_km=4).expand_dims(year=list(years)), crs=PLANE, grid=FOUR)


def test_the_population_follows_counts_by_year():
    density, counts = by_year(2000, 2001), {"animals": [1000, 10, 10, 1000], "site": [*"abab"]}
    birds = colony(density, [0, -50] * 2, [0] * 4, year=[2000, 2000, 2001, 2001], **counts)
    ratios = fish(impact(density, birds, EAST, avoid=1), "population_ratio_estimate")
    assert ratios == pytest.approx([10_100 / 20_100, 10_100 / 10_200], rel=1e-3)


def test_means_of_dated_sites_count_each_animal_once():
    density = by_year(2000, 2001, 2002)
    whales = colony(density, [0, -50], [0, 0], year=[2000, 2001], animals=[1, 9])
    result = impact(density, whales, polygons(shapely.box(12, 0, 16, 4)), avoid=1)
    loss = 1 - fish(result, "population_mean_ratio_estimate")
    assert loss == pytest.approx(0.1 * 0.5 * 16 / (np.pi * 40**2), rel=0.02)
    assert result["cost"].sel(prey="fish", x=14e3, y=2e3).item() == pytest.approx(loss, rel=0.02)


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize("normalise", [True, False])
def test_no_ratio_is_given_where_the_survey_says_nothing(warned, side, normalise):
    half = maps(cell_km=4).pipe(lambda each: each.where(side * each["x"] > 0))
    density = overlap.open_density(half, crs=PLANE, grid=FOUR)
    keys = {"kernel": "range", "range_km": 40, "normalise": normalise}
    birds = overlap.predator_weights(density, places(0, 0), **keys)
    across = impact(density, birds, polygons(shapely.box(-20, 0, 8, 8)), avoid=0.5)
    assert fish(across) == pytest.approx(1) and not warned("outside-survey", "no ratio")
    result = impact(density, birds, EAST, avoid=0.5)
    assert np.isnan([fish(result), fish(result, "population_ratio_estimate")]).all()
    assert warned("outside-survey", "no ratio")


def test_a_site_inside_one_polygon_still_goes_round_the_others():
    wall, home = shapely.box(8, -20, 12, 20), shapely.box(-1, -1, 1, 1)
    one, both = (
        impact(SEA, BIRDS, polygons(*shapes), avoid=1, barrier=True)["extra_km"].item()
        for shapes in ([wall], [wall, home])
    )
    assert one > 3 and both == pytest.approx(one, rel=0.01)


def test_sea_that_a_barrier_cuts_off_is_named(warned):
    density = sea(coast=polygons(shapely.box(6, 3, 14, 400), shapely.box(6, -400, 14, -3)))
    for top in (0, 4):
        impact(
            density, colony(density), polygons(shapely.box(8, -4, 12, top)), avoid=1, barrier=True
        )
        assert bool(warned("conditional-result", "cuts s0 off")) == (top == 4)
