"""A fitted functional response: its summary, its checks, and its file."""

import json
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from grids.paths import readable, writable
from overlap.core import storage
from overlap.core.arguments import public
from overlap.core.errors import InputError, collected, existing, warn
from overlap.core.workers import one_thread
from overlap.diet.effects import Effect
from overlap.diet.settings import Measure
from overlap.inference.libraries import for_arviz
from overlap.response.adequacy import predictive_checks
from overlap.response.evidence import evidence_of
from overlap.response.fitted_rows import ERROR_FACTORS, FittedRows
from overlap.response.forms import SCATTER
from overlap.response.likelihoods import LIKELIHOODS, Likelihood
from overlap.response.posterior import FORMAT_VERSION, Posterior
from overlap.response.predict import Response


@dataclass(frozen=True, eq=False, repr=False)
class ResponseFit(Response):
    """A response fitted by `fit_response`."""

    groups: Any
    """A Dataset attribute per ArviZ group: a `Posterior`, or groups read from a file."""

    @classmethod
    def of(cls, groups: Any) -> "ResponseFit":
        """Build a fit from its `groups`."""
        posterior, constants = groups.posterior, groups.constant_data
        settings = json.loads(posterior.attrs["settings"])
        draws = posterior.rename(draw="step").stack(draw=("chain", "step"), create_index=False)
        draws = draws.drop_vars(["chain", "step"]).assign_coords(prey=constants["prey"])
        of_rows = ["availability", "row", ERROR_FACTORS, "factor"]
        parameters = draws.drop_vars(of_rows, errors="ignore")
        for name in {"energy", "item_mass"} & set(constants):
            parameters[name] = constants[name].median("sample")
        effects = [Effect(**each) for each in json.loads(posterior.attrs.get("effects", "[]"))]
        if effects:
            stated = constants["availability"]
            parameters["typical"] = np.exp(np.log(stated.where(stated > 0)).mean("row")).fillna(1)
        return cls(
            settings["model"],
            parameters.drop_attrs(),
            groups,
            effects=tuple(effects),
            random=tuple(effect for effect in effects if effect.grouping),
            rows=FittedRows.of(draws, constants),
            measure=_measure(settings, groups.observed_data["eaten"].to_numpy()),
            other=settings.get("other"),
        )

    def _headline(self) -> str:
        stats, likelihood = self._record("diagnostics"), self.settings["likelihood"]
        if "rhat" in stats:
            state = f"R-hat at most {stats['rhat']:.3f}, {stats['divergences']} divergences"
        else:
            state = f"maximum likelihood, AIC {stats['aic']:.1f}"
        samples = self.groups.observed_data.sizes["sample"]
        return f"Fit of the {self.model} form to {samples:,} samples, {likelihood}: {state}"

    def _overview(self) -> pd.DataFrame:
        return self.summary()[["parameter", "prey", "mean", "lower", "upper"]]

    def __reduce__(self) -> tuple[Any, ...]:
        return ResponseFit.of, (SimpleNamespace(**self._stored_groups()),)

    def _stored_groups(self) -> dict[str, xr.Dataset]:
        groups = self._every_group
        if self._evidence is None:
            return groups
        return groups | {"posterior": groups["posterior"].assign_attrs(evidence=self._evidence)}

    @cached_property
    def _evidence(self) -> str | None:
        """The evidence table and its warnings, as JSON; None for a file that lacks them."""
        if not isinstance(self.groups, Posterior):
            return self.groups.posterior.attrs.get("evidence")
        with one_thread(), collected() as caught:
            table = evidence_of(self.groups)
        return json.dumps({"table": table.to_dict("records"), "warnings": list(map(vars, caught))})

    @cached_property
    def _every_group(self) -> dict[str, xr.Dataset]:
        with one_thread():
            groups = self.groups
            return groups.all_groups() if isinstance(groups, Posterior) else vars(groups)

    @cached_property
    def inference(self) -> Any:
        """The whole fit for ArviZ. Replicates and log likelihoods are computed on first use.

        It is an InferenceData, or with ArviZ 1 installed a DataTree.

        After maximum likelihood its posterior holds draws from the normal approximation on the log
        scale, which give predictions their intervals.
        """
        return for_arviz(self._every_group)

    def _record(self, name: str) -> Any:
        return json.loads(self.groups.posterior.attrs[name])

    @property
    def settings(self) -> dict[str, Any]:
        """The settings as resolved, with every prior."""
        return self._record("settings")

    @property
    def family(self) -> type[Likelihood]:
        """The class of the likelihood."""
        return LIKELIHOODS[self.settings["likelihood"]]

    @property
    def diagnostics(self) -> dict[str, float]:
        """Divergences, the worst R-hat and effective sample size, and DIC; or the AIC."""
        terms = self.inference.log_likelihood.attrs if self.settings["method"] == "nuts" else {}
        dic = {name: float(terms[name]) for name in ("dic", "p_dic") if name in terms}
        return self._record("diagnostics") | dic

    def summary(self, *, scatter: bool = False) -> pd.DataFrame:
        """A row per free parameter and prey: mean, sd, lower, upper, ess and rhat.

        With `scatter`, the rows are those of the SDs of scatter instead.
        """
        table = pd.DataFrame(self._record("summary"))
        wanted = table["parameter"].str.startswith(f"{SCATTER}:") == scatter
        return table[wanted].reset_index(drop=True)

    def evidence(self) -> pd.DataFrame:
        """What the diets show about each prey, allowing for scatter and with m free.

        It is computed on first use. If this fit lacks scatter or constrains m, a second model is
        fitted, with a warning if the two disagree. A row per prey holds:

        - `skill` and `skill_se`: the share of held-out deviance that availability explains,
          against a diet that ignores it;
        - `responds`: whether m is clearly above 0, and the skill is above 0;
        - `switching`: "positive" or "negative" if it responds and m is clearly above or below 1,
          or else "unclear". A rough index of availability also lowers m;
        - `m`, `m_lower` and `m_upper`: the mean and 95% interval of the exponent.
        """
        if self._evidence is None:
            raise InputError("This fit was saved before release 0.3.0. Fit it again for evidence.")
        stored = json.loads(self._evidence)
        for warning in stored["warnings"]:
            warn(**warning)
        return pd.DataFrame(stored["table"])

    def scales(self) -> pd.DataFrame:
        """For a fit to surfaces, return each scale's held-out `skill`, and which was `chosen`.

        `difference_se` is the SE of a scale's shortfall from the chosen one.
        """
        if "scales" not in self.groups.posterior.attrs:
            raise InputError("Only a fit to surfaces has scales. Give those as the availability.")
        return pd.DataFrame(self._record("scales"))

    def check(self) -> pd.DataFrame:
        """Return posterior predictive checks: statistics of each prey, observed and replicated.

        `p` is the share of replicates above the observed value, counting ties as half.
        """
        observed, replicates = self.groups.observed_data["eaten"], self.groups.posterior_predictive
        return predictive_checks(observed, replicates, self.family.counts)

    def save(self, path: str | Path) -> None:
        """Write one NetCDF file with the evidence, which ArviZ and `load_response` both open."""
        with storage.atomic(path) as temporary, writable(temporary) as file:
            for_arviz(self._stored_groups()).to_netcdf(str(file), engine="netcdf4")


def _measure(settings: dict[str, Any], eaten: np.ndarray) -> Measure | None:
    """Return what the diet measures: as stated, or inferred from the likelihood and amounts."""
    if stated := settings.get("measure"):
        return stated
    if not LIKELIHOODS[settings["likelihood"]].counts:
        return "mass"
    if settings.get("shares"):
        return "count" if settings["sample_size"] else None
    return None if (eaten % 1 > 0).any() else "count"


@public()
def load_response(path: str | Path) -> ResponseFit:
    """Open a saved fit.

    Parameters
    ----------
    path
        A file written by a fit's `save`, such as a run's response/posterior.nc.

    Returns
    -------
    ResponseFit

    Examples
    --------
    >>> import overlap
    >>> import pandas as pd
    >>> met = pd.DataFrame({"site": ["east", "north", "west"], "cod": [1.5, 3.5, 8.0]})
    >>> diet = met.assign(cod=[4, 9, 15])  # made up
    >>> quick = dict(model="rate", draws=50, tune=50, chains=2, progress=False)
    >>> fit = overlap.fit_response(diet, met, **quick)
    >>> fit.save("posterior.nc")
    >>> overlap.load_response("posterior.nc").model
    'rate'
    """
    path = existing(path)
    try:
        with xr.open_datatree(readable(path), engine="netcdf4") as file:
            groups = SimpleNamespace(**{name: file[name].to_dataset().load() for name in file})
        version = groups.posterior.attrs["format_version"]
    except (OSError, ValueError, KeyError, AttributeError):
        raise InputError(f"{path} does not hold a saved response, or it is damaged.") from None
    storage.check_version(path, version, FORMAT_VERSION)
    return ResponseFit.of(groups)
