"""JAX, which gives the fitter its derivatives. It is slow to load, so it loads on first use."""

import importlib
from collections.abc import Callable
from contextlib import suppress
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


jax, jnp, special = _Lazy("jax"), _Lazy("jax.numpy"), _Lazy("jax.scipy.special")


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function of NumPy arrays in double precision, whatever the user's own JAX settings."""
    # Handing so small a sum to another thread takes longer than the sum. No result depends on it.
    with suppress(AttributeError):
        jax.config.update("jax_cpu_enable_async_dispatch", False)
    jitted = jax.jit(function, compiler_options={"xla_backend_optimization_level": 1})

    def call(*arguments: Any) -> Any:
        with jax.enable_x64(True):
            result = jitted(*arguments)
        return jax.tree.map(np.asarray, result) if type(result) is tuple else np.asarray(result)

    return call


def with_gradient(function: Callable[..., Any]) -> Callable[..., tuple[float, np.ndarray]]:
    """A compiled value, and its gradient in the first argument. Overflow gives minus infinity."""

    def packed(*arguments: Any) -> Array:  # one array is quicker to fetch than two
        value, gradient = jax.value_and_grad(function)(*arguments)
        both = jnp.concatenate([value[None], gradient])
        return jnp.where(jnp.isfinite(both.sum()), both, np.r_[-np.inf, np.zeros(len(gradient))])

    evaluate = compiled(packed)

    def call(*arguments: Any) -> tuple[float, np.ndarray]:
        both = evaluate(*arguments)
        return both[0], both[1:]

    return call
