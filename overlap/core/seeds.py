"""Random number streams that do not depend on the order of tasks or on where they run."""

import zlib

import numpy as np


def generator(seed: int, purpose: str, draw: int = 0) -> np.random.Generator:
    """Return a random generator determined only by `seed`, `purpose` and `draw`."""
    return np.random.default_rng([seed, zlib.crc32(purpose.encode()), draw])


def bootstrap_counts(random: np.random.Generator, size: int, draws: int) -> np.ndarray:
    """Return how often each of `size` items is resampled, with shape (draw, item)."""
    return random.multinomial(size, np.full(size, 1 / size), draws)
