"""Warn of poor MCMC convergence, and of parameters that the data do not inform."""

import numpy as np

from overlap.core.errors import listed, warn
from overlap.response.parameters import Parameters

RHAT, ESS, DIVERGENT = 1.01, 400, 0.005
_NUISANCE_RHAT = 1.05  # a looser limit for the SDs of scatter, which are nuisance parameters


def high_rhat(parameters: Parameters, rhat: np.ndarray) -> np.ndarray:
    """Return a mask of the parameters whose R-hat is above its limit."""
    return rhat > np.where(parameters.of_scatter, _NUISANCE_RHAT, RHAT)


def report_sampling(
    parameters: Parameters, ess: np.ndarray, rhat: np.ndarray, diverging: np.ndarray, pooled: bool
) -> None:
    """Warn of a high R-hat, few effective draws, and divergent transitions."""

    def named(bad: np.ndarray) -> str:
        return listed(map(parameters.label, np.flatnonzero(bad)))

    if (disagreeing := high_rhat(parameters, rhat)).any():
        warn(
            "fit-not-converged",
            f"The chains disagree (R-hat up to {rhat.max():.3f}) on {named(disagreeing)}. Do not "
            "use this fit: raise draws and tune, give firmer priors, or share parameters.",
        )
    if (scarce := ess < np.where(pooled | parameters.of_scatter, ESS / 4, ESS)).any():
        warn(
            "imprecise-fit",
            f"There are as few as {ess.min():.0f} effective draws of {named(scarce)}. Raise "
            f"{'imputations' if pooled else 'draws'}.",
            prey=parameters.prey_of(np.flatnonzero(scarce)),
        )
    if diverging.any():
        many = diverging.mean() > DIVERGENT
        harm = "may be biased" if many else "are probably little affected"
        warn(
            "imprecise-fit" if many else "few-divergences",
            f"{diverging.sum()} of {diverging.size:,} transitions diverged, so the results {harm}. "
            "Firmer priors help.",
        )


def report_identifiability(parameters: Parameters, free: np.ndarray) -> None:
    """Warn of posteriors that barely differ from their priors, or are very highly correlated."""
    probs = [0.16, 0.5, 0.84]
    prior = parameters.priors.quantiles(np.tile(probs, (free.shape[1], 1)).T)
    post, width = np.quantile(free, probs, axis=0), prior[2] - prior[0]
    idle = (post[2] - post[0] > 0.75 * width) & (abs(post[1] - prior[1]) < 0.3 * width)
    idle &= ~parameters.of_scatter
    if idle.any():
        warn(
            "uninformed-parameter",
            "The posterior only repeats its prior for "
            f"{listed(map(parameters.label, np.flatnonzero(idle)), 20)}. These data say little "
            "about that; the values reported are mostly the prior's.",
            prey=parameters.prey_of(np.flatnonzero(idle)),
        )
    if free.shape[1] > 1:
        tied = np.argwhere(np.triu(abs(np.corrcoef(free.T)) > 0.98, 1))
        names = [slot.name for slot in parameters.slots]
        pairs = [(i, j) for i, j in tied if "m" not in (names[i], names[j])]
        wide = post[2] - post[0] > 0.15 * width
        if loose := sorted({i for pair in pairs for i in pair if wide[i]}):
            warn(
                "uninformed-parameter",
                f"The data fix {listed(map(parameters.label, loose), 20)} only relative to one "
                "another, so their common scale rests on the priors.",
                prey=parameters.prey_of(loose),
            )
