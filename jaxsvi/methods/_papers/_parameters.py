"""The methods' parameters, each held to the range in which convergence is proven."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, PyTree

from ..._jax._arrays import as_float, as_float_tree
from ..._jax._errors import raise_if
from ._metric import is_matrix

Tree = TypeVar("Tree")

_RANGES: dict[str, tuple[str, Callable[[Array], Array]]] = {
    "mu": ("(0, 1)", lambda mu: (mu > 0) & (mu < 1)),
    "sigma": ("(0, 1)", lambda sigma: (sigma > 0) & (sigma < 1)),
    "gamma": ("(0, 2)", lambda gamma: (gamma > 0) & (gamma < 2)),
    "tau": ("(sqrt(2)/2, 1] = (0.7071..., 1]", lambda tau: (tau > math.sqrt(0.5)) & (tau <= 1)),
    "beta1": ("[0, inf)", lambda beta: (beta >= 0) & (beta < math.inf)),
    "beta2": ("[0, inf)", lambda beta: (beta >= 0) & (beta < math.inf)),
}


def require(value: Tree, holds: Any, demand: str, found: Any) -> Tree:
    """`value`, if the demand holds. What is being traced can only be refused at run time."""
    if isinstance(holds, Tracer):
        return raise_if(value, ~holds, [f"{demand}."])
    if not holds:
        raise ValueError(f"{demand}, but is {found}.")
    return value


def as_number(value: Any, name: str) -> Array:
    """One of the scalar parameters."""
    interval, contains = _RANGES[name]
    with jax.ensure_compile_time_eval():
        number = as_float(value, name)
    if number.ndim:
        raise ValueError(
            f"{name} must be a scalar, but has shape {number.shape}. Use jax.vmap for a sweep."
        )
    return require(number, contains(_known(number)), f"{name} must be in {interval}", value)


def as_blend(beta1: Any, beta2: Any) -> tuple[Array, Array]:
    """The weights of the corrector's two directions."""
    blend = as_number(beta1, "beta1"), as_number(beta2, "beta2")
    holds = _known(blend[0]) + _known(blend[1]) > 0
    return require(blend, holds, "beta1 + beta2 must be positive, in (0, inf)", 0)


def as_lqp_weight(value: Any, name: str) -> PyTree:
    """`r` or `s` of an LQP term."""
    with jax.ensure_compile_time_eval():
        weight = as_float_tree(value, name)
    demand = f"{name} must be positive, in (0, inf): a scalar or the entries of a diagonal"
    return require(weight, _has_signed_entries(weight, definite=True), demand, value)


def as_weight(value: Any, name: str, definite: bool) -> PyTree:
    """`h`, or `r` or `s` of a quadratic term.

    Only the problem tells whether a square array is a matrix or the weights of a matrix
    variable's entries, so here it may pass as either.
    """
    with jax.ensure_compile_time_eval():
        weight = as_float_tree(value, name)
    holds = _has_signed_entries(weight, definite)
    if _is_square(weight):
        holds = holds | _is_signed_matrix(weight, definite)
    return require(weight, holds, _weight_demand(name, definite), value)


def require_as_read(value: Tree, weight: PyTree, like: PyTree, name: str, definite: bool) -> Tree:
    """`value`, if a weight from `as_weight` is also in range as it acts on points like `like`."""
    if not _is_square(weight):
        return value
    test = _is_signed_matrix if is_matrix(weight, like) else _has_signed_entries
    return require(value, test(weight, definite), _weight_demand(name, definite), weight)


def _weight_demand(name: str, definite: bool) -> str:
    if definite:
        return f"{name} must be positive, in (0, inf), or a symmetric positive definite matrix"
    return f"{name} must be non-negative, in [0, inf), or a symmetric positive semidefinite matrix"


def _is_square(weight: PyTree) -> bool:
    return eqx.is_array(weight) and weight.ndim == 2 and weight.shape[0] == weight.shape[1] > 0


def _has_signed_entries(weight: PyTree, definite: bool) -> Any:
    holds = True
    for leaf in map(_known, jax.tree.leaves(weight)):
        holds = holds & ((leaf > 0 if definite else leaf >= 0) & (leaf < math.inf)).all()
    return holds


def _is_signed_matrix(weight: Array, definite: bool) -> Any:
    matrix = _known(weight).astype(jnp.promote_types(weight.dtype, jnp.float32))
    xp = matrix.__array_namespace__()
    finite = xp.isfinite(matrix).all()
    matrix = xp.where(finite, matrix, 0)
    spectrum = xp.linalg.eigvalsh(matrix)
    rounding = 100 * jnp.finfo(matrix.dtype).eps * abs(spectrum).max()
    symmetric = abs(matrix - matrix.T).max() <= rounding
    return finite & symmetric & (spectrum[0] > 0 if definite else spectrum[0] >= -rounding)


def _known(array: Array) -> Any:
    """In NumPy if the value is known, so that a check neither compiles nor waits for run time."""
    return array if isinstance(array, Tracer) else np.asarray(array)
