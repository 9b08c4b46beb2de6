"""A program that is not part of the user's own may be compiled with less effort."""

import functools
import os
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.core
from jax import lax

Result = TypeVar("Result")

# The cheapest levels that keep the speed. They are LLVM's, and so are set for a CPU only.
_LEVEL = "xla_backend_optimization_level"
_OPTIONS = {_LEVEL: 1, "xla_cpu_parallel_codegen_split_count": os.cpu_count() or 1}
# A tiny problem's time goes into calls. The older code generator is quicker, where there is one.
_TINY_OPTIONS = _OPTIONS | {_LEVEL: 0}
if jax.__version_info__ < (0, 11):
    _TINY_OPTIONS["xla_cpu_use_fusion_emitters"] = False


def quickly_compiled(
    jitted: Callable[..., Result], is_tiny: Callable[..., bool]
) -> Callable[..., Result]:
    """`jitted`, with options if nothing traces it: JAX takes them for an outermost `jit` alone."""
    jit: Any = eqx.filter_jit
    outermost = [
        jit(functools.wraps(jitted)(lambda *a: jitted(*a)), compiler_options=options)
        for options in (_OPTIONS, _TINY_OPTIONS)
    ]

    def call(*arguments: Any) -> Result:
        # Under `jit`, even a constant comes out traced.
        values = lax.stop_gradient(0.0), *jax.tree.leaves(arguments)
        is_traced = any(isinstance(value, jax.core.Tracer) for value in values)
        is_cheaper = jax.config.values.get("jax_disable_most_optimizations")
        is_plain = is_traced or is_cheaper or jax.default_backend() != "cpu"
        return (jitted if is_plain else outermost[is_tiny(*arguments)])(*arguments)

    return call
