"""What each impact would do to a predator's diet, intake, consumption and hours of foraging."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pydantic
import xarray as xr

from grids.paths import readable
from overlap.core.errors import InputError, collected, listed, prefixed, suggestion, warn
from overlap.core.labelled import along_prey, paired
from overlap.core.ratios import interval_of
from overlap.core.settings import NonNegative, Positive, Settings
from overlap.density.interface import Density
from overlap.diet.availability import as_array
from overlap.feeding.budgets import foraging_hours, gain_rate
from overlap.feeding.intake import consumption, energy_per_unit
from overlap.impacts.reading import animals_in
from overlap.kernels.weights import Weights
from overlap.report import impacts as shown
from overlap.report.results import POSTERIOR_FILE, Results
from overlap.report.tables import PageSection
from overlap.response.result import ResponseFit, load_response
from overlap.study.file import Section, Study, each, table_of
from overlap.study.inputs import RESPONSE
from overlap.study.predators import PREDATORS
from overlap.study.stages.base import Facts, Inputs, Preview, Run, Stage
from overlap.study.stages.consumption import CONSUMPTION, animals_of
from overlap.study.stages.impacts import IMPACTS

_CASES = pd.Index(["before", "after"], name="case")


class Budget(Settings):
    """A predator's daily budget of time and energy, as in `foraging_hours`."""

    hours: Positive
    """The hours a day that it forages now."""
    foraging_cost: NonNegative
    """The energy that it spends in an hour of foraging."""
    buffer_cost: NonNegative
    """The energy that it spends in an hour of rest."""
    assimilation: Positive
    """The share of its food's energy that it can use."""
    provisioning: NonNegative = 0.0
    """The food energy that it carries to its young each day."""
    fixed: list[tuple[NonNegative, NonNegative]] = pydantic.Field(default=[])
    """Activities of a set length, each as `[hours, cost per hour]`."""
    diet: dict[str, Positive] | None = None
    """Each prey's share of its energy. The gain from each follows its availability, and any
    rest is unchanged.

    Default: the fitted response; or the only prey.
    """

    def hours_at(self, gain_ratio: Any) -> Any:
        """Return the hours of foraging if the rate of gain is `gain_ratio` times today's."""
        costs = self.model_dump(exclude={"hours", "diet"})
        return foraging_hours(gain_rate(self.hours, **costs) * gain_ratio, **costs)


BUDGETS = Section("budgets", each(table_of(Budget)), needs=["impacts"])


def _responder(study: Study) -> str:
    """Return the predator whose response the study fits, or ""."""
    return response.predator if (response := study[RESPONSE]) else ""


class ImpactFeedingStage(Stage):
    name, until = "impact_feeding", "response"
    sections = (BUDGETS,)
    page_rank, heading = 6, "Impacts"

    def inputs(self, study: Study, keys: dict[str, str]) -> Inputs:
        budgets = study[BUDGETS]
        if not study[IMPACTS] or not (budgets or _responder(study)):
            return None
        return keys["impacts"], keys.get("response"), study[CONSUMPTION], budgets

    def files(self, study: Study) -> list[str]:
        return [shown.FEEDING_FILE]

    def preview(self, preview: Preview) -> list[str]:
        for name, budget in preview.study[BUDGETS].items():
            with prefixed(f"budgets.{name}"):
                if name not in preview.study[PREDATORS]:
                    raise InputError(
                        f"that is no predator. {suggestion(name, preview.study[PREDATORS])}"
                    )
                for prey in set(budget.diet or ()) - set(preview.prey):
                    raise InputError(f"diet names '{prey}'. {suggestion(prey, preview.prey)}")
                if not (budget.diet or name == _responder(preview.study) or len(preview.prey) == 1):
                    raise InputError(f"add diet, with the shares of any of {listed(preview.prey)}.")
                budget.hours_at(1.0)
        return []

    def store(self, run: Run) -> Facts:
        study, rows = run.study, []
        fit = load_response(run.outputs.folder / POSTERIOR_FILE) if _responder(study) else None
        for impact in study[IMPACTS]:
            for predator in dict.fromkeys(filter(None, [_responder(study), *study[BUDGETS]])):
                file = run.outputs.folder / shown.draws_file(impact, predator)
                dataset = xr.load_dataset(readable(file))
                ratio, inside = (_draws(dataset, name) for name in ("ratio", "prey_share"))
                quantities: dict[str, xr.DataArray] = {}
                gain = None
                if fit is not None and predator == _responder(study):
                    quantities, gain = _of_response(run, fit, ratio, inside)
                if budget := study[BUDGETS].get(predator):
                    with prefixed(f"impacts.{impact}, for {predator}"):
                        quantities |= _hours(budget, ratio, gain)
                for quantity, cases in quantities.items():
                    table = _tabulated(run, predator, cases, total=quantity in shown.AMOUNTS)
                    rows.append(table.assign(impact=impact, predator=predator, quantity=quantity))
        table, first = pd.concat(rows), ["impact", "predator", "site", "quantity", "prey"]
        columns = [*first, *table.columns.difference(first, sort=False)]
        run.write(shown.FEEDING_FILE, table.reindex(columns=columns))
        return {}

    def page_sections(self, results: Results) -> Iterator[PageSection]:
        yield PageSection(self.heading, tables=[shown.feeding_table(results)])


def _draws(dataset: xr.Dataset, name: str) -> xr.DataArray:
    name = name if dataset.sizes.get("draw") else f"{name}_estimate"
    return dataset[name].reset_coords(drop=True)


def _both(before: Any, after: xr.DataArray) -> xr.DataArray:
    return xr.concat([before + xr.zeros_like(after), after], _CASES)


def _of_response(
    run: Run, fit: ResponseFit, ratio: xr.DataArray, inside: xr.DataArray
) -> tuple[dict[str, xr.DataArray], xr.DataArray]:
    """Return what the response predicts before and after, and the ratio of the rates of gain.

    A composition has no intake, so its gain follows the availability of each prey in its diet.
    """
    needs, stated = run.study[CONSUMPTION], as_array(run.availability).reset_coords(drop=True)
    covariates, quantities = needs.covariates if needs else None, {}
    changes = ratio.reindex(prey=fit.prey, fill_value=1)
    with collected():  # the response's own stages gave these warnings
        # What the fit learnt of availability comes first, so that each draw keeps its own ratio.
        before, parameters = fit.at(covariates).with_fitted_rows(stated)
        changes = paired(changes, parameters.sizes["draw"])
        response = replace(fit, rows=None)
        cases = _both(before, before * changes)
        known, available = cases.notnull().all("prey"), cases.fillna(1)
        energy = intake = response.at(covariates).predict(available, average=True).where(known)
        quantities["diet_share"] = intake / intake.sum("prey", skipna=False)
        if needs:
            keys = {key: value for key, value in needs if key != "units"}
            keys["animals"] = animals_of(run, run.predators[0][_responder(run.study)])
            eaten = consumption(response, available, seed=run.study.seed, **keys).where(known)
            taken = eaten.sel(case="before", drop=True) * paired(inside, eaten.sizes["draw"])
            quantities |= {"consumption": eaten, "taken_inside": _both(taken, taken * np.nan)}
            density = along_prey(needs.energy_density, fit.prey, "energy_density")
            energy = intake * energy_per_unit(fit, density, needs.item_mass)
    usual, changed = (energy.sel(case=case, drop=True) for case in _CASES)
    if fit.form.relative:
        changed = usual * changes
    else:
        quantities["intake"] = intake
    return quantities, changed.sum("prey", skipna=False) / usual.sum("prey", skipna=False)


def _hours(
    budget: Budget, ratio: xr.DataArray, gain: xr.DataArray | None
) -> dict[str, xr.DataArray]:
    """Return the hours of foraging, up to all that the day allows, and where those are too few."""
    if budget.diet or gain is None:
        diet = budget.diet or {ratio["prey"].item(): 1.0}
        shares = xr.DataArray(list(diet.values()), {"prey": list(diet)})
        gain = 1 + ((ratio - 1) * shares).sum("prey", skipna=False) / max(sum(diet.values()), 1)
    needed = budget.hours_at(gain.fillna(1).clip(0)).where(gain.notnull())
    free = 24 - sum(hours for hours, _ in budget.fixed)
    return {
        "foraging_hours": _both(budget.hours, needed.clip(max=free)),
        "need_not_met": _both(0, (needed > free).where(gain.notnull())),
    }


def _of_population(
    density: Density, weights: Weights, cases: xr.DataArray, *, total: bool
) -> xr.DataArray:
    """Return the mean of the periods' `total` over sites, or else the mean over all animals.

    A period counts only if all of its sites have a value.
    """
    with collected():  # the impacts gave these warnings
        by_site = weights.period_mask(density.axes) if total else animals_in(density, weights).T
    weight = density.by_period(by_site, {"site": weights.sites.index.to_numpy(str)}, {})
    sums = (cases * weight).where(weight > 0, 0).sum("site", skipna=False)
    sizes = (weight.any("site") if total else weight.sum("site")).where(sums.notnull())
    return sums.sum(list(density.axes)) / sizes.sum(list(density.axes))


def _tabulated(run: Run, predator: str, cases: xr.DataArray, *, total: bool) -> pd.DataFrame:
    """Average over the surveyed periods, and add the population: a `total`, or else a mean."""
    density, weights = run.density, run.predators[0][predator]
    surveyed = density.by_period(np.all(list(density.surveyed.values()), axis=0), {}, {})
    if not surveyed.any():
        warn("thin-period", "No period was surveyed for all prey, so impacts on feeding are empty.")
    cases = cases.where(surveyed)
    whole = _of_population(density, weights, cases, total=total)
    means = xr.concat([whole.expand_dims(site=[""]), cases.mean(list(density.axes))], "site")
    means = means if "draw" in means.dims else means.expand_dims("draw")
    means = means.transpose("case", ..., "draw")
    before, after = means.to_numpy().reshape(2, -1, means.sizes["draw"])
    table = means[0, ..., 0].to_dataframe("value").index.to_frame(index=False)
    with np.errstate(invalid="ignore", divide="ignore"):
        for name, draws in {"before": before, "after": after, "ratio": after / before}.items():
            finite = np.where(np.isfinite(draws), draws, np.nan)
            table[[name, f"{name}_lower", f"{name}_upper"]] = np.column_stack(interval_of(finite))
    return table
