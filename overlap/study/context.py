"""What the stages of a run share: the study, the folder, and each other's results."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import pandas as pd
import xarray as xr

from overlap.core import storage
from overlap.core.errors import InputError
from overlap.core.periods import TIME
from overlap.core.workers import Workers
from overlap.kernels.telemetry import KernelEstimate, estimate_kernel
from overlap.kernels.weights import Surveyed, Weights, lay_kernel
from overlap.report.style import render
from overlap.study.file import RECTANGLES, Study
from overlap.study.formats import write_netcdf
from overlap.study.outputs import WORK, Outputs, file_name
from overlap.surface.surfaces import Surfaces, load_surfaces
from overlap.survey.hauls import Hauls
from overlap.tables.write import csv_text

HAULS_FILE, SURFACES_FILE, POSTERIOR_FILE = (
    f"{WORK}/hauls.npz",
    "models/surfaces.npz",
    "response/posterior.nc",
)
Facts = dict[str, Any]


@dataclass(frozen=True)
class Picture:
    """A figure to draw. The report folds those with a `group` away under that heading."""

    name: str
    caption: str
    draw: Callable[[], Any]
    group: str = ""


def lay_predators(
    study: Study, surfaces: Surveyed
) -> tuple[dict[str, Weights], dict[str, KernelEstimate]]:
    weights, estimates = {}, {}
    for name, predator in study.predators.items():
        kernel = predator.kernel
        try:
            if predator.track is not None:
                coast = {"coast": study.grid.coast} if kernel.name == "power-law" else {}
                estimates[name] = estimate_kernel(
                    predator.track,
                    kernel=kernel.name,
                    sites=predator.sites,
                    **predator.track_settings,
                    **coast,
                )
                kernel = kernel.changed(
                    **{k: v for k, v in estimates[name].settings.items() if k != "kernel"}
                )
            weights[name] = lay_kernel(surfaces, predator.sites, kernel)
        except InputError as error:
            raise InputError(f"predators.{name}: {error}") from None
    return weights, estimates


@dataclass
class Run:
    """A result that an earlier run finished is read back from its file when first needed."""

    study: Study
    outputs: Outputs
    keys: dict[str, str]
    stages: list[str]
    workers: Workers  # local cores
    cluster: Workers  # where surfaces are fitted and drawn
    before_writing: Callable[[], None]
    pictures: list[Picture] = field(default_factory=list)

    @cached_property
    def hauls(self) -> Hauls:
        return Hauls(**storage.load(self.outputs.folder / HAULS_FILE, "hauls", 1))

    @cached_property
    def surfaces(self) -> Surfaces:
        return load_surfaces(self.outputs.folder / SURFACES_FILE)

    @cached_property
    def predators(self) -> tuple[dict[str, Weights], dict[str, KernelEstimate]]:
        return lay_predators(self.study, self.surfaces)

    @property
    def credit(self) -> str:
        return self.study.credit or (self.hauls.credit if self.study.files else "")

    @property
    def availability(self) -> Any:
        """What the response is fitted to."""
        source = self.study.availability
        if not isinstance(source, str):
            return source
        stem = f"availability/{file_name(source)}" if source in self.study.predators else RECTANGLES
        return xr.load_dataset(self.outputs.folder / f"{stem}.nc")

    def write(self, name: str, content: Any) -> None:
        self.before_writing()
        if isinstance(content, pd.DataFrame):
            content = csv_text(content)
        elif isinstance(content, xr.Dataset):
            content = partial(write_netcdf, content)
        self.outputs.write(name, content)

    def picture(
        self,
        name: str,
        caption: str,
        plot: Callable[..., Any],
        *args: Any,
        group: str = "",
        **options: Any,
    ) -> None:
        if self.study.output.figures:
            self.pictures.append(Picture(name, caption, partial(plot, *args, **options), group))

    def draw_pictures(self) -> list[dict[str, str]]:
        """Draw and write the figures that a stage asked for."""
        pictures, self.pictures = self.pictures, []
        formats = list(dict.fromkeys(["png", *self.study.output.figures]))
        for number, files in enumerate(
            self.workers.map(render, [(p.draw, formats) for p in pictures], "Figures")
        ):
            for suffix, content in files.items():
                self.write(f"maps/{pictures[number].name}.{suffix}", content)
        return [
            {"file": f"maps/{p.name}.png", "caption": p.caption, "group": p.group} for p in pictures
        ]


def recent(array: xr.DataArray, panels: int = 24) -> xr.DataArray:
    """The last years of an array, as many as fit in so many panels."""
    if "year" not in array.dims:
        return array
    seasons = array.sizes.get("quarter") or array.sizes.get("season", 1)
    return array.isel(year=slice(-max(panels // seasons, 1), None))


def latest(array: xr.DataArray) -> xr.DataArray:
    """The last period of an array that had a survey, if any had."""
    time = [dim for dim in TIME if dim in array.dims]
    if "surveyed" in array.coords:
        others = [dim for dim in array["surveyed"].dims if dim not in time]
        seen = array["surveyed"].astype(bool).any(others).to_series()
        if seen.any():
            period = seen.index[seen][-1]
            return array.sel(dict(zip(time, period if len(time) > 1 else [period], strict=True)))
    return array.isel(dict.fromkeys(time, -1))
