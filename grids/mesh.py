"""A lattice over the sea, whose Laplacian eigenvectors (modes) are the basis of random fields."""

from copy import copy
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import pyproj
import shapely
from scipy import linalg, sparse
from scipy.sparse import csgraph
from scipy.sparse import linalg as sparse_linalg
from scipy.spatial import KDTree

from grids.coast import land_within
from grids.errors import InputError
from grids.polygons import Polygons, convex_hull, crosses, distinct_points

_NODES_PER_MODE = 5
_MIN_NODES = 1000
_MAX_NODES_FOR_DENSE_SOLVER = 2500
_AREA_POINTS = 250  # along each side of the lattice that measures the sea's area
_MARGIN = 0.04  # of the points' extent
_MIN_BODY_SHARE = 0.01  # share of nodes below which a water body with no points is dropped
_BAND = 0.5  # the SD, in log eigenvalue, of the bands of modes that are normalised together
_MIN_POWER = 0.05
_CANDIDATES = 12  # nearest nodes to consider for a point with no corner in sight
_PROBES = 24  # points tested for land on the line to each candidate
_CORNERS = np.array([[0, 0], [1, 0], [0, 1], [1, 1]])


@dataclass(frozen=True, eq=False)
class Mesh:
    """Nodes in the sea, joined where no land lies between them. All lengths are in km.

    `modes`, of shape (node, mode), holds the first eigenvectors of the lattice's Laplacian, scaled
    to a mean square near 1 at every node. `eigenvalues` holds their squared wavenumbers. A field
    made of these modes is independent between bodies of water that land separates.
    """

    spacing: float
    nodes: np.ndarray
    land: shapely.Geometry
    eigenvalues: np.ndarray
    modes: np.ndarray

    @classmethod
    def around(
        cls,
        points: np.ndarray,
        reach: float,
        count: int,
        crs: pyproj.CRS,
        coast: Polygons | None = None,
    ) -> "Mesh":
        """Build `count` modes for the sea in the points' hull and within `reach` of a point."""
        points = distinct_points(points)
        margin = max(_MARGIN * np.ptp(points, axis=0).max(), 0.01)
        low, high = points.min(axis=0) - margin, points.max(axis=0) + margin
        in_metres = land_within((*(low - margin) * 1e3, *(high + margin) * 1e3), crs, coast)
        land = shapely.transform(in_metres, lambda metres: metres / 1e3)
        hull = convex_hull(points).buffer(margin)
        shapely.prepare([land, hull])
        tree = KDTree(points)

        def lattice(spacing: float) -> np.ndarray:
            first, last = np.ceil(low / spacing), high / spacing
            steps = np.meshgrid(*map(np.arange, first, last))
            nodes = np.column_stack([step.ravel() for step in steps]) * spacing
            nodes = nodes[shapely.intersects_xy(hull, *nodes.T)]
            nodes = nodes[tree.query(nodes)[0] <= reach + margin]
            return nodes[~shapely.intersects_xy(land, *nodes.T)]

        fine = np.sqrt(np.prod(high - low)) / _AREA_POINTS
        wanted = max(_NODES_PER_MODE * count, _MIN_NODES)
        spacing = float(fine * np.sqrt(max(len(lattice(fine)), wanted / 16) / wanted))
        nodes = lattice(spacing)
        links = _links(nodes, spacing, land)
        if len(nodes) > count:
            body = csgraph.connected_components(links)[1]
            sampled = np.isin(body, body[KDTree(nodes).query(points)[1]])
            kept = sampled | (np.bincount(body)[body] >= _MIN_BODY_SHARE * len(nodes))
            nodes, links = nodes[kept], links[kept][:, kept]
        if len(nodes) <= count:
            raise InputError(
                "There is too little sea among the hauls for a field. Check their positions, or "
                "set grid.coast to your own land polygons or to 'none'."
            )
        values, vectors = _lowest_modes(csgraph.laplacian(links), count)
        values = np.maximum(values, 0)
        return cls(spacing, nodes, land, values / spacing**2, _equalise_variance(vectors, values))

    @property
    def area(self) -> float:
        return len(self.nodes) * self.spacing**2

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.nodes)

    def interpolation(self, points: np.ndarray) -> sparse.csr_array:
        """Return bilinear weights, shape (point, node), using only corners not hidden by land."""
        return _cached_interpolation(self, points.astype(float).tobytes()).copy()

    def _interpolation(self, points: np.ndarray) -> sparse.csr_array:
        land = copy(self.land)  # a prepared geometry is not safe to share between threads
        shapely.prepare(land)
        corner, within = np.divmod(points / self.spacing, 1)
        weights = np.where(_CORNERS, within[:, None], 1 - within[:, None]).prod(axis=2)
        squares, square = np.unique(corner @ [1, 1j], return_inverse=True)
        origins = np.column_stack([squares.real, squares.imag]) * self.spacing
        gap, corners = self._tree.query(origins[:, None] + _CORNERS * self.spacing)
        nodes = corners[square]
        weights[gap[square] > self.spacing / 2] = 0
        boxes = shapely.box(*origins.T, *(origins + self.spacing).T)
        coastal = shapely.intersects(land, boxes)[square]
        point, which = np.nonzero(coastal[:, None] & (weights > 0))
        blocked = crosses(land, points[point], self.nodes[nodes[point, which]])
        weights[point[blocked], which[blocked]] = 0
        hidden = weights.sum(axis=1) == 0
        nodes[hidden, 0], weights[hidden, 0] = self._nearest_by_water(points[hidden], land), 1
        weights /= weights.sum(axis=1, keepdims=True)
        starts = np.arange(0, weights.size + 1, len(_CORNERS))
        return sparse.csr_array(
            (weights.ravel(), nodes.ravel(), starts), shape=(len(points), len(self.nodes))
        )

    def _nearest_by_water(self, points: np.ndarray, land: shapely.Geometry) -> np.ndarray:
        """Return the nearby node with the least land in the way of each point.

        This is the fallback for points up an inlet or off the mesh.
        """
        distance, near = self._tree.query(points, _CANDIDATES)
        along = np.linspace(0, 1, _PROBES)[:, None, None, None]
        probes = points[:, None] * (1 - along) + self.nodes[near] * along
        dry = shapely.intersects_xy(land, probes[..., 0], probes[..., 1]).mean(axis=0)
        best = np.argmin(distance * (dry + 0.01), axis=1)
        return near[np.arange(len(points)), best]

    def beyond(self, points: np.ndarray) -> np.ndarray:
        """Return the distance by which each point lies outside the mesh, or 0."""
        return np.maximum(self._tree.query(points)[0] - self.spacing, 0)

    def to_plain(self) -> dict[str, Any]:
        names = ("spacing", "nodes", "eigenvalues", "modes")
        stored = {name: getattr(self, name) for name in names}
        return stored | {"land": np.frombuffer(self.land.wkb, np.uint8)}

    @classmethod
    def from_plain(cls, stored: dict[str, Any]) -> "Mesh":
        return cls(**stored | {"land": shapely.from_wkb(stored["land"].tobytes())})


@lru_cache(maxsize=2)
def _cached_interpolation(mesh: Mesh, points: bytes) -> sparse.csr_array:
    """Keep the latest weights, as each stage and each refit of a model asks for the same ones."""
    return mesh._interpolation(np.frombuffer(points).reshape(-1, 2))


def _links(nodes: np.ndarray, spacing: float, land: shapely.Geometry) -> sparse.csr_array:
    """Return the adjacency matrix of neighbouring nodes with only water between them."""
    pairs = KDTree(nodes).query_pairs(1.1 * spacing, output_type="ndarray")
    start, end = pairs[~crosses(land, nodes[pairs[:, 0]], nodes[pairs[:, 1]])].T
    one_way = sparse.csr_array((np.ones(len(start)), (start, end)), shape=(len(nodes),) * 2)
    return one_way + one_way.T


def _equalise_variance(vectors: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Scale each band of modes to the same power at every node.

    Modes reflect from a shore, which doubles a field's variance there and raises it further in
    inlets. Once each band has uniform variance, so has a field of any range.
    """
    nodes = len(vectors)
    logs = np.log(values + 4 * np.pi / nodes)  # plus the eigenvalues' mean spacing
    bands = np.exp(-(((logs[:, None] - logs) / _BAND) ** 2) / 2)
    power = nodes * vectors**2 @ (bands / bands.sum(axis=0))
    return np.ascontiguousarray(vectors * np.sqrt(nodes / np.maximum(power, _MIN_POWER)), "f4")


def _lowest_modes(laplacian: Any, count: int) -> tuple[np.ndarray, np.ndarray]:
    size = laplacian.shape[0]
    if size <= _MAX_NODES_FOR_DENSE_SOLVER:
        return linalg.eigh(laplacian.toarray(), subset_by_index=(0, count - 1))
    start = np.cos(np.arange(size))  # fixed, so that the modes are the same every time
    values, vectors = sparse_linalg.eigsh(laplacian.tocsc(), count, sigma=-0.01, v0=start)
    order = np.argsort(values)
    return values[order], vectors[:, order]
