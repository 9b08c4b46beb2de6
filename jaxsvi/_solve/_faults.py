"""What is wrong with a problem before any step, and the error that a failed solve raises."""

import functools
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._jax import _trees
from .._jax._errors import raise_if
from .._jax._traced import Traced
from .._problem._problem import Problem
from .._problem._results import RESULTS

Tree = TypeVar("Tree")

_FAILURES = (
    RESULTS.max_steps_reached,
    RESULTS.infeasible,
    RESULTS.unbounded,
    RESULTS.nonfinite,
    RESULTS.not_monotone,
)
_EMPTY_SET = (
    "The problem is infeasible because a set is empty: a lower bound is above its upper bound "
    "(or a fixed entry lies outside its bounds), or a radius or a total is negative."
)


def inspect(problem: Problem, monotonicity: bool = True) -> RESULTS:
    """The failure that the data alone show, or `RESULTS.successful`."""
    operators = [part for part in (problem.f, problem.g) if not isinstance(part, Traced)]
    finite = _trees.all_finite(_own_arrays((operators, problem.A, problem.B, problem.b)))
    finite &= ~_trees.has_nan(_own_arrays((problem.X, problem.Y)))
    verdicts = [part._is_monotone() for part in operators if monotonicity]
    monotone = functools.reduce(jnp.logical_and, verdicts, True)
    result = RESULTS.where(jnp.asarray(monotone), RESULTS.successful, RESULTS.not_monotone)
    result = RESULTS.where(_has_empty_set(problem), RESULTS.infeasible, result)
    return RESULTS.where(finite, result, RESULTS.nonfinite)


def raise_on_failure(value: Tree, problem: Problem, result: RESULTS) -> Tree:
    """`value`, unless `result` is a failure."""
    cause = sum(index * (result == failure) for index, failure in enumerate(_FAILURES, 1))
    cause = jnp.where((result == RESULTS.infeasible) & _has_empty_set(problem), 0, cause)
    messages = [_EMPTY_SET, *(RESULTS[failure] for failure in _FAILURES)]
    return raise_if(value, result != RESULTS.successful, messages, cause)


def _has_empty_set(problem: Problem) -> Array:
    return problem.X.is_empty() | problem.Y.is_empty()


def _own_arrays(tree: PyTree) -> list[Array]:
    """The floats outside users' callables, which may well hold a NaN that they never use."""
    leaves = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Traced))
    return [leaf for leaf in leaves if eqx.is_inexact_array(leaf)]
