"""The stages from availability and diet to a response, and to what predators take."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from overlap.core.errors import InputError, collected, warn
from overlap.diet.export import export_files
from overlap.feeding.intake import BASELINE, mortality_index, scaled
from overlap.feeding.take import take_by_rectangle, take_map
from overlap.kernels.weights import Weights
from overlap.report.results import (
    EVIDENCE_FILE,
    POSTERIOR_FILE,
    SCALES_FILE,
    SCATTER_FILE,
    TAKE_FILE,
)
from overlap.response.fit import fit_diet
from overlap.response.result import load_response
from overlap.study.consumption import (
    mean_of_places,
    met_availability,
    population,
    sampled_availability,
    scenario_take,
    summary,
    total,
)
from overlap.study.context import Facts, Stage, density_key
from overlap.study.file import Study
from overlap.study.limits import MOST_SITES_MAPPED


class ResponseStage(Stage):
    name, until = "response", "response"

    @staticmethod
    def inputs(study: Study, keys: dict[str, str]) -> tuple[Any, ...] | None:
        if study.response is None:
            return None
        source = study.availability
        if isinstance(source, str):
            source = density_key(keys), study.predators.get(source)
        lengths_given = sorted({"draws", "tune"} & study.response.model_fields_set)
        return study.diet, source, study.response, lengths_given, study.seed

    @staticmethod
    def files(study: Study) -> list[str]:
        tables = ["response/parameters.csv", "response/checks.csv", EVIDENCE_FILE, SCATTER_FILE]
        return [*tables, *[SCALES_FILE] * study.at_positions, POSTERIOR_FILE, "export/*"]

    def store(self) -> Facts:
        run, settings = self.run, self.run.study.response
        assert settings is not None
        fit = fit_diet(run.study.diet, run.availability, settings, run.study.seed, run.workers)
        diet = fit.groups.model.diet
        for file, text in export_files(diet.availability, diet).items():
            run.write(f"export/{file}", text)
        run.write(EVIDENCE_FILE, fit.evidence())
        if run.study.at_positions:
            run.write(SCALES_FILE, fit.scales())
        run.write("response/parameters.csv", fit.summary())
        if len(scatter := fit.summary(scatter=True)):
            run.write(SCATTER_FILE, scatter.drop(columns="prey"))
        run.write("response/checks.csv", fit.check())
        run.write(POSTERIOR_FILE, fit.save)
        return {
            "settings": fit.settings,
            "diagnostics": fit.diagnostics,
            "samples": len(diet.labels),
            "draws": fit.parameters.sizes["draw"],
            "prey": fit.prey,
        }


class ConsumptionStage(Stage):
    name, until = "consumption", "response"

    @staticmethod
    def inputs(study: Study, keys: dict[str, str]) -> tuple[Any, ...] | None:
        if study.consumption is None:
            return None
        return keys["response"], study.consumption, study.scenarios

    @staticmethod
    def files(study: Study) -> list[str]:
        tables = ["consumption.csv", "consumption_totals.csv", "consumption_rectangles.csv"]
        return [*tables, TAKE_FILE]

    def store(self) -> Facts:
        run, study = self.run, self.run.study
        fit = load_response(run.outputs.folder / POSTERIOR_FILE)
        if fit.measure == "count" and fit.settings["measure"] is None:
            # Whole numbers may be grams. Such a study runs, and warns of an unknown measure.
            fit = replace(fit, measure=None)
        named = isinstance(study.availability, str)
        weights = run.predators[0].get(study.availability) if named else None
        available = (
            sampled_availability(fit)
            if study.at_positions
            else met_availability(study, run.availability)
        )
        available = available.drop_vars("prey_units", errors="ignore")
        animals = self._animals(weights)
        take = scenario_take(study, fit, available, animals)
        with collected():  # the take has warned already
            met = fit.aligned(scaled(fit, available, study.scenarios))[0]
        if study.at_positions:
            take, met = mean_of_places(take), mean_of_places(met)
        quantities = {
            "consumption": take,
            "mortality_index": mortality_index(take, met),
            "ratio_to_baseline": take / take.sel(scenario=BASELINE, drop=True),
        }
        tables = {
            name: summary(values.transpose(*take.dims)) for name, values in quantities.items()
        }
        table = pd.concat(tables, names=["quantity"]).reset_index("quantity")
        run.write("consumption.csv", table.dropna(subset="mean"))
        # A sum over sites has no meaning in a period in which some were not counted.
        counted = animals.notnull().all("site") if isinstance(animals, xr.DataArray) else True
        if not np.any(counted):
            raise InputError("In no period were all sites counted. Set consumption.animals.")
        self._totals(total(take.where(counted)).transpose("scenario", "prey", "draw"))
        if weights is not None and len(weights.sites) > MOST_SITES_MAPPED:
            warn(
                "unusual-output",
                f"The take is not mapped for over {MOST_SITES_MAPPED} sites. Use feeding.take_map "
                "on groups of them.",
            )
        elif weights is not None:
            self._places(take.sel(scenario=BASELINE, drop=True), weights, counted)
        return {"animals": float(population(study, take.where(counted), animals))}

    def _animals(self, weights: Weights | None) -> Any:
        stated = self.run.study.consumption
        if weights is None or (stated is not None and stated.animals is not None):
            return 1.0
        if weights.counts is None:
            return weights.sites["animals"]
        density, sites = self.run.density, weights.sites.index.to_numpy(dtype=str)
        return density.by_period(weights.animals(density.axes), {"site": sites}, {})

    def _totals(self, summed: xr.DataArray) -> None:
        change = summary(summed / summed.sel(scenario=BASELINE, drop=True))
        ratios = change[["estimate", "lower", "upper"]].add_prefix("ratio_")
        self.run.write("consumption_totals.csv", summary(summed).join(ratios))

    def _places(self, take: xr.DataArray, weights: Weights, counted: Any) -> None:
        density, usage, tables, maps = self.run.density, weights.usage(by_site=True), [], []
        take = take.drop_vars("surveyed", errors="ignore")
        for prey in (name for name in take["prey"].to_numpy() if name in density.prey):
            eaten = take.sel(prey=[prey])
            eaten = eaten.where(eaten.notnull().any("draw"), 0)  # not a site's own period
            met = density.density(prey).drop_vars(["prey_units", "surveyed"], errors="ignore")
            whole = counted & met.notnull().any(["y", "x"]).reset_coords(drop=True)
            table = summary(take_by_rectangle(eaten, usage, met).where(whole))
            tables.append(table.dropna(subset="mean"))
            mapped = take_map(eaten.mean("draw"), usage, met)
            maps.append(mapped.where(whole).mean(list(density.axes)))
        if maps:
            self.run.write("consumption_rectangles.csv", pd.concat(tables))
            taken = xr.concat(maps, "prey").assign_attrs(long_name="mass eaten per cell")
            self.run.write(TAKE_FILE, taken.astype("f4").to_dataset(name="take"))
