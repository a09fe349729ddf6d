"""A functional response, and what it predicts at any availability."""

import difflib
import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from overlap.core.arguments import public
from overlap.core.display import Displayed
from overlap.core.errors import InputError, listed, suggestion, warn
from overlap.core.labelled import aligned, along_prey, labels_of, paired
from overlap.diet.availability import as_array
from overlap.diet.effects import Effect
from overlap.diet.settings import Measure
from overlap.response.fitted_rows import FittedRows
from overlap.response.forms import FORMS, SCATTER, Form, FormName, safe_log
from overlap.response.likelihoods import LIKELIHOODS
from overlap.response.population import intake_over_groups, unknown_variances

MOST_DRAWS = 1000
_WIDE_VARIANCE = 0.25  # of the log, at which a mean is 13% above the typical value


@dataclass(frozen=True, eq=False, repr=False)
class Response(Displayed):
    """A functional response: a form, and draws of its parameters with dims (prey, draw).

    `measure` is what its diet measures, if that is known. The prey `other` has an availability of
    1 wherever none is given. `effects` holds the terms whose covariates have not been given yet.
    `random` holds all grouped random effects, whose SD is 0 wherever the group is known. `rows`
    holds the latent errors and the scatter of each row of availability that was fitted.

    Examples
    --------
    >>> holling = Response.from_parameters("rate", ["cod"], a=2, t=0.5, m=1)
    >>> holling.predict({"cod": 1}).item()
    1.0
    """

    model: str
    parameters: xr.Dataset
    _: KW_ONLY
    effects: tuple[Effect, ...] = ()
    random: tuple[Effect, ...] = ()
    rows: FittedRows | None = None
    measure: Measure | None = "mass"
    other: str | None = None

    def _headline(self) -> str:
        return f"Response of the {self.model} form: {self.parameters.sizes['draw']:,} draws"

    def _overview(self) -> pd.DataFrame:
        values = self.parameters[list(self.form.parameters)].broadcast_like(self.parameters["prey"])
        medians = values.median([dim for dim in values.dims if dim != "prey"])
        return medians.to_pandas().reset_index()

    @staticmethod
    @public()
    def from_parameters(
        model: FormName,
        prey: Sequence[str],
        *,
        a: Any = None,
        t: Any = None,
        m: Any = None,
        nhalf: Any = None,
        cmax: Any = None,
        energy: Any = None,
        p_eat: Any = None,
        sigma: Any = None,
    ) -> "Response":
        """A response with known parameters, each a number, one per prey, or a labelled array.

        Parameters
        ----------
        model, prey
            The form of the response, and the prey's names.
        a, t, m
            The attack rate, the handling time and the exponent.
        nhalf, cmax
            For "saturation": the availability at half the maximum intake, and that maximum.
        energy, p_eat, sigma
            Optionally the energy per item, the chance of feeding, and the lognormal scatter.

        Returns
        -------
        Response

        Examples
        --------
        >>> Response.from_parameters("composition", ["cod", "sprat"], a=[1, 2], m=1).prey
        ['cod', 'sprat']
        """
        given = {"a": a, "t": t, "m": m, "nhalf": nhalf, "cmax": cmax}
        given |= {"energy": energy, "p_eat": p_eat, "sigma": sigma}
        parameters = {name: value for name, value in given.items() if value is not None}
        if model not in FORMS:
            raise InputError(f"model is '{model}'. {suggestion(model, FORMS)}")
        needed = set(FORMS[model].parameters)
        optional = {"p_eat", "sigma"} | ({"energy"} if FORMS[model].takes_energy else set())
        if not needed <= parameters.keys() <= needed | optional:
            raise InputError(
                f"The {model} model takes {listed(sorted(needed))}, and perhaps "
                f"{listed(sorted(optional))}."
            )
        for name, value in parameters.items():
            parameters[name] = along_prey(value, prey, name, above=None if name == "t" else 0)
        values = xr.Dataset(parameters)
        return Response(model, values if "draw" in values.dims else values.expand_dims("draw"))

    @property
    def prey(self) -> list[str]:
        """The names of the prey."""
        return self.parameters["prey"].to_numpy().tolist()

    @property
    def form(self) -> Form:
        """The form that `model` names."""
        return FORMS[self.model]

    @property
    def covariates(self) -> list[str]:
        """The names of the variables in `effects`."""
        return list(dict.fromkeys(name for effect in self.effects for name in effect.variables))

    @public()
    def at(self, covariates: Mapping[str, Any] | None) -> "Response":
        """Return the response of predators with these covariates, to use like any other.

        Each covariate is a value, a list (which adds a dimension), or a labelled array.

        Parameters
        ----------
        covariates
            Values by name. Covariates that are left out stay at those of the average sample.

        Returns
        -------
        Response

        Examples
        --------
        >>> Response.from_parameters("rate", ["cod"], a=2, t=0.5, m=1).at({}).prey
        ['cod']
        """
        given = {}
        for name, value in (covariates or {}).items():
            if name not in self.covariates:
                raise InputError(
                    f"The response has no effect of '{name}'. {suggestion(name, self.covariates)}"
                )
            listing = np.ndim(value) and not isinstance(value, xr.DataArray)
            given[name] = xr.DataArray(list(value), {name: list(value)}) if listing else value
        for effect in self.effects:
            lacking = [name for name in effect.variables if name not in given]
            if not lacking:
                effect.report_new_groups(given)
            elif len(lacking) < len(effect.variables) and effect.parameter != SCATTER:
                warn(
                    "conditional-result",
                    f"{effect.text} needs {listed(lacking)} too. Without that it is left out, and "
                    "stays at the average sample's.",
                )
        return self._apply_effects(self.parameters, given)

    def _apply_effects(self, parameters: xr.Dataset, given: Mapping[str, Any]) -> "Response":
        """Return a response with `parameters`, applying each effect whose variables are `given`."""
        shifts: dict[str, Any] = {}
        applied = [effect for effect in self.effects if set(effect.variables) <= set(given)]
        for effect in applied:
            shift = effect.shift(parameters[effect.name], given)
            shifts[effect.parameter] = shifts.get(effect.parameter, 0) + shift
            if effect.grouping:
                sd = f"{effect.name} sd"
                parameters = parameters.assign({sd: parameters[sd] * (effect.groups(given) < 0)})
        if shifts:
            names = {*self.form.parameters, *shifts, "typical"}
            logs = {name: safe_log(parameters[name]) for name in names if name in parameters}
            moved = self.form.shifted(logs, shifts, np)
            parameters = parameters.assign({name: np.exp(log) for name, log in moved.items()})
        rest = tuple(effect for effect in self.effects if effect not in applied)
        same = {name: getattr(self, name) for name in ("random", "rows", "measure", "other")}
        return Response(self.model, parameters, effects=rest, **same)

    def as_prey_array(self, availability: Any) -> xr.DataArray:
        """Availability as an array over this response's prey."""
        array = as_array(availability)
        labelled = isinstance(array, Mapping | pd.Series) or "prey" in getattr(array, "coords", ())
        if self.other and labelled and self.other not in labels_of(array):
            unknown = [str(label) for label in labels_of(array) if label not in self.prey]
            for label in difflib.get_close_matches(self.other, unknown, cutoff=0.75):
                raise InputError(f"The availability has '{label}'. Did you mean '{self.other}'?")
            array = along_prey(array, [p for p in self.prey if p != self.other], "availability")
            array = array.reindex(prey=self.prey, fill_value=1.0)
        return along_prey(array, self.prey, "availability")

    def with_fitted_rows(self, availability: Any) -> tuple[xr.DataArray, xr.Dataset]:
        """Return availability, adjusted by `FittedRows.updated`, and the matching parameters."""
        array, parameters = self.pair_draws(availability)
        if self.rows is not None:
            array = self.rows.updated(array, parameters.sizes["draw"])
        return array, parameters

    def pair_draws(self, values: Any) -> tuple[xr.DataArray, xr.Dataset]:
        """Return `values` as an array by prey, and parameters paired with its draws.

        Effects are applied for any covariates among the array's coordinates.
        """
        array = self.as_prey_array(values)
        count = min(self.parameters.sizes["draw"], MOST_DRAWS)
        if array.sizes.get("draw", 1) > 1:
            count = array.sizes["draw"]
        labels = {name: array[name] for name in self.covariates if name in array.coords}
        for effect in self.effects:
            if effect.parameter != SCATTER and set(effect.variables) <= set(labels):
                effect.report_new_groups(labels)
        here = self._apply_effects(paired(self.parameters, count), labels)
        if held := [effect.text for effect in here.effects if not effect.grouping]:
            warn(
                "conditional-result",
                f"The response depends on {listed(dict.fromkeys(held))}, and is given for the "
                "average sample. Give covariates for other predators.",
            )
        in_order = here.parameters.transpose(*array.dims, ..., missing_dims="ignore")
        return paired(array, count), in_order

    @staticmethod
    def mean_intake_factor(parameters: xr.Dataset) -> Any:
        """Return the ratio of the mean intake over all animals to the form's prediction."""
        return math.prod(kind.average(parameters) for kind in LIKELIHOODS.values())

    def mean_shares(self, availability: Any, worth: xr.DataArray) -> xr.DataArray:
        """Each prey's share of intake times `worth`, averaged over groups. NaN with no prey."""
        array, parameters = self.with_fitted_rows(availability)
        array, worth = aligned(array, worth * self.mean_intake_factor(parameters))
        count = max(part.sizes.get("draw", 1) for part in (array, worth, parameters))
        parameters = paired(parameters, count)
        variances = unknown_variances(self.form, self.random, parameters)
        shares = intake_over_groups(self.form, array, parameters, variances, worth)
        return shares.where((array > 0).any("prey"))

    @public()
    def predict(
        self,
        availability: Any,
        *,
        average: bool = False,
        energy: Any = None,
        covariates: Mapping[str, Any] | None = None,
    ) -> xr.DataArray:
        """Predict intake per unit of exposure, or a composition's shares, by (..., prey, draw).

        Parameters
        ----------
        availability
            A value for each prey, a table as for `fit_response`, or an array with a `prey`
            dimension. If it has draws, each is paired with one draw of the parameters. Where its
            labels match a fitted row, that row's latent error and scatter are used.
        average
            Give the mean over all animals: over scatter and random effects, empty stomachs
            (`p_eat`) and lognormal amounts. Otherwise the result is for a typical group.
        energy
            Energy per item for the energy model. By default the median over the samples.
        covariates
            As for `at`. Labels of the availability, such as its sites and years, count too.

        Returns
        -------
        xarray.DataArray

        Examples
        --------
        >>> Response.from_parameters("rate", ["cod"], a=2, t=0.5, m=1).predict({"cod": 1}).item()
        1.0
        """
        array, parameters = self.at(covariates).with_fitted_rows(availability)
        if energy is not None:
            if not self.form.takes_energy:
                raise InputError(f"energy is for the energy model, not '{self.model}'.")
            by_prey = along_prey(energy, self.prey, "energy", above=0)
            parameters["energy"] = paired(by_prey, parameters.sizes["draw"])
        variances = unknown_variances(self.form, self.random, parameters)
        if not average and any((v.median("draw") > _WIDE_VARIANCE).any() for _, _, v in variances):
            warn(
                "conditional-result",
                "Diets differ widely between groups, and this is a typical one's. A rare prey is "
                "more of the mean diet: use average=True for that.",
            )
        intake = intake_over_groups(self.form, array, parameters, variances if average else [])
        if average:
            intake = intake * self.mean_intake_factor(parameters)
        if self.form.relative:
            intake = (intake / intake.sum("prey", skipna=False)).where((array > 0).any("prey"))
        return intake.transpose(..., "prey", "draw").rename("intake")
