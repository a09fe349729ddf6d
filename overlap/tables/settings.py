"""Settings for reading the tables of one section of a study: columns, codes, filters and CRS."""

import datetime
from typing import Annotated, Any, Literal

import pydantic

from grids.projection import parse_crs
from overlap.core.errors import InputError
from overlap.core.settings import Settings

Codes = list[float | str]
Value = bool | float | str


def as_list(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple | set) else [value]


def _date_as_text(value: Any) -> Any:
    return value.isoformat() if isinstance(value, datetime.date) else value


def _as_codes(value: Any) -> Any:
    if isinstance(value, dict):
        return {column: as_list(codes) for column, codes in value.items()}
    return None if value is None else as_list(value)


Missing = Annotated[Codes | dict[str, Codes] | None, pydantic.BeforeValidator(_as_codes)]
_Limit = Annotated[float | str | None, pydantic.BeforeValidator(_date_as_text)]


class Condition(Settings):
    """A filter on one column: a row is used only if its value passes. Limits are inclusive."""

    among: list[Value] | None = None
    """The values to keep.

    Default: any.
    """
    but: list[Value] = pydantic.Field(default=[])
    """The values to leave out."""
    min: _Limit = None
    """The lowest value or first date to keep."""
    max: _Limit = None
    """The highest value or last date to keep."""

    @pydantic.field_validator("among", "but", mode="before")
    @classmethod
    def _one_value_is_a_list(cls, value: Any) -> Any:
        return None if value is None else list(map(_date_as_text, as_list(value)))


class TableSettings(Settings):
    """How to read the tables of one section of a study.

    Each column that is named must be in at least one of the tables, and the setting applies to
    every table that has it. Common missing-value codes are recognised as well as any listed in
    `missing`; `missing = []` turns that off.
    """

    columns: dict[str, str | list[str]] = pydantic.Field(default={})
    """Your own column for a part, such as `{ effort = "hours" }`. `""` ignores one."""
    missing: Missing = None
    """Your own codes for a missing value, for all columns or by column."""
    where: dict[str, Condition] = pydantic.Field(default={})
    """The rows to use, by column: a value, a list, or any of `among`, `but`, `min` and `max`."""
    ignore: Annotated[list[str], pydantic.BeforeValidator(as_list)] = pydantic.Field(default=[])
    """Columns to read as if they were not there, which also dismisses warnings about them."""
    column_units: dict[str, str] = pydantic.Field(default={})
    """The unit that a column or a part is in, such as `{ effort = "m2", depth = "fathom" }`."""
    crs: Any = None
    """The system of positions in `x` and `y`, or another datum of degrees."""
    xy_units: Literal["m", "km"] | None = None
    """`m` or `km`. Needed only if both would lie in the system's area."""

    @pydantic.field_validator("where", mode="before")
    @classmethod
    def _conditions(cls, where: Any) -> Any:
        if not isinstance(where, dict):
            return where
        return {
            column: Condition.of(c if isinstance(c, dict | Condition) else {"among": c}, column)
            for column, c in where.items()
        }

    @pydantic.model_validator(mode="after")
    def _units_need_a_projection(self) -> "TableSettings":
        projected = self.crs is not None and parse_crs(self.crs).is_projected
        if self.xy_units and not projected:
            raise InputError("xy_units is for projected positions. Give their crs too.")
        return self

    @property
    def named_columns(self) -> list[str]:
        """The column names in `columns` and `where`, which help to find a table's header."""
        named = [name for names in self.columns.values() for name in as_list(names)]
        return [name for name in (*named, *self.where) if name]

    @property
    def reading_keys(self) -> list[str]:
        """The keys of `TableSettings` that the user set, without any that a subclass adds."""
        return [key for key in TableSettings.model_fields if _is_set(key, getattr(self, key))]

    @property
    def reading(self) -> "TableSettings":
        """These settings without any that a subclass adds."""
        return TableSettings(**{key: getattr(self, key) for key in self.reading_keys})


def _is_set(key: str, value: Any) -> bool:
    return value is not None and (key == "missing" or value not in ({}, []))
