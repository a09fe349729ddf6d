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

    file: str | Path | xr.DataArray | pd.DataFrame | list[str | Path]
    """NetCDF, Zarr, GeoTIFF, or a table of positions and values. It may [vary by
    period](areas.md#covariates-by-period), in one file or in a list or pattern of rasters.
    """
    variable: str | int | None = None
    """The variable, band or column that holds the values."""
    scale: float = pydantic.Field(default=1.0, allow_inf_nan=False)
    """A multiplier, such as -1 to make depth of elevation."""
    offset: float = pydantic.Field(default=0.0, allow_inf_nan=False)
    """A number to add after `scale`."""
    units: str | None = None
    """The unit of its values, which are converted to that of the hauls' own.

    Default: the file's.
    """
    reach_km: Positive | None = None
    """How far from a table's points their values hold.

    Default: twice the spacing of the sparsest points.
    """


class SurfaceSettings(Settings):
    """A list of families or of formulas gives candidates, and `select` chooses among them."""

    family: str | list[str] = "delta-gamma"
    """The distribution of the catches: `delta-gamma`, `delta-lognormal`, `tweedie`,
    `negative-binomial`, `quasi-poisson` or `log-cpue`.
    """
    formula: str | list[str] | None = None
    """The terms of the model, joined by `+`.

    Default: [built for the survey](study-file.md#formulas).
    """
    select: Literal["aic", "cv"] = "aic"
    """`aic` or `cv`: how to choose when `family` or `formula` is a list."""
    support_km: Positive = 50.0
    """The farthest that a predicted cell may be from a haul."""
    areas: str | None = None
    """A column whose areas are fitted separately."""
    reference: dict[str, str | float] = pydantic.Field(default={})
    """Values at which to hold what is not mapped, such as `{ gear = "GOV" }`.

    Default: the median or commonest level.
    """
    years: Years | None = None
    """The first and last year to predict.

    Default: those surveyed.
    """
    benchmark: bool | None = None
    """Whether to scale the surface so that [its total is the hauls'](surfaces.md#totals).

    Default: true if the formula has a field.
    """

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
    """How the draws are made: `bootstrap`, `block-bootstrap` or `posterior`."""
    draws: int = pydantic.Field(default=200, ge=0)
    """The number of draws behind each interval: 2 or more, or 0 for estimates alone."""
    block_km: Positive | None = None
    """For `block-bootstrap`: the side of square blocks.

    Default: rectangles of 1 by 0.5 degrees.
    """
    block: str | None = None
    """For `block-bootstrap`: a column that names the blocks, such as the transect, in place of
    `block_km`.
    """
    reselect_smoothness: bool = False
    """Run REML again in every replicate of a bootstrap. Over a hundred times slower."""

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
    """The folds of blocked cross-validation. 0 turns it off, and 1 is refused."""
    block_km: Positive | None = None
    """The side of the square blocks that are held back.

    Default: a twelfth of the survey's extent.
    """
    retrospective_years: int = pydantic.Field(default=3, ge=0, le=50)
    """How many of the last years to peel off; 0 for none."""

    @pydantic.field_validator("folds")
    @classmethod
    def _not_one(cls, folds: int) -> int:
        if folds == 1:
            raise ValueError("it must be 2 or more, or 0 for no cross-validation")
        return folds
