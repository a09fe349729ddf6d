"""Rasters as satellites and ocean models write them. The true field is 8 + lon - (lat - 56) / 2."""

import netCDF4
import numpy as np
import pyproj
import pytest
import xarray as xr

import overlap
from overlap import InputError
from overlap.surface.covariate_files import open_covariate
from overlap.surface.settings import Covariate

LON, LAT = np.arange(0, 6.01, 0.1), np.arange(54, 58.01, 0.1)
AT = np.array([[2.02, 55.03], [3.51, 56.48], [4.0, 57.0]]).T


def truth(lon, lat):
    return 8 + lon - (lat - 56) / 2


def sampled(file, at=AT, **keys):
    return open_covariate("sst", Covariate(file=file, **keys)).at([0], *at, False)


def written(path, gap, kind="f4", **attributes):
    """With `gap` stored from 3.9 to 4.1 E; or nothing at all there, if that is None."""
    values = truth(*np.meshgrid(LON, LAT)) / attributes.get("scale_factor", 1)
    with netCDF4.Dataset(path, "w") as file:
        for name, axis in (("lat", LAT), ("lon", LON)):
            file.createDimension(name, len(axis))
            file.createVariable(name, "f8", name)[:] = axis
        sst = file.createVariable("sst", kind, ("lat", "lon"))
        sst.set_auto_maskandscale(False)
        sst.setncatts(attributes)
        sst[:, :39], sst[:, 42:] = values[:, :39].round(3), values[:, 42:].round(3)
        if gap is not None:
            sst[:, 39:42] = gap
    return path


@pytest.mark.parametrize(
    ("gap", "kind", "attributes", "keys"),
    [
        (-5, "f4", {"valid_range": [0.0, 40.0]}, {}),
        (50, "f4", {"valid_max": 40.0}, {}),
        (-5, "f4", {"valid_min": "0"}, {}),
        (20000, "i2", {"valid_range": np.int16([0, 15000]), "scale_factor": 0.001}, {}),
        (20000, "i2", {"valid_range": [0.0, 15.0], "scale_factor": 0.001}, {}),
        (20000, "i2", {"valid_range": [0.0, 15000.0], "scale_factor": 0.001}, {}),
        (20000, "i2", {"valid_range": np.int16([0, 15]), "scale_factor": 0.001}, {}),
        (32767, "i2", {"scale_factor": 0.001}, {}),
        (30000, "i2", {"scale_factor": 0.001}, {"missing": [30000]}),
        (None, "f4", {}, {}),
        (None, "i2", {"scale_factor": 0.001}, {}),
        (-1, "f4", {"missing_value": np.float32(-1)}, {}),
        (-999, "f4", {}, {}),
        (0, "f4", {}, {"missing": [0]}),
    ],
)
def test_missing_values(tmp_path, gap, kind, attributes, keys):
    found = sampled(written(tmp_path / "a.nc", gap, kind, **attributes), **keys)
    np.testing.assert_allclose(found, [*truth(*AT)[:2], np.nan], atol=2e-3)


def test_a_density_with_a_code_is_refused_until_it_is_declared(tmp_path):
    path = written(tmp_path / "a.nc", -9999)
    with pytest.raises(InputError, match=r"set missing = \[-9999\]"):
        overlap.open_density(path, link="log")
    for file, keys in (
        (path, {"missing": [-9999]}),
        (written(tmp_path / "b.nc", 50, valid_max=40), {}),
    ):
        maps = overlap.open_density(file, **keys).density()
        assert 6.9 < maps.min() < maps.max() < 15.1


def curved(**names):
    """A grid of 5 km that is turned by 30 degrees and bent."""
    i, j = np.meshgrid(np.linspace(-1, 1, 70), np.linspace(-1, 1, 80))
    lon = 3 + 2.8 * (0.87 * i - 0.5 * j) + 0.2 * j**2
    lat = 56 + 1.6 * (0.5 * i + 0.87 * j)
    places = {name: (("eta", "xi"), {"lon": lon, "lat": lat}[axis]) for axis, name in names.items()}
    return xr.Dataset({"sst": (("eta", "xi"), truth(lon, lat)), **places})


@pytest.mark.parametrize("layout", ["by name", "by units", "rotated"])
@pytest.mark.slow
def test_a_curved_grid(tmp_path, layout):
    maps = curved(lon="lon_rho", lat="lat_rho")
    if layout == "by units":
        maps = curved(lon="a", lat="b").set_coords(["a", "b"]).expand_dims(depth=[0])
        maps["a"].attrs["units"], maps["b"].attrs["units"] = "degrees_east", "degree_N"
    elif layout == "rotated":
        maps = maps.rename(xi="x", eta="y").assign_coords(x=np.arange(70) / 9, y=np.arange(80.0))
        maps["x"].attrs["units"] = "degrees"
    maps.to_netcdf(tmp_path / "a.nc")
    np.testing.assert_allclose(sampled(tmp_path / "a.nc"), truth(*AT), atol=0.06)
    assert np.isnan(sampled(tmp_path / "a.nc", np.array([[6.0], [54.2]])))
    density = overlap.open_density(tmp_path / "a.nc", grid={"cell_km": 10})
    found = density.density().to_numpy().ravel()[density.cells]
    np.testing.assert_allclose(found, truth(*density.grid.lonlat[density.cells].T), atol=0.1)


def test_axes_that_are_known_only_by_their_units_or_lie_beside_the_dimensions():
    values = truth(*np.meshgrid(LON, LAT))
    east, north = ({"units": f"degrees_{side}"} for side in ("east", "north"))
    by_units = xr.DataArray(values, {"b": ("b", LAT, north), "a": ("a", LON, east)})
    beside = xr.DataArray(values, {"y": np.arange(len(LAT)), "x": np.arange(len(LON))})
    beside = beside.assign_coords(longitude=("x", LON), latitude=("y", LAT))
    for array in (by_units, by_units.T, beside):
        np.testing.assert_allclose(sampled(array), truth(*AT))


@pytest.mark.parametrize(
    ("units", "metres"),
    [
        ("km", 1e3),
        ("Kilometers", 1e3),
        ("kilometre", 1e3),
        ("1000 m", 1e3),
        ("m", 1),
        ("ft", 0.3048),
    ],
)
def test_projected_axes_in_any_length(units, metres):
    plane = "+proj=laea +lat_0=56 +lon_0=3"
    axis = np.arange(-150e3, 150e3, 5e3)
    places = pyproj.Transformer.from_crs(plane, 4326, always_xy=True).transform(
        *np.meshgrid(axis, axis)
    )
    coords = {name: (name, axis / metres, {"units": units}) for name in "yx"}
    array = xr.DataArray(truth(*places), coords)
    np.testing.assert_allclose(sampled(array, crs=plane), truth(*AT), atol=1e-3)
    np.testing.assert_allclose(
        sampled(array.assign_attrs(crs=f"{plane} +units=km")), truth(*AT), atol=1e-3
    )
    with pytest.raises(InputError, match="states no coordinate system"):
        sampled(array[20:40, 20:40])


def test_the_valid_range_of_unsigned_values_is_unsigned_too(tmp_path):
    limits = np.uint16([0, 40000]).view("i2")
    about = {"_Unsigned": "true", "valid_range": limits, "scale_factor": 0.001}
    found = sampled(written(tmp_path / "a.nc", -20000, "i2", **about))  # 45,536 without a sign
    np.testing.assert_allclose(found, [*truth(*AT)[:2], np.nan], atol=2e-3)


def test_a_valid_range_in_words_masks_nothing(tmp_path):
    found = sampled(written(tmp_path / "a.nc", 11.5, valid_range="not known"))
    np.testing.assert_allclose(found, truth(*AT), atol=2e-3)


def test_a_time_that_cannot_be_decoded_does_not_stop_a_map(tmp_path):
    path = written(tmp_path / "a.nc", 11.5)
    with netCDF4.Dataset(path, "a") as file:
        made = file.createVariable("made", "f8")
        made.units, made[...] = "days since the launch", 3
    np.testing.assert_allclose(sampled(path), truth(*AT), atol=2e-3)


def test_free_text_is_not_taken_for_a_coordinate_system(tmp_path):
    found = sampled(written(tmp_path / "a.nc", 11.5, crs="see the cruise report"))
    np.testing.assert_allclose(found, truth(*AT), atol=2e-3)


@pytest.mark.parametrize(("name", "message"), [("a.nc", "NetCDF"), ("a.tif", "GeoTIFF")])
def test_a_file_that_is_not_what_its_name_says_is_refused(tmp_path, name, message):
    (tmp_path / name).write_text("lon,lat,sst\n")
    with pytest.raises(InputError, match=f"not a readable {message}"):
        sampled(tmp_path / name)
