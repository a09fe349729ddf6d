"""Settings for reading a survey: the prey, and the records to use."""

from collections.abc import Mapping
from numbers import Real
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
import pydantic

from overlap.core.errors import InputError
from overlap.core.periods import Seasons
from overlap.core.settings import Positive, Settings, Span, Years
from overlap.survey.units import conversion
from overlap.tables import plain
from overlap.tables.settings import TableSettings, as_list

PARTS = (
    *("haul", "lon", "lat", "x", "y", "rectangle", "time", "date", "year", "quarter", "month"),
    *("depth", "layer", "effort", "survey", "vessel", "gear", "season"),
    *("prey", "catch", "length_cm", "age", "count", "catch_units", "effort_units"),
)
_OLDEST = 200


class Prey(Settings):
    """One prey: a species, perhaps within length limits, or a column of a plain table."""

    species: str | int | list[str | int] | None = None
    """A Latin name, English name or Aphia ID, or a list to pool.

    Default: the entry's name.
    """
    column: str | None = None
    """A plain table's column, in place of `species`."""
    length_cm: Span | None = None
    """`[a, b]` for a <= length < b; `inf` is allowed.

    Default: all lengths.
    """
    age: int | tuple[float, float] | None = None
    """An age in years, or `[first, last]` inclusive; `inf` makes a plus group.

    Default: all ages.
    """
    length_weight: tuple[Positive, Positive] | None = None
    """`[a, b]` in grams = a cm^b. Gives kg in place of numbers, at the middle of each length class.
    """
    energy_kj_per_g: Positive | None = None
    """The prey's energy density. Gives kJ in place of kg."""
    units: str | None = None
    """The units of the catch rate. They name a plain table's, and convert any that overlap knows.
    """

    @pydantic.model_validator(mode="after")
    def _one_source(self) -> Self:
        if self.species is not None and self.column is not None:
            raise InputError("give species or column, not both.")
        return self

    @pydantic.field_validator("age", mode="before")
    @classmethod
    def _whole_years(cls, age: Any) -> Any:
        ends = as_list(age)
        numbers = all(isinstance(end, Real) and not isinstance(end, bool) for end in ends)
        whole = numbers and len(ends) in (1, 2) and all(end == np.floor(end) for end in ends)
        if age is not None and not (whole and 0 <= ends[0] <= min(ends[-1], _OLDEST)):
            raise ValueError("it must be whole years from 0: one age, or [first, last] as [4, inf]")
        return age if age is None or len(ends) == 2 else ends[0]

    @property
    def ages(self) -> tuple[int, float]:
        """The first age and the last, which may be infinite."""
        ends = (0, np.inf) if self.age is None else as_list(self.age)
        return int(ends[0]), float(ends[-1])

    def taxa(self, name: str) -> list[str | int]:
        """Return the prey's species or column names in the data, which default to its `name`."""
        given = self.species or self.column or name
        return given if isinstance(given, list) else [given]

    @property
    def needs_length(self) -> bool:
        """Whether the catch depends on the lengths of the fish."""
        return self.length_weight is not None or self.length_cm not in (None, (0, np.inf))

    @property
    def by_size(self) -> bool:
        """Whether only some of the species' sizes count."""
        return self.age is not None or self.length_cm not in (None, (0, np.inf))

    def within(self, length_cm: np.ndarray) -> np.ndarray:
        """Return a mask of the lengths in the prey's range [low, high). NaN counts as within."""
        low, high = self.length_cm or (0, np.inf)
        return ~((length_cm < low) | (length_cm >= high))

    def per_fish(self, length_cm: np.ndarray, class_cm: np.ndarray | float) -> np.ndarray:
        """Return what one fish of each length class adds to the catch.

        That is 1, or with `length_weight` its weight in kg, a * L^b / 1000 at the class midpoint L.
        It is 0 outside the length limits.
        """
        each = np.ones(len(length_cm))
        if self.length_weight is not None:
            a, b = self.length_weight
            each = a * (length_cm + class_cm / 2) ** b / 1000
        return np.where(self.within(length_cm), each, 0)

    def converted(
        self, name: str, rate: np.ndarray, read_as: pd.Series, kept: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Convert each haul's `rate` from `read_as` to the prey's units, and return both.

        A fleet whose units cannot be converted keeps them, provided that another's can.
        """
        factors, units, errors = {}, {}, []
        for each in read_as[kept].unique():
            try:
                factors[each], units[each] = self._conversion(name, each)
            except InputError as error:
                factors[each], units[each] = 1.0, each
                errors.append(error)
        if errors and len(errors) == len(units):
            raise errors[0]
        return rate * read_as.map(factors).to_numpy(float), read_as.map(units).to_numpy(object)

    def _conversion(self, name: str, read_as: str) -> tuple[float, str]:
        """Return a factor and the new units. With `energy_kj_per_g`, kg become kJ."""
        units = self.units or read_as
        factor = conversion(name, read_as, units)
        if self.energy_kj_per_g is None:
            return factor, units
        if not units.startswith("kg"):
            raise InputError(
                f"Prey '{name}': energy_kj_per_g needs a catch in kg. Add length_weight = [a, b], "
                "or for a column of weights, units that start with 'kg'."
            )
        return factor * self.energy_kj_per_g * 1000, "kJ" + units[2:]


class Selection(TableSettings):
    """How to read a survey, and which of its records to use."""

    years: Years | None = None
    """The first and last year to use, inclusive.

    Default: all.
    """
    quarters: list[Literal[1, 2, 3, 4]] | None = None
    """A list of the quarters to use.

    Default: all; but a quarter of [a few stray hauls](trends.md#thin-periods) is not modelled.
    """
    seasons: Seasons = pydantic.Field(default={})
    """Your own seasons, by months: `{ winter = [12, 1, 2], summer = [6, 7, 8] }`.

    Default: the quarters; or in a survey with no dates, its column `season`.
    """
    gear: list[str] | None = None
    """A list of the gears to use.

    Default: all.
    """
    validity: list[str] = pydantic.Field(default=["V", "N"])
    """The DATRAS `HaulVal` codes to use."""
    standard_species: list[str | int] | dict[str, list[str | int]] | None = None
    """The species that hauls record as standard. A list, or one for each DATRAS survey: `{ EVHOE =
    ["hake"] }`.

    Default: [the survey's](inputs.md#which-hauls-speak-for-a-species).
    """
    swept_area: Literal["wings", "doors"] | None = None
    """`wings` or `doors`: gives DATRAS catches [per km²](inputs.md#weights-and-swept-area), in
    place of per hour. Beam trawls take their beam's width.
    """

    @property
    def per_km2(self) -> bool:
        """Whether the effort is an area swept, in km2."""
        return bool(self.swept_area) or plain(self.columns.get("effort", "")).endswith("km2")


PreyList = Mapping[str, Prey | Mapping[str, Any] | str | int] | list[str] | str


def prey_entries(prey: PreyList) -> dict[str, Prey]:
    """Return a `Prey` by name, from a list of names or a mapping to species or to full settings."""
    names = [prey] if isinstance(prey, str) else prey
    entries = names if isinstance(names, Mapping) else {name: name for name in names}
    if not entries:
        raise InputError("Name at least one prey, in a list or a table.")
    return {
        name: Prey(species=entry)
        if isinstance(entry, str | int)
        else Prey.of(entry, f"prey.{name}")
        for name, entry in entries.items()
    }
