"""An impact's polygons on a grid: the share of each cell's sea that each one covers."""

from dataclasses import dataclass

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from scipy import sparse

from grids.grid import Grid
from grids.polygons import near_a_grid
from overlap.core.errors import InputError, listed, warn
from overlap.density.interface import PredictionDomain
from overlap.impacts.settings import AreaSettings
from overlap.indices.areas import NAMING_COLUMNS
from overlap.kernels.mapped import named_polygons, union_by_name

_MUCH_UNSUPPORTED = 0.1  # warn if over this share of the polygons' area has no density


@dataclass(frozen=True, eq=False)
class Zones:
    """The zones of one impact: each named polygon, and then the union of them all.

    `shapes` are in the grid's projection. `shares`, of shape (zone, grid cell), is the share of
    each cell's sea that lies in each zone.

    `table` has a row for each zone. Its `area_km2` is the sea on the grid plus all of the zone that
    lies beyond the grid. `unsupported` is the share of that area with no density, and includes
    `off_grid`, the share beyond the grid.
    """

    shapes: gpd.GeoSeries
    shares: sparse.csr_array
    table: pd.DataFrame

    @classmethod
    def of(cls, domain: PredictionDomain, settings: AreaSettings) -> "Zones":
        grid, where = domain.grid, settings.where
        named = named_polygons(settings.area, settings.variable, *NAMING_COLUMNS, where=where)
        if broken := int((~named.is_valid).sum()):
            warn("as-read", f"{broken:,} polygons cross themselves, and were mended.")
        shapes = union_by_name(near_a_grid(named, grid.bounds, grid.crs), named.index)
        if settings.buffer_km:
            shapes = shapes.map(lambda shape: shape.buffer(settings.buffer_km * 1e3, quad_segs=32))
        rows = [_sea_shares(grid, shape) for shape in shapes]
        on_sea = np.array([len(cells) > 0 for cells, _ in rows])
        if not on_sea.any():
            raise InputError(
                "None of the polygons holds any sea of the grid: they lie on land, or beyond it. "
                "Check their coordinate system, or raise the grid's margin_km."
            )
        if not on_sea.all():
            warn(
                "left-out",
                f"{(~on_sea).sum():,} polygons lie on land or off the grid, and were left out: "
                f"{listed(shapes.index[~on_sea])}.",
            )
        shapes, rows = shapes[on_sea], [row for row, kept in zip(rows, on_sea, strict=True) if kept]
        union = shapely.union_all(shapes.to_numpy())
        shapes = gpd.GeoSeries([*shapes, union], [*shapes.index, ""], crs=grid.crs)
        rows.append(_sea_shares(grid, union))
        cells, values = map(np.concatenate, zip(*rows, strict=True))
        starts = np.cumsum([0, *(len(row[0]) for row in rows)])
        shares = sparse.csr_array((values, cells, starts), (len(rows), grid.size))
        zones = cls(shapes, shares, _sizes(domain, shapes, shares))
        zones._report_support()
        return zones

    @property
    def names(self) -> list[str]:
        """The names of the single polygons."""
        return self.shapes.index[:-1].tolist()

    def _report_support(self) -> None:
        unsupported, off_grid = self.table[["unsupported", "off_grid"]].iloc[-1]
        if unsupported > _MUCH_UNSUPPORTED:
            text = f"{unsupported:.0%} of the polygons' sea has no density: its prey do not count."
            if off_grid > 0.005:
                text += (
                    f" {off_grid:.0%} lies beyond the grid, where use does not count either; a "
                    "larger margin_km would hold it."
                )
            warn("outside-survey", text)


def _sea_shares(grid: Grid, shape: shapely.Geometry) -> tuple[np.ndarray, np.ndarray]:
    """Return the sea cells that `shape` overlaps, and the share of each one's water inside it."""
    shape = shapely.intersection(shape, shapely.box(*grid.bounds))
    if not shape.area > 0:
        return np.array([], int), np.array([])
    parts = [grid.shares(part) for part in shapely.get_parts(shape) if part.area > 0]
    cells, shares = map(np.concatenate, zip(*parts, strict=True))
    whole = pd.Series(shares).groupby(cells).sum()
    whole = whole[grid.sea[whole.index]]
    cells, shares = whole.index.to_numpy(), whole.to_numpy(copy=True)
    boxes = grid.boxes(cells)
    for number in np.flatnonzero(shapely.intersects(grid.land, boxes)):
        land = shapely.clip_by_rect(grid.land, *boxes[number].bounds).buffer(0)
        water = boxes[number].difference(land)
        shares[number] = water.intersection(shape).area / water.area if water.area else 0
    return cells[shares > 0], np.minimum(shares[shares > 0], 1)


def _sizes(
    domain: PredictionDomain, shapes: gpd.GeoSeries, shares: sparse.csr_array
) -> pd.DataFrame:
    """Return the `table` of `Zones`."""
    grid = domain.grid
    beyond = shapes.difference(shapely.box(*grid.bounds)).area.to_numpy() / 1e6
    total = shares @ grid.area_km2 + beyond
    supported = shares[:, domain.cells] @ grid.area_km2[domain.cells]
    columns = {
        "area_km2": total,
        "unsupported": (1 - supported / total).clip(0, 1),
        "off_grid": beyond / total,
    }
    return pd.DataFrame(columns, shapes.index).round(9)
