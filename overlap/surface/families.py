"""The surface families that a user can choose, by name."""

from typing import ClassVar

import numpy as np
import pandas as pd

from overlap.core.errors import InputError, warn
from overlap.gam import distributions
from overlap.gam.formula import Formula
from overlap.surface.family import Family


class DeltaGamma(Family):
    name = "delta-gamma"
    stages: ClassVar = {"presence": distributions.Binomial, "positive": distributions.Gamma}


class DeltaLognormal(Family):
    name = "delta-lognormal"
    stages: ClassVar = {"presence": distributions.Binomial, "positive": distributions.Lognormal}


class Tweedie(Family):
    name = "tweedie"
    stages: ClassVar = {"catch": distributions.Tweedie}


class NegativeBinomial(Family):
    name, counts, likelihood_of = "negative-binomial", True, "counts"
    stages: ClassVar = {"catch": distributions.NegativeBinomial}

    def check(self, formula: Formula, hauls: pd.DataFrame, prey: str) -> None:
        counts = hauls[prey] * hauls.get("effort", 1)
        if formula.terms and not np.allclose(counts, counts.round(), atol=1e-6):
            warn(
                "conditional-result",
                f"{prey}: some catches are not whole numbers, so the negative binomial is "
                "approximate.",
                prey=[prey],
            )


class QuasiPoisson(Family):
    """A quasi-Poisson model with a square-root link."""

    name, likelihood_of = "quasi-poisson", None
    stages: ClassVar = {"catch": distributions.RootPoisson}

    def check(self, formula: Formula, hauls: pd.DataFrame, prey: str) -> None:
        if formula.offsets:
            raise InputError(
                "An offset needs a log link, which quasi-poisson lacks. Remove the offset."
            )


class LogCpue(Family):
    """A linear model of the log of a fishery's catch per unit of effort, by ICES rectangle."""

    name, likelihood_of = "log-cpue", "positive catch rates"
    stages: ClassVar = {"positive": distributions.Lognormal}
    reference: ClassVar = {"tonnage": 200.0}

    def default_formula(self, usual: str, *, seasons: bool) -> str:
        formula = "f(quarter, rectangle) + f(quarter, year) + l(log(tonnage), by=quarter)"
        return formula.replace("quarter", "season") if seasons else formula

    def check(self, formula: Formula, hauls: pd.DataFrame, prey: str) -> None:
        if zeros := int((hauls[prey] == 0).sum()):
            raise InputError(
                f"{prey} has {zeros:,} zero catches, which have no logarithm. Use family = "
                "'delta-lognormal', or remove those rows."
            )


FAMILIES: dict[str, Family] = {
    kind.name: kind()
    for kind in (DeltaGamma, DeltaLognormal, Tweedie, NegativeBinomial, QuasiPoisson, LogCpue)
}
