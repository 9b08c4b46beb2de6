"""The derivative's linear solvers for nearest-matrix problems."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array

from ..._problem._problem import Point
from ...sets._semidefinite import diagonal, symmetrise
from .._general._jacobian import Jacobian
from .._sensitivity import AbstractUnscaled
from ._spectrum import Spectrum
from ._splitting import IMBALANCE_WORTH_KEEPING, Splitting, as_scale, imbalance, solve_linearised

_MAX_STEPS = 5000

Solve = Callable[[Point, bool, Array], Point]


class CorrelationSensitivity(AbstractUnscaled):
    """For the nearest matrix with a given diagonal: a system the size of that diagonal."""

    def own_solver(self, jacobian: Jacobian) -> Solve:
        problem, point = jacobian.problem, jacobian.point
        derivative = Spectrum.of(symmetrise(point.x - problem.operator(point).x)).derivative()

        def solve(push: Point, rtol: Array) -> Point:
            rhs = push.lam - diagonal(derivative(push.x))
            lam = derivative.solve_on_diagonal(rhs, 0.0, rtol, _MAX_STEPS)
            return Point(derivative(push.x + jnp.diag(lam)), push.y, lam)

        return _either_way(solve)


class SplittingSensitivity(AbstractUnscaled):
    """For the semidefinite cone against a box: the linearised fixed point of the splitting."""

    def own_solver(self, jacobian: Jacobian) -> Solve:
        splitting = Splitting(jacobian.problem)
        point = splitting.ordered(jacobian.point)
        typical, least = splitting.typical_weights()
        balanced = splitting.balanced_penalty(point, least)
        keep = imbalance(typical, balanced) <= IMBALANCE_WORTH_KEEPING
        scale = as_scale(jnp.where(keep, typical, balanced))
        # Split from the Jacobian's own z, an eigenvalue near zero falls on the same side in both.
        nearest, beyond, root = (
            splitting.ordered(jacobian.space.unpack(part))
            for part in (jacobian.nearest, jacobian.z, jacobian.scale)
        )
        variable = scale * nearest.x + (beyond.x - nearest.x) / (root.x**2 * scale)
        derivative = Spectrum.of(symmetrise(variable)).derivative()
        slopes = splitting.slopes(nearest.y, scale)

        def solve(push: Point, rtol: Array) -> Point:
            push = splitting.ordered(push)
            shift = push.lam / splitting.B
            reduced = push.x + splitting.k * (push.y - splitting.g.weights * shift)
            rhs = jnp.where(slopes > 0, slopes * reduced / scale, -scale * shift / splitting.k)
            # An entry and its mirror image, both held, are one constraint: split the kink evenly.
            rhs = jnp.where(slopes + slopes.T > 0, rhs, symmetrise(rhs))
            z = solve_linearised(derivative, slopes, rhs, 0.0, rtol, _MAX_STEPS)
            projection = derivative(z)
            x, copy = projection / scale, rhs + slopes * (2 * projection - z)
            y = jnp.where(slopes > 0, shift + splitting.k * copy / scale, 0)
            lam = (splitting.f.weights * x - push.x + scale * (z - projection)) / splitting.A
            return splitting.ordered(Point(x, y, lam))

        return _either_way(solve)


def _either_way(solve: Callable[[Point, Array], Point]) -> Solve:
    """With symmetric operators, transposing only changes the sign of the multiplier."""

    def signed(push: Point, transposed: bool, rtol: Array) -> Point:
        sign = -1 if transposed else 1
        move = solve(push._replace(lam=sign * push.lam), rtol)
        return move._replace(lam=sign * move.lam)

    return signed
