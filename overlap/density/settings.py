"""The study's [grid] and [density] sections."""

from typing import Any, Literal

import pydantic

from overlap.core.periods import Seasons
from overlap.core.settings import NonNegative, Positive
from overlap.tables.settings import TableSettings

Link = Literal["identity", "log", "log10", "logit-log"]
CELL_KM = 5.0  # default cell size of fitted surfaces, unless the area has cells of its own


class _OfCells(TableSettings):
    @property
    def reading(self) -> TableSettings:
        """The keys for reading. `crs` is left out unless it must be, so that lon and lat count."""
        return super().reading.model_copy(update={"crs": self.crs if self.xy_units else None})


class GridSettings(_OfCells):
    """The grid. Its keys for reading apply to an `area` that is a table."""

    crs: str | int | None = None
    """Any projected system. Also that of x and y in tables of cells and covariates.

    Default: equal-area, centred on the hauls; or that of your own cells.
    """
    cell_km: Positive | None = None
    """The side of a cell. A density whose pixels are not square and projected gets cells of [their
    shorter side](densities.md#what-a-cube-may-be), at most 5 km unless that makes over 400,000.

    Default: 5, or that of your own cells.
    """
    margin_km: NonNegative | None = None
    """The sea around the hauls, which counts towards `coverage`.

    Default: a quarter of the extent of the hauls and any `area`, up to 100.
    """
    coast: Any = None
    """A vector file of land polygons, or `"none"`.

    Default: GSHHG, about 1 km, lakes as land.
    """
    area: Any = None
    """The area to predict: [polygons, or a table of cell centres](areas.md#your-own-area-and-grid).

    Default: the hauls' hull.
    """


class DensitySettings(_OfCells):
    """How to read a user's density. `crs` is that of its own coordinates."""

    file: Any
    """NetCDF, Zarr, GeoTIFF or a table; or one for each prey: `{ cod = "cod.csv" }`."""
    variable: str | None = None
    """The variable, band or column that holds the density."""
    prey: list[str] | None = None
    """The prey to use, or a name for the only one.

    Default: all.
    """
    units: str | dict[str, str] | None = None
    """The units of all prey, or of each. Any that the file states are converted to them.

    Default: the file's.
    """
    link: Link | None = None
    """The scale of the values: `identity`, `log`, `log10` or `logit-log`."""
    crs: Any = None
    """The coordinate system of the file's x and y.

    Default: the file's, or the grid's.
    """
    seasons: Seasons = pydantic.Field(default={})
    """Your own seasons, by months, as in `[survey]`.

    Default: the quarters.
    """

    @pydantic.field_validator("prey", mode="before")
    @classmethod
    def _one_name_is_a_list(cls, prey: object) -> object:
        return [prey] if isinstance(prey, str) else prey
