"""The package's errors and warnings, and helpers to issue and collect warnings."""

import inspect
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from grids.errors import InputError as InputError
from grids.errors import existing as existing
from grids.errors import listed as listed
from grids.errors import suggestion as suggestion


class OverlapWarning(UserWarning):
    """Data were left out, filled or clamped, or a result should be read with care.

    Attributes
    ----------
    message
        The text. Its wording may change between releases.
    code
        A stable short name for the cause, such as "thin-period".
    prey, sites, periods
        Lists of what the warning is about, or empty if it names none. A period is a dict, such as
        ``{"year": 2015, "quarter": 3}``.
    """

    def __init__(
        self,
        message: str = "",
        code: str = "as-read",
        prey: Iterable[Any] = (),
        sites: Iterable[Any] = (),
        periods: Iterable[Mapping[Any, Any]] = (),
    ) -> None:
        super().__init__(message)
        self.message, self.code = message, code
        self.prey = list(dict.fromkeys(map(str, prey)))
        self.sites = list(dict.fromkeys(map(str, sites)))
        self.periods = [
            {name: str(value) if name == "season" else int(value) for name, value in period.items()}
            for period in periods
        ]


def warn(code: str, message: str, **about: Iterable[Any]) -> None:
    """Issue an `OverlapWarning` that points at the user's own line.

    `code` must be listed in report/causes.toml. `about` holds any prey, sites and periods.
    """
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("overlap."):
        frame, level = frame.f_back, level + 1
    warnings.warn(OverlapWarning(message, code, **about), stacklevel=level)


def warn_again(stored: Iterable[Mapping[str, Any]]) -> None:
    """Issue warnings again from their ``vars``, which is how they are stored as JSON."""
    for warning in stored:
        warn(**warning)


@contextmanager
def prefixed(where: str) -> Iterator[None]:
    """Start the message of any `InputError` with the place in a study or a file that caused it."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{where}: {error}") from None


@contextmanager
def collected() -> Iterator[list[OverlapWarning]]:
    """Gather the package's warnings in a list, each once, instead of showing them."""
    caught: list[OverlapWarning] = []
    with warnings.catch_warnings():
        warnings.simplefilter("always", OverlapWarning)
        show = warnings.showwarning

        def keep(message: Warning | str, category: type[Warning], *rest: Any, **more: Any) -> None:
            if not isinstance(message, OverlapWarning):
                show(message, category, *rest, **more)
            elif all(str(message) != str(other) for other in caught):
                caught.append(message)

        warnings.showwarning = keep
        yield caught
