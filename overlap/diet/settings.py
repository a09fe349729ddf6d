"""The keys of a study's [response] section that describe the data."""

from typing import Literal

import pydantic

from overlap.core.settings import Positive, Settings
from overlap.tables.settings import Missing

Measure = Literal["count", "mass", "energy"]
PerSample = Positive | str  # a number, or a column of the diet


class DietSettings(Settings):
    prey: list[str] | None = None
    join_on: list[str] | None = None
    unmatched: Literal["error", "drop"] = "error"
    columns: dict[str, str | list[str]] = pydantic.Field(default={})
    missing: Missing = None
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
    def _one_name_is_a_list(cls, groups: object) -> object:
        if not isinstance(groups, dict):
            return groups
        return {name: [them] if isinstance(them, str) else them for name, them in groups.items()}

    @property
    def covariates(self) -> list[str]:
        """Further columns that describe a sample."""
        return []

    @property
    def sample_columns(self) -> list[str]:
        """Every column that these settings read one value from for each sample."""
        by_prey = [self.energy, self.correction, self.item_mass]
        given = [self.sample_size, self.exposure, self.predators, *self.covariates]
        given += [value for table in by_prey for value in (table or {}).values()]
        return [name for name in given if isinstance(name, str)]
