"""Values at positions, from a NetCDF or GeoTIFF raster or from scattered points."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyproj
import xarray as xr
from scipy.interpolate import RegularGridInterpolator
from scipy.spatial import KDTree

from grids.errors import InputError, existing, suggestion
from grids.grid import Grid
from grids.projection import WGS84, geocentric_km, transformer, wrap_longitude

RASTER_SUFFIXES = (".nc", ".nc4", ".cdf", ".grd", ".tif", ".tiff")
_AXES = (
    {"x", "lon", "long", "longitude", "easting", "projection_x_coordinate"},
    {"y", "lat", "latitude", "northing", "projection_y_coordinate"},
)


@dataclass(frozen=True)
class Raster:
    """Values over (y, x) with their coordinate system. The axes may be unevenly spaced."""

    values: xr.DataArray
    crs: pyproj.CRS

    def at(self, lon: np.ndarray, lat: np.ndarray, *, nearest: bool = False) -> np.ndarray:
        """Bilinear values from the pixels that have one; NaN beyond the outermost pixels."""
        x, y = transformer(WGS84, self.crs).transform(np.asarray(lon), np.asarray(lat))
        x, y = np.atleast_1d(x, y)
        if self.crs.is_geographic:
            east = np.sort(self.values["x"].to_numpy())
            x = wrap_longitude(x, west=east[0] - (east[1] - east[0]) / 2)
        window, inside, points = self.values, np.ones(len(x), dtype=bool), []
        for name, wanted in (("y", y), ("x", x)):
            order = np.argsort(self.values[name].to_numpy())
            axis = self.values[name].to_numpy()[order]
            low, high = 1.5 * axis[0] - 0.5 * axis[1], 1.5 * axis[-1] - 0.5 * axis[-2]
            inside &= (wanted >= low) & (wanted <= high)
            points.append(np.clip(np.nan_to_num(wanted), axis[0], axis[-1]))
            first, last = np.searchsorted(axis, [points[-1].min(), points[-1].max()])
            window = window.isel({name: np.sort(order[max(first - 1, 0) : last + 2])})
        window = window.load().sortby(["y", "x"]).astype(float)
        known = np.isfinite(window.to_numpy())
        total, weight = RegularGridInterpolator(
            (window["y"].to_numpy().astype(float), window["x"].to_numpy().astype(float)),
            np.stack([np.where(known, window, 0), known], axis=-1),
            method="nearest" if nearest else "linear",
        )(np.column_stack(points)).T
        return np.divide(total, weight, out=np.full(len(x), np.nan), where=inside & (weight > 1e-6))

    def cell_means(self, grid: Grid) -> np.ndarray:
        """Each cell's mean, with gaps as zero; NaN where the cell has no value at all."""
        corners = [self.values[axis].to_numpy() for axis in "xy"]
        step = max(np.median(abs(np.diff(axis))) for axis in corners) * (
            111e3 if self.crs.is_geographic else 1
        )
        if step < grid.cell_m / 6:  # sampling would miss pixels, so each one goes to its cell
            west, south, east, north = transformer(grid.crs, self.crs).transform_bounds(
                *grid.bounds
            )
            x, y = corners
            wide = (
                (x - west) % 360 <= (east - west) % 360.001
                if self.crs.is_geographic
                else (x >= west) & (x <= east)
            )
            window = self.values.isel(x=wide, y=(y >= south) & (y <= north))
            places = transformer(self.crs, grid.crs).transform(
                *np.meshgrid(window["x"], window["y"])
            )
            cells, values = (
                grid.locate(np.stack(places, axis=-1).reshape(-1, 2)),
                window.to_numpy().ravel(),
            )
        else:
            offsets = np.stack(
                np.meshgrid(*[(np.arange(6) - 2.5) / 6 * grid.cell_m] * 2), axis=-1
            ).reshape(-1, 2)
            values = np.concatenate(
                [
                    self.at(*grid.unproject(grid.centres + offset).T, nearest=True)
                    for offset in offsets
                ]
            )
            cells = np.tile(np.arange(grid.size), len(offsets))
        total, known, count = (
            np.bincount(cells + 1, w, grid.size + 1)[1:]
            for w in (np.nan_to_num(values), np.isfinite(values), None)
        )
        return np.where(known > 0, total / np.maximum(count, 1), np.nan)


def open_raster(source: str | Path | xr.DataArray, variable: str | None = None) -> Raster:
    """Open one two-dimensional variable. For a GeoTIFF, `variable` is a band's number or name."""
    if isinstance(source, xr.DataArray):
        return _from_array(source, "The array")
    path = existing(source)
    if path.suffix.lower() in (".tif", ".tiff"):
        return _from_geotiff(path, variable)
    try:
        dataset = xr.open_dataset(path, decode_coords="all", decode_times=False)
    except (OSError, ValueError):
        raise InputError(f"{path} is not a readable NetCDF file.") from None
    names = [str(name) for name, values in dataset.data_vars.items() if values.ndim >= 2]
    if variable is None and len(names) != 1:
        raise InputError(f"{path} holds {len(names)} rasters. Set variable to one of {names}.")
    if variable is not None and variable not in names:
        raise InputError(f"{path} has no variable '{variable}'. {suggestion(variable, names)}")
    for name, values in dataset.data_vars.items():
        if values.ndim == 0:  # a coordinate system that no variable points to
            dataset = dataset.set_coords(name)
    return _from_array(dataset[variable or names[0]], str(path))


def _from_array(values: xr.DataArray, label: str) -> Raster:
    values = values.squeeze()
    found = [
        [
            dim
            for dim in values.dims
            if dim in values.coords
            and {str(dim).lower(), values[dim].attrs.get("standard_name")} & names
        ]
        for names in _AXES
    ]
    if values.ndim != 2 or not all(found):
        raise InputError(
            f"{label} has dimensions {values.dims}. A raster needs just longitude and latitude, "
            "or x and y; select or average over any others first."
        )
    x, y = values[found[0][0]], values[found[1][0]]
    systems = [
        pyproj.CRS.from_cf(coord.attrs)
        for coord in values.coords.values()
        if {"crs_wkt", "spatial_ref", "grid_mapping_name"} & set(coord.attrs)
    ]
    if not systems and (abs(x).max() > 360 or abs(y).max() > 90):
        raise InputError(f"{label} is not in degrees and states no coordinate system. Add one.")
    crs = systems[0] if systems and not str(x.name).lower().startswith("lon") else WGS84
    in_km = crs.is_projected and x.attrs.get("units") in ("km", "kilometre", "kilometer")
    unit = 1e3 / crs.axis_info[0].unit_conversion_factor if in_km else 1.0
    values = values.reset_coords(drop=True).rename({x.name: "x", y.name: "y"}).transpose("y", "x")
    axes = {"x": x.to_numpy().astype(float) * unit, "y": y.to_numpy().astype(float) * unit}
    east = np.sort(axes["x"])
    if crs.is_geographic and np.diff(east).max() > 2 * max(
        360 - np.ptp(east), np.median(np.diff(east))
    ):
        axes["x"] = wrap_longitude(
            axes["x"], west=east[np.diff(east).argmax() + 1]
        )  # cut by the seam
    return Raster(values.assign_coords(axes), crs)


def geotiff_library() -> Any:
    """The rasterio module, which is an extra."""
    try:
        import rasterio
    except ImportError:
        raise InputError(
            "GeoTIFF needs rasterio. In the project's folder run: pip install '.[geotiff]'"
        ) from None
    return rasterio


def _from_geotiff(path: Path, variable: str | None) -> Raster:
    rasterio = geotiff_library()
    try:
        file = rasterio.open(path.resolve(), driver="GTiff")
    except rasterio.errors.RasterioIOError:
        raise InputError(f"{path} is not a readable GeoTIFF.") from None
    with file:
        bands = {str(i): i for i in file.indexes}
        bands |= {name: i for i, name in enumerate(file.descriptions, 1) if name}
        if (variable is None and file.count > 1) or (variable or "1") not in bands:
            raise InputError(f"{path}: set variable to one of its bands, {list(bands)}.")
        if file.crs is None or file.transform.b or file.transform.d:
            raise InputError(f"{path} is rotated or has no coordinate system. Use gdalwarp first.")
        band = bands[variable or "1"]
        stored = file.read(band, masked=True).astype(float).filled(np.nan)
        values = stored * file.scales[band - 1] + file.offsets[band - 1]
        x = file.transform.c + (np.arange(file.width) + 0.5) * file.transform.a
        y = file.transform.f + (np.arange(file.height) + 0.5) * file.transform.e
        crs = pyproj.CRS.from_wkt(file.crs.to_wkt())
    return Raster(xr.DataArray(values, coords={"y": y, "x": x}, dims=("y", "x")), crs)


@dataclass(frozen=True)
class Points:
    """Numbers or labels at scattered positions."""

    lon: np.ndarray
    lat: np.ndarray
    values: np.ndarray
    reach_km: float | None = None

    def at(self, lon: np.ndarray, lat: np.ndarray, *, nearest: bool = False) -> np.ndarray:
        """The inverse-square-distance mean of the eight nearest numbers, or the nearest label.

        Positions farther than `reach_km` from any point get NaN. By default that is twice the
        spacing of the sparsest points.
        """
        tree = KDTree(geocentric_km(self.lon, self.lat))
        reach = self.reach_km
        if reach is None:
            distinct = KDTree(np.unique(tree.data, axis=0))
            reach = 2 * np.quantile(distinct.query(distinct.data, k=[2])[0], 0.95, method="higher")
        numeric = self.values.dtype.kind in "fiu" and not nearest
        count = min(8 if numeric else 1, tree.n)
        distance, index = tree.query(geocentric_km(lon, lat), k=list(range(1, count + 1)))
        if numeric:
            weight = 1 / np.maximum(distance, 1e-6) ** 2
            found = (weight * self.values[index]).sum(axis=1) / weight.sum(axis=1)
        else:
            found = self.values[index[:, 0]]
        return np.where(distance[:, 0] <= reach, found, np.nan)
