"""Running tasks on local cores or a Dask cluster, with the same results either way."""

import gc
import io
import pickle
import sys
import tempfile
import threading
import time
import warnings
from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar

import cloudpickle
import joblib
import psutil
from joblib.externals.loky import process_executor
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from overlap.core.errors import InputError

Result = TypeVar("Result")
Tasks = Sequence[tuple[Any, ...]]
_DEFAULT_BYTES = 2e9  # memory budget for this process and all its jobs, on any number of cores
_MIN_JOBS_BYTES = 1.2e9  # minimum budget for the jobs, however much this process uses
_PROCESS_BYTES = 0.25e9  # an idle worker with its libraries
_MAX_COPIED_BYTES = 1e9  # largest shared object that is copied to workers
_LINE_SECONDS = 10  # between lines of progress
_TASKS_AHEAD = 20  # tasks queued per worker
_TURNS = 4  # the fewest lots of tasks that each worker should get, so that all end together
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_cache = threading.local()


@cache
def _libraries() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be found)

    return ThreadpoolController()


def one_thread() -> Any:
    """Return a context that limits BLAS to one thread.

    Workers then do not compete for cores, and sums are always taken in the same order.
    """
    return _libraries().limit(limits=1)


def worker_cached(key: Hashable, make: Callable[[], Result]) -> Result:
    """Return `make()`, cached in this worker under `key`. The cache holds only one value."""
    if getattr(_cache, "key", None) != key:
        clear_worker_cache()
        _cache.value, _cache.key = make(), key
    return _cache.value


def clear_worker_cache() -> None:
    """Clear the cache of `worker_cached`."""
    vars(_cache).clear()


def _call(function: Callable[..., Result], arguments: tuple[Any, ...], *shared: Any) -> Result:
    with one_thread():
        return function(*shared, *arguments)


def _call_locally(label: str, function: Callable[..., Result], task: tuple[Any, ...]) -> Result:
    # Loky would mistake a worker's cache for a memory leak, and restart the worker with a warning.
    vars(process_executor)["_MAX_MEMORY_LEAK_SIZE"] = _DEFAULT_BYTES
    gc.set_threshold(50_000)  # as in `cli.main`
    if getattr(_cache, "label", label) != label:
        clear_worker_cache()
    try:
        return _call(function, task)
    finally:
        _cache.label = label


def own_bytes() -> float:
    return psutil.Process().memory_info().rss


def free_bytes() -> float:
    """Return the memory still available to this process, within any container's limit."""
    free = psutil.virtual_memory().available
    for file in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            free = min(free, int(Path(file).read_text()) - own_bytes())
    return free


@dataclass(frozen=True)
class Workers:
    """Where tasks run: on `jobs` local cores, or a Dask `scheduler`."""

    jobs: int | None = None
    scheduler: str | None = None
    progress: bool = True

    def __post_init__(self) -> None:
        if self.jobs is not None and self.jobs < 1:
            raise InputError(
                f"jobs is {self.jobs}. Give 1 or more, or leave it out to suit the memory."
            )

    def count(self, bytes_each: float) -> int:
        """Return `jobs` if set, or else the number of jobs that fit in the memory budget."""
        if self.jobs:
            return self.jobs
        room = max(_DEFAULT_BYTES - own_bytes(), _MIN_JOBS_BYTES)
        fitting = int(min(room, free_bytes()) // max(bytes_each, 1))
        return max(1, min(fitting, joblib.cpu_count()))

    def map(
        self,
        function: Callable[..., Result],
        tasks: Tasks,
        label: str,
        *,
        task_bytes: float = 0,
        alike: int = 1,
    ) -> Iterator[Result]:
        """Yield `function(*task)` in order. `task_bytes` is the memory that one task needs.

        Runs of `alike` tasks share a cache, so they go to one worker if that leaves none idle.
        """
        if self.scheduler:
            return self._shown(self._on_cluster(function, tasks), label, len(tasks))
        jobs = self.count(task_bytes + _PROCESS_BYTES) if len(tasks) > 1 else 1
        together = max(min(alike, len(tasks) // (_TURNS * jobs)), 1)
        return self._shown(_in_processes(function, tasks, jobs, label, together), label, len(tasks))

    def map_shared(
        self,
        function: Callable[..., Result],
        shared: Any,
        tasks: Tasks,
        label: str,
        *,
        task_bytes: float = 0,
        brief: bool = False,
    ) -> Iterator[Result]:
        """Yield `function(shared, *task)` in order. Each worker gets `shared` only once.

        Set `brief` for work that would finish before local workers could start. It then runs in
        this process, unless there is a scheduler.
        """
        if self.scheduler:
            results = self._on_cluster(function, tasks, shared)
        elif brief or self.count(task_bytes + _PROCESS_BYTES) == 1:
            results = (function(shared, *task) for task in tasks)
        else:
            results = self._locally(function, shared, tasks, task_bytes)
        return self._shown(results, label, len(tasks))

    def _locally(
        self, function: Callable[..., Result], shared: Any, tasks: Tasks, task_bytes: float
    ) -> Iterator[Result]:
        with tempfile.TemporaryDirectory() as folder:
            file, jobs = Path(folder, "shared"), 1
            if _try_pickle(shared, file):
                jobs = self.count(task_bytes + _PROCESS_BYTES + file.stat().st_size)
            if jobs == 1:
                yield from (function(shared, *task) for task in tasks)
            else:
                yield from _with_copies(function, file, tasks, jobs)

    def _shown(self, results: Iterator[Result], label: str, count: int) -> Iterator[Result]:
        """Yield `results` with a progress bar, and with BLAS limited to one thread."""
        with one_thread():
            if count:
                yield from with_progress(results, label, count) if self.progress else results

    def _on_cluster(
        self, function: Callable[..., Result], tasks: Tasks, *shared: Any
    ) -> Iterator[Result]:
        """Run tasks on Dask. The scheduler holds all inputs, so it can rerun lost tasks."""
        with self._client() as client:

            def submit(work: Callable[..., Any], *arguments: Any) -> Any:
                with warnings.catch_warnings():
                    warnings.filterwarnings("ignore", "Sending large graph")
                    return client.submit(work, *arguments, pure=False)

            held = [submit(partial(_identity, value)) for value in shared]
            futures = (submit(partial(_call, function, task), *held) for task in tasks)
            yield from _in_order(futures, _TASKS_AHEAD * sum(client.nthreads().values()))

    def _client(self) -> Any:
        try:
            from distributed import Client
        except ImportError:
            raise InputError(
                "A scheduler needs Dask. In the project's folder run: pip install '.[dask]'"
            ) from None
        try:
            client = Client(self.scheduler, timeout=10, set_as_default=False)
        except (OSError, ValueError):
            raise InputError(
                f"No Dask scheduler answers at {self.scheduler}. Start one with 'dask scheduler', "
                "or leave the scheduler out to use local cores."
            ) from None
        try:
            client.wait_for_workers(1, timeout=60)
        except TimeoutError:
            client.close()
            raise InputError(
                f"The scheduler has no workers. Start one with 'dask worker {self.scheduler}'."
            ) from None
        return client


def with_progress(items: Iterable[Result], label: str, count: int) -> Iterator[Result]:
    """Yield `items` with a bar on a terminal. A pipe or a file gets a whole line now and then."""
    if sys.stderr.isatty():
        yield from tqdm(items, label, count, mininterval=0.2, delay=0.5)
        return
    started = printed = time.monotonic()
    for done, item in enumerate(items, 1):
        now = time.monotonic()
        if now - printed >= _LINE_SECONDS or (done == count and printed > started):
            print(f"{label}: {done} of {count}, {now - started:.0f} s", file=sys.stderr, flush=True)
            printed = now
        yield item


def _identity(value: Any) -> Any:
    return value


def _in_processes(
    function: Callable[..., Result], tasks: Tasks, jobs: int, label: str, together: int = 1
) -> Iterator[Result]:
    """Run tasks in `jobs` processes, starting at once; or lazily in this one if `jobs` is 1."""
    if jobs == 1:
        return (function(*task) for task in tasks)
    run = joblib.Parallel(jobs, backend="loky", return_as="generator", batch_size=together)
    return run(joblib.delayed(_call_locally)(label, function, task) for task in tasks)


def _with_copies(
    function: Callable[..., Result], file: Path, tasks: Tasks, jobs: int
) -> Iterator[Result]:
    """Run tasks on copies of the object pickled in `file`, in batches to limit waiting results."""
    work, size = partial(_on_copy, function, file), _TASKS_AHEAD * jobs
    for first in range(0, len(tasks), size):
        yield from _in_processes(work, tasks[first : first + size], jobs, str(file))


def _on_copy(function: Callable[..., Result], file: Path, *task: Any) -> Result:
    return function(worker_cached(file, lambda: pickle.loads(file.read_bytes())), *task)


class _LimitedFile(io.FileIO):
    """A file that raises `OverflowError` if it grows too large for each worker to hold a copy."""

    def write(self, data: Any) -> int:
        if self.tell() + memoryview(data).nbytes > _MAX_COPIED_BYTES:
            raise OverflowError
        return super().write(data)


def _try_pickle(shared: Any, file: Path) -> bool:
    """Pickle `shared` to `file`. Return False if it is too large or cannot be pickled."""
    try:
        with _LimitedFile(file, "w") as stream:
            cloudpickle.dump(shared, stream)
    except (OverflowError, TypeError, OSError, pickle.PicklingError):
        return False
    return True


def _in_order(futures: Iterator[Any], limit: int) -> Iterator[Any]:
    """Yield the futures' results in order, with at most `limit` pending so that none pile up."""
    waiting: deque[Any] = deque()
    for future in futures:
        waiting.append(future)
        if len(waiting) >= limit:
            yield waiting.popleft().result()
    while waiting:
        yield waiting.popleft().result()
