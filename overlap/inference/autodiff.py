"""JAX, which gives the fitter its derivatives. It is slow to load, so it loads on first use."""

import importlib
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

Array = Any  # of NumPy or of JAX


class _Lazy:
    def __init__(self, module: str) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        value = getattr(importlib.import_module(self._module), name)
        setattr(self, name, value)
        return value


jax, jnp = _Lazy("jax"), _Lazy("jax.numpy")


@cache
def _supported(**options: Any) -> dict[str, Any]:
    """Some options of the compiler, if this version of JAX has them. No result depends on them."""
    try:
        # Handing so small a sum to another thread takes longer than the sum.
        jax.config.update("jax_cpu_enable_async_dispatch", False)
        jax.jit(jnp.negative, compiler_options=options)(1.0)
    except (AttributeError, RuntimeError):
        return {}
    return options


def _as_one_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """XLA shares a function's many small steps among threads, which takes several times longer."""

    def whole(*arguments: Any) -> Any:
        marked = importlib.import_module("jax.experimental.xla_metadata").set_xla_metadata
        with marked(xla_cpu_small_call="true", inlineable="false"):
            return jax.jit(function)(*arguments)

    return whole


def compiled(function: Callable[..., Any], *, one_kernel: bool = True) -> Callable[..., Any]:
    """A function of NumPy arrays in double precision, whatever the user's own JAX settings.

    One that calls a library, as for a Cholesky factor, cannot be `one_kernel`.
    """
    quick = _supported(xla_backend_optimization_level=1, xla_cpu_use_fusion_emitters=False)
    ways = [jax.jit(function, compiler_options=quick)]
    if one_kernel and quick and (unaided := _supported(xla_cpu_experimental_ynn_fusion_type="")):
        ways.append(jax.jit(_as_one_kernel(function), compiler_options=quick | unaided))

    def call(*arguments: Any) -> Any:
        with jax.enable_x64(True):
            try:
                result = ways[-1](*arguments)
            except (ImportError, jax.errors.JaxRuntimeError):  # a JAX that cannot make that kernel
                del ways[1:]
                result = ways[0](*arguments)
        return jax.tree.map(np.asarray, result) if type(result) is tuple else np.asarray(result)

    return call


def with_gradient(
    function: Callable[..., Any], *, one_kernel: bool = True
) -> Callable[..., tuple[float, np.ndarray]]:
    """A compiled value, and its gradient in the first argument. Overflow gives minus infinity."""

    def packed(*arguments: Any) -> Array:  # one array is quicker to fetch than two
        value, gradient = jax.value_and_grad(function)(*arguments)
        both = jnp.concatenate([value[None], gradient])
        return jnp.where(jnp.isfinite(both.sum()), both, np.r_[-np.inf, np.zeros(len(gradient))])

    evaluate = compiled(packed, one_kernel=one_kernel)

    def call(*arguments: Any) -> tuple[float, np.ndarray]:
        both = evaluate(*arguments)
        return both[0], both[1:]

    return call


def log_gamma(x: Array) -> Array:
    """For x > 0, by Stirling's series six steps up. It is several times quicker than JAX's own."""
    z = x + 6
    series = (1 / 12 - (1 / 360 - 1 / (1260 * z**2)) / z**2) / z
    climbed = x * (x + 1) * (x + 2) * (x + 3) * (x + 4) * (x + 5)
    return (z - 0.5) * jnp.log(z) - z + series - jnp.log(climbed) + np.log(2 * np.pi) / 2


def elementwise(function: Callable[[Array, Array], Array]) -> Callable[[Array, Array], Array]:
    """A long chain of steps on each element, differentiated forwards so that none is stored."""

    def with_tangent(
        values: tuple[Array, Array], moves: tuple[Array, Array]
    ) -> tuple[Array, Array]:
        x, y = values
        result, by_x = jax.jvp(lambda x: function(x, y), (x,), (jnp.ones_like(x),))
        by_y = jax.jvp(lambda y: function(x, y), (y,), (jnp.ones_like(y),))[1]
        return result, by_x * moves[0] + by_y * moves[1]

    wrapped = jax.custom_jvp(function)
    wrapped.defjvp(with_tangent)
    return wrapped
