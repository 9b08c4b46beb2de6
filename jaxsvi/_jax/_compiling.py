"""A program that is not part of the user's own may be compiled with less effort."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.core
from jax import lax

Result = TypeVar("Result")

# The cheapest level that keeps the speed. It is LLVM's, and so is set for a CPU only.
_OPTIONS = {"xla_backend_optimization_level": 1}


def quickly_compiled(jitted: Callable[..., Result]) -> Callable[..., Result]:
    """`jitted`, with options if nothing traces it: JAX takes them for an outermost `jit` alone."""
    jit: Any = eqx.filter_jit
    outermost = jit(functools.wraps(jitted)(lambda *a: jitted(*a)), compiler_options=_OPTIONS)

    def call(*arguments: Any) -> Result:
        # Under `jit`, even a constant comes out traced.
        values = lax.stop_gradient(0.0), *jax.tree.leaves(arguments)
        is_traced = any(isinstance(value, jax.core.Tracer) for value in values)
        is_cheaper = jax.config.values.get("jax_disable_most_optimizations")
        is_plain = is_traced or is_cheaper or jax.default_backend() != "cpu"
        return (jitted if is_plain else outermost)(*arguments)

    return call
