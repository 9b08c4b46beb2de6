"""Errors that depend on the values of arrays."""

import sys
import traceback
from inspect import CO_OPTIMIZED
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from . import _trees

Tree = TypeVar("Tree")


def raise_if(value: Tree, failed: Array, messages: list[str], cause: ArrayLike = 0) -> Tree:
    """`value`, or an error with `messages[cause]` when it is used, under `jit` too."""
    # Only a flag goes through Equinox's check, which would gather a sharded value on one device.
    raised = eqx.branched_error_if(jnp.asarray(False), failed, cause, messages)
    if jax.check_tracer_leaks.value and sys.version_info < (3, 13):
        _drop_copies_of_locals()
    return _trees.where(raised, _trees.zeros_like(value), value)


def _drop_copies_of_locals() -> None:
    """Equinox reads each caller's locals, and the copies that this makes look like leaks."""
    for frame, _ in traceback.walk_stack(None):
        if frame.f_code.co_flags & CO_OPTIMIZED:
            frame.f_locals.clear()
