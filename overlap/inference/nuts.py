"""Posterior draws by NUTS, through nutpie."""

import sys
from dataclasses import dataclass

import joblib
import numpy as np
from scipy import sparse

from overlap.core.workers import Workers
from overlap.inference.libraries import mass_matrix, quietly
from overlap.inference.optimise import LogDensity, curvature

_MOST_WHITENED = 600  # dimensions, beyond which a dense map costs more than it saves
_LEAST_CURVATURE = 0.1
# The error of the normal approximation's log density, over that density's own SD
_NEAR_NORMAL = 0.38


@dataclass(frozen=True)
class Length:
    """A posterior that proves near normal needs only `easy_tune`. `careful` takes smaller steps."""

    chains: int
    draws: int
    tune: int
    easy_tune: int
    careful: bool = False


def sample(
    log_density: LogDensity,
    peaks: list[tuple[float, np.ndarray]],
    leading: int,
    length: Length,
    random: np.random.Generator,
    workers: Workers,
    *,
    few: bool,
) -> dict[str, np.ndarray]:
    """`point`, `diverging` and `energy` over (chain, draw, ...), the same for any number of jobs.

    Chains move in coordinates where the density is near standard normal around the highest of its
    `peaks`. If it has very many values, that holds for the `leading` ones only. The others should
    be near standard normal as they are. Unless there are `few` values, the many normal ones would
    hide those that are not, so the posterior is never taken as easy.
    """
    centre = max(peaks, key=lambda found: found[0])[1]
    dense = len(centre) if len(centre) <= _MOST_WHITENED else leading
    bend = curvature(log_density, centre, dense)
    values, vectors = np.linalg.eigh(bend)
    spread = vectors / np.sqrt(np.maximum(abs(values), _LEAST_CURVATURE))
    starts = np.array([place - centre for _, place in peaks])
    starts[:, :dense] = np.linalg.solve(spread, starts[:, :dense].T).T
    if dense < len(centre):
        spread = sparse.block_diag([spread, sparse.eye_array(len(centre) - dense)], "csr")
    back = spread.T

    def density(white: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = log_density(centre + spread @ white)
        return value, back @ gradient

    run = _nuts(density, starts, length, random, workers, few=few)
    return run | {"point": np.stack([centre + chain @ back for chain in run["point"]])}


@np.errstate(invalid="ignore")
def _near_normal(density: LogDensity, size: int, random: np.random.Generator) -> bool:
    probes = random.standard_normal((100, size))
    misfit = np.std([density(white)[0] + white @ white / 2 for white in probes])
    return bool(misfit < _NEAR_NORMAL * np.sqrt(size / 2))


def _nuts(
    density: LogDensity,
    starts: np.ndarray,
    length: Length,
    random: np.random.Generator,
    workers: Workers,
    *,
    few: bool,
) -> dict[str, np.ndarray]:
    size = starts.shape[1]
    easy = few and _near_normal(density, size, random) and not length.careful

    def start(seed: int) -> np.ndarray:
        """Near any of the peaks, so that chains can disagree if there are several."""
        own = np.random.default_rng(seed)
        return own.choice(starts) + own.uniform(-1, 1, size)

    program = quietly("nutpie.compiled_pyfunc").from_pyfunc(
        size,
        lambda: density,
        lambda *_: lambda white: {"white": white},
        [np.dtype(float)],
        [(size,)],
        ["white"],
        make_initial_point_fn=start,
    )
    trace = quietly("nutpie").sample(
        program,
        draws=length.draws,
        tune=length.easy_tune if easy else length.tune,
        chains=length.chains,
        cores=min(length.chains, workers.jobs or joblib.cpu_count()),
        seed=int(random.integers(1, 2**62)),
        target_accept=0.7 if easy else 0.97 if length.careful else 0.87,
        **mass_matrix(low_rank=few and not easy),
        save_warmup=False,
        progress_bar=workers.progress and sys.stderr.isatty(),
    )
    white = trace.posterior["white"].to_numpy()
    if white.shape[:2] != (length.chains, length.draws) or np.isnan(white).any():
        raise KeyboardInterrupt  # nutpie answers an interrupt with the draws so far
    stats = {name: trace.sample_stats[name].to_numpy() for name in ("diverging", "energy")}
    return {"point": white, **stats}


def mixing(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Bulk effective sample size and R-hat of draws over (model, chain, draw, parameter).

    Models fitted to different draws of availability should differ, so R-hat sees each about its
    own mean, and the spread of those means caps the effective sample size.
    """
    arviz, count = quietly("arviz"), len(values)
    means = values.mean(axis=(1, 2), keepdims=True)
    series = np.concatenate(list(values - means), axis=1).transpose(2, 0, 1)
    with np.errstate(invalid="ignore", divide="ignore"):
        ess, rhat = np.array([[arviz.ess(x), arviz.rhat(x)] for x in series], dtype=float).T
    if count > 1:
        ess = np.minimum(
            ess, count * values.var(axis=(0, 1, 2)) / means.var(axis=0, ddof=1).ravel()
        )
    return ess, np.nan_to_num(rhat, nan=np.inf)
