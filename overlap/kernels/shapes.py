"""The kernels: each one's settings, and its weight at a distance."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, ClassVar, Literal, Self

import numpy as np
import pydantic
import xarray as xr

from overlap.core.errors import InputError, suggestion
from overlap.core.settings import NonNegative, Positive, Settings

KernelName = Literal[
    "power-law", "range", "exponential", "random-walk", "custom", "usage", "polygons"
]


class Kernel(Settings):
    """What all kernels share. A weight is per unit of area, not per unit of distance."""

    max_depth_m: Positive | None = None
    normalise: bool = True
    name: ClassVar[str]

    @property
    def uncertain(self) -> bool:
        return False

    def varied(self, z: float) -> Self:
        """The kernel with its uncertain parameter `z` standard deviations away."""
        raise NotImplementedError

    def changed(self, **values: Any) -> Self:
        return type(self)(**{key: getattr(self, key) for key in self.model_fields_set} | values)


class DistanceKernel(Kernel):
    distance: Literal["sea", "straight"] = "sea"
    max_km: Positive | None = None

    def weight(self, km: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def extent_km(self) -> float:
        """The distance beyond which the weight is nil, or next to it."""
        return np.inf

    @property
    def reach_km(self) -> float:
        return min(self.extent_km(), self.max_km or np.inf)


class PowerLaw(DistanceKernel):
    """A haul-out: flat within `scale_km`, then falling as a power of distance.

    >>> PowerLaw(exponent=2).weight(np.array([1, 5, 50])).round(3).tolist()
    [1.0, 1.0, 0.01]
    """

    name = "power-law"
    scale_km: Positive = 5.0
    exponent: NonNegative = 1.98
    exponent_sd: NonNegative = 0.0

    def weight(self, km: np.ndarray) -> np.ndarray:
        return np.maximum(km / self.scale_km, 1) ** -self.exponent

    @property
    def uncertain(self) -> bool:
        return self.exponent_sd > 0

    def varied(self, z: float) -> Self:
        return self.model_copy(update={"exponent": self.exponent + z * self.exponent_sd})


class Range(DistanceKernel):
    name = "range"
    range_km: Positive

    def weight(self, km: np.ndarray) -> np.ndarray:
        return np.ones_like(km)

    def extent_km(self) -> float:
        return self.range_km


class Exponential(DistanceKernel):
    name = "exponential"
    scale_km: Positive

    def weight(self, km: np.ndarray) -> np.ndarray:
        return np.exp(-km / self.scale_km)

    def extent_km(self) -> float:
        return 10 * self.scale_km  # holds all but 0.05% of the weight


class RandomWalk(DistanceKernel):
    """Where a whale fed before its capture. The variance on each axis is 2 D t.

    >>> round(RandomWalk(diffusion_km2_per_h=2.0, hours=4).sigma, 9)
    4.0
    """

    name = "random-walk"
    sigma_km: Positive | None = None
    diffusion_km2_per_h: Positive | None = None
    hours: Positive | None = None
    sigma_sd_km: NonNegative = 0.0
    radial: bool = False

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

    def weight(self, km: np.ndarray) -> np.ndarray:
        bell = np.exp(-((km / self.sigma) ** 2) / 2)
        return bell / km if self.radial else bell

    def extent_km(self) -> float:
        return 6 * self.sigma

    @property
    def uncertain(self) -> bool:
        return self.sigma_sd_km > 0

    def varied(self, z: float) -> Self:
        return self.model_copy(
            update={"sigma_km": self.sigma * np.exp(z * self.sigma_sd_km / self.sigma)}
        )

    def changed(self, **values: Any) -> Self:
        unset = {"diffusion_km2_per_h": None, "hours": None} if "sigma_km" in values else {}
        return super().changed(**unset | values)


class Custom(DistanceKernel):
    """The user's function of distance in km, or [km, weight] pairs to join with lines."""

    name = "custom"
    function: Callable[[np.ndarray], Any] | list[tuple[NonNegative, NonNegative]]

    @pydantic.model_validator(mode="after")
    def _increasing(self) -> Self:
        if isinstance(self.function, list):
            km = [pair[0] for pair in self.function]
            if len(km) < 2 or km != sorted(set(km)):
                raise InputError("function needs two or more [km, weight] pairs, in order of km.")
        return self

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


class Usage(Kernel):
    """A raster of the predator's density."""

    name = "usage"
    file: str | Path | xr.DataArray
    variable: str | int | None = None


class Polygons(Kernel):
    """Areas, each weighted evenly. `variable` is the column that names them."""

    name = "polygons"
    file: Any
    variable: str | None = None


KERNELS: dict[str, type[Kernel]] = {
    kind.name: kind for kind in (PowerLaw, Range, Exponential, RandomWalk, Custom, Usage, Polygons)
}


def make_kernel(name: object, settings: Mapping[str, Any]) -> Kernel:
    if not isinstance(name, str) or name not in KERNELS:
        raise InputError(f"kernel is {name!r}. {suggestion(name, KERNELS)}")
    return KERNELS[name](**settings)
