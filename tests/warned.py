"""Finding warnings by their code and their data, so that rewording one breaks no test."""

import re
from contextlib import contextmanager

from overlap.core.errors import collected


def states(warning, fact):
    """Whether a text has a count, a name or a setting, and not just as part of a longer one."""
    text = f"{fact:,}" if isinstance(fact, int) else fact
    return re.search(rf"(?<![\w,.]){re.escape(text)}(?![\w]|[,.]\d)", warning.message)


@contextmanager
def listening():
    """Yields `warned(code, *facts, prey=, sites=, periods=)`, which lists the warnings that match.

    With no arguments it lists them all.
    """
    with collected() as found:

        def warned(code=None, *facts, **about):
            return [
                warning
                for warning in found
                if code in (None, warning.code)
                and all(states(warning, fact) for fact in facts)
                and all(getattr(warning, name) == value for name, value in about.items())
            ]

        yield warned


@contextmanager
def warns(code, *facts, **about):
    with listening() as warned:
        yield
    assert warned(code, *facts, **about), [vars(warning) for warning in warned()]
