"""The distance kernels: each one's settings, and its weight at a distance from a site."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
import pydantic

from overlap.core.errors import InputError
from overlap.core.settings import NonNegative, Positive
from overlap.kernels.reach import DistanceKernel


class PowerLaw(DistanceKernel):
    """A kernel for haul-outs: flat within `scale_km`, then falling as a power of distance.

    >>> PowerLaw(exponent=2).weight(np.array([1, 5, 50])).round(3).tolist()
    [1.0, 1.0, 0.01]
    """

    name = "power-law"
    scale_km: Positive = 5.0
    """The distance within which the weight is flat."""
    exponent: NonNegative = 1.98
    """The power of distance by which the weight falls beyond that."""
    exponent_sd: NonNegative = 0.0
    """The exponent's standard error, which the draws carry."""

    def description(self) -> str:
        return (
            f"a power law of {self.distance} distance with exponent {self.exponent:.3g}, flat "
            f"within {self.scale_km:g} km"
        )

    def weight(self, km: np.ndarray) -> np.ndarray:
        return np.maximum(km / self.scale_km, 1) ** -self.exponent

    @property
    def uncertain(self) -> bool:
        return self.exponent_sd > 0

    def varied(self, z: float) -> Self:
        return self.model_copy(update={"exponent": self.exponent + z * self.exponent_sd})


class Range(DistanceKernel):
    """A kernel that is uniform within a foraging range."""

    name, even = "range", True
    range_km: Positive
    """The weight is even within this distance, and zero beyond."""

    def description(self) -> str:
        return f"even weights within {self.range_km:g} km of {self.distance} distance"

    def weight(self, km: np.ndarray) -> np.ndarray:
        return np.ones_like(km)

    def extent_km(self) -> float:
        return self.range_km


class Exponential(DistanceKernel):
    """A kernel that decays exponentially with distance."""

    name = "exponential"
    scale_km: Positive
    """The distance over which the weight falls by a factor of e."""

    def description(self) -> str:
        return (
            f"exponential decay over {self.distance} distance with a scale of {self.scale_km:g} km"
        )

    def weight(self, km: np.ndarray) -> np.ndarray:
        return np.exp(-km / self.scale_km)

    def extent_km(self) -> float:
        return 10 * self.scale_km  # holds all but 0.05% of the weight


class RandomWalk(DistanceKernel):
    """A Gaussian kernel of where a whale fed before capture. Each axis has variance 2 D t.

    >>> round(RandomWalk(diffusion_km2_per_h=2.0, hours=4).sigma, 9)
    4.0
    """

    name, samples_places = "random-walk", True
    sigma_km: Positive | None = None
    """The SD of the walk along each axis. Give this, or both `diffusion_km2_per_h` and `hours`."""
    diffusion_km2_per_h: Positive | None = None
    """The diffusion rate D, where sigma² = 2 D `hours`."""
    hours: Positive | None = None
    """The feeding time."""
    sigma_sd_km: NonNegative = 0.0
    """The standard error of sigma, which the draws carry."""
    radial: bool = False
    """True takes a half-normal distance in a uniform direction."""

    @pydantic.model_validator(mode="after")
    def _one_width(self) -> Self:
        by_rate = self.diffusion_km2_per_h is not None
        if by_rate == (self.sigma_km is not None) or by_rate != (self.hours is not None):
            raise InputError("give either sigma_km, or both diffusion_km2_per_h and hours.")
        if not self.normalise:
            raise InputError("a random walk samples places, so normalise = false has no meaning.")
        return self

    @property
    def sigma(self) -> float:
        return self.sigma_km or (2 * (self.diffusion_km2_per_h or 0) * (self.hours or 0)) ** 0.5

    def description(self) -> str:
        return (
            "a random walk from each position, with one feeding place sampled in each draw "
            f"({'radial' if self.radial else 'diffusion'} form, sigma {self.sigma:.3g} km)"
        )

    def weight(self, km: np.ndarray) -> np.ndarray:
        bell = np.exp(-((km / self.sigma) ** 2) / 2)
        return bell / km if self.radial else bell

    def extent_km(self) -> float:
        return 6 * self.sigma

    @property
    def uncertain(self) -> bool:
        return self.sigma_sd_km > 0

    def varied(self, z: float) -> Self:
        sigma = self.sigma * np.exp(z * self.sigma_sd_km / self.sigma)
        return self.model_copy(update={"sigma_km": sigma})

    def changed(self, **values: Any) -> Self:
        unset = {"diffusion_km2_per_h": None, "hours": None} if "sigma_km" in values else {}
        return super().changed(**unset | values)


class Custom(DistanceKernel):
    """The user's function of distance in km, or [km, weight] pairs to join with lines."""

    name = "custom"
    function: Callable[[np.ndarray], Any] | list[tuple[NonNegative, NonNegative]]
    """`[km, weight]` pairs, joined by lines; in Python also any function of km."""

    @pydantic.model_validator(mode="after")
    def _increasing(self) -> Self:
        if isinstance(self.function, list):
            km = [pair[0] for pair in self.function]
            if len(km) < 2 or km != sorted(set(km)):
                raise InputError("function needs two or more [km, weight] pairs, in order of km.")
        return self

    def description(self) -> str:
        return f"a given function of {self.distance} distance"

    def weight(self, km: np.ndarray) -> np.ndarray:
        if isinstance(self.function, list):
            return np.interp(km, *np.transpose(self.function))
        try:
            values = np.asarray(self.function(km), dtype=float) * np.ones_like(km)
        except (TypeError, ValueError):  # it takes one distance at a time
            values = np.vectorize(self.function, otypes=[float])(km)
        bad = ~(np.isfinite(values) & (values >= 0))
        if bad.any():
            raise InputError(
                f"The kernel's function gives {values[bad][0]} at {km[bad][0]:.3g} km. Weights "
                "must be finite and not negative."
            )
        return values

    def extent_km(self) -> float:
        return self.function[-1][0] if isinstance(self.function, list) else np.inf
