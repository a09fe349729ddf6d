"""The one pass: each draw is made once, and every summary takes what it needs as it goes by."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import groupby
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from overlap.core.workers import Workers
from overlap.density.interface import BATCH, ESTIMATE, Density
from overlap.density.pooling import Pool, Pooling

Result = TypeVar("Result", covariant=True)
_MOST_GAUGE_BYTES = 1e9  # held at once; more make another pass
_BYTES_PER_VALUE = 120  # that a task needs for each value of one draw
_BYTES_PER_CELL = 250  # for a worker's arrays over the grid, and its maps that wait to be pooled
_VALUES_WORTH_WORKERS = 2e8
_READING_BYTES = 150e6


@dataclass(frozen=True, eq=False)
class Frame:
    """One draw of some prey in some periods, each over (period, cell). It must not be changed."""

    density: Density
    periods: slice
    draw: int
    values: dict[str, np.ndarray]
    _memory: dict[Hashable, Any] = field(default_factory=dict)

    def once(self, key: Hashable, make: Callable[[], Any]) -> Any:
        """Something that several gauges need, made by the first."""
        if key not in self._memory:
            self._memory[key] = make()
        return self._memory[key]

    def total(self, prey: str) -> np.ndarray:
        """Density times area in each period; NaN if the draw failed."""
        return self.once(("total", prey), lambda: self.values[prey] @ self.density.area_km2)

    def within(self, periods: slice) -> "Frame":
        if periods == self.periods:
            return self
        rows = slice(periods.start - self.periods.start, periods.stop - self.periods.start)
        values = {prey: whole[rows] for prey, whole in self.values.items()}
        return self.once(
            (periods.start, periods.stop), lambda: Frame(self.density, periods, self.draw, values)
        )


@dataclass(frozen=True, eq=False)
class Gauge:
    """What a worker takes from each frame of some prey and draws.

    `read` gives an array over (period, ...), and must be fit to send to a cluster. `needs` are
    the other prey that it looks at. Of a `pooled` gauge only a `Pool` comes back.
    """

    read: Callable[[Frame, str], np.ndarray]
    prey: Sequence[str]
    draws: Sequence[int]
    periods: slice = field(default_factory=lambda: slice(None))
    needs: Sequence[str] = ()
    pooled: bool = False
    nbytes: float = 0


class Reading(NamedTuple):
    """`values` are over (draw, period, ...), or a `Pool`."""

    prey: str
    periods: slice
    draws: list[int]
    values: Any


Keep = Callable[[Reading], None]


class Summary(Protocol, Generic[Result]):
    """Gauges, each with the function that keeps its readings; and then what they come to."""

    def gauges(self) -> Iterable[tuple[Gauge, Keep]]: ...
    def result(self) -> Result: ...


class _Piece(NamedTuple):
    prey: tuple[str, ...]
    periods: slice
    draws: list[int]


class _Found(NamedTuple):
    readings: list[tuple[int, Reading]]  # each with its gauge's number
    empty: dict[str, np.ndarray]  # for each prey and period, the draws that have no values


def the_values(frame: Frame, prey: str) -> np.ndarray:
    return frame.values[prey]


def summarised(density: Density, summary: Summary[Result], workers: Workers) -> Result:
    sweep(density, [summary], workers)
    return summary.result()


def sweep(density: Density, summaries: Iterable[Summary[Any]], workers: Workers) -> None:
    """Feed every summary, after which each can give its result."""
    held: list[tuple[Gauge, Keep]] = []
    for pair in (pair for summary in summaries for pair in summary.gauges()):
        if sum(gauge.nbytes for gauge, _ in held) > _MOST_GAUGE_BYTES:
            _sweep(density, held, workers)
            held = []
        held.append(pair)
    _sweep(density, held, workers)


def _sweep(density: Density, pairs: list[tuple[Gauge, Keep]], workers: Workers) -> None:
    if not pairs:
        return
    gauges, keeps = map(list, zip(*pairs, strict=True))
    averaged = [gauge for gauge in gauges if density.estimate_is_mean and ESTIMATE in gauge.draws]
    means: dict[str, np.ndarray] = {}
    if averaged:  # the estimate comes out of this same pass
        gauges.append(
            Gauge(the_values, _prey_of(density, averaged), range(density.draws), pooled=True)
        )
        keeps.append(lambda reading: means.update({reading.prey: reading.values.mean()}))
    pieces = list(_pieces(density, gauges))
    sizes = [len(p.prey) * (p.periods.stop - p.periods.start) * density.map_size for p in pieces]
    values = sum(size * len(piece.draws) for size, piece in zip(sizes, pieces, strict=True))
    fixed_bytes = _READING_BYTES + _BYTES_PER_CELL * len(density.cells)
    results = workers.map_shared(
        _measure,
        (density, gauges),
        [(piece,) for piece in pieces],
        "Summarising",
        task_bytes=_BYTES_PER_VALUE * max(sizes, default=0) + fixed_bytes,
        brief=values < _VALUES_WORTH_WORKERS,
    )
    empty = {prey: np.zeros(len(density.periods), int) for prey in density.prey}
    for (_, periods), tile in groupby(zip(pieces, results, strict=True), lambda pair: pair[0][:2]):
        pools: dict[tuple[int, str], Reading] = {}
        for _, found in tile:
            for prey, counts in found.empty.items():
                empty[prey][periods] += counts
            for number, reading in found.readings:
                if not gauges[number].pooled:
                    keeps[number](reading)
                elif before := pools.get((number, reading.prey)):
                    joined = before.values.joined(reading.values)
                    pools[number, reading.prey] = reading._replace(values=joined)
                else:
                    pools[number, reading.prey] = reading
        for (number, _), reading in pools.items():
            keeps[number](reading)
        if means:
            frame = Frame(density, periods, ESTIMATE, {p: m.astype("f4") for p, m in means.items()})
            for number, reading in _read_all(gauges, [frame]).readings:
                keeps[number](reading)
            means.clear()
    for prey, counts in empty.items():
        density.report_gaps(prey, counts)


def _prey_of(density: Density, gauges: list[Gauge]) -> list[str]:
    return [p for p in density.prey if any(p in (*gauge.prey, *gauge.needs) for gauge in gauges)]


def _shared(density: Density, gauge: Gauge, periods: slice) -> slice | None:
    """Those of some periods that a gauge wants."""
    wanted = range(len(density.periods))[gauge.periods]
    first, end = max(wanted.start, periods.start), min(wanted.stop, periods.stop)
    return slice(first, end) if first < end else None


def _pieces(density: Density, gauges: list[Gauge]) -> Iterator[_Piece]:
    prey = _prey_of(density, gauges)
    together = any(gauge.needs for gauge in gauges)
    for group in [tuple(prey)] if together else [(name,) for name in prey]:
        mine = [gauge for gauge in gauges if set(gauge.prey) & set(group)]
        for tile in density.tiles(len(group)):
            draws = {draw for g in mine if _shared(density, g, tile) for draw in g.draws}
            if ESTIMATE in draws and not density.estimate_is_mean:
                yield _Piece(group, tile, [ESTIMATE])
            for _, batch in groupby(sorted(draws - {ESTIMATE}), lambda draw: draw // BATCH):
                yield _Piece(group, tile, list(batch))


def _measure(shared: tuple[Density, list[Gauge]], piece: _Piece) -> _Found:
    density, gauges = shared
    streams = [density.read(prey, piece.periods, piece.draws) for prey in piece.prey]

    def frames() -> Iterator[Frame]:
        for draw, *maps in zip(piece.draws, *streams, strict=True):
            singles = map(partial(np.ascontiguousarray, dtype=np.float32), maps)
            yield Frame(density, piece.periods, draw, dict(zip(piece.prey, singles, strict=True)))

    return _read_all(gauges, frames())


@np.errstate(invalid="ignore", divide="ignore", over="ignore", under="ignore")
def _read_all(gauges: list[Gauge], frames: Iterable[Frame]) -> _Found:
    """Let every gauge read the frames that it wants, which all have the same periods."""
    taken: dict[tuple[int, str], Reading] = {}
    empty: dict[str, Any] = defaultdict(int)
    for whole in frames:
        for prey in whole.values:
            empty[prey] += np.isnan(whole.total(prey)) * (whole.draw != ESTIMATE)
        for number, gauge in enumerate(gauges):
            periods = _shared(whole.density, gauge, whole.periods)
            if not periods or whole.draw not in gauge.draws:
                continue
            frame = whole.within(periods)
            for prey in (name for name in gauge.prey if name in frame.values):
                values = gauge.read(frame, prey)
                if (number, prey) not in taken:
                    holder: Any = Pooling(values.shape) if gauge.pooled else []
                    taken[number, prey] = Reading(prey, periods, [], holder)
                reading = taken[number, prey]
                reading.draws.append(frame.draw)
                if gauge.pooled:
                    totals = sum(frame.total(name) for name in (prey, *gauge.needs))
                    reading.values.add(values, np.isfinite(totals))
                else:
                    reading.values.append(values)
    return _Found([(number, _closed(r)) for (number, _), r in taken.items()], dict(empty))


def _closed(reading: Reading) -> Reading:
    held = reading.values
    values: Pool | np.ndarray = held.pool() if isinstance(held, Pooling) else np.array(held)
    return reading._replace(values=values)
