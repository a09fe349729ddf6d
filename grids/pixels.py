"""The pixels of a user's map, in any coordinate system, and their regridding to a `Grid`."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
import pyproj
from scipy import sparse
from scipy.spatial import KDTree

from grids.errors import InputError
from grids.grid import Grid
from grids.polygons import Polygons
from grids.projection import (
    WGS84,
    arc_km,
    geocentric_km,
    projected_crs,
    transformer,
    unwrap_longitude,
    wrap_longitude,
)

_COARSEST_KM = 5.0  # so that a kernel is resolved within a large pixel
_MAX_CELLS = 400_000  # beyond which a grid is made coarser than the pixels
_MAX_SAMPLES = 16_000_000
_ROUNDING = 0.02  # of the spacing: how far a listed centre may lie from its lattice
_SPARSEST = 50  # most lattice positions allowed per listed centre


class Pixels(ABC):
    """The layout of a map's pixels, which are numbered row by row in an array of `shape`."""

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]: ...

    @property
    @abstractmethod
    def sides_km(self) -> np.ndarray:
        """The two sides of a typical pixel."""

    @property
    def side_km(self) -> float:
        return float(self.sides_km.min())

    @property
    def area_km2(self) -> float:
        return float(self.sides_km.prod())

    @abstractmethod
    def outline(self) -> np.ndarray:
        """Longitude and latitude, as two rows, of points that span all pixels."""

    @abstractmethod
    def locate(self, points: np.ndarray, crs: pyproj.CRS) -> np.ndarray:
        """Return the pixel that contains each point, given in `crs`, or -1."""

    @property
    def key(self) -> tuple[object, ...]:
        """A hashable key, equal for layouts with the same pixels in the same order."""
        parts = (getattr(self, part.name) for part in fields(self))  # type: ignore[arg-type]
        return tuple(part.tobytes() if isinstance(part, np.ndarray) else part for part in parts)

    @property
    def grid(self) -> Grid | None:
        """The grid whose cells are exactly these pixels, if there is one."""
        return None

    def area_shares(self, grid: Grid) -> sparse.csr_array:
        """Return the share of each cell's area in each pixel, shape (cell, pixel).

        Shares are estimated from a regular array of sample points in each cell.
        """
        across = 1
        if self.grid is None or not self.grid.same_lattice(grid):
            wanted = max(4, math.ceil(2 * grid.cell_km / self.side_km))
            across = min(wanted, max(2, math.isqrt(_MAX_SAMPLES // grid.size) - 1))
            across += 1 - across % 2  # odd, so that no cell is exactly half in
        samples = grid.sample_points((np.arange(across) + 0.5) / across - 0.5)
        pixels = np.column_stack([self.locate(xy, grid.crs).astype(np.int32) for xy in samples])
        inside = pixels >= 0
        starts = np.append(0, np.cumsum(inside.sum(axis=1)))
        counts = sparse.csr_array(
            (np.ones(starts[-1], np.float32), pixels[inside], starts),
            shape=(grid.size, math.prod(self.shape)),
        )
        counts.sum_duplicates()
        return counts / np.float32(across**2)


def half_covered(shares: sparse.csr_array, marked: np.ndarray) -> np.ndarray:
    """Return a mask of the cells that are at least half covered by the `marked` pixels."""
    return shares @ marked.astype(np.float32) >= 0.5


def bounding_window(
    pixels: np.ndarray, width: int
) -> tuple[tuple[slice, slice], np.ndarray, np.ndarray]:
    """Return the smallest window of a map that holds `pixels`, and their rows and columns in it."""
    rows, columns = np.divmod(pixels, width)
    top, left = (place.min() if place.size else 0 for place in (rows, columns))
    window = slice(top, rows.max(initial=0) + 1), slice(left, columns.max(initial=0) + 1)
    return window, rows - top, columns - left


@dataclass(frozen=True, eq=False)
class Regridder:
    """Averages pixels into cells by area. If `weights` is None, each cell is one of `pixels`."""

    pixels: np.ndarray
    weights: sparse.csr_array | None

    @classmethod
    def of(cls, shares: sparse.csr_array) -> "Regridder":
        """Build from area shares of shape (cell, pixel). A cell with no pixels gets the value 0."""
        shares.eliminate_zeros()
        if (np.diff(shares.indptr) == 1).all():
            return cls(shares.indices.astype(np.intp), None)
        pixels = np.unique(shares.indices)
        scale = 1 / np.maximum(shares.sum(axis=1), 1e-30)
        return cls(pixels, sparse.csr_array(shares[:, pixels].multiply(scale[:, None]), dtype="f4"))

    def means(self, values: np.ndarray) -> np.ndarray:
        """Regrid `values` of shape (period, len(pixels)) to shape (period, cell)."""
        return values if self.weights is None else np.array([self.weights @ row for row in values])


@dataclass(frozen=True, eq=False)
class Lattice(Pixels):
    """Rectilinear pixels centred on axes x and y, which may be descending or unevenly spaced."""

    x: np.ndarray
    y: np.ndarray
    crs: pyproj.CRS

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.y), len(self.x)

    @cached_property
    def sides_km(self) -> np.ndarray:
        x, y = np.median(self.x), np.median(self.y)
        dx, dy = (np.median(np.diff(np.sort(axis))) for axis in (self.x, self.y))
        corners = transformer(self.crs, WGS84).transform([x, x + dx, x], [y, y, y + dy])
        points = geocentric_km(*corners)
        return arc_km(points[0], points[1:])

    @cached_property
    def grid(self) -> Grid | None:
        steps = np.concatenate([np.diff(np.sort(axis)) for axis in (self.x, self.y)])
        if self.crs.is_geographic or np.ptp(steps) > 1e-3 * steps.mean():
            return None
        try:
            return Grid.from_centres(self.x, self.y, self.crs)
        except InputError:  # it has too many cells
            return None

    def outline(self) -> np.ndarray:
        edges = (_edges(np.sort(axis)) for axis in (self.x, self.y))
        x, y = (np.linspace(along[0], along[-1], 21) for along in edges)
        y = y.clip(-90, 90) if self.crs.is_geographic else y
        mesh = np.reshape(np.meshgrid(x, y), (2, -1))
        return np.array(transformer(self.crs, WGS84).transform(*mesh))

    def locate(self, points: np.ndarray, crs: pyproj.CRS) -> np.ndarray:
        x, y = points.T if crs == self.crs else transformer(crs, self.crs).transform(*points.T)
        if self.crs.is_geographic:
            x = wrap_longitude(x, west=_edges(np.sort(self.x))[0])
        column, row = _pixel_index(self.x, x), _pixel_index(self.y, y)
        return np.where((column >= 0) & (row >= 0), row * len(self.x) + column, -1)


def _edges(centres: np.ndarray) -> np.ndarray:
    """Return each pixel's lower and upper edge, interleaved. No pixel spans a hole in the axis."""
    gaps = np.diff(centres)
    beside = np.pad(gaps, 1, mode="reflect" if len(gaps) > 1 else "edge")
    hole = (gaps > 1.5 * np.maximum(beside[:-2], beside[2:])) | (gaps > 4 * np.median(gaps))
    sides = np.where(hole, np.minimum(np.minimum(beside[:-2], beside[2:]), np.median(gaps)), gaps)
    middles = centres[:-1] + gaps / 2
    uppers = np.where(hole, centres[:-1] + sides / 2, middles)
    lowers = np.where(hole, centres[1:] - sides / 2, middles)
    inner = np.column_stack([uppers, lowers]).ravel()
    return np.r_[centres[0] - sides[0] / 2, inner, centres[-1] + sides[-1] / 2]


def _pixel_index(axis: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the index of the pixel on `axis` that contains each value, or -1."""
    order = np.argsort(axis)
    pixel, inside = np.divmod(np.searchsorted(_edges(axis[order]), values, side="right"), 2)
    return np.where(inside, np.append(order, -1)[pixel], -1)


@dataclass(frozen=True, eq=False)
class Scatter(Pixels):
    """Pixels at irregular positions, held as one row.

    A point belongs to the nearest pixel centre, if that is within about half a pixel diagonal.
    """

    lon: np.ndarray
    lat: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        return 1, len(self.lon)

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(geocentric_km(self.lon, self.lat))

    @cached_property
    def sides_km(self) -> np.ndarray:
        """The short and long sides of a typical pixel.

        In a lattice these are the distances to the nearest and the third nearest neighbour.
        """
        ranks = [2, min(4, self._tree.n)]
        return np.median(self._tree.query(self._tree.data, ranks)[0], axis=0)

    def outline(self) -> np.ndarray:
        return np.array([self.lon, self.lat])

    def locate(self, points: np.ndarray, crs: pyproj.CRS) -> np.ndarray:
        places = geocentric_km(*transformer(crs, WGS84).transform(*points.T))
        reach = 1.02 * np.hypot(*self.sides_km) / 2
        nearest = self._tree.query(places, distance_upper_bound=reach)[1]
        return np.where(nearest < self._tree.n, nearest, -1)


def pixels_at(
    x: np.ndarray, y: np.ndarray, crs: pyproj.CRS, also: pyproj.CRS | None = None
) -> tuple[Pixels, np.ndarray]:
    """Infer pixels from a list of their centres. Return them, and the pixel number of each centre.

    They are a `Lattice` if the centres lie on one in the system `also` or `crs`, else a `Scatter`.
    """
    distinct, which = np.unique(x + 1j * y, return_inverse=True)
    for system in filter(None, (also, crs)):
        east, north = transformer(crs, system).transform(distinct.real, distinct.imag)
        points = np.column_stack([unwrap_longitude(east) if system.is_geographic else east, north])
        if not np.isfinite(points).all():
            continue
        spacing = np.median(KDTree(points).query(points, [2])[0])
        across, up = (_even_axis(values, spacing) for values in points.T)
        if across and up and len(across[0]) * len(up[0]) <= _SPARSEST * len(points):
            numbers = up[1] * len(across[0]) + across[1]
            return Lattice(across[0], up[0], system), numbers[which]
    return Scatter(*transformer(crs, WGS84).transform(distinct.real, distinct.imag)), which


def _even_axis(values: np.ndarray, spacing: float) -> tuple[np.ndarray, np.ndarray] | None:
    """Return an evenly spaced axis through `values` and each value's index, or else None."""
    levels, which = np.unique(values, return_inverse=True)
    gaps = np.diff(levels)
    steps = gaps[gaps > spacing / 2]
    if not len(steps):
        return None
    step = np.median(steps[steps < 1.5 * steps.min()])
    index = np.append(0, np.cumsum(np.round(gaps / step))).astype(int)
    step = float(f"{np.polyfit(index, levels, 1)[0]:.6g}")
    axis = np.median(levels - step * index) + step * np.arange(index[-1] + 1)
    return (axis, index[which]) if abs(axis[index] - levels).max() < _ROUNDING * step else None


def grid_over(
    sources: Sequence[Pixels],
    outline: np.ndarray,
    *,
    cell_km: float | None = None,
    crs: object = None,
    margin_km: float | None = None,
    coast: Polygons | None = None,
) -> Grid:
    """Build a grid around `outline`, reusing the first source's pixels as cells if possible."""
    base = sources[0].grid
    if (
        base is not None
        and (cell_km is None or math.isclose(cell_km, base.cell_km, rel_tol=1e-4))
        and (crs is None or projected_crs(crs).equals(base.crs, ignore_axis_order=True))
    ):
        points = base.project(*outline)
        inset = base.cell_m / 100  # so that the pixels' outer edges do not reach into more cells
        bounds = (*(points.min(axis=0) + inset), *(points.max(axis=0) - inset))
        return replace(base, coast=coast).over(bounds, margin_km)
    if cell_km is None:
        rough = Grid.around(*outline, cell_km=1e4, crs=crs)
        area_km2 = np.ptp(rough.project(*outline), axis=0).prod() / 1e6
        finest = min(_COARSEST_KM, *(source.side_km for source in sources))
        cell_km = float(f"{max(finest, math.sqrt(area_km2 / _MAX_CELLS)):.2g}")
    return Grid.around(*outline, cell_km=cell_km, crs=crs, margin_km=margin_km, coast=coast)
