"""A regular grid of square cells in a projected coordinate system."""

from collections.abc import Iterator
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyproj
import shapely
import xarray as xr
from numpy.typing import ArrayLike

from grids.coast import Bounds, coast_kind, land_within
from grids.errors import InputError
from grids.polygons import Polygons
from grids.projection import WGS84, equal_area_crs, geocentric_km, projected_crs, transformer

MAX_CELLS = 4_000_000


@dataclass(frozen=True, eq=False)
class Grid:
    """Square cells whose edges are multiples of the cell size, moved by any `offset`.

    Cells are numbered row by row from the south-west, and per-cell values are flat arrays in
    that order. Projected coordinates are in metres.

    Examples
    --------
    >>> grid = Grid.around([2, 3], [56, 57], cell_km=10, margin_km=0)
    >>> grid.shape, bool(grid.sea.all())
    ((12, 8), True)
    """

    crs: pyproj.CRS
    cell_km: float
    origin: tuple[int, int]  # the first row and column, counted from the origin of the CRS
    shape: tuple[int, int]
    coast: Polygons | None = field(default=None, repr=False)
    offset: tuple[float, float] = (0.0, 0.0)  # east and north
    wet: np.ndarray | None = field(default=None, repr=False)  # points whose cells count as sea

    def __post_init__(self) -> None:
        if self.size > MAX_CELLS:
            raise InputError(
                f"Cells of {self.cell_km:g} km make a grid of {self.size:,} cells; the limit is "
                f"{MAX_CELLS:,}. Raise cell_km, or look for a position far from the others."
            )

    @classmethod
    def around(
        cls,
        lon: ArrayLike,
        lat: ArrayLike,
        *,
        cell_km: float = 5.0,
        crs: object = None,
        margin_km: float | None = None,
        coast: Polygons | None = None,
    ) -> "Grid":
        """Build a grid that covers the given positions.

        Parameters
        ----------
        crs
            Projected, in metres. By default an equal-area system centred on the positions.
        margin_km
            The margin on every side. By default a quarter of the positions' extent, up to 100 km.
        coast
            Polygons of land, or "none". By default the built-in shoreline.
        """
        if not cell_km > 0:
            raise InputError(f"cell_km is {cell_km}. It must be above 0.")
        system = equal_area_crs(lon, lat) if crs is None else projected_crs(crs)
        x, y = transformer(WGS84, system).transform(np.asarray(lon), np.asarray(lat))
        true_km = np.linalg.norm(np.ptp(geocentric_km(lon, lat).reshape(-1, 3), axis=0))
        if not np.isfinite([x, y]).all() or np.hypot(np.ptp(x), np.ptp(y)) > 8e3 * true_km + 1:
            raise InputError(
                f"crs '{crs}' does not suit these positions: it tears or badly stretches their "
                "area. Leave crs out."
            )
        bounds = (x.min(), y.min(), x.max(), y.max())
        return cls(system, cell_km, (0, 0), (1, 1), coast).over(bounds, margin_km)

    def over(self, bounds: Bounds, margin_km: float | None = 0) -> "Grid":
        """Return an aligned grid covering projected `bounds`, with a margin as in `around`."""
        low, high = np.array(bounds[:2]), np.array(bounds[2:])
        margin = min((high - low).max() / 4, 1e5) if margin_km is None else margin_km * 1e3
        (west, south), (east, north) = (
            np.floor((corner - self.offset) / self.cell_m).astype(int).tolist()
            for corner in (low - margin, high + margin)
        )
        return replace(self, origin=(south, west), shape=(north - south + 1, east - west + 1))

    def covering(self, bounds: Bounds) -> "Grid":
        """This grid, extended if need be to hold the projected bounds."""
        low = np.minimum(bounds[:2], (self.x[0], self.y[0]))
        high = np.maximum(bounds[2:], (self.x[-1], self.y[-1]))
        grown = self.over((*low, *high))
        return self if grown.shape == self.shape else grown

    def with_sea(self, cells: np.ndarray) -> "Grid":
        """This grid, with some cells counted as sea although their centres may be on land."""
        ashore = cells[~self.sea[cells]]
        return replace(self, wet=self.centres[ashore]) if len(ashore) else self

    def same_lattice(self, other: "Grid") -> bool:
        """Return whether two grids share a CRS, cell size and offset, so that cells line up."""
        a, b = ((grid.cell_m, *grid.offset) for grid in (self, other))
        return self.crs == other.crs and np.allclose(a, b, rtol=1e-9, atol=1e-3)

    def same_cells(self, other: "Grid") -> bool:
        return self.same_lattice(other) and (self.origin, self.shape) == (other.origin, other.shape)

    def __getstate__(self) -> dict[str, Any]:
        """Pickle without the cached properties, which are large and quick to recompute."""
        return {part.name: getattr(self, part.name) for part in fields(self)}

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def cell_m(self) -> float:
        return self.cell_km * 1e3

    @cached_property
    def x(self) -> np.ndarray:
        return (self.origin[1] + np.arange(self.shape[1]) + 0.5) * self.cell_m + self.offset[0]

    @cached_property
    def y(self) -> np.ndarray:
        return (self.origin[0] + np.arange(self.shape[0]) + 0.5) * self.cell_m + self.offset[1]

    @property
    def bounds(self) -> Bounds:
        half = self.cell_m / 2
        return (self.x[0] - half, self.y[0] - half, self.x[-1] + half, self.y[-1] + half)

    @cached_property
    def centres(self) -> np.ndarray:
        """Projected x and y of every cell, as two columns."""
        return np.stack(np.meshgrid(self.x, self.y), axis=-1).reshape(-1, 2)

    @cached_property
    def lonlat(self) -> np.ndarray:
        """Longitude and latitude of every cell, as two columns."""
        lonlat = self.unproject(self.centres)
        if not np.isfinite(lonlat).all():
            raise InputError(
                "The grid runs off the edge of its crs. Leave crs out, or lower margin_km."
            )
        return lonlat

    @cached_property
    def geocentric(self) -> np.ndarray:
        return geocentric_km(*self.lonlat.T)

    @cached_property
    def area_km2(self) -> np.ndarray:
        """The true area of every cell, so that the CRS need not be equal-area."""
        factors = pyproj.Proj(self.crs).get_factors(*self.lonlat.T)
        return self.cell_km**2 / np.asarray(factors.areal_scale)

    @cached_property
    def land(self) -> shapely.Geometry:
        land = land_within(self.bounds, self.crs, self.coast)
        shapely.prepare(land)
        return land

    @cached_property
    def sea(self) -> np.ndarray:
        """Whether each cell's centre is in water."""
        sea = ~shapely.intersects_xy(self.land, *self.centres.T)
        if self.wet is not None:
            cells = self.locate(self.wet)
            sea[cells[cells >= 0]] = True
        return sea

    @cached_property
    def _forward(self) -> pyproj.Transformer:
        return transformer(WGS84, self.crs)

    @cached_property
    def _cf(self) -> dict[str, Any]:
        return self.crs.to_cf()

    def project(self, lon: ArrayLike, lat: ArrayLike) -> np.ndarray:
        """Projected x and y of positions, as two columns."""
        return np.column_stack(self._forward.transform(np.asarray(lon), np.asarray(lat)))

    def unproject(self, points: np.ndarray) -> np.ndarray:
        """Longitude and latitude of projected points, as two columns."""
        x, y = np.array(points, dtype=float).T
        return np.column_stack(self._forward.transform(x, y, direction="INVERSE"))

    def locate(self, points: np.ndarray) -> np.ndarray:
        """The cell that holds each projected point, or -1 off the grid."""
        column, row = (np.floor((points - self.offset) / self.cell_m) - self.origin[::-1]).T
        inside = (row >= 0) & (row < self.shape[0]) & (column >= 0) & (column < self.shape[1])
        cells = np.full(len(points), -1)
        cells[inside] = row[inside] * self.shape[1] + column[inside]
        return cells

    def sample_points(self, fractions: np.ndarray) -> Iterator[np.ndarray]:
        """Yield one projected point in every cell, for each position in a square array of samples.

        `fractions` are the samples' distances from the centre along each axis, in cell sides.
        """
        steps = fractions * self.cell_m
        return (self.centres + np.array([east, north]) for north in steps for east in steps)

    def boxes(self, cells: np.ndarray) -> np.ndarray:
        """The projected outlines of some cells."""
        half = self.cell_m / 2
        return shapely.box(*(self.centres[cells] - half).T, *(self.centres[cells] + half).T)

    def shares(self, polygon: shapely.Geometry) -> tuple[np.ndarray, np.ndarray]:
        """The cells that a projected polygon touches, and the share of each that it covers."""
        half = self.cell_m / 2
        west, south, east, north = polygon.bounds
        columns = np.flatnonzero((self.x > west - half) & (self.x < east + half))
        rows = np.flatnonzero((self.y > south - half) & (self.y < north + half))
        cells = (rows[:, None] * self.shape[1] + columns).ravel()
        shapely.prepare(polygon)
        share = shapely.intersects_xy(polygon, *self.centres[cells].T).astype(float)
        cut = np.isin(cells, self._cells_along(polygon.boundary))
        share[cut] = shapely.area(shapely.intersection(self.boxes(cells[cut]), polygon))
        share[cut] /= self.cell_m**2
        return cells[share > 0], share[share > 0]

    def _cells_along(self, lines: shapely.Geometry) -> np.ndarray:
        """The cells that some projected lines may pass through."""
        points = shapely.get_coordinates(shapely.segmentize(lines, self.cell_m / 4))
        corners = np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]]) * self.cell_m / 8
        return np.unique(self.locate((points[:, None] + corners).reshape(-1, 2)))

    def label(self, values: np.ndarray, **leading: Any) -> xr.DataArray:
        """Convert values of shape (..., cell) to a CF-style DataArray of shape (..., y, x).

        `leading` gives the coordinates of the leading dimensions. The coordinate `crs` records the
        coordinate system and the kind of coast.
        """
        attrs = self._cf | {"coast": coast_kind(self.coast)}
        coords: dict[str, Any] = {**leading, "crs": ((), np.int32(0), attrs)}
        for axis, centres in (("y", self.y), ("x", self.x)):
            name = f"projection_{axis}_coordinate"
            about = {"standard_name": name, "units": "m", "axis": axis.upper()}
            coords[axis] = axis, centres, about
        shaped = values.reshape(*values.shape[:-1], *self.shape)
        return xr.DataArray(shaped, dims=(*leading, "y", "x"), coords=coords)

    @classmethod
    def of(cls, array: xr.DataArray | xr.Dataset, *, coast: Polygons | None = None) -> "Grid":
        """The grid of an array made by `label`, or read from a file that holds one."""
        if not {"x", "y", "crs"} <= {*array.coords, *getattr(array, "data_vars", ())}:
            raise InputError(
                "The array lacks x, y or crs. Open files with decode_coords='all' to keep crs."
            )
        x, y = array["x"].to_numpy(), array["y"].to_numpy()
        return cls.from_centres(x, y, pyproj.CRS.from_cf(array["crs"].attrs), coast)

    @classmethod
    def from_centres(
        cls, x: np.ndarray, y: np.ndarray, crs: pyproj.CRS, coast: Polygons | None = None
    ) -> "Grid":
        """The grid whose cells have these evenly spaced centres."""
        cell_km = float(f"{(np.ptp(x) + np.ptp(y)) / (len(x) + len(y) - 2) / 1e3:.12g}")
        cell_m = cell_km * 1e3
        edges = np.array([x.min(), y.min()], dtype=float) / cell_m - 0.5
        beyond = edges - np.floor(edges + 1e-3)
        east, north = np.where(abs(beyond) < 1e-3, 0, beyond * cell_m).round(3).tolist()
        lattice = cls(crs, cell_km, (0, 0), (1, 1), coast, (east, north))
        return lattice.over((x.min(), y.min(), x.max(), y.max()))
