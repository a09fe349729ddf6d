"""Build the survey domain: the grid, the user's area, and the columns and layers for models."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import shapely

from grids.grid import Grid
from grids.ices import rectangle_names
from grids.pixels import grid_over
from overlap.core.errors import InputError, listed, suggestion, warn
from overlap.core.periods import period_text
from overlap.density.area import Area, Centres, at_sea, read_area
from overlap.density.settings import CELL_KM, GridSettings
from overlap.surface.covariate_files import from_table, open_covariate
from overlap.surface.covariates import attach, completed_depth
from overlap.surface.domain import SurveyDomain, near_hauls
from overlap.surface.settings import Covariate
from overlap.survey.dates import DAY_OF_YEAR
from overlap.survey.hauls import Hauls
from overlap.tables import plain

_MOST_ON_LAND = 0.3
_RESERVED_NAMES = {"year", "quarter", "x", "y", "lon", "lat", "effort"}


@dataclass(frozen=True)
class Needs:
    """What the models need from the survey domain. `factors` are not interpolated."""

    variables: Collection[str]
    factors: Collection[str]
    held: Collection[str]  # at a reference that the user gave
    columns: Collection[str]  # other columns that the hauls must have
    support_km: float
    years: list[int]  # the first and last years in which any prey is to be predicted


def build_domain(
    hauls: Hauls, settings: GridSettings, covariates: Mapping[str, Covariate], needs: Needs
) -> SurveyDomain:
    """Make the grid, project the hauls onto it, and sample the covariates on both."""
    taken = {*hauls.prey, *_RESERVED_NAMES, *(["season"] if hauls.seasons else [])}
    for name in covariates.keys() & taken:
        raise InputError(f"A covariate cannot be called '{name}'. Choose another name.")
    centre = tuple(hauls.table[["lon", "lat"]].median())
    area = read_area(settings, centre)
    grid, inside = _grid(hauls.table, settings, area)
    records = _project_hauls(hauls.table, grid, inside)
    records = records.assign(**_aliases(records, [*covariates, *needs.variables, *needs.columns]))
    sources = {name: open_covariate(name, c, settings.crs) for name, c in covariates.items()}
    own_cells = None
    if isinstance(area, Centres):
        for name in dict.fromkeys(["depth", *needs.variables]):
            if plain(name) not in map(plain, (*taken, *sources)) and area.table.find(name):
                source = from_table(area.table, name, settings.crs, fixed=name == "depth")
                sources[name] = replace(source, grid_table=area.table.label)
        own_cells = area.finished(grid)
    attached = {}
    for name, source in sources.items():
        check_readable(name, hauls.unreadable)
        categorical = name in needs.factors
        attached[name] = attach(
            name, source, records, grid, hauls, needs.years, categorical=categorical
        )
    records = records.assign(**{name: item.at_hauls for name, item in attached.items()})
    layers = _position_layers(grid) | {name: item.layer for name, item in attached.items()}
    if "depth" in records and records["depth"].notna().sum() >= 2:
        cells = near_hauls(grid, records[["x", "y"]].to_numpy(), inside, needs.support_km)[0]
        depth = completed_depth(records, grid, layers.get("depth"), cells)
        records, layers = records.assign(depth=depth.at_hauls), layers | {"depth": depth.layer}
    moving = {name: item.periods for name, item in attached.items() if item.periods is not None}
    within = "season" if hauls.seasons else "quarter"
    for name in set(needs.variables) - {*layers, *needs.held}:
        if plain(name) == plain(DAY_OF_YEAR) and {name, within} <= set(records):
            days = records.groupby(within)[name].median().dropna()
            if len(days) > 1:  # one day for all would lie outside most seasons
                layers[name] = np.outer(days, np.ones(grid.size))
                moving[name] = days.index.to_frame(index=False)
                each = listed(f"{day:g} in {period_text({within: s})}" for s, day in days.items())
                warn("conditional-result", f"Predictions hold {name} at its median: {each}.")
    return SurveyDomain(grid, records, layers, hauls.seasons, moving, inside, own_cells)


def _grid(
    hauls: pd.DataFrame, settings: GridSettings, area: Area | None
) -> tuple[Grid, np.ndarray | None]:
    """Return a grid that covers the hauls and any `area`, and a mask of the area's cells."""
    outline = hauls[["lon", "lat"]].to_numpy().T
    options = settings.model_dump(include={"crs", "margin_km"}) | {"coast": settings.coast}
    if area is None:
        return Grid.around(*outline, cell_km=settings.cell_km or CELL_KM, **options), None
    _check_near(area.outline(), outline)
    outline = np.hstack([outline, area.outline()])
    if isinstance(area, Centres):
        grid = grid_over([area.pixels], outline, cell_km=settings.cell_km, **options)
    else:
        grid = Grid.around(*outline, cell_km=settings.cell_km or CELL_KM, **options)
    inside = area.holds(grid)
    if not inside.any():
        raise InputError("The area holds no cell of sea. Check it, or lower cell_km.")
    return at_sea(grid, inside, "The area")


def _check_near(area: np.ndarray, hauls: np.ndarray) -> None:
    """Refuse an area whose bounding box does not meet that of the hauls."""
    boxes = []
    for lon, lat in (area, hauls):
        east = (lon - hauls[0, 0] + 180) % 360
        boxes.append(shapely.box(east.min(), lat.min(), east.max(), lat.max()))
    if not boxes[0].intersects(boxes[1]):
        there, here = (f"lon {np.median(x):.1f}, lat {np.median(y):.1f}" for x, y in (area, hauls))
        raise InputError(
            f"The area lies around {there}, but the hauls around {here}. Check its coordinates, "
            "and the grid's crs."
        )


def _project_hauls(hauls: pd.DataFrame, grid: Grid, area: np.ndarray | None) -> pd.DataFrame:
    """Return the hauls with x and y in km, and report those on land or outside `area`."""
    points = grid.project(hauls["lon"], hauls["lat"])
    ashore = shapely.intersects_xy(grid.land, *points.T)
    if ashore.mean() > _MOST_ON_LAND:
        raise InputError(
            f"{ashore.mean():.0%} of the hauls lie on land. Longitude and latitude may be swapped, "
            "or a sign lost. For a lake or a narrow inlet, set grid.coast to your own land "
            "polygons or to 'none'."
        )
    if ashore.any():
        warn(
            "suspect-records",
            f"{ashore.sum():,} hauls lie on land by the coastline in use. They are kept.",
        )
    if area is not None and (outside := int((~area[grid.locate(points)]).sum())):
        warn(
            "left-out",
            f"{outside:,} of {len(hauls):,} hauls lie outside the area. They inform the model, but "
            "not the indices from the hauls alone.",
        )
    return hauls.assign(x=points[:, 0] / 1e3, y=points[:, 1] / 1e3)


def _position_layers(grid: Grid) -> dict[str, np.ndarray]:
    """Return the layers that depend only on a cell's position. In formulas x and y are in km."""
    (x, y), (lon, lat) = grid.centres.T / 1e3, grid.lonlat.T
    return {"x": x, "y": y, "lon": lon, "lat": lat, "rectangle": rectangle_names(lon, lat)}


def _aliases(records: pd.DataFrame, names: list[str]) -> dict[str, pd.Series]:
    """Return the columns that `names` spell differently, keyed by the spelling in `names`."""
    spelt = {plain(column): column for column in reversed(records.columns)}
    return {n: records[spelt[plain(n)]] for n in names if n not in records and plain(n) in spelt}


def check_readable(name: str, unreadable: Mapping[str, str]) -> None:
    """Raise the survey reader's error for column `name`, if that column could not be read."""
    for column, complaint in unreadable.items():
        if plain(column) == plain(name):
            raise InputError(complaint)


def require_column(records: pd.DataFrame, name: str, unreadable: Mapping[str, str]) -> None:
    if name not in records:
        check_readable(name, unreadable)
        raise InputError(
            f"'{name}' is neither a column of the survey nor a covariate. "
            f"{suggestion(name, records)}"
        )
