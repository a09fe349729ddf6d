"""What the stages of a run share: the study, the folder, and each other's results."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, ClassVar

import pandas as pd
import xarray as xr

from overlap.core import storage
from overlap.core.errors import InputError
from overlap.core.storage import file_name
from overlap.core.workers import Workers
from overlap.density.formats import write_netcdf
from overlap.density.interface import Density, PredictionDomain
from overlap.density.opening import open_cube
from overlap.density.reduction import Summary
from overlap.kernels.inputs import predator_tables
from overlap.kernels.kernel_weights import lay_kernel
from overlap.kernels.telemetry import KernelEstimate, kernel_from_track
from overlap.kernels.weights import Weights
from overlap.study.file import RECTANGLES, Study
from overlap.study.outputs import WORK, Outputs
from overlap.surface.surfaces import load_surfaces
from overlap.survey.hauls import Hauls
from overlap.tables.write import csv_text

HAULS_FILE = f"{WORK}/hauls.npz"
SURFACES_FILE = "models/surfaces.npz"
Facts = dict[str, Any]


def lay_predators(
    study: Study, surfaces: PredictionDomain
) -> tuple[dict[str, Weights], dict[str, KernelEstimate]]:
    weights, estimates = {}, {}
    for name, predator in study.predators.items():
        kernel = predator.kernel
        try:
            with predator_tables(predator.reading, predator.sites, predator.track) as tables:
                if predator.track is not None:
                    coast = {"coast": study.grid.coast} if kernel.name == "power-law" else {}
                    found = kernel_from_track(kernel.name, *tables, predator.track_settings | coast)
                    kernel = kernel.changed(
                        **{key: value for key, value in found.settings.items() if key != "kernel"}
                    )
                    estimates[name] = found
                weights[name] = lay_kernel(surfaces, tables[0], kernel, predator.reading.missing)
        except InputError as error:
            raise InputError(f"predators.{name}: {error}") from None
    return weights, estimates


def own_density(study: Study) -> Density:
    """The study's [density], opened."""
    assert study.density is not None
    density = open_cube(study.density, study.grid, study.seed)
    for name in {p.casefold() for p in density.prey} & {p.casefold() for p in study.predators}:
        raise InputError(f"'{name}' names both a prey and a predator. Rename the predator.")
    study.overlap.check_names(study.predators, density.prey)
    return density


@dataclass
class Run:
    """A result that an earlier run finished is read back from its file when first needed."""

    study: Study
    outputs: Outputs
    keys: dict[str, str]
    stages: list[str]
    workers: Workers  # local cores
    cluster: Workers  # where surfaces are fitted, drawn, checked and summarised
    before_writing: Callable[[], None]

    @cached_property
    def hauls(self) -> Hauls:
        return Hauls(**storage.load(self.outputs.folder / HAULS_FILE, "hauls", 1))

    @cached_property
    def density(self) -> Density:
        if self.study.density is not None:
            return own_density(self.study)
        return load_surfaces(self.outputs.folder / SURFACES_FILE)

    @cached_property
    def predators(self) -> tuple[dict[str, Weights], dict[str, KernelEstimate]]:
        return lay_predators(self.study, self.density)

    @property
    def availability(self) -> Any:
        """What the response is fitted to."""
        source = self.study.availability
        if not isinstance(source, str):
            return source
        if self.study.at_positions:
            return self.density
        stem = f"availability/{file_name(source)}" if source in self.study.predators else RECTANGLES
        return xr.load_dataset(self.outputs.folder / f"{stem}.nc")

    def write(self, name: str, content: Any) -> None:
        self.before_writing()
        if isinstance(content, pd.DataFrame):
            content = csv_text(content)
        elif isinstance(content, xr.Dataset):
            content = partial(write_netcdf, content)
        self.outputs.write(name, content)


class Stage(ABC):
    """A step that computes and stores. It says here what it depends on, and what it writes.

    `until` is the first value of that option to include it. The `joint` stages are done together:
    their `summaries` share one pass over the draws, and what one can `begin` on the workers goes
    on while the others store their results.
    """

    name: ClassVar[str]
    until: ClassVar[str]
    joint: ClassVar[bool] = False

    def __init__(self, run: Run) -> None:
        self.run = run

    @staticmethod
    @abstractmethod
    def inputs(study: Study, keys: dict[str, str]) -> tuple[Any, ...] | None:
        """Its settings, files and earlier stages' keys; None if the study has no such stage."""

    @staticmethod
    @abstractmethod
    def files(study: Study) -> list[str]:
        """All that it may write, with * for what the study alone cannot tell."""

    def summaries(self) -> list[Summary[Any]]:
        return []

    def begin(self) -> None:
        return

    @abstractmethod
    def store(self) -> Facts:
        """Write its files, and give the facts for run.json."""


def density_key(keys: dict[str, str]) -> str | None:
    return keys.get("models") or keys.get("density")
