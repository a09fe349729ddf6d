"""Posterior draws by NUTS, through nutpie."""

import importlib
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from overlap.parallel import Workers
from overlap.response.model import Model
from overlap.seeds import generator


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


def run_chain(
    model: Model, draws: int, tune: int, target_accept: float, seed: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    def density(point: np.ndarray) -> tuple[float, np.ndarray]:
        with np.errstate(all="ignore"):
            value, gradient = model.density(point)
        return (
            (value, gradient)
            if np.isfinite(value + gradient.sum())
            else (-np.inf, np.zeros(model.size))
        )

    def start(seed: int) -> np.ndarray:
        random = np.random.default_rng(seed)
        free = model.parameters.priors.quantiles(random.uniform(0.25, 0.75, model.count))
        return np.concatenate([free, random.uniform(-0.5, 0.5, model.size - model.count)])

    nutpie = quietly("nutpie")
    compiled = quietly("nutpie.compiled_pyfunc").from_pyfunc(
        model.size,
        lambda: density,
        lambda *_: lambda point: {"point": np.array(point)},
        [np.dtype(float)],
        [(model.size,)],
        ["point"],
        make_initial_point_fn=start,
    )
    trace = nutpie.sample(
        compiled,
        draws=draws,
        tune=tune,
        chains=1,
        cores=1,
        seed=seed,
        target_accept=target_accept,
        low_rank_modified_mass_matrix=True,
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
    target_accept: float,
    seed: int,
    workers: Workers,
) -> Chains:
    """Every chain is a task with a seed of its own, so the draws do not depend on the workers."""
    seeds = generator(seed, "chains").integers(1, 2**62, (len(models), chains))
    tasks = [
        (model, draws, tune, target_accept, int(s))
        for model, row in zip(models, seeds, strict=True)
        for s in row
    ]
    parts = map(np.concatenate, zip(*workers.map(run_chain, tasks, "Sampling"), strict=True))
    return Chains(*(part.reshape(len(models), chains, *part.shape[1:]) for part in parts))
