import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import shapely
import xarray as xr
from conftest import PLANE, lonlat

from grids.distance import SeaRoutes
from grids.errors import InputError
from grids.grid import Grid
from grids.ices import rectangle_names, rectangle_polygons
from grids.maps import open_raster
from grids.mesh import Mesh
from grids.polygons import read_polygons
from grids.rasters import Points

GEOD = pyproj.Geod(ellps="WGS84")


def ocean(land=None, cell_km=5, half_km=200):
    coast = "none" if land is None else gpd.GeoSeries([land], crs=PLANE)
    return Grid.around(
        *lonlat([-half_km, half_km], [-half_km, half_km]),
        cell_km=cell_km,
        crs=PLANE,
        margin_km=0,
        coast=coast,
    )


def test_rectangles_match_the_published_list(data):
    table = pd.read_csv(data / "ices-rectangles.csv", dtype={"ICESNAME": str})
    assert len(table) == 11_074
    for east, north in ((0, 0), (0.5, 0.25), (0.999, 0.499)):
        assert (
            rectangle_names(table.WEST + east, table.SOUTH + north).tolist()
            == table.ICESNAME.tolist()
        )
    bounds = rectangle_polygons(table.ICESNAME).bounds
    np.testing.assert_array_equal(bounds, table[["WEST", "SOUTH", "EAST", "NORTH"]])


def test_an_edge_belongs_to_the_north_and_east():
    assert rectangle_names([0, -1e-12, 358], [56.5, 56.5 - 1e-12, 56]).tolist() == [
        "42F0",
        "41E9",
        "41E8",
    ]
    with pytest.raises(InputError, match="'41I7' is not an ICES rectangle"):
        rectangle_polygons(["41I7"])


@pytest.mark.parametrize(
    ("lon", "lat", "land", "sea"),
    [
        ([172, -172], [60, 69], (180, 67), (180, 62)),
        ([0, 90, 180, -90], [78] * 4, (-40, 80), (0, 89.9)),
        ([0, 90, 180, -90], [-68] * 4, (0, -89.9), (180, -72)),
    ],
)
def test_grids_cross_the_antimeridian_and_the_poles(lon, lat, land, sea):
    grid = Grid.around(lon, lat, cell_km=25)
    assert grid.size < 40_000
    np.testing.assert_allclose(grid.area_km2, 625, rtol=1e-6)
    assert shapely.intersects_xy(grid.land, *grid.project(*land)[0])
    assert grid.sea[grid.locate(grid.project(*sea))].all()


def test_cells_have_true_areas_in_a_distorting_system():
    grid = Grid.around([0, 2], [59, 61], cell_km=20, crs="EPSG:3395", coast="none")
    corners = grid.unproject(grid.centres[0] + 1e4 * np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]))
    assert grid.area_km2[0] == pytest.approx(
        GEOD.polygon_area_perimeter(*corners.T)[0] / 1e6, rel=1e-4
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"crs": 4326}, "in degree"),
        ({"crs": "mars"}, "not a known"),
        ({"cell_km": 0.01}, "the limit is 4,000,000. Raise cell_km"),
    ],
)
def test_bad_grids_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        Grid.around([0, 5], [55, 60], **options)


def test_sea_distance_in_open_water_is_the_geodesic():
    grid = ocean()
    start = np.array([-131_700.0, 52_300.0])
    found = SeaRoutes(grid).distance_km(start)
    exact = (
        GEOD.inv(*np.tile(grid.unproject(start[None]), (grid.size, 1)).T, *grid.lonlat.T)[2] / 1e3
    )
    assert abs(found / exact - 1).max() < 0.008


def test_sea_distance_round_an_island_follows_its_tangents():
    radius, start = 40.0, np.array([-75.0, 3.0])
    grid = ocean(shapely.Point(0, 0).buffer(radius * 1e3, 64))
    found = SeaRoutes(grid).distance_km(start * 1e3)
    assert np.isinf(found[~grid.sea]).all()
    ends = grid.centres[grid.sea] / 1e3
    a, b = np.hypot(*start), np.hypot(*ends.T)
    arc = (
        np.arccos(np.clip(ends @ start / a / b, -1, 1))
        - np.arccos(radius / a)
        - np.arccos(radius / b)
    )
    around = np.sqrt(a**2 - radius**2) + np.sqrt(b**2 - radius**2) + radius * arc
    exact = np.where(arc > 0, around, np.hypot(*(ends - start).T))
    assert (arc > 0.5).sum() > 100
    assert abs(found[grid.sea] / exact - 1)[exact > 50].max() < 0.02


def test_a_spit_narrower_than_a_cell_blocks_the_way():
    grid = ocean(shapely.box(-200, -300e3, 200, 100e3))
    found = SeaRoutes(grid).distance_km(np.array([-7500.0, 2500]))
    assert grid.sea.all()
    assert found[grid.locate(np.array([[7500.0, 2500]]))] == pytest.approx(
        2 * np.hypot(7.5, 97.5), rel=0.03
    )


def test_polygon_shares_add_up_to_its_area():
    grid, circle = ocean(), shapely.Point(1234, 5678).buffer(30e3)
    assert grid.shares(circle)[1].sum() * 25e6 == pytest.approx(circle.area)


def test_a_grid_survives_a_labelled_array():
    grid = ocean(cell_km=1.852, half_km=30)
    again = Grid.of(grid.label(np.zeros(grid.size)))
    assert (again.origin, again.shape, again.cell_km, again.crs) == (
        grid.origin,
        grid.shape,
        1.852,
        grid.crs,
    )


def test_netcdf_with_uneven_descending_axes_and_longitudes_to_360(tmp_path):
    lon, lat = np.arange(350.0, 360), np.array([60, 58.5, 58, 55.0])
    xr.DataArray(lon[:, None] + 10 * lat, {"Longitude": lon, "Latitude": lat}, name="z").to_netcdf(
        tmp_path / "z.nc"
    )
    found = open_raster(tmp_path / "z.nc").at(np.array([-3.25, -8, 20]), np.array([56.1, 59, 57]))
    np.testing.assert_allclose(found, [356.75 + 561, 352 + 590, np.nan])
    with pytest.raises(InputError, match="no variable 'Z'. Did you mean 'z'"):
        open_raster(tmp_path / "z.nc", "Z")


def test_projected_geotiff_with_a_gap(tmp_path):
    values = np.tile(np.arange(10, dtype="float32"), (10, 1))
    values[:3] = -999
    profile = {
        "width": 10,
        "height": 10,
        "count": 1,
        "dtype": "float32",
        "nodata": -999,
        "crs": PLANE,
    }
    with rasterio.open(
        tmp_path / "z.tif", "w", transform=rasterio.Affine(1e3, 0, 0, 0, -1e3, 1e4), **profile
    ) as file:
        file.write(values, 1)
    np.testing.assert_allclose(
        open_raster(tmp_path / "z.tif").at(*lonlat([3.0, 3], [2.0, 9])), [2.5, np.nan], rtol=1e-6
    )


def test_points_interpolate_and_stop_at_their_edge():
    lon, lat = lonlat(*(a.ravel() for a in np.meshgrid(np.arange(10.0), np.arange(10.0))))
    numbers = Points(lon, lat, np.tile(np.arange(10.0), 10))
    np.testing.assert_allclose(numbers.at(*lonlat([4.0, 30], [4.0, 4])), [4, np.nan])
    labels = Points(lon, lat, np.tile(np.array(["mud"] * 5 + ["sand"] * 5, dtype=object), 10))
    assert labels.at(*lonlat([4.4, 4.6], [4, 4])).tolist() == ["mud", "sand"]


def test_a_raster_cut_by_its_own_seam_covers_only_itself():
    lon = np.r_[0:6, 355:360].astype(float)
    raster = open_raster(
        xr.DataArray(np.tile((lon + 180) % 360, (2, 1)), {"lat": [50, 60], "lon": lon})
    )
    np.testing.assert_allclose(
        raster.at(np.array([-0.5, 3, 100]), np.full(3, 55)), [179.5, 183, np.nan]
    )


def test_cell_means_miss_no_pixel_of_a_fine_raster():
    fine, coarse = ocean(cell_km=1, half_km=30), ocean(cell_km=10, half_km=30)
    values = np.zeros(fine.size)
    values[fine.locate(np.array([[500.0, 500], [-13_500, 7500]]))] = 100, 1
    assert np.nansum(open_raster(fine.label(values)).cell_means(coarse)) * 100 == pytest.approx(101)


def test_fine_pixels_in_degrees_are_averaged_whichever_way_longitude_runs():
    grid = ocean(cell_km=20, half_km=20)
    lon, lat = np.arange(-31, -29, 0.005), np.arange(39.3, 40.7, 0.005)
    for turn in (0, 360):
        values = xr.DataArray(50 + lon + lat[:, None], {"lat": lat, "lon": lon + turn})
        means = open_raster(values).cell_means(grid)
        np.testing.assert_allclose(means, 50 + grid.lonlat.sum(axis=1), atol=0.006)


def test_a_large_mesh_has_the_modes_of_a_rectangle(monkeypatch):
    monkeypatch.setattr("grids.mesh._MAX_NODES_FOR_DENSE_SOLVER", 0)
    corners = np.array([[0.0, 0], [170, 0], [0, 100], [170, 100]])
    mesh = Mesh.around(corners, 500, 6, pyproj.CRS(PLANE), "none")
    width, height = np.ptp(mesh.nodes, axis=0) + mesh.spacing
    waves = np.add.outer((np.arange(6) / width) ** 2, (np.arange(6) / height) ** 2)
    wanted = np.pi**2 * np.sort(waves, axis=None)[:6]
    np.testing.assert_allclose(mesh.eigenvalues, wanted, rtol=0.03, atol=1e-12)
    assert abs(np.corrcoef(mesh.modes[:, 1], mesh.nodes[:, 0])[0, 1]) > 0.95


@pytest.mark.parametrize(
    ("shapes", "message"),
    [
        (gpd.GeoSeries([], crs=PLANE), "no polygons"),
        (shapely.Point(0, 0), "Point geometry"),
        (gpd.GeoSeries([shapely.box(0, 0, 1, 1)]), "no coordinate system"),
    ],
)
def test_shapes_that_are_not_placed_polygons_are_refused(shapes, message):
    with pytest.raises(InputError, match=message):
        read_polygons(shapes)


@pytest.mark.parametrize(
    ("coords", "message"),
    [
        ({"level": [1, 2], "lat": [50, 51], "lon": [0, 1]}, "needs just longitude"),
        ({"row": [1, 2], "column": [1, 2]}, "needs longitude and latitude"),
    ],
)
def test_an_array_that_is_not_one_map_is_refused(coords, message):
    with pytest.raises(InputError, match=message):
        open_raster(xr.DataArray(np.ones([2] * len(coords)), coords))
