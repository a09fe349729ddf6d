"""The settings of a functional-response fit: the study's [response] section."""

from typing import Literal, Self

import pydantic

from overlap.errors import InputError, suggestion
from overlap.response.forms import FORMS, FormName
from overlap.response.likelihoods import LIKELIHOODS, LikelihoodName
from overlap.response.priors import parse_prior
from overlap.settings import Positive, Settings

Choice = float | str


class ResponseSettings(Settings):
    model: FormName
    likelihood: LikelihoodName = "poisson"
    availability_error: Literal["fixed", "latent", "draws"] | None = None
    method: Literal["nuts", "ml"] = "nuts"
    prey: list[str] | None = None
    join_on: list[str] | None = None
    unmatched: Literal["error", "drop"] = "error"
    exposure: Positive | str | None = None
    energy: dict[str, Positive | str] | None = None
    unidentified: str | None = None
    priors: dict[str, Choice | dict[str, Choice]] = pydantic.Field(default={})
    shared: dict[str, bool | list[list[str]]] = pydantic.Field(default={})
    draws: int = pydantic.Field(default=1000, ge=20, le=100_000)
    tune: int = pydantic.Field(default=300, ge=50, le=100_000)
    chains: int = pydantic.Field(default=4, ge=2, le=64)
    imputations: int = pydantic.Field(default=40, ge=4, le=1000)
    starts: int = pydantic.Field(default=30, ge=1, le=10_000)

    @pydantic.field_validator("shared", mode="before")
    @classmethod
    def _names_mean_true(cls, shared: object) -> object:
        return dict.fromkeys(shared, True) if isinstance(shared, list) else shared

    @property
    def own_parameter(self) -> str | None:
        return LIKELIHOODS[self.likelihood].parameter

    @property
    def parameters(self) -> list[str]:
        others = [self.own_parameter, "p_identified" if self.unidentified else None]
        return [*FORMS[self.model].parameters, *filter(None, others)]

    @pydantic.model_validator(mode="after")
    def _parts_fit_together(self) -> Self:
        for name in (self.priors.keys() | self.shared.keys()) - set(self.parameters):
            raise InputError(
                f"this model has no parameter '{name}'. {suggestion(name, self.parameters)}"
            )
        for given in self.priors.values():
            for choice in given.values() if isinstance(given, dict) else [given]:
                if isinstance(choice, str):
                    parse_prior(choice)
        if self.method == "ml" and self.availability_error in ("latent", "draws"):
            raise InputError(
                "method = 'ml' treats availability as known. Set availability_error = 'fixed', or "
                "carry its error with method = 'nuts'."
            )
        if self.energy and self.model != "energy":
            raise InputError("energy is for model = 'energy'. Remove it, or change the model.")
        if self.exposure is not None and self.model == "composition":
            raise InputError("a composition is scaled to each sample's total. Remove exposure.")
        if self.unidentified and self.likelihood in ("lognormal", "zero-inflated-poisson"):
            raise InputError(
                f"unidentified items are counts, which {self.likelihood} cannot pool. Use poisson."
            )
        return self
