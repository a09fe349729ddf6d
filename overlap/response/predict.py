"""A functional response, and what it predicts at any availability."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from overlap.errors import InputError, listed, suggestion
from overlap.labelled import along_prey, paired
from overlap.response.forms import FORMS, logged
from overlap.response.likelihoods import LIKELIHOODS
from overlap.response.supply import drawn_or_estimated, read_supply

MOST_DRAWS = 1000


@dataclass(frozen=True, eq=False, repr=False)
class Response:
    """A form with draws of its parameters, each over (prey, draw).

    Examples
    --------
    >>> holling = Response.from_parameters("rate", ["cod"], a=2, t=0.5, m=1)
    >>> holling.predict({"cod": 1}).item()
    1.0
    """

    model: str
    parameters: xr.Dataset

    def __repr__(self) -> str:
        return (
            f"<{self.model} response to {listed(self.prey)}: {self.parameters.sizes['draw']} draws>"
        )

    @staticmethod
    def from_parameters(model: str, prey: Sequence[str], **parameters: Any) -> "Response":
        """A response with known parameters, each a number, one per prey, or a labelled array."""
        if model not in FORMS:
            raise InputError(f"model is '{model}'. {suggestion(model, FORMS)}")
        needed = set(FORMS[model].parameters)
        optional = {"p_eat", "sigma"} | ({"energy"} if model == "energy" else set())
        if not needed <= parameters.keys() <= needed | optional:
            raise InputError(
                f"The {model} model takes {listed(sorted(needed))}, and perhaps "
                f"{listed(sorted(optional))}."
            )
        values = xr.Dataset(
            {
                name: along_prey(value, prey, name, above=None if name == "t" else 0)
                for name, value in parameters.items()
            }
        )
        return Response(model, values if "draw" in values.dims else values.expand_dims("draw"))

    @property
    def prey(self) -> list[str]:
        return self.parameters["prey"].to_numpy().tolist()

    def aligned(self, availability: Any) -> tuple[xr.DataArray, xr.Dataset]:
        """Availability as an array over this response's prey, and parameters for its draws."""
        array = along_prey(as_array(availability), self.prey, "availability")
        count = min(self.parameters.sizes["draw"], MOST_DRAWS)
        if array.sizes.get("draw", 1) > 1:
            count = array.sizes["draw"]
        return paired(array, count), paired(self.parameters, count)

    def predict(
        self, availability: Any, *, average: bool = False, energy: Any = None
    ) -> xr.DataArray:
        """Intake per unit of exposure, or a composition's shares, over (..., prey, draw).

        Parameters
        ----------
        availability
            A value for each prey, a table as for `fit_response`, or an array with a `prey`
            dimension. If it has draws, each meets one draw of the parameters.
        average
            Give the mean over all animals, which allows for empty stomachs (`p_eat`) and for
            lognormal scatter. Otherwise the result is the form's own value.
        energy
            Energy per item for the energy model. By default the median over the samples.
        """
        array, parameters = self.aligned(availability)
        if energy is not None:
            if self.model != "energy":
                raise InputError(f"energy is for the energy model, not '{self.model}'.")
            parameters["energy"] = paired(
                along_prey(energy, self.prey, "energy", above=0), parameters.sizes["draw"]
            )
        names = [n for n in (*FORMS[self.model].parameters, "energy") if n in parameters]
        intake = xr.apply_ufunc(
            lambda n, *values: intake_of(self.model, n, dict(zip(names, values, strict=True))),
            array,
            *(parameters[name].broadcast_like(parameters["prey"]) for name in names),
            input_core_dims=[["prey"]] * (len(names) + 1),
            output_core_dims=[["prey"]],
            keep_attrs=False,
        )
        if average:
            for kind in LIKELIHOODS.values():
                if kind.parameter in parameters:
                    intake = intake * kind.average(parameters[kind.parameter])
            if self.model == "composition":
                intake = intake / intake.sum("prey", skipna=False)
        return intake.transpose(..., "prey", "draw").rename("intake")


def intake_of(model: str, availability: np.ndarray, values: Mapping[str, np.ndarray]) -> np.ndarray:
    """The form on plain arrays, whose last axis is prey."""
    logs = {name: np.add(*logged(value)) for name, value in values.items()}
    with np.errstate(invalid="ignore"):
        intake = np.exp(FORMS[model].log_intake(logs, *logged(availability), logs.get("energy"))[0])
    if FORMS[model].saturates:
        return intake
    return np.where((availability > 0).any(axis=-1, keepdims=True), intake, np.nan)


def as_array(availability: Any) -> Any:
    """Tables and our own datasets as arrays; anything else as it is."""
    if isinstance(availability, xr.Dataset):
        return availability[drawn_or_estimated(availability)]
    if not isinstance(availability, pd.DataFrame | str) and not hasattr(availability, "__fspath__"):
        return availability
    return read_supply(availability).array()
