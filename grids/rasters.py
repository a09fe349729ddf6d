"""Interpolate values at positions, from a raster or from scattered points."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pyproj
import xarray as xr
from scipy.interpolate import RegularGridInterpolator
from scipy.spatial import KDTree

from grids.grid import Grid
from grids.projection import WGS84, geocentric_km, transformer, wrap_longitude

_SAMPLES = (np.arange(6) - 2.5) / 6  # along each side of a cell, from its centre


@dataclass(frozen=True)
class Raster:
    """Values on y and x axes, in degrees or metres. The axes may be unevenly spaced.

    Sampling needs exactly the dimensions (y, x). `clean` is applied to all values as they are read.
    """

    values: xr.DataArray
    crs: pyproj.CRS
    clean: Callable[[np.ndarray], np.ndarray] = field(default_factory=lambda: np.asarray)

    def _project(self, lon: np.ndarray, lat: np.ndarray) -> dict[str, np.ndarray]:
        x, y = transformer(WGS84, self.crs).transform(np.asarray(lon), np.asarray(lat))
        x, y = np.atleast_1d(x, y)
        if self.crs.is_geographic:
            east = np.sort(self.values["x"].to_numpy())
            x = wrap_longitude(x, west=east[0] - (east[1] - east[0]) / 2)
        return {"y": y, "x": x}

    def _window(self, points: dict[str, np.ndarray]) -> xr.DataArray:
        """Select the pixels around `points`, given in the raster's CRS, without reading them."""
        window = self.values
        for name, wanted in points.items():
            order = np.argsort(self.values[name].to_numpy())
            axis = self.values[name].to_numpy()[order]
            ends = np.clip(np.nan_to_num([wanted.min(), wanted.max()]), axis[0], axis[-1])
            first, last = np.searchsorted(axis, ends)
            window = window.isel({name: np.sort(order[max(first - 1, 0) : last + 2])})
        return window

    def mean_of(self, layers: list[dict[str, int]], lon: np.ndarray, lat: np.ndarray) -> "Raster":
        """Return the mean of `layers`, cropped to the area around the given positions.

        Each layer is a mapping from the non-spatial dimensions to indices.
        """
        window = self._window(self._project(lon, lat))
        read = (window.variable.isel(layer).compute().astype(float) for layer in layers)
        total = sum(values.copy(data=self.clean(values.to_numpy())) for values in read)
        mean = xr.DataArray(total / len(layers), {name: window[name].variable for name in "yx"})
        return Raster(mean.transpose("y", "x"), self.crs)

    def at(self, lon: np.ndarray, lat: np.ndarray, *, nearest: bool = False) -> np.ndarray:
        """Interpolate bilinearly, ignoring missing pixels. Positions off the raster get NaN."""
        coords = self._project(lon, lat)
        x, inside, points = coords["x"], np.ones(len(coords["x"]), dtype=bool), []
        for name, wanted in coords.items():
            axis = np.sort(self.values[name].to_numpy())
            low, high = 1.5 * axis[0] - 0.5 * axis[1], 1.5 * axis[-1] - 0.5 * axis[-2]
            inside &= (wanted >= low) & (wanted <= high)
            points.append(np.clip(np.nan_to_num(wanted), axis[0], axis[-1]))
        window = self._window(dict(zip(coords, points, strict=True)))
        window = window.load().sortby(["y", "x"]).astype(float)
        window = window.copy(data=self.clean(window.to_numpy()))
        known = np.isfinite(window.to_numpy())
        total, weight = RegularGridInterpolator(
            (window["y"].to_numpy().astype(float), window["x"].to_numpy().astype(float)),
            np.stack([np.where(known, window, 0), known], axis=-1),
            method="nearest" if nearest else "linear",
        )(np.column_stack(points)).T
        return np.divide(total, weight, out=np.full(len(x), np.nan), where=inside & (weight > 1e-6))

    def cell_means(self, grid: Grid) -> np.ndarray:
        """Return each cell's mean, counting missing values as zero; NaN if all are missing."""
        x, y = (self.values[axis].to_numpy() for axis in "xy")
        step = max(np.median(abs(np.diff(axis))) for axis in (x, y))
        step_m = step * (111e3 if self.crs.is_geographic else 1)
        if step_m < grid.cell_m / len(_SAMPLES):  # sampling would miss pixels, so bin them by cell
            to_raster, to_grid = transformer(grid.crs, self.crs), transformer(self.crs, grid.crs)
            west, south, east, north = to_raster.transform_bounds(*grid.bounds)
            if self.crs.is_geographic:
                columns = (x - west) % 360 <= (east - west) % 360.001
            else:
                columns = (x >= west) & (x <= east)
            window = self.values.isel(x=columns, y=(y >= south) & (y <= north))
            places = to_grid.transform(*np.meshgrid(window["x"], window["y"]))
            cells = grid.locate(np.stack(places, axis=-1).reshape(-1, 2))
            values = self.clean(window.to_numpy().astype(float)).ravel()
        else:
            samples = map(grid.unproject, grid.sample_points(_SAMPLES))
            values = np.concatenate([self.at(*lonlat.T, nearest=True) for lonlat in samples])
            cells = np.tile(np.arange(grid.size), len(_SAMPLES) ** 2)
        total, known, count = (
            np.bincount(cells + 1, w, grid.size + 1)[1:]
            for w in (np.nan_to_num(values), np.isfinite(values), None)
        )
        return np.where(known > 0, total / np.maximum(count, 1), np.nan)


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
            result = (weight * self.values[index]).sum(axis=1) / weight.sum(axis=1)
        else:
            result = self.values[index[:, 0]]
        return np.where(distance[:, 0] <= reach, result, np.nan)
