"""The settings of the surface stage: the study's [grid], [covariates], [surface] and so on."""

from pathlib import Path
from typing import Literal, Self

import pandas as pd
import pydantic
import xarray as xr

from overlap.core.errors import InputError, suggestion
from overlap.core.settings import Positive, Settings, Years
from overlap.gam.formula import parse_formula
from overlap.surface.families import FAMILIES
from overlap.surface.family import Family
from overlap.tables.settings import TableSettings

MAX_DRAWS = 100_000


class Covariate(TableSettings):
    """A raster, or a table of positions and values."""

    file: str | Path | xr.DataArray | pd.DataFrame
    variable: str | int | None = None
    scale: float = pydantic.Field(default=1.0, allow_inf_nan=False)
    reach_km: Positive | None = None


class SurfaceSettings(Settings):
    """A list of families or of formulas gives candidates, and `select` chooses among them."""

    family: str | list[str] = "delta-gamma"
    formula: str | list[str] | None = None
    select: Literal["aic", "cv"] = "aic"
    support_km: Positive = 50.0
    areas: str | None = None
    reference: dict[str, str | float] = pydantic.Field(default={})
    years: Years | None = None

    @pydantic.model_validator(mode="after")
    def _candidates_make_sense(self) -> Self:
        if not self.families or not self.formulas:
            raise InputError("a list of families or formulas must not be empty.")
        for formula in filter(None, self.formulas):
            parse_formula(formula)
        if self.select == "aic" and len(self.families) * len(self.formulas) > 1:
            mixed = len({family.likelihood_of for family in self.families}) > 1
            for family in self.families:
                odd = mixed and family.likelihood_of != Family.likelihood_of
                if odd or family.likelihood_of is None:
                    raise InputError(
                        f"AIC cannot compare {family.name} with the others. Set select = 'cv'."
                    )
        return self

    @property
    def families(self) -> list[Family]:
        names = self.family if isinstance(self.family, list) else [self.family]
        for name in set(names) - set(FAMILIES):
            raise InputError(f"family is {name!r}. {suggestion(name, FAMILIES)}")
        return [FAMILIES[name] for name in names]

    @property
    def formulas(self) -> list[str | None]:
        return [*self.formula] if isinstance(self.formula, list) else [self.formula]


class Uncertainty(Settings):
    method: Literal["bootstrap", "block-bootstrap", "posterior"] = "bootstrap"
    draws: int = pydantic.Field(default=200, ge=0)
    block_km: Positive | None = None
    block: str | None = None
    reselect_smoothness: bool = False

    @pydantic.model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.draws > MAX_DRAWS or self.draws == 1:
            raise InputError(
                f"draws is {self.draws:,}. Give 0 for none, or from 2 up to the limit of "
                f"{MAX_DRAWS:,}; 1,000 is plenty for 95% intervals."
            )
        if (self.block or self.block_km) and self.method != "block-bootstrap":
            raise InputError("block and block_km need method = 'block-bootstrap'.")
        if self.block and self.block_km:
            raise InputError("give block or block_km, not both.")
        if self.reselect_smoothness and self.method == "posterior":
            raise InputError("reselect_smoothness needs a bootstrap, not method = 'posterior'.")
        return self


class Checks(Settings):
    """The checks that refit the model. Zero turns one off."""

    folds: int = pydantic.Field(default=5, ge=0, le=50)
    block_km: Positive | None = None
    retrospective_years: int = pydantic.Field(default=3, ge=0, le=50)

    @pydantic.field_validator("folds")
    @classmethod
    def _not_one(cls, folds: int) -> int:
        if folds == 1:
            raise ValueError("it must be 2 or more, or 0 for no cross-validation")
        return folds
