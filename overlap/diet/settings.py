"""The keys of a study's [response] section that describe the data."""

from numbers import Integral
from typing import Any, Literal

import pydantic

from overlap.core.settings import Positive
from overlap.tables.settings import TableSettings, as_list

Measure = Literal["count", "mass", "energy"]
PerSample = Positive | str  # a number, or a column of the diet


class DietSettings(TableSettings):
    prey: list[str] | None = None
    """The prey to use.

    Default: those of the availability.
    """
    join_on: list[str] | None = None
    """The columns that match a sample to its availability.

    Default: the shared key columns.
    """
    unmatched: Literal["error", "drop"] = "error"
    """What to do with a sample that has no availability: `error` or `drop`."""
    samples: Any = None
    """A table with a row for each predator, to [join to the items](inputs.md#stomach-databases)."""
    groups: dict[str, list[str]] = pydantic.Field(default={})
    """Species to pool into each prey: `{ sandeel = ["Ammodyt*", "Hyperoplus*"], sprat = 126425 }`.
    """
    other: str | None = None
    """A name for all the remaining food."""
    unidentified: str | None = None
    """The diet's column of unidentified items, or in a table of items a name for those with no
    prey.
    """
    measure: Measure | None = None
    """What the amounts are: `count`, `mass` or `energy`."""
    shares: bool | None = None
    """Whether the amounts are proportions or percentages.

    Default: true with a `sample_size`, or if every sample sums to 1 or 100 and some amount is not
    whole.
    """
    sample_size: PerSample | None = None
    """The items behind each sample's shares: a number, or a column of the diet."""
    exposure: PerSample | None = None
    """Each sample's exposure, such as its feeding time: a number or a column. Intake is for one
    unit of it.

    Default: 1.
    """
    predators: PerSample | None = None
    """The predators behind each sample: a number or a column. Intake is for one predator.

    Default: 1.
    """
    energy: dict[str, PerSample] | None = None
    """For the model `energy`: each prey's energy per item, a number or a column.

    Default: 1.
    """
    correction: dict[str, PerSample] | None = None
    """For each prey, the items eaten for each one found: a number or a column."""
    item_mass: dict[str, PerSample] | None = None
    """For each prey in a diet of counts, the mass of one item: a number or a column."""

    @pydantic.field_validator("groups", mode="before")
    @classmethod
    def _lists_of_names(cls, groups: object) -> object:
        if not isinstance(groups, dict):
            return groups
        return {
            name: [str(one) if isinstance(one, Integral) else one for one in as_list(members)]
            for name, members in groups.items()
        }

    @property
    def covariates(self) -> list[str]:
        """The columns used as covariates: none here, but `ResponseSettings` adds its effects'."""
        return []

    @property
    def sample_columns(self) -> list[str]:
        """The columns named in these settings that hold one value per sample."""
        by_prey = [self.energy, self.correction, self.item_mass]
        given = [self.sample_size, self.exposure, self.predators, *self.covariates]
        given += [value for table in by_prey for value in (table or {}).values()]
        return [name for name in given if isinstance(name, str)]
