"""Scatter: diets that differ between rows of availability for reasons other than availability.

It is a set of random effects on every prey's u. One is for the row. Where rows have several keys,
there is also one for each key, since a site's taste lasts from year to year.
"""

import numpy as np
import pandas as pd

from overlap.diet.availability_table import POSITION
from overlap.diet.effects import Effect
from overlap.diet.samples import Diet
from overlap.response.forms import SCATTER
from overlap.response.settings import ResponseSettings

_NEARLY_ALL = 0.8  # groups for each member, at which the members are mostly alone


def scatter_groupings(
    settings: ResponseSettings, diet: Diet, taken: list[np.ndarray]
) -> list[tuple[Effect, np.ndarray]]:
    """Those that can be told apart and are not `taken`, coarsest first, and samples' groups."""
    keys, rows = diet.availability.coords, len(diet.availability.keys)
    coarser = [[name for name in keys if name != POSITION], *([name] for name in keys)]
    found, taken = [], list(taken)
    for number, names in enumerate([list(keys), *filter(None, coarser)]):
        effect, groups = Effect.by_labels(SCATTER, {name: keys[name] for name in names})
        count, groups = len(effect.kept), groups[diet.row]
        apart = count < _NEARLY_ALL * rows if number else _rows_can_be_told_apart(settings, diet)
        if count > 1 and apart and not any(same_groups(groups, other) for other in taken):
            found.append((effect, groups))
            taken.append(groups)
    return sorted(found, key=lambda grouping: len(grouping[0].kept))


def same_groups(one: np.ndarray, other: np.ndarray) -> bool:
    return np.array_equal(pd.factorize(one)[0], pd.factorize(other)[0])


def _rows_can_be_told_apart(settings: ResponseSettings, diet: Diet) -> bool:
    """Whether a row's scatter differs from its samples', or is needed beside latent error."""
    family, rows = settings.family, len(diet.availability.keys)
    if family.counts and (family.conditional or settings.form.relative):
        items = np.bincount(diet.row, np.nansum(diet.eaten, axis=1))
        if (items <= 1).all():
            return False
    one_sample_each = rows >= _NEARLY_ALL * len(diet.row)
    return not (one_sample_each and family.overdispersed) or settings.availability_error == "latent"
