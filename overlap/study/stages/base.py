"""The base class of stages, and the state that stages share: `Run`, and `Preview` before it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import dropwhile
from typing import Any, ClassVar

import pandas as pd
import xarray as xr

from grids.paths import readable
from overlap.core import storage
from overlap.core.errors import InputError, collected
from overlap.core.periods import Axes, period_table
from overlap.core.storage import file_name
from overlap.core.workers import Workers
from overlap.density.formats import write_netcdf
from overlap.density.interface import Density, PredictionDomain
from overlap.density.opening import open_cube
from overlap.density.reduction import Summary
from overlap.indices.availability import check_size
from overlap.kernels.telemetry import KernelEstimate
from overlap.kernels.weights import Weights
from overlap.report.figures import Picture
from overlap.report.results import Results
from overlap.report.tables import PageSection
from overlap.response.model import Model
from overlap.study.file import Section, Study
from overlap.study.inputs import DENSITY, GRID, RECTANGLES, RESPONSE
from overlap.study.outputs import WORK, Outputs
from overlap.study.predators import PREDATORS, weights_of_predators
from overlap.surface.surfaces import load_surfaces
from overlap.survey.hauls import Hauls
from overlap.tables.column_log import ColumnLog
from overlap.tables.write import csv_text

HAULS_FILE, HAULS_VERSION = f"{WORK}/hauls.npz", 2  # version 2 may hold ages
SURFACES_FILE = "models/surfaces.npz"
Inputs = tuple[Any, ...] | None
Summaries = list[Summary[Any]]
Facts = dict[str, Any]  # a stage's entry in run.json


class Stage(ABC):
    """One kind of result: its settings, its checks before a run, its files and its report.

    A subclass must define `name`, `until`, `inputs` and `store`. The methods that take
    `Results` may use only the folder of results, so that a report can be drawn again from it.
    """

    name: ClassVar[str]
    until: ClassVar[str]  # the earliest value of --until that includes this stage
    # Joint stages run together. Their `summaries` share one pass over the draws, and work that one
    # starts in `begin` continues on the workers while the others store their results.
    joint: ClassVar[bool] = False
    sections: ClassVar[Sequence[Section[Any]]] = ()  # of the study file
    heading: ClassVar[str] = ""  # of the page section that holds its pictures
    page_rank: ClassVar[int] = 60  # lower ranks come first on the page

    @abstractmethod
    def inputs(self, study: Study, keys: dict[str, str]) -> Inputs:
        """Return everything that the results depend on, or None if the study lacks this stage.

        `keys` are the digests of the earlier stages' inputs. The stage is rerun if any input
        changes.
        """

    def files(self, study: Study) -> list[str]:
        """Return the files that the stage may write, with * for names not known in advance."""
        return []

    def check(self, study: Study) -> None:
        """Refuse bad settings, or warn of them. Called even for a study without this stage."""
        return

    def preview(self, preview: "Preview") -> list[str]:
        """Check the inputs without fitting, and return the lines that ``overlap check`` prints."""
        return []

    def summaries(self, run: "Run") -> Summaries:
        """Make the summaries for the pass over the density's draws, and keep them for `store`."""
        return []

    def begin(self, run: "Run") -> None:
        """Start any work that can continue on the workers until `store` is called."""
        return

    @abstractmethod
    def store(self, run: "Run") -> Facts:
        """Compute the results, write the files, and return the stage's entry in run.json."""

    def pictures(self, results: Results) -> Iterable[Picture]:
        return ()

    def page_sections(self, results: Results) -> Iterable[PageSection]:
        return ()

    def methods(self, results: Results) -> str:
        """Return the stage's paragraph in the report's methods."""
        return ""


class Preview:
    """What is known of a run without fitting. Each stage's `preview` fills in its attributes."""

    hauls: Hauls
    survey_logs: list[ColumnLog]
    domain: PredictionDomain
    axes: Axes
    prey: list[str]
    draws: int
    availability: Any  # the table, or a placeholder for it, that the diet is joined to
    model: Model  # the response model, not yet fitted

    def __init__(self, study: Study) -> None:
        self.study = study
        self.weights: dict[str, Weights] = {}

    def check_size(self, sites: int) -> None:
        """Refuse a result for this many sites or areas if its draws would not fit in memory."""
        check_size((sites, len(self.prey), len(period_table(self.axes))), self.draws)


@dataclass
class Run:
    """A run in progress. A result that an earlier run finished is read back when first needed."""

    study: Study
    outputs: Outputs
    keys: dict[str, str]
    stages: dict[str, Stage]
    workers: Workers  # local cores
    cluster: Workers  # where surfaces are fitted, drawn, checked and summarised
    before_writing: Callable[[], None]
    entries: dict[str, Facts] = field(default_factory=dict)  # of the stages so far

    @property
    def results(self) -> Results:
        """The files that the earlier stages stored."""
        return Results(self.outputs.folder, {"stages": self.entries})

    @cached_property
    def hauls(self) -> Hauls:
        return Hauls(**storage.load(self.outputs.folder / HAULS_FILE, "hauls", HAULS_VERSION))

    @cached_property
    def density(self) -> Density:
        if self.study[DENSITY] is not None:
            return own_density(self.study)
        return load_surfaces(self.outputs.folder / SURFACES_FILE)

    @cached_property
    def predators(self) -> tuple[dict[str, Weights], dict[str, KernelEstimate]]:
        return weights_of_predators(self.study, self.density)

    @property
    def availability(self) -> Any:
        """The availability that the response is fitted to: a table, a Dataset or the density."""
        response = self.study.needed(RESPONSE)
        if not isinstance(response.availability, str):
            return response.availability
        if response.at_positions:
            return self.density
        stem = f"availability/{file_name(response.predator)}" if response.predator else RECTANGLES
        return xr.load_dataset(readable(self.outputs.folder / f"{stem}.nc"))

    def preview_from(self, first: str, outline: Callable[[Preview], object]) -> None:
        """Preview the stages from `first` on, so that their mistakes show before a long wait.

        `outline` fills in those of the preview's attributes that the earlier stages would.
        """
        with collected():  # the stages give these warnings themselves
            outline(preview := Preview(self.study))
            for name in dropwhile(lambda name: name != first, self.stages):
                self.stages[name].preview(preview)

    def write(self, name: str, content: Any) -> None:
        """Write a table, a Dataset, text or bytes; or call a function that takes the path."""
        self.before_writing()
        if isinstance(content, pd.DataFrame):
            content = csv_text(content)
        elif isinstance(content, xr.Dataset):
            content = partial(write_netcdf, content)
        self.outputs.write(name, content)


def density_key(keys: dict[str, str]) -> str | None:
    """Return the digest of the density's inputs, fitted or given, or None with no density."""
    return keys.get("models") or keys.get("density")


def own_density(study: Study) -> Density:
    """Open the user's own density, from the study's [density] section."""
    density = open_cube(study.needed(DENSITY), study[GRID], study.seed)
    for name in {p.casefold() for p in density.prey} & {p.casefold() for p in study[PREDATORS]}:
        raise InputError(f"'{name}' names both a prey and a predator. Rename the predator.")
    return density
