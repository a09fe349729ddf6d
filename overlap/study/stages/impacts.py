"""Impacts: what each set of polygons would do to the prey within each predator's reach."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import pandas as pd
import pydantic
import xarray as xr

from overlap.core.errors import InputError, prefixed, suggestion, warn
from overlap.core.periods import TIME
from overlap.density.formats import write_geopackage
from overlap.impacts.barrier import detoured
from overlap.impacts.impact import ImpactSummary, barriers_of, check_impact, tidy
from overlap.impacts.settings import AreaSettings, Impact, Share
from overlap.impacts.zones import Zones
from overlap.kernels.reach import DistanceKernel
from overlap.report import impacts as shown
from overlap.report.figures import Picture
from overlap.report.results import Results
from overlap.report.tables import PageSection
from overlap.study.file import Section, Study, each, table_of
from overlap.study.predators import PREDATORS
from overlap.study.stages.base import Facts, Inputs, Preview, Run, Stage, Summaries


class Impacts(AreaSettings):
    """An impact on all of a study's predators."""

    avoid: dict[str, Share] = pydantic.Field(default={})
    """By predator, the share of its use inside that leaves: `{ guillemot = [0.3, 0.7] }`."""


IMPACTS = Section("impacts", each(table_of(Impacts, "area")), needs=["predators"])


def _on_predators(study: Study, name: str) -> dict[str, Impact]:
    """Return an impact's settings for each predator. A barrier is for those that avoid the area."""
    keys, result = dict(study[IMPACTS][name]), {}
    for predator, settings in study[PREDATORS].items():
        avoid = keys["avoid"].get(predator, (0, 0))
        barrier = keys["barrier"] and avoid[1] > 0 and isinstance(settings.kernel, DistanceKernel)
        result[predator] = Impact.model_validate(keys | {"avoid": avoid, "barrier": barrier})
    return result


class ImpactsStage(Stage):
    name, until, joint = "impacts", "availability", True
    sections = (IMPACTS,)
    page_rank, heading = 5, "Impacts"

    def inputs(self, study: Study, keys: dict[str, str]) -> Inputs:
        return (keys["availability"], study[IMPACTS]) if study[IMPACTS] else None

    def files(self, study: Study) -> list[str]:
        return [shown.IMPACTS_FILE, shown.POLYGONS_FILE, "layers/impacts/*"]

    def check(self, study: Study) -> None:
        for name, impact in study[IMPACTS].items():
            for predator in impact.avoid.keys() - study[PREDATORS].keys():
                raise InputError(
                    f"impacts.{name}: avoid names '{predator}', which is no predator. "
                    f"{suggestion(predator, study[PREDATORS])}"
                )

    def preview(self, preview: Preview) -> list[str]:
        lines = []
        for name, settings in preview.study[IMPACTS].items():
            with prefixed(f"impacts.{name}"):
                zones = Zones.of(preview.domain, settings)
                for predator, impact in _on_predators(preview.study, name).items():
                    check_impact(impact, preview.prey)
                    if impact.barrier:
                        detoured(preview.weights[predator], barriers_of(zones)[len(zones.names)])
                _report_idle_barrier(preview.study, name)
            km2, unsupported = zones.table[["area_km2", "unsupported"]].iloc[-1]
            lines.append(
                f"Impact {name}: {len(zones.names):,} polygons with {km2:,.0f} km2 of sea, "
                f"of which {unsupported:.0%} has no density"
            )
        return lines

    def summaries(self, run: Run) -> Summaries:
        self._zones, self._summaries = {}, {}
        for name, settings in run.study[IMPACTS].items():
            with prefixed(f"impacts.{name}"):
                self._zones[name] = zones = Zones.of(run.density, settings)
                for predator, impact in _on_predators(run.study, name).items():
                    weights = run.predators[0][predator]
                    self._summaries[name, predator] = ImpactSummary(
                        run.density, weights, zones, impact
                    )
                _report_idle_barrier(run.study, name)
        return list(self._summaries.values())

    def store(self, run: Run) -> Facts:
        together, alone = {}, {}
        for pair, summary in self._summaries.items():
            dataset = summary.result()
            together[pair], alone[pair] = _together(dataset), _alone(dataset)
            of_polygons = [name for name in dataset.variables if "polygon" in str(name)]
            run.write(shown.draws_file(*pair), dataset.drop_vars(of_polygons))
        for file, tables in ((shown.IMPACTS_FILE, together), (shown.POLYGONS_FILE, alone)):
            table = pd.concat(tables, names=["impact", "predator"])
            run.write(file, table.reset_index(["impact", "predator"]))
        facts: dict[str, Any] = {}
        for name, zones in self._zones.items():
            shapes = zones.shapes[:-1].rename_axis("site").reset_index(name="geometry")
            run.write(shown.outlines_file(name), partial(write_geopackage, shapes, "polygons"))
            facts[name] = {"polygons": len(zones.names), **zones.table.iloc[-1].to_dict()}
            facts[name] |= run.study[IMPACTS][name].model_dump(include={"avoid", "prey"})
        return {"impacts": facts}

    def pictures(self, results: Results) -> Iterator[Picture]:
        return shown.pictures(results)

    def page_sections(self, results: Results) -> Iterator[PageSection]:
        yield PageSection(self.heading, shown.ASSUMED, shown.tables(results))

    def methods(self, results: Results) -> str:
        return (
            "For each impact, use and prey inside the polygons were summed by the share of each "
            "cell that they cover. Animals that avoid them were spread over the rest of their "
            "range in proportion to its use. Availability was compared with the baseline within "
            "each draw, with any range of values taken as uniform, and averaged over the surveyed "
            f"periods. {shown.ASSUMED}"
        )


def _report_idle_barrier(study: Study, name: str) -> None:
    settings, impacts = study[IMPACTS][name], _on_predators(study, name)
    for predator in (p for p in settings.avoid if settings.barrier and not impacts[p].barrier):
        warn(
            "no-effect",
            f"barrier has no effect on {predator}, which has no sites to travel from or does not "
            "avoid the area.",
        )
    if settings.barrier and not settings.avoid:
        warn("no-effect", "barrier has no effect, since no animals avoid the area. Set avoid.")


def _together(dataset: xr.Dataset) -> pd.DataFrame:
    """Tabulate all polygons together. A row with no period is the mean of the surveyed ones."""
    names = ["usage_share", "extra_km", "mean_prey_share", "mean_ratio"]
    names += ["prey_share", "ratio"] * any(time in dataset.dims for time in TIME)
    parts = [tidy(dataset, name).assign(quantity=name.removeprefix("mean_")) for name in names]
    table = pd.concat(parts, ignore_index=True)
    # A mean that is not defined keeps its row, to show that.
    of_all_periods = table.filter(TIME).isna().all(axis=1) & (table["quantity"] != "extra_km")
    table = table[table["estimate"].notna() | of_all_periods]
    times = [time for time in TIME if time in table]
    table = table.astype({time: "Int64" for time in times if time != "season"})
    return table[["site", "quantity", "prey", *times, "estimate", "lower", "upper"]]


def _alone(dataset: xr.Dataset) -> pd.DataFrame:
    """Tabulate each polygon alone, for the sites that use it or have to go round it."""
    table = tidy(dataset, "polygon_ratio").rename(columns={"estimate": "ratio"})
    for name in ("prey_share_estimate", "rank", "usage_share", "extra_km"):
        column = name.removesuffix("_estimate")
        table = table.merge(tidy(dataset, f"polygon_{name}").rename(columns={"estimate": column}))
    for name in ("area_km2", "unsupported"):
        table[name] = table["polygon"].map(dataset[f"polygon_{name}"].to_series())
    table = table[(table["usage_share"] > 0) | (table["extra_km"] > 0) | (table["site"] == "")]
    first = ["site", "prey", "rank", "polygon", "ratio", "lower", "upper"]
    return table[[*first, *table.columns.drop(first)]].sort_values(first[:3], kind="stable")
