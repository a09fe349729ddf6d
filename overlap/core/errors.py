"""How the package says that something is wrong, or that it is unsure."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from grids.errors import InputError, existing, listed, suggestion

__all__ = ["InputError", "OverlapWarning", "collected", "existing", "listed", "suggestion", "warn"]


class OverlapWarning(UserWarning):
    """Data were left out, filled or clamped, or a result should be read with care."""


def warn(message: str) -> None:
    """Issue an `OverlapWarning`, pointing at the user's own line."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("overlap."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, OverlapWarning, stacklevel=level)


@contextmanager
def collected() -> Iterator[list[str]]:
    """Gather the package's warnings in a list, each once, instead of showing them."""
    messages: list[str] = []
    with warnings.catch_warnings():
        warnings.simplefilter("always", OverlapWarning)
        show = warnings.showwarning

        def keep(message: Warning | str, category: type[Warning], *rest: Any, **more: Any) -> None:
            if not issubclass(category, OverlapWarning):
                show(message, category, *rest, **more)
            elif str(message) not in messages:
                messages.append(str(message))

        warnings.showwarning = keep
        yield messages
