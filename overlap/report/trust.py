"""A verdict on each statement: how far to trust it, why, and what would settle any doubt."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from overlap.core.ratios import FALSE_DISCOVERY_RATE, FEWEST_DRAWS, Interval
from overlap.report.causes import CARE, DOUBT, NOTE, by_cause
from overlap.report.results import Results
from overlap.report.words import capital, counted, width_words

WORDS = {DOUBT: "Weak", CARE: "Use with care", NOTE: "Sound"}
UNEXPLAINED = "the data allow a wide range"  # said of a wide interval that has no known cause
# Each of the next three pairs has the thresholds for the verdicts "Use with care" and "Weak".
# WIDTHS are ratios of the upper 95% limit to the lower. In benchmarks/trend_coverage.py, the chance
# that an estimate is off by a factor of two passes 5% at the first, and 25% at the second.
WIDTHS = (4.0, 10.0)
_UNSEEN = (0.25, 0.5)  # the share that is extrapolated, or that the survey does not cover
_BIAS = (0.3, 1.0)  # |log(predicted / caught)| in cross-validation
# A wide interval is put down to schools if the top 1% of hauls hold over half of the catch, or else
# to rarity if under 15% of hauls catch the prey.
_FEW_HAULS, _MOST_OF_THE_CATCH, _SELDOM = 0.01, 0.5, 0.15


class Doubt(NamedTuple):
    """One reason to distrust a statement, and the `remedy` that would settle it.

    `gravity` is its severity: `DOUBT`, `CARE` or `NOTE`, where a lower number is more severe.
    `cause` gives the reason in general words, so that statements can be grouped by it. `detail`, if
    not empty, gives it with this statement's figures.
    """

    gravity: int
    cause: str
    remedy: str
    detail: str = ""


class Verdict(NamedTuple):
    """The grade of one statement, with its `doubts` in order from the most severe.

    `gravity` is that of the first doubt, or `NOTE` with none. `reason` is the text for the reader,
    made from at most two doubts.
    """

    gravity: int
    reason: str
    doubts: tuple[Doubt, ...] = ()

    @property
    def remedy(self) -> str:
        return self.doubts[0].remedy if self.doubts else ""

    @property
    def word(self) -> str:
        return WORDS[self.gravity]


def gravity_of(value: float, limits: tuple[float, float]) -> int:
    return DOUBT if value >= limits[1] else CARE if value >= limits[0] else NOTE


def width_gravity(value: Interval) -> int:
    """Grade an interval by its upper limit over its lower."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return gravity_of(np.divide(value.upper, value.lower), WIDTHS)


def _verdict(doubts: Iterable[Doubt], otherwise: str) -> Verdict:
    """Combine `doubts` into a verdict. If all are mere notes, the reason is `otherwise`."""
    ordered = sorted((d for d in doubts if d.gravity < NOTE), key=lambda doubt: doubt.gravity)
    if not ordered:
        return Verdict(NOTE, capital(otherwise))
    details = list(dict.fromkeys(doubt.detail or doubt.cause for doubt in ordered))[:2]
    return Verdict(ordered[0].gravity, capital("; ".join(details)), tuple(ordered))


def _warned(results: Results, about: str, prey: str | None) -> list[Doubt]:
    """Return the doubts raised by warnings about `prey` or about no prey in particular.

    `about` names a field of `Cause`. If `prey` is None, all warnings count.
    """
    return [
        Doubt(cause.gravity, reason, cause.advice)
        for cause, group in by_cause(results.warnings).items()
        if (reason := getattr(cause, about))
        and any(prey in (None, *warning.prey) or not warning.prey for warning in group)
    ]


def diet_verdict(results: Results, prey: str | None = None) -> Verdict:
    """Grade one prey's part in the diet model, or the whole model if `prey` is None."""
    count, doubts = results.stages["response"]["samples"], _warned(results, "diet", prey)
    samples = counted(count, "diet sample")
    if count < 10:
        doubts.append(Doubt(CARE, f"there are only {samples}", "More samples would settle it."))
    return _verdict(doubts, f"passed every check, on {samples}")


@dataclass(frozen=True)
class Judge:
    """Grades the statements about one prey within the reach of one predator.

    If `predator` is "", the statements are about the whole area.
    """

    results: Results
    prey: str
    predator: str

    def level(
        self, value: Interval, surveyed: bool, extrapolated: float, coverage: float
    ) -> Verdict:
        """Grade the amount of prey in one period.

        `surveyed` says whether the period had enough hauls. `extrapolated` is the share of the
        amount that is extrapolated, and `coverage` is the share of the predator's use of the sea
        that the survey covers.
        """
        doubts = [*self._of_the_model, self._extrapolation(extrapolated), self._gap(coverage)]
        if not surveyed:
            cause = "its period had little or no survey"
            doubts.insert(0, Doubt(DOUBT, cause, "Quote a period that was surveyed."))
        doubts += [self._width(value), *self._bias, *_warned(self.results, "level", self.prey)]
        return _verdict(doubts, self._meaning(value))

    def trend(self, value: Interval, *, clear: bool, q: float, coverage: float) -> Verdict:
        """Grade a trend. Extrapolation and bias are alike in all years, so they do not count.

        `clear` says whether the interval excludes no change, and `q` is the q-value that is
        compared with the false discovery rate. A wide interval leaves a clear trend's size in
        doubt, but not its direction.
        """
        doubts = [*self._of_the_model, *_warned(self.results, "trend", self.prey)]
        width, gap = self._width(value), self._gap(coverage)
        doubts.append(width._replace(detail="its direction is clear, but " * clear + width.detail))
        if np.isnan(value.estimate):
            cause = "it reaches zero, which a trend on the log scale cannot follow"
            doubts.append(Doubt(DOUBT, cause, "Quote its yearly values."))
        if gap.gravity == DOUBT:
            doubts.append(gap._replace(gravity=CARE))
        if clear and q > FALSE_DISCOVERY_RATE:
            cause = "its interval only just excludes no change, which among so many could be chance"
            doubts.append(Doubt(CARE, cause, "More years of survey would settle it."))
        return _verdict(doubts, self._meaning(value))

    @staticmethod
    def _meaning(value: Interval) -> str:
        return f"it could be {width_words(value)} figure" if value.lower >= 0 else ""

    @property
    def distrusts_the_model(self) -> bool:
        """Whether even a clear direction is in doubt."""
        return any(doubt.gravity == DOUBT for doubt in self._of_the_model)

    @cached_property
    def _of_the_model(self) -> list[Doubt]:
        """The doubts about the density itself, which apply to both levels and trends."""
        results, doubts = self.results, _warned(self.results, "density", self.prey)
        if (draws := results.draws) < FEWEST_DRAWS:
            cause = f"there are only {draws} draws" if draws else "no uncertainty was measured"
            doubts.append(Doubt(CARE, cause, "More draws would settle it: use 200."))
        if "checks" not in results.stages:
            cause = "overlap cannot check the model behind this density"
            doubts.append(Doubt(CARE, cause, "Check that model against data that it did not see."))
        return doubts

    def _extrapolation(self, share: float) -> Doubt:
        results = self.results
        waters = results.predators.get(self.predator, {}).get("unsampled") or "waters"
        remedy = f"Hauls in {waters if waters != 'waters' else 'those waters'} would settle it."
        if waters.endswith(" water") and "depth" not in results.settings.get("covariates", ()):
            remedy += " A depth raster would help, as depth is now interpolated from the hauls."
        rest = f"comes from {waters} that the survey hardly samples"
        gravity = gravity_of(share, _UNSEEN)
        return Doubt(gravity, f"much of the prey {rest}", remedy, f"{share:.0%} of it {rest}")

    def _gap(self, coverage: float) -> Doubt:
        """Return the doubt that arises if the survey covers little of where the predator feeds."""
        return Doubt(
            gravity_of(1 - coverage, _UNSEEN),
            "the survey misses much of the sea where the predator feeds",
            "A survey of that sea would settle it.",
            f"the survey covers only {coverage:.0%} of the sea where it feeds",
        )

    def _width(self, value: Interval) -> Doubt:
        """Return the doubt of a wide interval, with its cause if the catches show one."""
        if (gravity := width_gravity(value)) == NOTE or self.results.draws < FEWEST_DRAWS:
            return Doubt(NOTE, "", "")
        where = "where the predator feeds" if self.predator else "in each survey"
        cause, detail, remedy = UNEXPLAINED, "", f"More hauls {where} would settle it."
        if "hauls" not in self.results.stages:
            remedy = "A surer density would settle it."
        elif len(catches := np.sort(self.results.catches(self.prey)["catch"].dropna())):
            largest = catches[-max(round(_FEW_HAULS * len(catches)), 1) :]
            if (share := largest.sum() / catches.sum()) > _MOST_OF_THE_CATCH:
                cause = "a few schools make most of the catch"
                detail = f", as {counted(len(largest), 'haul')} hold {share:.0%} of the catch"
                remedy = (
                    f"Many more hauls {where}, or a gear that suits such prey, would settle it."
                )
            elif (share := (catches > 0).mean()) < _SELDOM:
                cause, detail = "it is seldom caught", f", as only {share:.0%} of hauls caught it"
        return Doubt(gravity, cause, remedy, self._meaning(value) + detail)

    @cached_property
    def _bias(self) -> list[Doubt]:
        if "checks" not in self.results.stages:
            return []
        checks = self.results.table("checks/models.csv")
        biases = checks.reindex(columns=["cv_bias"])["cv_bias"][
            checks["prey"] == self.prey
        ].dropna()
        if biases.empty:
            cause = "its map was not tested on held-back hauls"
            return [Doubt(CARE, cause, "Set folds under [checks] to test it.")]
        bias = max(biases, key=abs)
        detail = f"it predicts held-back hauls {abs(bias):.0%} too {'high' if bias > 0 else 'low'}"
        cause = "the model's catches are off in hauls that were held back"
        remedy = "Do not quote the amounts."
        return [Doubt(gravity_of(abs(np.log(max(1 + bias, 1e-9))), _BIAS), cause, remedy, detail)]
