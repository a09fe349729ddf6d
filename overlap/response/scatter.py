"""Scatter: variation in diet between rows of availability that availability does not explain.

It is modelled by random effects on every prey's u (see `forms`). One effect is for the row. If rows
have several keys, each key has one too, since a site's preferences last from year to year.
"""

import numpy as np
import pandas as pd

from overlap.diet.availability_table import POSITION
from overlap.diet.effects import Effect
from overlap.diet.samples import Diet
from overlap.response.forms import SCATTER
from overlap.response.settings import ResponseSettings

_NEARLY_ALL = 0.8  # the ratio of groups to members above which most groups have one member


def scatter_groupings(
    settings: ResponseSettings, diet: Diet, taken: list[np.ndarray]
) -> list[tuple[Effect, np.ndarray]]:
    """Return the identifiable scatter effects, coarsest first, each with its samples' groups.

    Groupings that are already in `taken` are skipped.
    """
    keys, rows = diet.availability.coords, len(diet.availability.keys)
    coarser = [[name for name in keys if name != POSITION], *([name] for name in keys)]
    effects, taken = [], list(taken)
    for number, names in enumerate([list(keys), *filter(None, coarser)]):
        effect, groups = Effect.by_labels(SCATTER, {name: keys[name] for name in names})
        count, groups = len(effect.kept), groups[diet.row]
        apart = count < _NEARLY_ALL * rows if number else _rows_can_be_told_apart(settings, diet)
        if count > 1 and apart and not any(same_groups(groups, other) for other in taken):
            effects.append((effect, groups))
            taken.append(groups)
    return sorted(effects, key=lambda grouping: len(grouping[0].kept))


def same_groups(one: np.ndarray, other: np.ndarray) -> bool:
    """Return whether two arrays of labels define the same partition."""
    return np.array_equal(pd.factorize(one)[0], pd.factorize(other)[0])


def _rows_can_be_told_apart(settings: ResponseSettings, diet: Diet) -> bool:
    """Return whether to include row-level scatter.

    It must be distinguishable from the variation between samples, or be needed alongside latent
    error.
    """
    family, rows = settings.family, len(diet.availability.keys)
    if family.counts and (family.conditional or settings.form.relative):
        items = np.bincount(diet.row, np.nansum(diet.eaten, axis=1))
        if (items <= 1).all():
            return False
    one_sample_each = rows >= _NEARLY_ALL * len(diet.row)
    return not (one_sample_each and family.overdispersed) or settings.availability_error == "latent"
