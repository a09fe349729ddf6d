"""The settings of a functional-response fit: the study's [response] section."""

from typing import Annotated, Literal, Self

import pydantic

from overlap.core.errors import InputError, suggestion, warn
from overlap.core.settings import warn_unused
from overlap.diet.effects import parse_effects
from overlap.diet.samples import Diet
from overlap.diet.settings import DietSettings
from overlap.inference.priors import parse_prior
from overlap.response.forms import FORMS, Form, FormName
from overlap.response.likelihoods import LIKELIHOODS, Likelihood, LikelihoodName

Choice = float | str


class ResponseSettings(DietSettings):
    model: FormName
    """The form of the response: `rate`, `saturation`, `composition` or `energy`."""
    likelihood: LikelihoodName | None = None
    """One of [eight](response.md#diet-as-it-was-measured).

    Default: `poisson`; or what `measure`, `shares` or `depletion` calls for.
    """
    availability_error: Literal["fixed", "latent", "draws"] | None = None
    """How the error of availability is carried: `latent`, `draws`, or `fixed` for not at all.

    Default: `latent` if there is any error and `method` is `nuts`, or else `fixed`; [`fixed` for
    many positions](response.md#at-what-distance-prey-matter).
    """
    scatter: bool | None = None
    """Whether diets [differ for other reasons](response.md#scatter) between rows of availability.

    Default: true, unless `availability_error` is given or `method` is `ml`.
    """
    scales_km: list[Annotated[float, pydantic.Field(ge=0)]] | None = pydantic.Field(
        default=None, min_length=1, max_length=30
    )
    """For `positions`: up to 30 [distances to compare](response.md#at-what-distance-prey-matter).

    Default: `[0]`.
    """
    method: Literal["nuts", "ml"] = "nuts"
    """`nuts` samples the posterior. `ml` maximises the likelihood, and takes only `fixed`
    availability.
    """
    depletion: bool = False
    """True if prey were not replaced."""
    effects: dict[str, str] = pydantic.Field(default={})
    """[Terms](response.md#effects) on a parameter's log: `{ a = "log(length) + re(site)" }`."""
    priors: dict[str, Choice | dict[str, Choice]] = pydantic.Field(default={})
    """By parameter: a prior, a number to fix it, or a table by prey with an optional `default`.

    Default: [see Methods](response.md#priors).
    """
    shared: dict[str, bool | list[list[str]]] = pydantic.Field(default={})
    """The parameters that prey share. A list of names, or by name true, false or groups: `{
    p_identified = [["a", "b"]] }`.

    Default: the likelihood's parameters but `dispersion`; `total`; `m` and `t` of `energy`. Not one
    with priors by prey.
    """
    draws: int = pydantic.Field(default=1000, ge=20, le=100_000)
    """The draws in each chain. Unless it is given, a large model takes fewer (with four chains, one
    of over 7,500 unknowns), and a fit that has not settled is tried once more with twice the draws
    and three times `tune`.
    """
    tune: int = pydantic.Field(default=300, ge=50, le=100_000)
    """The steps in which each chain is tuned. Unless it is given, a near-normal posterior takes a
    third of it.
    """
    chains: int = pydantic.Field(default=4, ge=2, le=64)
    """The number of chains that `nuts` runs."""
    imputations: int = pydantic.Field(default=40, ge=4, le=1000)
    """With `availability_error = "draws"`: how many draws of availability are fitted."""
    starts: int = pydantic.Field(default=30, ge=1, le=10_000)
    """For `ml`: the number of starting points."""

    @pydantic.field_validator("shared", mode="before")
    @classmethod
    def _names_mean_true(cls, shared: object) -> object:
        return dict.fromkeys(shared, True) if isinstance(shared, list) else shared

    @property
    def form(self) -> Form:
        return FORMS[self.model]

    @property
    def family(self) -> type[Likelihood]:
        assert self.likelihood is not None
        return LIKELIHOODS[self.likelihood]

    @property
    def learns_rows(self) -> bool:
        """Whether each draw has its own scatter or availability for the fitted rows."""
        return bool(self.scatter) or self.availability_error != "fixed"

    @property
    def covariates(self) -> list[str]:
        return [name for text in self.effects.values() for name in parse_effects(text).names]

    @property
    def parameters(self) -> list[str]:
        names = [*self.form.parameters, *self.family.priors]
        if self.form.relative and self.family.fits_total:
            names.append("total")
        return [*names, "p_identified"] if self.unidentified else names

    @pydantic.model_validator(mode="after")
    def _parts_fit_together(self) -> Self:
        for given in self.priors.values():
            for choice in given.values() if isinstance(given, dict) else [given]:
                if isinstance(choice, str):
                    parse_prior(choice)
        for text in self.effects.values():
            parse_effects(text)
        if self.method == "ml" and self.availability_error in ("latent", "draws"):
            raise InputError(
                "method = 'ml' treats availability as known. Set availability_error = 'fixed', or "
                "carry its error with method = 'nuts'."
            )
        if self.energy and not self.form.takes_energy:
            raise InputError("energy is for model = 'energy'. Remove it, or change the model.")
        if self.item_mass and self.measure in ("mass", "energy"):
            raise InputError(
                f"item_mass is for a diet of counts, not of {self.measure}. Remove it."
            )
        if self.form.relative and (self.exposure or self.predators or self.depletion):
            raise InputError(
                "a composition gives shares and no intake. Remove exposure, predators and "
                "depletion, or use model = 'rate'."
            )
        if self.likelihood is not None:
            self._check_likelihood()
        return self

    def _check_likelihood(self) -> None:
        kind, name = self.family, self.likelihood
        for odd in {*self.priors, *self.shared, *self.effects} - set(self.parameters):
            raise InputError(
                f"this model has no parameter '{odd}'. {suggestion(odd, self.parameters)}"
            )
        for whole in set(self.effects) & {*kind.whole_sample, "p_eat", "p_identified"}:
            raise InputError(f"{whole} cannot take effects. Put them on another parameter.")
        if self.unidentified and not kind.pools:
            raise InputError(
                f"unidentified items are counts, which {name} cannot pool. Use poisson, or make "
                "them the `other` prey."
            )
        if kind.needs_depletion and not self.depletion:
            raise InputError(
                f"{name} is for prey that were not replaced. Set depletion = true, or if they "
                "were replaced use poisson."
            )
        if self.form.relative and kind.biases_composition:
            raise InputError(
                f"a composition shares out each sample's own total, which {name} would thin a "
                f"second time. Use {kind.for_composition}, or for mass tweedie."
            )

    def resolved(self, diet: Diet) -> Self:
        """Return a copy with `likelihood`, `availability_error` and `scatter` set for `diet`."""
        by_default = self.availability_error is None and self.method == "nuts"
        choices = {
            "likelihood": self._likelihood_for(diet),
            "availability_error": self._error(diet),
            "scatter": by_default if self.scatter is None else self.scatter,
        }
        settings = self.model_copy(update=choices)
        settings._check_likelihood()
        if self.method == "ml":
            warn_unused(self, ["tune", "chains"], "on maximum likelihood")
        else:
            warn_unused(self, ["starts"], "on method = 'nuts'")
        if settings.availability_error != "draws":
            warn_unused(self, ["imputations"], "unless availability_error = 'draws'")
        kind = settings.family
        kind.check(diet)
        if self.form.relative and kind.for_composition:
            warn(
                "diet-unit",
                f"A composition shares out each sample's own total, but {settings.likelihood} lets "
                f"that total vary, so its intervals are rough. Use {kind.for_composition}.",
            )
        if self.form.relative or kind.conditional:
            if len(diet.prey) < 2:
                raise InputError(
                    "Shares of the diet need two prey or more. Use model 'saturation' or 'rate'."
                )
            if empty := int((~(diet.eaten > 0).any(axis=1)).sum()):
                warn(
                    "counted-as-zero",
                    f"{empty} samples are empty, and say nothing about the shares of the diet.",
                )
        elif diet.shares:
            raise InputError(
                f"The diet is shares, which say nothing of the intake that '{self.model}' gives. "
                "Use model = 'composition', or set shares = false if these are amounts."
            )
        return settings

    def _likelihood_for(self, diet: Diet) -> LikelihoodName:
        """Return the likelihood that was asked for, or else the one that suits `diet`."""
        natural: LikelihoodName = "binomial" if self.depletion else "poisson"
        sized = self.sample_size is not None
        if diet.shares:
            natural = "multinomial" if sized else "dirichlet-multinomial"
        elif self.measure in ("mass", "energy"):
            natural = "tweedie"
        if not diet.shares or sized or self.likelihood == natural:
            return self.likelihood or natural
        warn(
            "diet-unit",
            f"The diet is shares without a sample_size, so it is fitted with {natural}"
            f"{f', not {self.likelihood},' if self.likelihood else ''} and its precision is judged "
            "from its scatter. Give sample_size if you know how many items each sample held.",
        )
        return natural

    def _error(self, diet: Diet) -> str:
        uncertain, error = diet.availability.cv.any(), self.availability_error
        if error in ("latent", "draws") and not uncertain:
            raise InputError(
                f"availability_error = '{error}' needs availability with sd, shape and rate, or "
                "draws. Add them, or use 'fixed'."
            )
        if error is None and uncertain and self.method == "ml":
            warn(
                "availability-error-ignored",
                "Maximum likelihood uses mean availability, so its intervals leave out that error.",
            )
        return error or ("latent" if uncertain and self.method == "nuts" else "fixed")
