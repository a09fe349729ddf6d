"""A plain verdict on how far to trust each prey's results, with its reason."""

from typing import Literal, NamedTuple

import numpy as np

from overlap.report.causes import CARE, DOUBT, NOTE, by_cause
from overlap.report.changes import FEWEST_DRAWS
from overlap.report.results import Results
from overlap.report.words import capital, counted

WORDS = {DOUBT: "Weak", CARE: "Use with care", NOTE: "Sound"}
# Each measure's thresholds for the verdicts "Use with care" and "Weak"
_SPREAD = (3, 10)  # the upper limit over the lower
_EXTRAPOLATED = (0.25, 0.5)
_UNCOVERED = (0.25, 0.5)
_BIAS = (0.3, 1.0)  # of the log of predicted over caught, in hauls that were held back
Doubt = tuple[int, str]


class Verdict(NamedTuple):
    gravity: int
    reason: str

    @property
    def word(self) -> str:
        return WORDS[self.gravity]


class Reliability(NamedTuple):
    """Measures of the reliability of one prey's latest value, for a predator or the whole area.

    `whose` is a phrase such as "around grey seal". `spread` is the upper 95% limit over the lower.
    """

    whose: str
    spread: float
    extrapolated: float = np.nan
    coverage: float = np.nan


def _graded(value: float, limits: tuple[float, float], reason: str) -> list[Doubt]:
    """Return a doubt whose gravity depends on which of `limits` `value` reaches, if any."""
    return [(DOUBT if value >= limits[1] else CARE, reason)] if value >= limits[0] else []


def _verdict(doubts: list[Doubt], otherwise: str) -> Verdict:
    """Return the most severe grade, with up to two reasons. With no doubts, give `otherwise`."""
    if not doubts:
        return Verdict(NOTE, otherwise)
    ordered = list(dict.fromkeys(sorted(doubts, key=lambda doubt: doubt[0])))
    return Verdict(ordered[0][0], capital("; ".join(reason for _, reason in ordered[:2])))


def _warned(results: Results, about: Literal["density", "diet"], prey: str | None) -> list[Doubt]:
    """Return the doubts raised by warnings about `prey` or about no prey in particular.

    If `prey` is None, all warnings count.
    """
    return [
        (cause.gravity, reason)
        for cause, group in by_cause(results.warnings).items()
        if (reason := getattr(cause, about))
        and any(prey in (None, *warning.prey) or not warning.prey for warning in group)
    ]


def density_verdict(results: Results, prey: str, reaches: list[Reliability]) -> Verdict:
    """Grade one prey's density, from warnings, coverage, interval widths and cross-validation."""
    doubts, draws = _warned(results, "density", prey), results.draws
    for reach in reaches:
        reason = f"{reach.extrapolated:.0%} of it {reach.whose} is from hardly surveyed waters"
        doubts += _graded(reach.extrapolated, _EXTRAPOLATED, reason)
        reason = f"the survey covers only {reach.coverage:.0%} of the sea {reach.whose}"
        doubts += _graded(1 - reach.coverage, _UNCOVERED, reason)
    for widest in sorted((r for r in reaches if r.spread > 0), key=lambda r: -r.spread)[:1]:
        times = f"{widest.spread:,.0f}" if widest.spread < 1e3 else "over 1,000"
        level = f"its level {widest.whose}".strip()
        doubts += _graded(widest.spread, _SPREAD, f"{level} is uncertain by a factor of {times}")
    if draws < FEWEST_DRAWS:
        doubts.append((CARE, f"only {draws} draws" if draws else "no uncertainty was measured"))
    if "checks" not in results.stages:
        doubts.append((CARE, "overlap cannot check the model behind this density"))
        return _verdict(doubts, "")
    models = [model for model in results.stages["models"]["models"] if model["prey"] == prey]
    checks = results.table("checks/models.csv").query("prey == @prey")
    if "cv_bias" not in checks or checks["cv_bias"].isna().all():
        doubts.append((CARE, "its map was not tested on held-back hauls"))
    else:
        ratio = 1 + checks["cv_bias"].loc[checks["cv_bias"].abs().idxmax()]
        reason = (
            f"it predicts held-back hauls {abs(ratio - 1):.0%} too {'high' if ratio > 1 else 'low'}"
        )
        doubts += _graded(abs(np.log(max(ratio, 1e-9))), _BIAS, reason)
    hauls = counted(sum(model["hauls"] for model in models), "record")
    return _verdict(doubts, f"Passed every check, on {hauls}")


def diet_verdict(results: Results, prey: str | None = None) -> Verdict:
    """Grade one prey's part in the diet model, or the whole model if `prey` is None."""
    facts = results.stages["response"]
    doubts = _warned(results, "diet", prey)
    if facts["samples"] < 10:
        doubts.append((CARE, f"only {counted(facts['samples'], 'diet sample')}"))
    return _verdict(doubts, f"Passed every check, on {counted(facts['samples'], 'diet sample')}")
