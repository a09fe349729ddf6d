"""What the predators eat: by site, in total and on a map, in each scenario."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from overlap.core.errors import InputError, collected, listed, prefixed, suggestion, warn
from overlap.core.periods import TIME, period_numbers, period_table
from overlap.core.seeds import generator
from overlap.core.settings import NonNegative, Positive, Settings
from overlap.core.summaries import stacked, summarise
from overlap.diet.availability import as_array
from overlap.diet.samples import read_diet_tables
from overlap.feeding.intake import BASELINE, by_site, mortality_index, scaled, scenario_consumption
from overlap.feeding.take import check_map_size, take_by_rectangle, take_map
from overlap.kernels.weights import Weights
from overlap.report.consumption import averaging, consumption_basis, mass_unit
from overlap.report.figures import Picture, map_figure
from overlap.report.results import (
    INTERVALS,
    MOST_PANELS,
    POSTERIOR_FILE,
    TAKE_FILE,
    TOTALS_FILE,
    Results,
)
from overlap.report.series import plot_ranges
from overlap.report.tables import PageSection, from_file
from overlap.response.fitted_rows import row_keys
from overlap.response.model import Model
from overlap.response.predict import MOST_DRAWS, Response
from overlap.response.result import ResponseFit, load_response
from overlap.study.file import Section, Study, optional, table_of
from overlap.study.inputs import RESPONSE
from overlap.study.stages.base import Facts, Inputs, Preview, Run, Stage

_MOST_SITES_MAPPED = 50
_KEPT = ["scenario", "prey", "draw"]  # the dimensions of a total
_UNCOUNTED = "In no period were all sites counted. Set consumption.animals."


class Consumption(Settings):
    energy_density: dict[str, Positive]
    """The energy per unit mass of each prey."""
    need: Positive
    """One animal's daily need of energy."""
    other: NonNegative = 0.0
    """The part of `need` that other prey meet."""
    animals: NonNegative | dict[str, NonNegative] | None = None
    """A number of animals, or one for each site: `{ orkney = 62775 }`.

    Default: the sites' own, by year if they have that; or 1.
    """
    need_sd: NonNegative | None = None
    """The standard error of `need`, which the intervals carry."""
    animals_sd: NonNegative | dict[str, NonNegative] | None = None
    """The standard error of `animals`, which the intervals carry. It may be by site."""
    days: Positive = 1.0
    """The days over which consumption is summed."""
    item_mass: dict[str, Positive] | None = None
    """The mass of one item of each prey, for a diet of counts.

    Default: the response's.
    """
    covariates: dict[str, float | str] | None = None
    """The predators' values, for a response with effects.

    Default: the average sample's.
    """
    units: str | None = None
    """The unit of mass that `energy_density` is per, which names that of
    [consumption](report.md#findings).

    Default: kg; unnamed if an energy density is under 100.
    """


class _Scenarios(Settings):
    scenarios: dict[str, dict[str, NonNegative]]
    """By scenario, the factors on some prey's availability: `poor = { sandeel = 0.5 }`."""


def _read_scenarios(values: Any, where: str, study: Study) -> dict[str, dict[str, float]]:
    return _Scenarios(scenarios={} if values is None else values).scenarios


CONSUMPTION = Section("consumption", optional(table_of(Consumption)), needs=["response"])
SCENARIOS = Section("scenarios", _read_scenarios, needs=["consumption"])


class ConsumptionStage(Stage):
    name, until = "consumption", "response"
    sections = (CONSUMPTION, SCENARIOS)
    page_rank, heading = 30, "Consumption"

    def inputs(self, study: Study, keys: dict[str, str]) -> Inputs:
        if study[CONSUMPTION] is None:
            return None
        return keys["response"], study[CONSUMPTION], study[SCENARIOS]

    def files(self, study: Study) -> list[str]:
        tables = ["consumption.csv", TOTALS_FILE, "consumption_rectangles.csv"]
        return [*tables, TAKE_FILE]

    def preview(self, preview: Preview) -> list[str]:
        """Check the settings by computing consumption from a response with no preferences."""
        study, diet, fitted = preview.study, preview.model.diet, preview.model.settings
        settings, response = study.needed(CONSUMPTION), study.needed(RESPONSE)
        if weights := preview.weights.get(response.predator):
            with prefixed(f"predators.{response.predator}"):
                uncounted = np.isnan(weights.animals(preview.axes)).any(axis=0).all()
                if settings.animals is None and uncounted:
                    raise InputError(_UNCOUNTED)
                if len(weights.sites) <= _MOST_SITES_MAPPED:
                    check_map_size(len(period_table(preview.axes)) * preview.domain.grid.size)
        for name in set(settings.covariates or ()) - set(fitted.covariates):
            raise InputError(
                f"consumption.covariates names '{name}', which is in none of the effects. "
                f"{suggestion(name, fitted.covariates)}"
            )
        for key in ("energy_density", "item_mass"):
            if idle := set(getattr(settings, key) or ()) - set(diet.prey):
                warn(
                    "no-effect",
                    f"consumption.{key} has no effect for {listed(sorted(idle))}: not in the diet.",
                )
        measure = "mass" if diet.traits.keys() & {"energy", "item_mass"} else fitted.measure
        neutral = Response.from_parameters("composition", diet.prey, a=1, m=1)
        neutral = replace(neutral, other=fitted.other, measure=measure)
        with prefixed("consumption"):
            _try_covariates(preview.model, settings.covariates or {})
            if response.at_positions:
                available = diet.availability.array()
            else:
                available = _availability_draws(study, preview.availability)
            available = available.isel(draw=[0], missing_dims="ignore")
            animals = 1.0 if settings.animals is None else settings.animals
            with collected():
                _consumption(study, neutral, available, covariates=None, animals=animals)
        return []

    def store(self, run: Run) -> Facts:
        study, response = run.study, run.study.needed(RESPONSE)
        fit = load_response(run.outputs.folder / POSTERIOR_FILE)
        if fit.measure == "count" and fit.settings["measure"] is None:
            # Whole numbers may be grams. Such a study runs, and warns of an unknown measure.
            fit = replace(fit, measure=None)
        weights = run.predators[0][response.predator] if response.predator else None
        if response.at_positions:
            available = _sampled_availability(fit)
        else:
            available = _availability_draws(study, run.availability)
        available = available.drop_vars("prey_units", errors="ignore")
        animals = animals_of(run, weights)
        eaten = _consumption(study, fit, available, animals=animals)
        with collected():  # computing consumption gave these warnings already
            aligned = fit.with_fitted_rows(scaled(fit, available, study[SCENARIOS]))[0]
        if response.at_positions:
            eaten, aligned = _mean_of_places(eaten), _mean_of_places(aligned)
        surveyed = _surveyed(run, eaten)
        eaten, aligned = (each.drop_vars("surveyed", errors="ignore") for each in (eaten, aligned))
        if not surveyed.all():
            eaten = eaten.assign_coords(surveyed=surveyed)
        quantities = {
            "consumption": eaten,
            "mortality_index": mortality_index(eaten, aligned),
            "ratio_to_baseline": eaten / eaten.sel(scenario=BASELINE, drop=True),
        }
        tables = {name: _summary(each.transpose(*eaten.dims)) for name, each in quantities.items()}
        run.write("consumption.csv", stacked(tables, "quantity").dropna(subset="mean"))
        # A sum over sites has no meaning in a period in which some were not counted.
        counted = animals.notnull().all("site") if isinstance(animals, xr.DataArray) else True
        if not np.any(counted):
            raise InputError(_UNCOUNTED)
        left_out = int((counted & ~surveyed).sum())
        if (counted & surveyed).any():
            counted = counted & surveyed
        elif left_out:
            left_out = 0
            warn(
                "consumption-assumption",
                "No period with counts of animals was surveyed, so the totals of consumption rest "
                "on densities that are only predicted.",
            )
        self._store_totals(run, _total(eaten.where(counted)).transpose(*_KEPT))
        if weights is not None and len(weights.sites) > _MOST_SITES_MAPPED:
            warn(
                "unusual-output",
                f"The take is not mapped for over {_MOST_SITES_MAPPED} sites. Use feeding.take_map "
                "on groups of them.",
            )
        elif weights is not None:
            self._store_maps(run, eaten.sel(scenario=BASELINE, drop=True), weights, counted)
        population = float(_population(eaten.where(counted), animals))
        return {"animals": population, "unsurveyed_periods": left_out}

    def _store_totals(self, run: Run, summed: xr.DataArray) -> None:
        change = _summary(summed / summed.sel(scenario=BASELINE, drop=True))
        ratios = change[["estimate", "lower", "upper"]].add_prefix("ratio_")
        run.write(TOTALS_FILE, _summary(summed).join(ratios))

    def _store_maps(self, run: Run, baseline: xr.DataArray, weights: Weights, counted: Any) -> None:
        """Write baseline consumption by rectangle and by cell, for the prey that have a density."""
        density, usage, tables, maps = run.density, weights.usage(by_site=True), [], []
        baseline = baseline.drop_vars("surveyed", errors="ignore")
        for prey in (name for name in baseline["prey"].to_numpy() if name in density.prey):
            eaten = baseline.sel(prey=[prey])
            eaten = eaten.where(eaten.notnull().any("draw"), 0)  # zero outside a site's own period
            surface = density.density(prey).drop_vars(["prey_units", "surveyed"], errors="ignore")
            complete = counted & surface.notnull().any(["y", "x"]).reset_coords(drop=True)
            table = _summary(take_by_rectangle(eaten, usage, surface).where(complete))
            tables.append(table.dropna(subset="mean"))
            mapped = take_map(eaten.mean("draw"), usage, surface)
            maps.append(mapped.where(complete).mean(list(density.axes)))
        if maps:
            run.write("consumption_rectangles.csv", pd.concat(tables))
            taken = xr.concat(maps, "prey").assign_attrs(long_name="mass eaten per cell")
            run.write(TAKE_FILE, taken.astype("f4").to_dataset(name="take"))

    def pictures(self, results: Results) -> Iterator[Picture]:
        caption = "Consumption summed over sites and averaged over periods, with 95% intervals."
        yield Picture("consumption", caption, partial(_plot_consumption, results))
        caption = f"What each scenario does to the amounts eaten{INTERVALS} At 1 it does nothing."
        yield Picture("scenarios", caption, partial(_plot_scenarios, results))
        if results.has(TAKE_FILE):
            caption = "Where the baseline take happens, averaged over periods."
            yield Picture("consumption_map", caption, partial(_plot_consumption_map, results))

    def page_sections(self, results: Results) -> Iterator[PageSection]:
        unit, assumed = mass_unit(results)
        caption = (
            f"Consumption in {unit} {consumption_basis(results)}, summed over sites and averaged "
            "over periods, and its ratio to the baseline."
        )
        columns = "scenario prey estimate lower upper ratio_estimate ratio_lower ratio_upper"
        table = from_file(results, TOTALS_FILE, caption, columns, folded=False)
        yield PageSection("Consumption", f"{averaging(results)} {assumed}".strip(), [table])

    def methods(self, results: Results) -> str:
        needs = results.settings["consumption"]
        text = (
            f"Consumption shares out a daily energy need of {needs['need']:g}, less "
            f"{needs['other']:g} for other prey, by the predicted diet, over {needs['days']:g} "
            "days."
        )
        if uncertain := [key for key in ("need", "animals") if needs.get(f"{key}_sd")]:
            text += f" The stated error of the {' and the '.join(uncertain)} is in the intervals."
        return text


def animals_of(run: Run, weights: Weights | None) -> Any:
    """Return the number of animals that the study states, or else the counts by site."""
    if (stated := run.study.needed(CONSUMPTION).animals) is not None:
        return stated
    if weights is None:
        return 1.0
    if weights.counts is None:
        return weights.sites["animals"]
    density, sites = run.density, weights.sites.index.to_numpy(dtype=str)
    return density.by_period(weights.animals(density.axes), {"site": sites}, {})


def _surveyed(run: Run, eaten: xr.DataArray) -> xr.DataArray:
    """Return whether all the diet's prey were surveyed, over those periods that `eaten` has."""
    if not isinstance(run.study.needed(RESPONSE).availability, str):
        return xr.DataArray(True)
    density = run.density
    by_prey = [density.surveyed[prey] for prey in eaten["prey"].values if prey in density.surveyed]
    surveyed = density.by_period(np.all(by_prey, axis=0), {}, {})
    if "sample" not in eaten.dims:
        return surveyed
    keys = pd.DataFrame({name: eaten[name] for name in density.axes if name in eaten.coords})
    rows = period_numbers(density.periods.astype(str).filter(keys.columns), keys)
    return xr.DataArray(surveyed.to_numpy().ravel()[rows], dims="sample")


def _try_covariates(model: Model, given: Mapping[str, Any]) -> None:
    """Raise now if an effect cannot be evaluated at the `given` covariates."""
    for term in model.parameters.terms:
        if set(term.effect.variables) <= set(given):
            shape = (len(term.effect.labels), len(model.diet.prey))
            zeros = xr.DataArray(np.zeros(shape), dims=(f"{term.effect.name} level", "prey"))
            term.effect.shift(zeros, given)


def _availability_draws(study: Study, source: Any) -> xr.DataArray:
    """Return availability with draws for its error: its own, or ones sampled from a table's SDs."""
    if isinstance(source, xr.Dataset):
        return as_array(source)
    response = study.needed(RESPONSE)
    availability = read_diet_tables(response.diet, source, response.settings)[1]
    drawn = availability.draws is None and availability.cv.any()
    return availability.array(
        availability.sampled(MOST_DRAWS, generator(study.seed, "consumption")) if drawn else None
    )


def _sampled_availability(fit: ResponseFit) -> xr.DataArray:
    """Return the availability at each sampled place, from a fit to positions."""
    keys = row_keys(fit.groups.posterior).members
    array = fit.groups.constant_data["availability"].drop_vars("row").rename(row="sample")
    return array.assign_coords({name: ("sample", labels) for name, labels in keys.items()})


def _mean_of_places(values: xr.DataArray) -> xr.DataArray:
    """Average over the sampled places of each period."""
    periods = pd.DataFrame({name: values[name] for name in TIME if name in values.coords})
    if periods.columns.empty:
        return values.mean("sample")
    groups = periods.groupby(list(periods))
    period = xr.DataArray(groups.ngroup().to_numpy(), dims="sample", name="period")
    means = values.groupby(period).mean()
    labels = groups.size().index.to_frame(index=False)
    means = means.drop_vars("period").rename(period="sample")
    return means.assign_coords({n: ("sample", labels[n].to_numpy(str)) for n in labels})


def _consumption(
    study: Study, fit: Response, available: xr.DataArray, **changes: Any
) -> xr.DataArray:
    """Return consumption in each scenario. `changes` override the [consumption] settings."""
    needs = {key: value for key, value in study.needed(CONSUMPTION) if key != "units"} | changes
    return scenario_consumption(fit, available, study[SCENARIOS], seed=study.seed, **needs)


def _summary(draws: xr.DataArray) -> pd.DataFrame:
    """Summarise draws. The estimate is the median, which a few extreme draws cannot move."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # rows outside a site's period are empty
        return summarise(xr.Dataset({"draws": draws, "estimate": draws.median("draw")}))


def _total(eaten: xr.DataArray) -> xr.DataArray:
    """Sum over sites within each period, then average over periods. A failed draw stays NaN."""
    keys = [dim for dim in eaten.dims if dim not in _KEPT]
    flat = eaten.stack(row=keys).reset_index("row") if keys else eaten.expand_dims("row")
    flat = flat.isel(row=flat.notnull().any(_KEPT).to_numpy())
    time = pd.DataFrame({key: flat[key] for key in (*TIME, "month", "date") if key in flat.coords})
    sizes = time.value_counts() if len(time) else pd.Series([flat.sizes["row"]])
    if sizes.nunique() > 1:
        warn(
            "consumption-assumption",
            f"Periods hold from {sizes.min()} to {sizes.max()} sites, so the totals of consumption "
            "average unlike things. Use consumption.csv.",
        )
    return flat.sum("row", skipna=False) / len(sizes)


def _population(eaten: xr.DataArray, animals: Any) -> float:
    """Return the number of animals behind `_total`: summed over sites, averaged over periods."""
    counted = eaten.notnull().any(_KEPT).expand_dims(_KEPT)
    with collected():  # computing consumption gave these warnings already
        numbers = by_site(animals, "animals", eaten)
        return _total((counted * numbers).where(counted)).item()


def _plot_consumption(results: Results) -> Figure:
    table = results.table(TOTALS_FILE).query("scenario == 'baseline'")
    rows = results.names.shown(table).assign(scenario="")
    label = f"{mass_unit(results)[0]} {consumption_basis(results)}"
    return plot_ranges(rows, "Consumption", label, results.credit)


def _plot_scenarios(results: Results) -> Figure | None:
    table = results.table(TOTALS_FILE).query("scenario != 'baseline'")
    table = table[table["scenario"].isin(table["scenario"].unique()[:MOST_PANELS])]
    if table.empty:
        return None
    rows = table.assign(**{name: table[f"ratio_{name}"] for name in ("estimate", "lower", "upper")})
    label = "amount eaten, times the baseline"
    return plot_ranges(results.names.shown(rows), "Scenarios", label, results.credit, mark=1)


def _plot_consumption_map(results: Results) -> Figure | None:
    taken = results.array(TAKE_FILE, "take")
    label = f"{mass_unit(results)[0]} {consumption_basis(results)}, in each cell"
    taken = taken.where(taken > 0).assign_attrs(long_name=label, units="")
    return map_figure(results, taken, "Where prey is taken")
