"""Running tasks on local cores or a Dask cluster, with the same results either way."""

import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, TypeVar

import joblib
from joblib.externals.loky import get_reusable_executor
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from overlap.core.errors import InputError

Result = TypeVar("Result")


@cache
def _libraries() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be found)

    return ThreadpoolController()


def one_thread() -> Any:
    """A context in which BLAS neither fights other workers nor changes its order of sums."""
    return _libraries().limit(limits=1)


def _call(function: Callable[..., Result], arguments: tuple[Any, ...]) -> Result:
    with one_thread():
        return function(*arguments)


@dataclass(frozen=True)
class Workers:
    """Where tasks run: `jobs` local cores (all by default), or a Dask `scheduler`."""

    jobs: int | None = None
    scheduler: str | None = None
    progress: bool = True

    def __post_init__(self) -> None:
        if self.jobs is not None and self.jobs < 1:
            raise InputError(f"jobs is {self.jobs}. Give 1 or more, or leave it out for all cores.")

    def map(
        self,
        function: Callable[..., Result],
        tasks: Sequence[tuple[Any, ...]],
        label: str,
        *,
        threads: bool = False,
    ) -> Iterator[Result]:
        """Yield `function(*task)` in order. With `threads` they share this process's memory."""
        if not tasks:
            return
        if self.scheduler and not threads:
            results = self._on_cluster(function, tasks)
        else:
            jobs = min(self.jobs or joblib.cpu_count(), len(tasks))
            run = joblib.Parallel(
                jobs,
                backend="threading" if threads else "loky",
                return_as="generator",
                batch_size=1,
            )
            results = run(
                joblib.delayed(function)(*task)
                if threads
                else joblib.delayed(_call)(function, task)
                for task in tasks
            )
        pause = 0.2 if sys.stderr.isatty() else 10
        with one_thread():
            yield from tqdm(
                results, label, len(tasks), disable=not self.progress, mininterval=pause, delay=0.5
            )

    def release(self) -> None:
        """End the local worker processes, which keep the memory of their largest task."""
        if (self.jobs or joblib.cpu_count()) > 1:
            get_reusable_executor(reuse=True).shutdown()

    def _on_cluster(
        self, function: Callable[..., Result], tasks: Sequence[tuple[Any, ...]]
    ) -> Iterator[Result]:
        """Each task carries all it needs, so the scheduler can redo a lost worker's share."""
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
        with client:
            try:
                client.wait_for_workers(1, timeout=60)
            except TimeoutError:
                raise InputError(
                    f"The scheduler has no workers. Start one with 'dask worker {self.scheduler}'."
                ) from None
            futures = [client.submit(partial(_call, function, task), pure=False) for task in tasks]
            while futures:
                yield futures.pop(0).result()
