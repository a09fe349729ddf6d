"""A fitted functional response: its summary, its checks, and its file."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from overlap import storage
from overlap.errors import InputError, existing
from overlap.response.predict import Response
from overlap.response.sampling import quietly

FORMAT_VERSION = 1


@dataclass(frozen=True, eq=False, repr=False)
class ResponseFit(Response):
    """A response fitted by `fit_response`.

    Attributes
    ----------
    inference
        ArviZ InferenceData. After maximum likelihood its posterior holds draws from the normal
        approximation on the log scale, which give predictions their intervals.
    """

    inference: Any

    @classmethod
    def of(cls, inference: Any) -> "ResponseFit":
        posterior = inference.posterior.drop_vars(["availability", "row"], errors="ignore")
        stacked = posterior.rename(draw="step").stack(draw=("chain", "step"), create_index=False)
        parameters = stacked.drop_vars(["chain", "step"]).assign_coords(
            prey=inference.constant_data["prey"]
        )
        if "energy" in inference.constant_data:
            parameters["energy"] = inference.constant_data["energy"].median("sample")
        return cls(
            json.loads(posterior.attrs["settings"])["model"], parameters.drop_attrs(), inference
        )

    def _record(self, name: str) -> Any:
        return json.loads(self.inference.posterior.attrs[name])

    @property
    def settings(self) -> dict[str, Any]:
        """The settings as resolved, with every prior."""
        return self._record("settings")

    @property
    def diagnostics(self) -> dict[str, float]:
        """Divergences, the worst R-hat and effective sample size, and DIC; or the AIC."""
        return self._record("diagnostics")

    def summary(self) -> pd.DataFrame:
        """A row per free parameter and prey: mean, sd, lower, upper, ess and rhat."""
        return pd.DataFrame(self._record("summary"))

    def check(self) -> pd.DataFrame:
        """Posterior predictive checks: for each prey, a statistic of the diet among replicates.

        `p` is the share of replicates above the observed value, counting ties as half.
        """
        observed = self.inference.observed_data["eaten"]
        replicated = self.inference.posterior_predictive["eaten"]
        expected = self.inference.posterior_predictive["expected"].mean(("chain", "draw"))
        if self.settings["likelihood"] != "lognormal":
            observed = observed.round()  # as the replicates are whole numbers
        statistics = {
            "mean": lambda y: y.mean("sample"),
            "sd": lambda y: y.std("sample"),
            "max": lambda y: y.max("sample"),
            "zeros": lambda y: (y == 0).mean("sample"),
            "misfit": lambda y: ((np.sqrt(y) - np.sqrt(expected)) ** 2).sum("sample"),
        }
        tables, draws = [], ("chain", "draw")
        for name, statistic in statistics.items():
            seen, again = xr.broadcast(statistic(observed), statistic(replicated))
            columns = {
                "observed": seen.mean(draws),
                "lower": again.quantile(0.025, draws).drop_vars("quantile"),
                "upper": again.quantile(0.975, draws).drop_vars("quantile"),
                "p": ((again > seen) + (again == seen) / 2).mean(draws),
            }
            tables.append(
                xr.Dataset(columns).to_dataframe().rename_axis("prey").assign(statistic=name)
            )
        return pd.concat(tables).set_index("statistic", append=True).reset_index()

    def save(self, path: str | Path) -> None:
        """Write one NetCDF file, which ArviZ and `load_response` both open."""
        with storage.atomic(path) as temporary:
            self.inference.to_netcdf(str(temporary), engine="netcdf4")


def load_response(path: str | Path) -> ResponseFit:
    """Open a file written by `ResponseFit.save`, such as a run's response/posterior.nc."""
    arviz, path = quietly("arviz"), existing(path)
    try:
        with arviz.rc_context({"data.load": "eager"}):
            inference = arviz.from_netcdf(str(path), engine="netcdf4")
        version = inference.posterior.attrs["format_version"]
    except (OSError, ValueError, KeyError, AttributeError):
        raise InputError(f"{path} does not hold a saved response, or it is damaged.") from None
    storage.check_version(path, version, FORMAT_VERSION)
    return ResponseFit.of(inference)
