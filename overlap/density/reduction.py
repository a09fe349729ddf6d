"""Compute summaries of a density in one pass over its draws, as a map-reduce.

The work is split into pieces by prey, periods and draws. A worker makes each draw once and applies
every `Reducer` to it. The main process hands the partial results to each `Summary`.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import groupby
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from overlap.core.workers import Workers
from overlap.density.interface import BATCH, ESTIMATE, Density
from overlap.density.pooling import MomentAccumulator

Result = TypeVar("Result", covariant=True)
_MOST_REDUCER_BYTES = 1e9  # held at once; further reducers go in another pass
_BYTES_PER_VALUE = 120  # the memory that a task needs for each value of one draw
_BYTES_PER_CELL = 250  # for a worker's arrays over the grid, and its maps that wait to be pooled
_VALUES_WORTH_WORKERS = 2e8
_READING_BYTES = 150e6


@dataclass(frozen=True, eq=False)
class DrawSlice:
    """One draw of some prey in a run of periods.

    `values` holds an array of shape (period, cell) for each prey. Reducers must not modify it.
    """

    density: Density
    periods: slice
    draw: int
    values: dict[str, np.ndarray]
    _cache: dict[Hashable, Any] = field(default_factory=dict)

    def cached(self, key: Hashable, make: Callable[[], Any]) -> Any:
        """Return `make()`, cached under `key` so that several reducers can share it."""
        if key not in self._cache:
            self._cache[key] = make()
        return self._cache[key]

    def total(self, prey: str) -> np.ndarray:
        """Return the sum of density times cell area in each period; NaN if the draw failed."""
        return self.cached(("total", prey), lambda: self.values[prey] @ self.density.area_km2)

    def within(self, periods: slice) -> "DrawSlice":
        """Return this slice restricted to `periods`, which index the density's periods."""
        if periods == self.periods:
            return self
        rows = slice(periods.start - self.periods.start, periods.stop - self.periods.start)
        values = {prey: whole[rows] for prey, whole in self.values.items()}
        restricted = DrawSlice(self.density, periods, self.draw, values)
        return self._cache.setdefault((periods.start, periods.stop), restricted)


@dataclass(frozen=True, eq=False)
class Reducer:
    """A function that workers apply to each draw slice of the given prey, draws and periods.

    `compute` returns an array of shape (period, ...), and must be picklable to run on a cluster.
    `needs` names the other prey that it uses, and `nbytes` is the memory that it holds. If
    `pooled`, the results are accumulated over draws and only a `DrawMoments` comes back.
    """

    compute: Callable[[DrawSlice, str], np.ndarray]
    prey: Sequence[str]
    draws: Sequence[int]
    periods: slice = field(default_factory=lambda: slice(None))
    needs: Sequence[str] = ()
    pooled: bool = False
    nbytes: float = 0


class PartialResult(NamedTuple):
    """A reducer's output for one prey. `values` has shape (draw, period, ...), or is pooled."""

    prey: str
    periods: slice
    draws: list[int]
    values: Any


Reduction = tuple[Reducer, Callable[[PartialResult], None]]  # a reducer and its collector


class Summary(Protocol, Generic[Result]):
    """A quantity computed from a density's draws.

    `reducers` gives each reducer with the function that collects its partial results. Once they
    have all been collected, `result` returns the finished summary.
    """

    def reducers(self) -> Iterable[Reduction]: ...
    def result(self) -> Result: ...


class _Piece(NamedTuple):
    """The work of one task."""

    prey: tuple[str, ...]
    periods: slice
    draws: list[int]


class _Output(NamedTuple):
    parts: list[tuple[int, PartialResult]]  # each with its reducer's index
    failed_draws: dict[str, np.ndarray]  # for each prey, the number of failed draws in each period


def density_values(draw_slice: DrawSlice, prey: str) -> np.ndarray:
    return draw_slice.values[prey]


def summarised(density: Density, summary: Summary[Result], workers: Workers) -> Result:
    """Run one summary over the draws and return its result."""
    reduce_over_draws(density, [summary], workers)
    return summary.result()


def reduce_over_draws(
    density: Density, summaries: Iterable[Summary[Any]], workers: Workers
) -> None:
    """Run the reducers of all `summaries`, after which each summary can give its result."""
    run_reducers(density, (pair for summary in summaries for pair in summary.reducers()), workers)


def run_reducers(density: Density, pairs: Iterable[Reduction], workers: Workers) -> None:
    """Run each reducer over the draws, and hand its partial results to its collector.

    Reducers that would hold too much memory together are split between several passes.
    """
    held: list[Reduction] = []
    for pair in pairs:
        if sum(reducer.nbytes for reducer, _ in held) > _MOST_REDUCER_BYTES:
            _one_pass(density, held, workers)
            held = []
        held.append(pair)
    _one_pass(density, held, workers)


def _one_pass(density: Density, pairs: list[Reduction], workers: Workers) -> None:
    """Run the reducers on the workers, and pass their partial results to the collectors.

    A pooled result is merged over all batches of draws before it is collected. If the density's
    estimate is the mean of its draws, that mean is accumulated too, and the reducers of the
    estimate are then applied to it in this process.
    """
    if not pairs:
        return
    reducers, collectors = map(list, zip(*pairs, strict=True))
    of_estimate = [reducer for reducer in reducers if ESTIMATE in reducer.draws]
    means: dict[str, np.ndarray] = {}
    if of_estimate and density.estimate_is_mean:  # accumulate that mean in this pass
        averaged = _prey_of(density, of_estimate)
        reducers.append(Reducer(density_values, averaged, range(density.draws), pooled=True))
        collectors.append(lambda part: means.update({part.prey: part.values.mean()}))
    pieces = list(_pieces(density, reducers))
    sizes = [len(p.prey) * (p.periods.stop - p.periods.start) * density.map_size for p in pieces]
    values = sum(size * len(piece.draws) for size, piece in zip(sizes, pieces, strict=True))
    fixed_bytes = _READING_BYTES + _BYTES_PER_CELL * len(density.cells)
    task_bytes = _BYTES_PER_VALUE * max(sizes, default=0) + fixed_bytes
    tasks, brief = [(piece,) for piece in pieces], values < _VALUES_WORTH_WORKERS
    results = workers.map_shared(
        _run_piece, (density, reducers), tasks, "Summarising", task_bytes=task_bytes, brief=brief
    )
    failed_draws = {prey: np.zeros(len(density.periods), int) for prey in density.prey}
    for (_, periods), tile in groupby(zip(pieces, results, strict=True), _prey_and_periods):
        pools: dict[tuple[int, str], PartialResult] = {}
        for _, output in tile:
            for prey, counts in output.failed_draws.items():
                failed_draws[prey][periods] += counts
            for number, part in output.parts:
                if not reducers[number].pooled:
                    collectors[number](part)
                elif before := pools.get((number, part.prey)):
                    merged = before.values.merged(part.values)
                    pools[number, part.prey] = part._replace(values=merged)
                else:
                    pools[number, part.prey] = part
        for (number, _), part in pools.items():
            collectors[number](part)
        if means:
            estimates = {prey: mean.astype("f4") for prey, mean in means.items()}
            draw_slice = DrawSlice(density, periods, ESTIMATE, estimates)
            for number, part in _apply(reducers, [draw_slice]).parts:
                collectors[number](part)
            means.clear()
    for prey, counts in failed_draws.items():
        density.report_gaps(prey, counts)


def _prey_and_periods(done: tuple[_Piece, _Output]) -> tuple[tuple[str, ...], slice]:
    return done[0].prey, done[0].periods


def _prey_of(density: Density, reducers: list[Reducer]) -> list[str]:
    """Return the prey that any of `reducers` reads or needs, in the density's order."""
    used = {prey for reducer in reducers for prey in (*reducer.prey, *reducer.needs)}
    return [prey for prey in density.prey if prey in used]


def _common_periods(density: Density, reducer: Reducer, periods: slice) -> slice | None:
    """Return the part of `periods` that `reducer` covers, or None if there is none."""
    wanted = range(len(density.periods))[reducer.periods]
    first, end = max(wanted.start, periods.start), min(wanted.stop, periods.stop)
    return slice(first, end) if first < end else None


def _pieces(density: Density, reducers: list[Reducer]) -> Iterator[_Piece]:
    """Split the work by prey, periods and batch of draws.

    All prey stay together if any reducer needs more than one.
    """
    prey = _prey_of(density, reducers)
    joint = any(reducer.needs for reducer in reducers)
    for group in [tuple(prey)] if joint else [(name,) for name in prey]:
        active = [reducer for reducer in reducers if set(reducer.prey) & set(group)]
        for tile in density.tiles(len(group)):
            draws = {draw for r in active if _common_periods(density, r, tile) for draw in r.draws}
            if ESTIMATE in draws and not density.estimate_is_mean:
                yield _Piece(group, tile, [ESTIMATE])
            for _, batch in groupby(sorted(draws - {ESTIMATE}), lambda draw: draw // BATCH):
                yield _Piece(group, tile, list(batch))


def _run_piece(shared: tuple[Density, list[Reducer]], piece: _Piece) -> _Output:
    """Read one piece's draws and apply the reducers. This runs in a worker."""
    density, reducers = shared
    streams = [density.read(prey, piece.periods, piece.draws) for prey in piece.prey]

    def draw_slices() -> Iterator[DrawSlice]:
        for draw, *maps in zip(piece.draws, *streams, strict=True):
            singles = map(partial(np.ascontiguousarray, dtype=np.float32), maps)
            values = dict(zip(piece.prey, singles, strict=True))
            yield DrawSlice(density, piece.periods, draw, values)

    return _apply(reducers, draw_slices())


@np.errstate(invalid="ignore", divide="ignore", over="ignore", under="ignore")
def _apply(reducers: list[Reducer], draw_slices: Iterable[DrawSlice]) -> _Output:
    """Apply each reducer to the draw slices that it covers. All slices have the same periods."""
    parts: dict[tuple[int, str], PartialResult] = {}
    failed_draws: dict[str, Any] = defaultdict(int)
    for whole in draw_slices:
        for prey in whole.values:
            failed_draws[prey] += np.isnan(whole.total(prey)) * (whole.draw != ESTIMATE)
        for number, reducer in enumerate(reducers):
            periods = _common_periods(whole.density, reducer, whole.periods)
            if not periods or whole.draw not in reducer.draws:
                continue
            draw_slice = whole.within(periods)
            for prey in (name for name in reducer.prey if name in draw_slice.values):
                values = reducer.compute(draw_slice, prey)
                if (number, prey) not in parts:
                    holder: Any = MomentAccumulator(values.shape) if reducer.pooled else []
                    parts[number, prey] = PartialResult(prey, periods, [], holder)
                part = parts[number, prey]
                part.draws.append(draw_slice.draw)
                if reducer.pooled:
                    totals = sum(draw_slice.total(name) for name in (prey, *reducer.needs))
                    part.values.add(values, np.isfinite(totals))
                else:
                    part.values.append(values)
    finished = [(number, _finalised(part)) for (number, _), part in parts.items()]
    return _Output(finished, dict(failed_draws))


def _finalised(part: PartialResult) -> PartialResult:
    """Convert the accumulated values to a `DrawMoments` or an array."""
    if isinstance(part.values, MomentAccumulator):
        return part._replace(values=part.values.moments())
    return part._replace(values=np.array(part.values))
