"""The stages from availability and diet to a response, and to what predators take."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from overlap import feeding
from overlap.core.errors import warn
from overlap.core.periods import TIME
from overlap.core.seeds import generator
from overlap.core.summaries import summarise
from overlap.diet.availability import as_array
from overlap.diet.export import export_files
from overlap.diet.samples import read_both, read_diet
from overlap.feeding.intake import BASELINE, scaled
from overlap.report import (
    plot_curves,
    plot_diet,
    plot_effects,
    plot_map,
    plot_priors,
    plot_series,
    plot_two_prey,
)
from overlap.report.responses import plotted_covariates
from overlap.response.fit import build_model, fit_model
from overlap.response.predict import MOST_DRAWS, Response
from overlap.response.result import load_response
from overlap.study.context import POSTERIOR_FILE, Facts, Run
from overlap.study.file import Study
from overlap.study.outputs import file_name

_MOST_SITES_MAPPED = 50


def response(run: Run) -> Facts:
    settings = run.study.response
    assert settings is not None
    diet = read_diet(run.study.diet, run.availability, settings)
    for file, text in export_files(diet.supply, diet).items():
        run.write(f"export/{file}", text)
    fit = fit_model(build_model(diet, settings), run.study.seed, run.workers)
    run.write("response/parameters.csv", fit.summary())
    run.write("response/checks.csv", fit.check())
    run.write(POSTERIOR_FILE, fit.save)
    run.picture(
        "response_curves",
        "The fitted response with 95% intervals. Ticks mark the availability that the samples met.",
        plot_curves,
        fit,
    )
    if len(set(fit.prey) - {fit.other}) > 1:
        run.picture(
            "response_two_prey",
            "The response to the two most eaten prey, with the others at their median. Dots are "
            "samples.",
            plot_two_prey,
            fit,
        )
    run.picture(
        "response_diet",
        "Observed against predicted diet. About 95% of the dots should lie on their bars.",
        plot_diet,
        fit,
    )
    for name in plotted_covariates(fit):
        run.picture(
            f"response_effect_{file_name(name)}",
            f"The predicted diet against {name}, at the median availability, with 95% intervals.",
            plot_effects,
            fit,
            name,
        )
    if settings.method == "nuts":
        run.picture(
            "response_priors",
            "A posterior that looks like its prior has learnt little from the data.",
            plot_priors,
            fit,
        )
    return {
        "settings": fit.settings,
        "diagnostics": fit.diagnostics,
        "samples": len(diet.labels),
        "draws": fit.parameters.sizes["draw"],
        "prey": fit.prey,
    }


def met_availability(study: Study, source: Any) -> xr.DataArray:
    """Availability with its error as draws: a predator's own, or ones made from a table's SDs."""
    if isinstance(source, xr.Dataset):
        return as_array(source)
    assert study.response is not None
    supply = read_both(study.diet, source, study.response)[1]
    drawn = supply.draws is None and supply.cv.any()
    return supply.array(
        supply.sampled(MOST_DRAWS, generator(study.seed, "consumption")) if drawn else None
    )


def scenario_take(
    study: Study, fit: Response, available: xr.DataArray, animals: Any = 1.0
) -> xr.DataArray:
    assert study.consumption is not None
    needs = dict(study.consumption)
    needs["animals"] = animals if needs["animals"] is None else needs["animals"]
    return feeding.scenario_consumption(fit, available, study.scenarios, **needs)


def _summary(draws: xr.DataArray) -> pd.DataFrame:
    """With the median as the estimate, which a few wild draws cannot move."""
    with warnings.catch_warnings():
        warnings.simplefilter(
            "ignore", RuntimeWarning
        )  # rows outside a site's own period are empty
        return summarise(xr.Dataset({"draws": draws, "estimate": draws.median("draw")}))


def _total(take: xr.DataArray) -> xr.DataArray:
    """Summed within each period, then averaged over periods. A failed draw stays failed."""
    keys = [dim for dim in take.dims if dim not in ("scenario", "prey", "draw")]
    flat = take.stack(row=keys).reset_index("row") if keys else take.expand_dims("row")
    flat = flat.isel(row=flat.notnull().any(["scenario", "prey", "draw"]).to_numpy())
    time = pd.DataFrame({key: flat[key] for key in (*TIME, "month", "date") if key in flat.coords})
    sizes = time.value_counts() if len(time) else pd.Series([flat.sizes["row"]])
    if sizes.nunique() > 1:
        warn(
            f"Periods hold from {sizes.min()} to {sizes.max()} sites, so the totals of consumption "
            "average unlike things. Use consumption.csv."
        )
    return flat.sum("row", skipna=False) / len(sizes)


def consumption(run: Run) -> Facts:
    study, fit = run.study, load_response(run.outputs.folder / POSTERIOR_FILE)
    weights = (
        run.predators[0].get(study.availability) if isinstance(study.availability, str) else None
    )
    if fit.measure == "count" and fit.settings["measure"] is None:
        # Whole numbers may be grams. Such a study runs, with the warning for an unknown measure.
        fit = replace(fit, measure=None)
    available = met_availability(study, run.availability).drop_vars("prey_units", errors="ignore")
    take = scenario_take(
        study, fit, available, 1.0 if weights is None else weights.sites["animals"]
    )
    quantities = {
        "consumption": take,
        "mortality_index": feeding.mortality_index(take, scaled(fit, available, study.scenarios)),
        "ratio_to_baseline": take / take.sel(scenario=BASELINE, drop=True),
    }
    table = pd.concat(
        {name: _summary(values.transpose(*take.dims)) for name, values in quantities.items()},
        names=["quantity"],
    )
    run.write("consumption.csv", table.reset_index("quantity").dropna(subset="mean"))
    by_site = _total(take)
    totals = _summary(by_site.transpose("scenario", "prey", "draw"))
    change = _summary(
        (by_site / by_site.sel(scenario=BASELINE, drop=True)).transpose("scenario", "prey", "draw")
    )
    run.write(
        "consumption_totals.csv",
        totals.join(change[["estimate", "lower", "upper"]].add_prefix("ratio_")),
    )
    run.picture(
        "consumption",
        "Consumption summed over sites and averaged over periods, with 95% intervals.",
        plot_series,
        totals,
        line="scenario",
        title="Consumption",
        label="mass eaten",
        credit=run.credit,
    )
    if weights is not None and len(weights.sites) > _MOST_SITES_MAPPED:
        warn(
            f"The take is not mapped for over {_MOST_SITES_MAPPED} sites. Use feeding.take_map on "
            "groups of them."
        )
    elif weights is not None:
        usage, tables, maps = weights.usage(by_site=True), [], []
        for prey in (name for name in fit.prey if name in run.surfaces.prey):
            eaten = take.sel(scenario=BASELINE, prey=[prey], drop=True).drop_vars(
                "surveyed", errors="ignore"
            )
            eaten = eaten.where(eaten.notnull().any("draw"), 0)  # not a site's own period
            density = run.surfaces.density(prey).drop_vars(
                ["prey_units", "surveyed"], errors="ignore"
            )
            tables.append(_summary(feeding.take_by_rectangle(eaten, usage, density)))
            maps.append(
                feeding.take_map(eaten.mean("draw"), usage, density).mean(list(run.surfaces.axes))
            )
        run.write("consumption_rectangles.csv", pd.concat(tables))
        taken = xr.concat(maps, "prey")
        taken = taken.where(taken > 0, np.nan).assign_attrs(long_name="mass eaten per cell")
        run.picture(
            "consumption_map",
            "Where the baseline take happens, averaged over periods.",
            plot_map,
            taken,
            title="Where prey is taken",
            coast=weights.grid.coast,
            credit=run.credit,
        )
    return {}
