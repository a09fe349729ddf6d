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
    join_on: list[str] | None = None
    unmatched: Literal["error", "drop"] = "error"
    samples: Any = None
    groups: dict[str, list[str]] = pydantic.Field(default={})
    other: str | None = None
    unidentified: str | None = None
    measure: Measure | None = None
    shares: bool | None = None
    sample_size: PerSample | None = None
    exposure: PerSample | None = None
    predators: PerSample | None = None
    energy: dict[str, PerSample] | None = None
    correction: dict[str, PerSample] | None = None
    item_mass: dict[str, PerSample] | None = None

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
