"""The natural residual e(w) = w - P[w - Q(w)], and the test that stops a solve."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from .._jax import _trees
from .._jax._loops import when
from .._jax._traced import Traced
from ..sets._set import AbstractSet, in_turn
from ._problem import Operator, Point, Problem

# How many roundings a term may suffer on its way into the residual.
_ROUNDINGS = 32


class Tolerance(NamedTuple):
    atol: Array
    rtol: Array

    @classmethod
    def of(cls, dtype: Any, atol: Any = None, rtol: Any = None) -> "Tolerance":
        """The defaults of `dtype`, which never undo a tighter value given for the other one."""
        default = 1e-9 if dtype == jnp.float64 else 1e-5

        def settle(given: Any, other: Any) -> Array:
            if given is None and other is not None:
                given = jnp.where((other > 0) & (other < default), other, default)
            return jnp.asarray(default if given is None else given, dtype)

        return cls(settle(atol, rtol), settle(rtol, atol))

    @property
    def rounding(self) -> Array:
        """The relative error allowed in numbers that cancel."""
        return jnp.minimum(self.rtol, _ROUNDINGS * jnp.finfo(self.rtol.dtype).eps)


class Residual(NamedTuple):
    """Max norms, each with one entry for the x, the y and the lam block.

    `size` is that of the block's terms. `inner_size` is that of what cancels inside them, which
    sets the rounding error but must not excuse more: a diverging x would pass for a solution.
    """

    error: Array
    size: Array
    inner_size: Array

    @property
    def value(self) -> Array:
        return _trees.magnitude(self.error)

    def allowance(self, tolerance: Tolerance) -> Array:
        """The largest error that each block may have."""
        relative = jnp.maximum(tolerance.rtol * self.size, tolerance.rounding * self.inner_size)
        return tolerance.atol + relative

    def meets(self, tolerance: Tolerance) -> Array:
        return ~_trees.some(~((self.error <= self.allowance(tolerance)) & jnp.isfinite(self.error)))


def natural_residual(problem: Problem, point: Point) -> Point:
    """e(w), in the form that is differentiated."""
    force = problem.operator(point)
    projected = problem.project(_trees.subtract(point, force))
    return _trees.subtract(point, projected)._replace(lam=force.lam)


def measure(
    problem: Problem, point: Point, normals: Point | None = None, tolerance: Tolerance | None = None
) -> Residual:
    """The residual at `point`; given a `tolerance`, a bound on it that is fit to be held to that.

    A method that knows vectors normal to X and Y at the point can pass them to save the
    projections. The result is then only an estimate.
    """
    x, y, lam = point
    terms = problem.A(x), problem.B(y), problem.b
    violation = _trees.subtract(_trees.add(terms[0], terms[1]), terms[2])
    pulls = problem.A.transpose(lam), problem.B.transpose(lam)
    operators = problem.f, problem.g
    known = (None, None) if normals is None else normals[:2]
    block = functools.partial(_block, tolerance)
    blocks = in_turn(block, (problem.X, problem.Y), (x, y), operators, pulls, known)
    inner = problem.A.magnitudes(x), problem.B.magnitudes(y)
    blocks.append((_trees.max_norm(violation), _trees.magnitude(terms), _trees.magnitude(inner)))
    return Residual(*(jnp.stack(row, dtype=problem.dtype) for row in zip(*blocks, strict=True)))


def _block(
    tolerance: Tolerance | None,
    domain: AbstractSet,
    x: PyTree,
    operator: Operator,
    pull: PyTree,
    normal: PyTree,
) -> tuple[Array, Array, Array]:
    if isinstance(operator, Traced):
        value, linear_part = jax.jvp(operator, (x,), (x,))
        terms = value, pull
        inner = jax.tree.map(lambda leaf: jnp.where(jnp.isfinite(leaf), leaf, 0), linear_part)
    else:
        value, inner = operator(x), None
        terms = _trees.subtract(value, operator.offset), operator.offset, pull
    force = _trees.subtract(value, pull)
    # An infinite force would make the allowance infinite too.
    size = _trees.magnitude(terms)
    size, extent = jnp.where(jnp.isfinite(size), size, 0), _trees.magnitude(x)
    if normal is None:
        step = _judging_step(tolerance, extent, size)
        error = _trees.max_norm(domain.residual(x, _trees.scale(step, force))) / step
    else:
        error = _trees.max_norm(_trees.add(force, normal))
    # Only a curved set's projection rounds at the size of x.
    plain = Residual(error, size, jnp.zeros_like(size) if domain.separable else extent)
    inner = jnp.asarray(_trees.magnitude(inner), error.dtype)
    if tolerance is not None and isinstance(operator, Traced):
        excused = Residual(error, size, inner).meets(tolerance) & ~plain.meets(tolerance)
        cap = functools.partial(_capped, tolerance, domain, x, operator, value)
        inner = when(excused, cap, inner)
    return error, size, jnp.maximum(inner, plain.inner_size)


def _capped(
    tolerance: Tolerance,
    domain: AbstractSet,
    x: PyTree,
    operator: Operator,
    value: PyTree,
    tangent: Array,
) -> Array:
    """The size of a callable's terms by its `tangent`, unless a secant shows them far smaller.

    Near a pole the slope is so steep that it would excuse any error.
    """

    def towards(factor: float) -> PyTree:
        return _trees.scale(0.5, _trees.subtract(domain.project(_trees.scale(factor, x)), x))

    def longer(one: Array, other: Array) -> Array:
        return jnp.where(jnp.abs(one) >= jnp.abs(other), one, other)

    move = jax.tree.map(longer, towards(0.5), towards(1.5)) if domain.separable else towards(0.5)
    change = _trees.max_norm(_trees.subtract(operator(_trees.add(x, move)), value))
    secant = (change + tolerance.rounding * tangent) * _trees.magnitude(x) / _trees.magnitude(move)
    return jnp.fmin(tangent, secant * tolerance.rtol / tolerance.rounding)


def _judging_step(tolerance: Tolerance | None, extent: Array, size: Array) -> ArrayLike:
    """How far along the force to project: all the way, unless the force dwarfs x.

    The residual is never more than the way to the set's boundary, so any x would meet an
    allowance that a huge force has raised above that.
    """
    if tolerance is None:
        return 1.0
    for_x, for_force = (tolerance.atol + tolerance.rtol * scale for scale in (extent, size))
    return jnp.where((for_force > 10 * for_x) & (for_x > 0), 10 * for_x / for_force, 1)
