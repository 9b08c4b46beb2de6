"""The test that forward mode needs, to refuse a solution that is not unique."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._jax import _trees
from .._linalg._noise import noise
from .._problem._problem import Point
from ._system import AbstractSystem


def is_unique(system: AbstractSystem, like: Point, units: Point | None = None) -> Array:
    """Whether J has no null vector that moves `x` or `y`. The multiplier need not be unique.

    A solve with a singular J can converge, to an arbitrary one of its solutions. One with J.T
    cannot, for a random right-hand side. `units` are the natural sizes of the entries.
    """
    probe = noise(like, 0)
    if units is not None:
        probe = jax.tree.map(jnp.divide, probe, units)
    return system.solve_transposed(probe._replace(lam=_trees.zeros_like(probe.lam)))[1]
