"""A density's maps, as a Dataset or a file: its estimate, presence and CV, or all its draws."""

import tempfile
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import xarray as xr

from overlap.core.workers import one_thread
from overlap.density.formats import Streamed, write_netcdf
from overlap.density.interface import ESTIMATE, Density
from overlap.density.reduction import DrawSlice, PartialResult, Reducer, Reduction, density_values

_IN_MEMORY_BYTES = 10_000_000
Index = tuple[int, ...]


def _estimate_layers(draw_slice: DrawSlice, prey: str) -> np.ndarray:
    """Stack the density and, if known, the probability of presence; shape (period, layer, cell)."""
    presence = draw_slice.density.presence(prey, draw_slice.periods)
    layers = [draw_slice.values[prey], *([] if presence is None else [presence])]
    return np.stack(layers, axis=1, dtype=np.float32)


class MapsSummary:
    """Collects maps of `density`, `presence` and `cv`, in a temporary file as they may be large."""

    def __init__(self, density: Density) -> None:
        self._density = density
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY_BYTES)  # noqa: SIM115
        self._offsets: dict[tuple[str, str, int], int] = {}

    def reducers(self) -> Iterator[Reduction]:
        prey, draws = self._density.prey, range(self._density.draws)
        yield Reducer(_estimate_layers, prey, [ESTIMATE]), self._keep_estimate
        yield Reducer(density_values, prey, draws, pooled=True), self._keep_cv

    def _keep_estimate(self, part: PartialResult) -> None:
        layers = part.values[0].swapaxes(0, 1)
        for name, values in zip(("density", "presence"), layers, strict=False):
            self._put(name, part, values)

    def _keep_cv(self, part: PartialResult) -> None:
        with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
            self._put("cv", part, (part.values.sd() / part.values.mean()).astype("f4"))

    def _put(self, name: str, part: PartialResult, values: np.ndarray) -> None:
        for period, row in enumerate(values, part.periods.start):
            self._offsets[name, part.prey, period] = self._file.tell()
            self._file.write(row.tobytes())

    def _maps(self, name: str) -> Iterator[tuple[Index, np.ndarray]]:
        """Yield the stored maps of the variable `name`, each with its index. Others stay NaN."""
        density = self._density
        for (variable, prey, period), offset in self._offsets.items():
            if variable == name:
                self._file.seek(offset)
                row = np.frombuffer(self._file.read(4 * len(density.cells)), np.float32)
                yield _indexed_map(density, prey, period, row)

    def result(self) -> dict[str, Streamed]:
        about = {
            "density": ("expected prey density", self._density.unit_text()),
            "presence": ("probability of a catch above zero", "1"),
            "cv": ("coefficient of variation of density over draws", "1"),
        }
        dims = ("prey", *self._density.axes)
        kept = {"cv", *(name for name, _, _ in self._offsets)}
        return {
            name: Streamed(dims, {"long_name": text, "units": units}, self._maps(name))
            for name, (text, units) in about.items()
            if name in kept
        }


def _indexed_map(
    density: Density, prey: str, period: int, row: np.ndarray
) -> tuple[Index, np.ndarray]:
    """Return a map's index along prey and the time axes, and its values with shape (y, x)."""
    when = np.unravel_index(period, [len(labels) for labels in density.axes.values()])
    index = (density.prey.index(prey), *map(int, when))
    return index, density.on_grid(prey, row).reshape(density.grid.shape)


def _labels(density: Density) -> xr.Dataset:
    """Return an empty Dataset with the coordinates and provenance of a density's maps."""
    shape = (len(density.prey), len(density.periods), density.grid.size)
    blank = density.as_maps(np.broadcast_to(np.float32(0), shape), density.prey)
    attrs = {"title": "Prey density surfaces", **density.provenance}
    return xr.Dataset(coords=blank.coords, attrs=attrs)


def as_dataset(density: Density, variables: dict[str, Streamed]) -> xr.Dataset:
    dataset = _labels(density)
    for name, (dims, attrs, maps) in variables.items():
        values = np.full([dataset.sizes[dim] for dim in (*dims, "y", "x")], np.nan, np.float32)
        for index, layer in maps:
            values[index] = layer
        dataset[name] = (*dims, "y", "x"), values, attrs
    return dataset


def write_maps(density: Density, variables: dict[str, Streamed], path: Path) -> None:
    write_netcdf(_labels(density), path, variables)


def write_draws(density: Density, path: Path) -> None:
    """Write the draws to NetCDF, with all that `open_density` needs to give the same results."""

    def each(
        layers: Callable[[str, slice], Iterable[np.ndarray]], *, by_draw: bool = False
    ) -> Iterator[tuple[Index, np.ndarray]]:
        for prey, tile in product(density.prey, density.tiles()):
            for draw, values in enumerate(layers(prey, tile)):
                for period, row in enumerate(values, tile.start):
                    index, layer = _indexed_map(density, prey, period, row)
                    yield (*index, draw) if by_draw else index, layer

    def drawn(prey: str, tile: slice) -> Iterator[np.ndarray]:
        for draws in density.batches():
            yield from density.read(prey, tile, draws)

    def flags(prey: str, tile: slice) -> list[np.ndarray]:
        return [extrapolation_mask(density, prey, tile)]

    dims, units = ("prey", *density.axes), density.unit_text()
    estimate = each(partial(density.read, draws=[ESTIMATE]))
    attrs = {"long_name": "expected prey density", "units": units}
    variables = {
        "estimate": Streamed(dims, attrs, estimate),
        "extrapolated": Streamed(dims, {"long_name": "1 beyond 99% of the hauls"}, each(flags)),
    }
    grid, dataset = density.grid, _labels(density)
    areas = np.array([density.on_grid(prey, density.areas[prey]) for prey in density.prey])
    attrs = {"long_name": "number of the area that was fitted apart"}
    dataset["fitted_area"] = ("prey", "y", "x"), areas.reshape(-1, *grid.shape), attrs
    if density.depth is not None:
        dataset["depth"] = ("y", "x"), density.depth.reshape(grid.shape), {"units": "m"}
    if density.own_cells is not None:
        dataset["cell_area"] = ("y", "x"), density.counted_km2.reshape(grid.shape), {"units": "km2"}
    if density.draws:
        dataset = dataset.assign_coords(draw=np.arange(density.draws, dtype=np.int32))
        attrs = {"long_name": "prey density in each draw", "units": units}
        variables["density"] = Streamed((*dims, "draw"), attrs, each(drawn, by_draw=True))
    dataset.attrs["estimate_too_smooth"] = int(density.too_smooth)
    with one_thread():
        write_netcdf(dataset, path, variables)


def extrapolation_mask(density: Density, prey: str, periods: slice) -> np.ndarray:
    """Return 1 where the density is extrapolated for any cause, else 0; shape (period, cell).

    All values are NaN if the density does not know where it is extrapolated.
    """
    causes = density.extrapolated(prey, periods)
    shape = (periods.stop - periods.start, len(density.cells))
    result = np.full(shape, np.nan if causes is None else 0, np.float32)
    for mask in (causes or {}).values():
        np.maximum(result, mask, out=result)
    return result
