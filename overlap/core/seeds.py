"""Random numbers that do not depend on the order or the place in which work is done."""

import zlib

import numpy as np


def generator(seed: int, purpose: str, draw: int = 0) -> np.random.Generator:
    """A stream that depends on nothing but these three."""
    return np.random.default_rng([seed, zlib.crc32(purpose.encode()), draw])
