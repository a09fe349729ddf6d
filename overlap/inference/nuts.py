"""Posterior sampling with the No-U-Turn Sampler (NUTS), through nutpie."""

import sys
from dataclasses import dataclass

import joblib
import numpy as np
from scipy import sparse

from overlap.core.workers import Workers
from overlap.inference.libraries import import_quietly, mass_matrix
from overlap.inference.optimise import LogDensity, curvature

_MAX_WHITENED = 600  # dimensions, beyond which dense whitening costs more than it saves
_MIN_CURVATURE = 0.1
# Largest SD of the error in the normal approximation's log density, relative to the SD of that
# log density, for a posterior to count as near normal
_NEAR_NORMAL = 0.38


@dataclass(frozen=True)
class ChainSettings:
    """The number and length of the chains, and the workers that run them.

    A near-normal posterior is tuned for `easy_tune` steps instead of `tune`. `careful` raises the
    target acceptance rate, which gives smaller steps.

    `parameters_only` says that the model has no random effects or latent values. Only then is
    tuning shortened, since many normal dimensions would hide a few that are not.
    """

    chains: int
    draws: int
    tune: int
    easy_tune: int
    workers: Workers
    parameters_only: bool
    careful: bool = False


def sample(
    log_density: LogDensity,
    peaks: list[tuple[float, np.ndarray]],
    leading: int,
    settings: ChainSettings,
    random: np.random.Generator,
) -> dict[str, np.ndarray]:
    """Run NUTS and return `point`, `diverging` and `energy`, each of shape (chain, draw, ...).

    `peaks` lists modes as (log density, position). Chains move in coordinates whitened by the
    Hessian at the highest mode. In very many dimensions only the first `leading` are whitened, and
    the rest should be near standard normal already. Results do not depend on the number of jobs.
    """
    centre = max(peaks, key=lambda peak: peak[0])[1]
    dense = len(centre) if len(centre) <= _MAX_WHITENED else leading
    precision = curvature(log_density, centre, dense)
    values, vectors = np.linalg.eigh(precision)
    root = vectors / np.sqrt(np.maximum(abs(values), _MIN_CURVATURE))
    starts = np.array([mode - centre for _, mode in peaks])
    starts[:, :dense] = np.linalg.solve(root, starts[:, :dense].T).T
    if dense < len(centre):
        root = sparse.block_diag([root, sparse.eye_array(len(centre) - dense)], "csr")
    root_t = root.T

    def density(white: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = log_density(centre + root @ white)
        return value, root_t @ gradient

    run = _nuts(density, starts, settings, random)
    return run | {"point": np.stack([centre + chain @ root_t for chain in run["point"]])}


@np.errstate(invalid="ignore")
def _near_normal(density: LogDensity, size: int, random: np.random.Generator) -> bool:
    """Return whether a whitened density is near standard normal, judged at 100 random points."""
    probes = random.standard_normal((100, size))
    misfit = np.std([density(white)[0] + white @ white / 2 for white in probes])
    return bool(misfit < _NEAR_NORMAL * np.sqrt(size / 2))


def _nuts(
    density: LogDensity, starts: np.ndarray, settings: ChainSettings, random: np.random.Generator
) -> dict[str, np.ndarray]:
    size = starts.shape[1]
    easy = settings.parameters_only and _near_normal(density, size, random) and not settings.careful

    def start(seed: int) -> np.ndarray:
        """Start near a randomly chosen mode, so that chains can disagree if there are several."""
        rng = np.random.default_rng(seed)
        return rng.choice(starts) + rng.uniform(-1, 1, size)

    program = import_quietly("nutpie.compiled_pyfunc").from_pyfunc(
        size,
        lambda: density,
        lambda *_: lambda white: {"white": white},
        [np.dtype(float)],
        [(size,)],
        ["white"],
        make_initial_point_fn=start,
    )
    trace = import_quietly("nutpie").sample(
        program,
        draws=settings.draws,
        tune=settings.easy_tune if easy else settings.tune,
        chains=settings.chains,
        cores=min(settings.chains, settings.workers.jobs or joblib.cpu_count()),
        seed=int(random.integers(1, 2**62)),
        target_accept=0.7 if easy else 0.97 if settings.careful else 0.87,
        **mass_matrix(low_rank=settings.parameters_only and not easy),
        save_warmup=False,
        progress_bar=settings.workers.progress and sys.stderr.isatty(),
    )
    white = trace.posterior["white"].to_numpy()
    if white.shape[:2] != (settings.chains, settings.draws) or np.isnan(white).any():
        raise KeyboardInterrupt  # nutpie answers an interrupt with the draws so far
    stats = {name: trace.sample_stats[name].to_numpy() for name in ("diverging", "energy")}
    return {"point": white, **stats}


def ess_and_rhat(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the bulk effective sample size and R-hat of each parameter.

    `values` has shape (model, chain, draw, parameter). Models fitted to different draws of
    availability are expected to differ, so each is centred on its own mean first. The variance
    between those means caps the effective sample size.
    """
    arviz, count = import_quietly("arviz"), len(values)
    means = values.mean(axis=(1, 2), keepdims=True)
    series = np.concatenate(list(values - means), axis=1).transpose(2, 0, 1)
    with np.errstate(invalid="ignore", divide="ignore"):
        ess, rhat = np.array([[arviz.ess(x), arviz.rhat(x)] for x in series], dtype=float).T
    if count > 1:
        cap = count * values.var(axis=(0, 1, 2)) / means.var(axis=0, ddof=1).ravel()
        ess = np.minimum(ess, cap)
    return ess, np.nan_to_num(rhat, nan=np.inf)
