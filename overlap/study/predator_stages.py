"""The stages from a density to availability, rectangle indices and overlap."""

from functools import partial
from typing import Any

import geopandas as gpd
import pandas as pd
import xarray as xr

from grids.boxes import boxes_around
from grids.ices import rectangle_polygons
from overlap.core.storage import file_name
from overlap.core.summaries import summarise
from overlap.density.formats import write_geopackage
from overlap.density.reduction import Summary
from overlap.diet.availability import read_availability
from overlap.diet.export import export_files
from overlap.indices.availability import AvailabilitySummary
from overlap.indices.overlap_maps import OverlapMaps
from overlap.indices.overlaps import Overlap
from overlap.indices.sensitivity import Sensitivity, sensitivity_table
from overlap.kernels.kernel_weights import box_weights, rectangles_of
from overlap.kernels.weights import Weights
from overlap.report.boxes import SIDES
from overlap.report.results import BOXES_FILE, MOST_SITES, population_file
from overlap.study.context import Facts, Run, Stage, density_key
from overlap.study.file import Study

_MOST_PREY_MAPPED = 24
_MOST_BOX_VALUES = 50_000_000


class AvailabilityStage(Stage):
    name, until, joint = "availability", "availability", True

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        density, weights = run.density, run.predators[0]
        self._predators = {
            name: AvailabilitySummary(density, mine) for name, mine in weights.items()
        }
        self._variants = {
            name: Sensitivity(density, weights[name], predator.sensitivity)
            for name, predator in run.study.predators.items()
            if any(predator.sensitivity.values())
        }
        codes = rectangles_of(density)
        self._in_ices = bool(codes)
        self._boxes = (
            rectangle_polygons(codes) if codes else boxes_around(density.grid.lonlat[density.cells])
        )
        size = len(self._boxes) * len(density.prey) * len(density.periods) * density.draws
        # Boxes serve only the report, which can do without.
        wanted = self._in_ices or size <= _MOST_BOX_VALUES
        self._rectangles = (
            [AvailabilitySummary(density, box_weights(density, self._boxes))] if wanted else []
        )

    @staticmethod
    def inputs(study: Study, keys: dict[str, str]) -> tuple[Any, ...] | None:
        return (key, study.predators) if (key := density_key(keys)) else None

    @staticmethod
    def files(study: Study) -> list[str]:
        each = [
            "availability/{}.csv",
            "availability/{}.nc",
            "export/{}/*",
            "layers/usage_{}.nc",
            "layers/sites_{}.csv",
            "layers/population_{}.csv",
            "layers/track_{}.csv",
        ]
        own = [file.format(file_name(name)) for name in study.predators for file in each]
        if any(predator.sensitivity for predator in study.predators.values()):
            own.append("sensitivity.csv")
        return [*own, "rectangles.csv", "rectangles.nc", "rectangles.gpkg", BOXES_FILE]

    def summaries(self) -> list[Summary[Any]]:
        return [*self._predators.values(), *self._variants.values(), *self._rectangles]

    def store(self) -> Facts:
        run, weights = self.run, self.run.predators[0]
        datasets = {name: summary.result() for name, summary in self._predators.items()}
        facts = {name: self._predator(name, weights[name], datasets[name]) for name in datasets}
        tables = {n: sensitivity_table(datasets[n], s.result()) for n, s in self._variants.items()}
        if tables:
            run.write(
                "sensitivity.csv", pd.concat(tables, names=["predator"]).reset_index("predator")
            )
        for dataset in (summary.result() for summary in self._rectangles):
            if not self._in_ices:
                sides = zip(SIDES, self._boxes.bounds.to_numpy().T, strict=True)
                run.write(
                    BOXES_FILE, dataset.assign({side: ("rectangle", at) for side, at in sides})
                )
                continue
            table = summarise(dataset)
            run.write("rectangles.csv", table)
            run.write("rectangles.nc", dataset)
            outlines = self._boxes[table["rectangle"]]
            shapes = gpd.GeoDataFrame(table, geometry=outlines.array)
            run.write("rectangles.gpkg", partial(write_geopackage, shapes, "rectangles"))
        return {"predators": facts}

    def _predator(self, name: str, weights: Weights, dataset: xr.Dataset) -> Facts:
        run, stem, estimate = self.run, file_name(name), self.run.predators[1].get(name)
        run.write(f"availability/{stem}.csv", summarise(dataset))
        run.write(f"availability/{stem}.nc", dataset)
        for file, text in export_files(read_availability(dataset)).items():
            run.write(f"export/{stem}/{file}", text)
        usage = {"usage": weights.usage()}
        if len(weights.sites) <= MOST_SITES:
            usage["by_site"] = weights.usage(by_site=True)
        run.write(f"layers/usage_{stem}.nc", xr.Dataset(usage).astype("f4"))
        labels = weights.places.reindex(columns=["site", "label"]).groupby("site")["label"].first()
        run.write(
            population_file(name), weights.sites[["animals"]].assign(label=labels).reset_index()
        )
        if "lon" in weights.places:
            run.write(f"layers/sites_{stem}.csv", weights.places[["site", "lon", "lat"]])
        facts: Facts = {
            "file": f"availability/{stem}.csv",
            "sites": len(weights.sites),
            "from_track": estimate is not None,
            "kernel": weights.kernel.name,
            **{
                k: v for k, v in weights.kernel if isinstance(v, str | float | bool) and k != "file"
            },
        }
        if estimate is not None:
            run.write(f"layers/track_{stem}.csv", estimate.distances)
            facts["track"] = {k: v for k, v in vars(estimate).items() if k != "distances"}
        return facts


def _overlapping(study: Study) -> list[str]:
    chosen = study.overlap.predators
    return list(study.predators) if chosen is None else chosen


class OverlapStage(Stage):
    name, until, joint = "overlap", "availability", True

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        density, settings, weights = run.density, run.study.overlap, run.predators[0]
        self._tables, self._maps = {}, {}
        for name in _overlapping(run.study):
            predator = weights.get(name, name)
            self._tables[name] = Overlap(density, name, predator, settings)
            if prey := [p for p in settings.prey or density.prey if p != name][:_MOST_PREY_MAPPED]:
                self._maps[name] = OverlapMaps(density, predator, prey, density.last_surveyed)

    @staticmethod
    def inputs(study: Study, keys: dict[str, str]) -> tuple[Any, ...] | None:
        return (keys["availability"], study.overlap) if _overlapping(study) else None

    @staticmethod
    def files(study: Study) -> list[str]:
        return ["overlap.csv", *(f"layers/overlap_{file_name(n)}.nc" for n in _overlapping(study))]

    def summaries(self) -> list[Summary[Any]]:
        return [*self._tables.values(), *self._maps.values()]

    def store(self) -> Facts:
        tables = {name: summary.result() for name, summary in self._tables.items()}
        self.run.write("overlap.csv", pd.concat(tables, names=["predator"]).reset_index("predator"))
        for name, summary in self._maps.items():
            self.run.write(f"layers/overlap_{file_name(name)}.nc", summary.result().to_dataset())
        return {"predators": list(self._maps)}
