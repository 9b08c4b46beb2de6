"""The natural residual e(w) = w - P[w - Q(w)], and cheap estimates of it.

P is the projection on a set, and the proximal map of a penalty.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, PyTree

from .._jax import _trees
from .._jax._trees import Layout
from ..sets import Box, Orthant, Product, PSDCone, Simplex
from ..sets._product import all_factors
from ._points import map_sets
from ._problem import Point, Problem
from ._scaling import equilibrate
from ._tolerance import Tolerance


def natural_residual(problem: Problem, point: Point) -> Point:
    """e(w), in the form that is differentiated."""
    value = value_at_solution(problem, point)
    projected = problem._prox(_trees.subtract(point, value))
    return _trees.subtract(point, projected)._replace(lam=value.lam)


def value_at_solution(problem: Problem, point: Point) -> Point:
    """Q(w), such that the projection of w - Q(w) lands on the right face of each polyhedron.

    In bad units, the rounding error of Q can exceed a variable's distance to its bound. Where the
    equilibrated step finds another face, the value is scaled by that step, but not its derivative.
    """
    value, factors = problem.operator(point), all_factors(problem.X, problem.Y)
    # These have linear systems of their own, which take the plain step.
    if hasattr(problem, "_structure") or any(isinstance(factor, PSDCone) for factor in factors):
        return value

    def on_face(factor: Any, x: Array, value: Array, unit: Array) -> PyTree:
        if type(factor) in (Box, Orthant):
            (lower, upper), scaled = factor.bounds(x.dtype), unit**2 * value
            plain, right = ((lower < x - q) & (x - q < upper) for q in (value, scaled))
            return jnp.where(right & ~plain, scaled, value)
        if isinstance(factor, Simplex):
            scaled = jnp.min(unit) ** 2 * value
            plain, right = (factor.project(x - q) > 0 for q in (value, scaled))
            return jnp.where(jnp.any(right != plain), scaled, value)
        return value

    problem, frozen_point, frozen = lax.stop_gradient((problem, point, value))
    unit = Layout.of(point).part(equilibrate(problem).unit)
    corrected = map_sets(on_face, problem, frozen_point, frozen, unit)._replace(lam=frozen.lam)
    return _trees.add(corrected, _trees.subtract(value, frozen))


def residual_norm(problem: Problem, point: Point) -> Array:
    """The max norm of e(w), in the form that is accurate."""
    value = problem.operator(point)
    errors = Product((problem.X, problem.Y)).residual(point[:2], value[:2])
    return _trees.max_norm((errors, value.lam))


class Estimate(NamedTuple):
    """Roughly the residual's max norm and the size of its terms. It only says when to test."""

    error: Array
    size: Array
    # An error that no further step would remove.
    rounding: ArrayLike = 0.0

    @classmethod
    def at(cls, problem: Problem, point: Point, normals: Point | None = None) -> "Estimate":
        """Vectors normal to X and Y at the point, if a method knows them, save the projections."""
        x, y, lam = point
        value = problem.operator(point)
        if normals is None:
            error = residual_norm(problem, point)
        else:
            error = _trees.max_norm((_trees.add(value[:2], normals[:2]), value.lam))
        duals = problem.A.transpose(lam), problem.B.transpose(lam)
        return cls(error, _trees.magnitude((value[:2], duals, problem.A(x), problem.B(y))))

    def allowance(self, tolerance: Tolerance) -> Array:
        return tolerance.atol + tolerance.rtol * self.size

    def meets(self, tolerance: Tolerance, share: ArrayLike) -> Array:
        return jnp.all(self.error <= share * self.allowance(tolerance) + self.rounding)
