"""The study's [grid] and [density] sections."""

from typing import Any, Literal

import pydantic

from overlap.core.periods import Seasons
from overlap.core.settings import NonNegative, Positive, Settings
from overlap.tables.settings import Codes

Link = Literal["identity", "log", "logit-log"]
CELL_KM = 5.0  # default cell size of fitted surfaces, unless the area has cells of its own


class GridSettings(Settings):
    crs: str | int | None = None
    cell_km: Positive | None = None
    margin_km: NonNegative | None = None
    coast: Any = None
    area: Any = None


class DensitySettings(Settings):
    """How to read a user's density. `crs` is that of its own coordinates."""

    file: Any
    variable: str | None = None
    prey: list[str] | None = None
    units: str | dict[str, str] | None = None
    link: Link | None = None
    crs: Any = None
    missing: Codes | None = None
    seasons: Seasons = pydantic.Field(default={})

    @pydantic.field_validator("prey", mode="before")
    @classmethod
    def _one_name_is_a_list(cls, prey: object) -> object:
        return [prey] if isinstance(prey, str) else prey
