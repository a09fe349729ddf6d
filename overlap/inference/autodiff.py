"""Compilation and automatic differentiation with JAX, which is slow to load so loads lazily."""

import importlib
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

Array = Any  # a NumPy or JAX array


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
    """Return the compiler `options` if this JAX accepts them, else {}. They only affect speed."""
    try:
        # These computations are so small that dispatch to another thread takes longer than they do.
        jax.config.update("jax_cpu_enable_async_dispatch", False)
        jax.jit(jnp.negative, compiler_options=options)(1.0)
    except (AttributeError, RuntimeError):
        return {}
    return options


def _as_one_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap `function` so that XLA compiles it as a single kernel.

    XLA would otherwise share its many small steps among threads, which takes several times longer.
    """

    def whole(*arguments: Any) -> Any:
        marked = importlib.import_module("jax.experimental.xla_metadata").set_xla_metadata
        with marked(xla_cpu_small_call="true", inlineable="false"):
            return jax.jit(function)(*arguments)

    return whole


def compiled(function: Callable[..., Any], *, one_kernel: bool = True) -> Callable[..., Any]:
    """JIT-compile `function` to return NumPy arrays, in double precision whatever JAX's settings.

    Set `one_kernel=False` if it calls a library routine, such as a Cholesky factorisation.
    """
    quick = _supported(xla_backend_optimization_level=1, xla_cpu_use_fusion_emitters=False)
    variants = [jax.jit(function, compiler_options=quick)]
    if one_kernel and quick and (no_ynn := _supported(xla_cpu_experimental_ynn_fusion_type="")):
        variants.append(jax.jit(_as_one_kernel(function), compiler_options=quick | no_ynn))

    def call(*arguments: Any) -> Any:
        with jax.enable_x64(True):
            try:
                result = variants[-1](*arguments)
            except (ImportError, jax.errors.JaxRuntimeError):  # this JAX cannot build one kernel
                del variants[1:]
                result = variants[0](*arguments)
        return jax.tree.map(np.asarray, result) if type(result) is tuple else np.asarray(result)

    return call


def with_gradient(
    function: Callable[..., Any], *, one_kernel: bool = True
) -> Callable[..., tuple[float, np.ndarray]]:
    """Compile `function` to return its value and its gradient in the first argument.

    If either is not finite, the result is minus infinity with a zero gradient.
    """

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
    """Return log Gamma(x) for x > 0, by Stirling's series at x + 6 and the recurrence relation.

    This is several times quicker than JAX's own function.
    """
    z = x + 6
    series = (1 / 12 - (1 / 360 - 1 / (1260 * z**2)) / z**2) / z
    rising = x * (x + 1) * (x + 2) * (x + 3) * (x + 4) * (x + 5)
    return (z - 0.5) * jnp.log(z) - z + series - jnp.log(rising) + np.log(2 * np.pi) / 2


def elementwise(function: Callable[[Array, Array], Array]) -> Callable[[Array, Array], Array]:
    """Differentiate an elementwise function of two arrays in forward mode.

    Reverse mode would store every intermediate result of a long chain of steps.
    """

    def with_tangent(
        values: tuple[Array, Array], tangents: tuple[Array, Array]
    ) -> tuple[Array, Array]:
        x, y = values
        result, d_dx = jax.jvp(lambda x: function(x, y), (x,), (jnp.ones_like(x),))
        d_dy = jax.jvp(lambda y: function(x, y), (y,), (jnp.ones_like(y),))[1]
        return result, d_dx * tangents[0] + d_dy * tangents[1]

    wrapped = jax.custom_jvp(function)
    wrapped.defjvp(with_tangent)
    return wrapped
