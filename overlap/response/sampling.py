"""Posterior draws by NUTS, through nutpie."""

import importlib
import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from overlap.parallel import Workers
from overlap.response.model import Model
from overlap.seeds import generator

_MOST_WHITENED = 600  # dimensions, beyond which a dense map costs more than it saves
_LEAST_CURVATURE = 0.1
# The error of the normal approximation's log density, over that density's own SD
_NEAR_NORMAL = 0.38


def quietly(library: str) -> Any:
    """Import ArviZ, or something that imports it, without its notice of a coming release."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        return importlib.import_module(library)


@dataclass(frozen=True)
class Chains:
    """Draws over (model, chain, draw, ...), where each model saw one draw of availability."""

    points: np.ndarray
    diverging: np.ndarray
    energy: np.ndarray


def _whitening(model: Model, random: np.random.Generator) -> tuple[np.ndarray, Any]:
    """A mode, and a linear map under which the posterior is near standard normal around it.

    Each chain climbs from a start of its own, so chains can still find different modes.
    """
    free = model.parameters.priors.quantiles(random.uniform(0.25, 0.75, model.count))
    start = np.concatenate([free, random.uniform(-0.5, 0.5, model.size - model.count)])
    if model.size > _MOST_WHITENED:
        return start, sparse.eye_array(model.size, format="csr")
    mode = model.climb(start, steps=150)[1]
    values, vectors = np.linalg.eigh(model.curvature(mode))
    return mode, vectors / np.sqrt(np.maximum(abs(values), _LEAST_CURVATURE))


def run_chain(
    model: Model, draws: int, tune: int, careful: bool, seed: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One chain. It takes long steps only if the posterior proves close to normal."""
    random = np.random.default_rng(seed)
    centre, spread = _whitening(model, random)

    @np.errstate(all="ignore")
    def density(white: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = model.density(centre + spread @ white)
        gradient = gradient @ spread
        return (
            (value, gradient)
            if math.isfinite(value + gradient @ gradient)
            else (-np.inf, np.zeros(model.size))
        )

    probes = random.standard_normal((100, model.size))
    with np.errstate(invalid="ignore"):
        misfit = np.std([density(white)[0] + white @ white / 2 for white in probes])
    near_normal = misfit < _NEAR_NORMAL * np.sqrt(model.size / 2) and not careful
    compiled = quietly("nutpie.compiled_pyfunc").from_pyfunc(
        model.size,
        lambda: density,
        lambda *_: lambda white: {"point": centre + spread @ white},
        [np.dtype(float)],
        [(model.size,)],
        ["point"],
        make_initial_point_fn=lambda seed: np.random.default_rng(seed).uniform(-1, 1, model.size),
    )
    trace = quietly("nutpie").sample(
        compiled,
        draws=draws,
        tune=tune,
        chains=1,
        cores=1,
        seed=seed,
        target_accept=0.7 if near_normal else 0.97 if careful else 0.87,
        low_rank_modified_mass_matrix=not near_normal,
        save_warmup=False,
        progress_bar=False,
    )
    points = trace.posterior["point"].to_numpy()
    if points.shape[:2] != (1, draws) or np.isnan(points).any():
        raise KeyboardInterrupt  # nutpie answers an interrupt with the draws so far
    return (
        points,
        trace.sample_stats["diverging"].to_numpy(),
        trace.sample_stats["energy"].to_numpy(),
    )


def sample(
    models: list[Model],
    chains: int,
    draws: int,
    tune: int,
    careful: bool,
    seed: int,
    workers: Workers,
) -> Chains:
    """Every chain is a task with a seed of its own, so the draws do not depend on the workers."""
    seeds = generator(seed, "chains").integers(1, 2**62, (len(models), chains))
    tasks = [
        (model, draws, tune, careful, int(s))
        for model, row in zip(models, seeds, strict=True)
        for s in row
    ]
    parts = map(np.concatenate, zip(*workers.map(run_chain, tasks, "Sampling"), strict=True))
    return Chains(*(part.reshape(len(models), chains, *part.shape[1:]) for part in parts))
