"""Distance by sea: shortest paths between cell centres that never cross the coast."""

from math import gcd

import numpy as np
import shapely
from scipy import sparse
from scipy.sparse import csgraph
from scipy.spatial import KDTree

from grids.grid import Grid
from grids.projection import arc_km, geocentric_km

# Hops of up to four cells give 48 headings, so a path in open water is at most 0.75% too long.
_REACH = 4
_HOPS = [
    (down, across)
    for down in range(_REACH + 1)
    for across in range(-_REACH, _REACH + 1)
    if gcd(down, across) == 1 and (down > 0 or across > 0)
]
_FIRST_HOPS = 80
_OPEN_SHARE = 0.05


class SeaRoutes:
    """The routes through a grid's water.

    Hops are tested against the land's polygons, so a spit narrower than a cell still blocks them.
    Open water is any body that reaches the grid's edge or holds a twentieth of its water; lakes
    and inlets that the grid cuts off are not.
    """

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        start, end = self._hops()
        length = arc_km(grid.geocentric[start], grid.geocentric[end])
        # One extra node stands for the starting point; its hops are filled in for each query.
        spare = np.arange(min(_FIRST_HOPS, grid.size), dtype=np.int32)
        rows = np.concatenate([start, end, np.full_like(spare, grid.size)])
        columns = np.concatenate([end, start, spare])
        lengths = np.concatenate([length, length, np.ones(len(spare))])
        self._graph = sparse.csr_array((lengths, (rows, columns)), shape=(grid.size + 1,) * 2)
        body = csgraph.connected_components(self._graph, connection="strong")[1][:-1]
        rim = np.ones(grid.shape, dtype=bool)
        rim[1:-1, 1:-1] = False
        cells = np.bincount(body, weights=grid.sea)
        wide = (np.bincount(body, weights=rim.ravel()) > 0) & (cells > _FIRST_HOPS)
        self.open_water = grid.sea & (wide | (cells >= _OPEN_SHARE * grid.sea.sum()))[body]
        self._open = np.flatnonzero(self.open_water)
        self._tree = KDTree(grid.centres[self._open])

    def _hops(self) -> tuple[np.ndarray, np.ndarray]:
        grid = self.grid
        clearance = np.full(grid.size, np.inf)
        if not grid.land.is_empty:
            shore = shapely.get_coordinates(shapely.segmentize(grid.land, grid.cell_m / 4))
            clearance = KDTree(shore).query(grid.centres)[0] - grid.cell_m / 8
        water = np.flatnonzero(grid.sea).astype(np.int32)
        row, column = np.divmod(water, grid.shape[1])
        starts, ends = [], []
        for down, across in _HOPS:
            fits = (row + down < grid.shape[0]) & (column + across >= 0)
            start = water[fits & (column + across < grid.shape[1])]
            end = start + down * grid.shape[1] + across
            clear = grid.sea[end]
            span = np.hypot(down, across) * grid.cell_m
            near = clear & (clearance[start] + clearance[end] < span)
            clear[near] = self._in_sight(grid.centres[start[near]], grid.centres[end[near]])
            starts.append(start[clear])
            ends.append(end[clear])
        return np.concatenate(starts), np.concatenate(ends)

    def _in_sight(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        lines = shapely.linestrings(np.stack(np.broadcast_arrays(a, b), axis=1))
        return ~shapely.intersects(self.grid.land, lines)

    def launch(self, point: np.ndarray) -> np.ndarray:
        """The projected point if it is in open water, else the nearest open cell's centre."""
        near, seen = self._neighbours(point)
        return point if seen.any() else self.grid.centres[near[0]]

    def _neighbours(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        count = min(_FIRST_HOPS, len(self._open))
        near = self._open[np.atleast_1d(self._tree.query(point, k=count)[1])]
        return near, self._in_sight(point[None], self.grid.centres[near])

    def distance_km(self, point: np.ndarray, *, limit_km: float = np.inf) -> np.ndarray:
        """Distance by sea from a projected point to every cell; inf on land or out of reach."""
        point = self.launch(point)
        near, seen = self._neighbours(point)
        origin = geocentric_km(*self.grid.unproject(point[None])[0])
        first = slice(self._graph.indptr[-2], None)
        cells = np.resize(near[seen], len(self._graph.data[first]))
        self._graph.indices[first] = cells
        self._graph.data[first] = arc_km(origin, self.grid.geocentric[cells]) + 1e-12
        return csgraph.dijkstra(self._graph, indices=self.grid.size, limit=limit_km)[:-1]
