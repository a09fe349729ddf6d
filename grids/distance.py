"""Distance by sea: shortest paths (Dijkstra) between cell centres that never cross the coast."""

from math import gcd

import numpy as np
import shapely
from scipy import sparse
from scipy.sparse import csgraph
from scipy.spatial import KDTree

from grids.grid import Grid
from grids.polygons import crosses
from grids.projection import arc_km, geocentric_km

# Hops of up to four cells give 48 headings, so a path in open water is at most 0.75% too long.
_REACH = 4
_HOPS = [
    (down, across)
    for down in range(_REACH + 1)
    for across in range(-_REACH, _REACH + 1)
    if gcd(down, across) == 1 and (down > 0 or across > 0)
]
_OFFSHORE = 0.06  # how far waypoints stand off the land, in cells
_WAYPOINT_CELLS, _WAYPOINT_LINKS = 30, 10
_FIRST_HOPS = 80
_OPEN_SHARE = 0.05


class SeaRoutes:
    """A graph of the routes through a grid's water.

    Its edges, or hops, are tested against the land polygons, so a spit narrower than a cell still
    blocks them. Waypoints just off the shore let a route pass close to a headland or through a
    narrow sound. Open water, unlike a lake, is any sizeable body that reaches the grid's edge, or
    any that holds over a twentieth of the grid's water.
    """

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        waypoints = self._waypoints()
        self._points = np.vstack([grid.centres, waypoints])
        self._geocentric = np.vstack([grid.geocentric, geocentric_km(*grid.unproject(waypoints).T)])
        self._source = len(self._points)
        self._graph = self._build_graph([*self._hops(), self._links(waypoints)])
        body = csgraph.connected_components(self._graph, connection="strong")[1]
        rim = np.ones(grid.shape, dtype=bool)
        rim[1:-1, 1:-1] = False
        cells, at_rim = (
            np.bincount(body[: grid.size], mask, len(body)) for mask in (grid.sea, rim.ravel())
        )
        open_body = ((at_rim > 0) & (cells > _FIRST_HOPS)) | (cells > _OPEN_SHARE * grid.sea.sum())
        is_open = open_body[body[:-1]]
        self.open_water = grid.sea & is_open[: grid.size]
        groups = (np.flatnonzero(self.open_water), grid.size + np.flatnonzero(is_open[grid.size :]))
        self._open = [(nodes, KDTree(self._points[nodes])) for nodes in groups if len(nodes)]

    def _build_graph(self, groups: list[np.ndarray]) -> sparse.csr_array:
        """Build the two-way graph from groups of hops. It is large, so it is filled in place.

        One extra node stands for the starting point; its hops are filled in for each query.
        """
        spare = np.arange(min(2 * _FIRST_HOPS, self._source))
        degrees = np.zeros(self._source + 1, dtype=np.int64)
        for group in groups:
            degrees += np.bincount(group.ravel(), minlength=len(degrees))
        degrees[-1] = len(spare)
        starts = np.append(0, np.cumsum(degrees)).astype(np.int32)
        columns, lengths = np.empty(starts[-1], np.int32), np.ones(starts[-1])
        columns[starts[-2] :], free = spare, starts[:-1].copy()
        while groups:
            start, end = groups.pop()
            length = arc_km(self._geocentric[start], self._geocentric[end]) + 1e-12
            for source, target in ((start, end), (end, start)):
                order = np.argsort(source, kind="stable")
                rows = source[order]
                slots = free[rows] + np.arange(len(rows)) - np.searchsorted(rows, rows)
                columns[slots], lengths[slots] = target[order], length[order]
                free += np.bincount(rows, minlength=len(free)).astype(np.int32)
        return sparse.csr_array((lengths, columns, starts), shape=(self._source + 1,) * 2)

    def _waypoints(self) -> np.ndarray:
        """Return projected points just offshore, at most a cell apart along the coast."""
        grid, gap = self.grid, _OFFSHORE * self.grid.cell_m
        widened = shapely.buffer(shapely.get_parts(grid.land), gap, quad_segs=1)
        outline = shapely.segmentize(shapely.simplify(widened, 0.8 * gap), grid.cell_m)
        points = np.unique(shapely.get_coordinates(outline), axis=0)
        return points[(grid.locate(points) >= 0) & ~shapely.intersects_xy(grid.land, *points.T)]

    def _links(self, waypoints: np.ndarray) -> np.ndarray:
        """Return hops from each waypoint to nearby cells and waypoints not hidden by land."""
        water, ids = np.flatnonzero(self.grid.sea), self.grid.size + np.arange(len(waypoints))
        pairs = [np.empty((0, 2), dtype=int)]
        for nodes, count in ((water, _WAYPOINT_CELLS), (ids, _WAYPOINT_LINKS)):
            if len(nodes) and len(ids):
                limit = _REACH * self.grid.cell_m
                tree = KDTree(self._points[nodes])
                near = tree.query(waypoints, count, distance_upper_bound=limit)[1]
                rows, ranks = np.nonzero(near < len(nodes))
                pairs.append(np.sort(np.column_stack([ids[rows], nodes[near[rows, ranks]]])))
        start, end = np.divmod(np.unique(np.vstack(pairs) @ [self._source, 1]), self._source)
        clear = (start != end) & ~crosses(self.grid.land, self._points[start], self._points[end])
        return np.array([start[clear], end[clear]])

    def _hops(self) -> list[np.ndarray]:
        """Return the hops between sea cells that avoid land: a (2, hop) array per heading."""
        grid = self.grid
        clearance = np.full(grid.size, np.inf)
        if not grid.land.is_empty:
            shore = shapely.get_coordinates(shapely.segmentize(grid.land, grid.cell_m / 4))
            far = 2 * _REACH * grid.cell_m
            clearance = KDTree(shore).query(grid.centres, distance_upper_bound=far)[0]
            clearance -= grid.cell_m / 8
        water = np.flatnonzero(grid.sea).astype(np.int32)
        row, column = np.divmod(water, grid.shape[1])
        hops = []
        for down, across in _HOPS:
            fits = (row + down < grid.shape[0]) & (column + across >= 0)
            start = water[fits & (column + across < grid.shape[1])]
            end = start + down * grid.shape[1] + across
            clear = grid.sea[end]
            span = np.hypot(down, across) * grid.cell_m
            near = clear & (clearance[start] + clearance[end] < span)
            clear[near] = ~crosses(grid.land, grid.centres[start[near]], grid.centres[end[near]])
            hops.append(np.array([start[clear], end[clear]], dtype=np.int32))
        return hops

    def _neighbours(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the open-water nodes nearest to `point`, and whether each is in line of sight."""
        near = np.hstack(
            [nodes[tree.query(point, min(_FIRST_HOPS, tree.n))[1]] for nodes, tree in self._open]
        )
        return near, ~crosses(self.grid.land, point[None], self._points[near])

    def snap_to_water(self, point: np.ndarray) -> np.ndarray:
        """Return the projected `point` if it is in open water, else the nearest node that is."""
        near, seen = self._neighbours(point)
        candidates = self._points[near]
        return point if seen.any() else candidates[np.argmin(np.hypot(*(candidates - point).T))]

    def distance_km(self, point: np.ndarray, *, limit_km: float = np.inf) -> np.ndarray:
        """Distance by sea from a projected point to every cell; inf on land or out of reach."""
        point = self.snap_to_water(point)
        near, seen = self._neighbours(point)
        origin = geocentric_km(*self.grid.unproject(point[None])[0])
        first = slice(self._graph.indptr[-2], None)
        nodes = np.resize(near[seen], len(self._graph.data[first]))
        self._graph.indices[first] = nodes
        self._graph.data[first] = arc_km(origin, self._geocentric[nodes]) + 1e-12
        return csgraph.dijkstra(self._graph, indices=self._source, limit=limit_km)[: self.grid.size]
