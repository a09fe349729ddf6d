"""Choose the spatial scale at which availability best predicts held-out diets."""

from dataclasses import replace

import numpy as np
import pandas as pd

from overlap.core.errors import InputError, collected, prefixed, warn
from overlap.core.workers import Workers, one_thread
from overlap.density.interface import Density
from overlap.diet.positions import around_samples
from overlap.diet.samples import Diet, check_available
from overlap.response.evidence import evidence_model
from overlap.response.settings import ResponseSettings
from overlap.response.skill import HeldOut

_MOST_LATENT = 3000  # by default, at most this many values of availability are latent
_MUCH_DEVIANCE = 0.03  # the share of the null deviance above which one sample is influential


def at_best_scale(
    diet: Diet, density: Density, settings: ResponseSettings, seed: int, workers: Workers
) -> tuple[Diet, pd.DataFrame]:
    """Return the diet with availability at the best scale, and a table of each scale's skill.

    `diet` must have been joined to `density` by position.
    """
    scales = sorted(set(settings.scales_km or [0.0]))
    by_scale = around_samples(density, diet.availability, scales, workers)
    for km, availability in zip(scales, by_scale, strict=True):
        with prefixed(f"At a scale of {km:g} km"):
            check_available(replace(diet, availability=availability))
    with collected():  # the fit itself gives these warnings
        resolved = settings.model_copy(update={"availability_error": "fixed"}).resolved(diet)
    with one_thread():
        widest = replace(diet, availability=by_scale[-1])
        held_out = HeldOut(*evidence_model(resolved, widest), seed)
        deviances = [held_out.deviances(availability.mean).sum(axis=1) for availability in by_scale]
        null = held_out.null.sum(axis=1)
    if len(scales) > 1 and not held_out.groups:
        raise InputError("Scales cannot be compared on under four places. Give one in scales_km.")
    best = int(np.argmin(np.sum(deviances, axis=1)))
    _report_deciding_sample(diet, scales, np.array(deviances) - deviances[best], null)
    skills = [held_out.share_of_null(null - deviance, null) for deviance in deviances]
    table = pd.DataFrame(skills, columns=["skill", "skill_se"]).assign(
        chosen=np.arange(len(scales)) == best,
        difference_se=[held_out.share_of_null(d - deviances[best], null)[1] for d in deviances],
    )
    table.insert(0, "scale_km", scales)
    chosen = by_scale[best]
    if _carries_error(density, settings, chosen.mean.size):
        (chosen,) = around_samples(density, diet.availability, [scales[best]], workers, drawn=True)
    return replace(diet, availability=chosen), table


def _report_deciding_sample(
    diet: Diet, scales: list[float], excess: np.ndarray, null: np.ndarray
) -> None:
    """Warn if one sample decides the choice of scale.

    `excess` is each scale's deviance minus the best scale's, shape (scale, sample).
    """
    for km, each in zip(scales, excess, strict=True):
        if each.max() > max(each.sum(), _MUCH_DEVIANCE * null.sum()):
            warn(
                "influential-sample",
                f"The sample '{diet.labels[each.argmax()]}' controls the choice of scale: without "
                f"it {km:g} km would do better. Check it, and fit without it too.",
            )


def _carries_error(density: Density, settings: ResponseSettings, values: int) -> bool:
    """Return whether the fit should use draws of availability, rather than only the estimate."""
    if not density.draws or settings.availability_error == "fixed":
        return False
    if settings.availability_error is None and values > _MOST_LATENT:
        warn(
            "conditional-result",
            f"With {values:,} values of availability, each is held at its estimate, and its error "
            "counts as scatter. Then a is on the survey's scale. Set availability_error = 'latent' "
            "and scatter = true to make them unknowns, which takes much longer.",
        )
        return False
    return True
