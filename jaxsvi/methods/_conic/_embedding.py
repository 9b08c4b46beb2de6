"""Mehrotra's predictor and corrector on the homogeneous embedding.

E. D. Andersen and Y. Ye, Math. Program. 84 (1999) 375. Each iterate is divided by its tau, and the
equations are solved for the move beyond that scaling. So their right-hand sides vanish with the
residual, a callable is only ever met at the iterate, and a problem with no solution runs off.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._jax import _trees
from ..._jax._loops import any_member, fori_loop
from ._form import Form, members
from .cones import Nonnegative
from .kkt import Solver

# The three solves of a step.
_COLUMN, _PREDICTOR, _CORRECTOR = range(3)
# The second-order term of a predictor that is blocked sooner than this would only mislead.
_SHORT_STEP = 0.1


class Iterate(NamedTuple):
    """A point; the slacks of its lower and upper bounds; their duals, and those of each cone."""

    w: Array
    slack: Array
    duals: list[Array]
    kappa: Array


class Direction(NamedTuple):
    """The move of the iterate beyond its scaling by tau, that of tau, and the longest step."""

    move: Iterate
    tau: Array
    longest: Array

    def at(self, length: Array) -> Iterate:
        return _trees.scale(length / (1 + length * self.tau), self.move)


class _Target(NamedTuple):
    """A right-hand side: the share of the residuals to remove, and the forces on the duals."""

    share: Array
    forces: list[Array]
    kappa_force: Array


class _Turn(NamedTuple):
    target: _Target
    w: Array
    tau: Array
    longest: Array
    # The move that a unit of tau brings with it, and its pivot.
    column: Array
    pivot: Array


class Bounds(NamedTuple):
    """Which bounds need a barrier, their inward direction, and how far inside them a point is."""

    present: Array
    sign: np.ndarray
    distance: Array

    @classmethod
    def at(cls, form: Form, w: Array) -> "Bounds":
        sign = np.array([[1], [-1]], w.dtype)
        lower, upper, w = (v[None, form.bounded] for v in (form.lower, form.upper, w))
        bounds = jnp.where(sign > 0, lower, upper)
        present = (jnp.abs(bounds) < jnp.inf) & (lower < upper)
        return cls(present, sign, jnp.where(present, sign * (w - bounds), 0))


def advanced(form: Form, iterate: Iterate, move: Iterate) -> Iterate:
    """A slack that has met its distance stays with it, lest rounding carry the point outside."""
    iterate = _trees.add(iterate, move)
    distance = Bounds.at(form, iterate.w).distance
    met = jnp.abs(distance - iterate.slack) < jnp.finfo(distance.dtype).eps ** 0.5 * iterate.slack
    return iterate._replace(slack=jnp.where(met, distance, iterate.slack))


def slacks(form: Form, iterate: Iterate) -> list[Array]:
    return [iterate.slack, *form.members(iterate.w)]


def normal(form: Form, duals: Sequence[Array]) -> Array:
    """What the duals balance in the operator."""
    return form.with_members(form.unsliced(duals[0][0] - duals[0][1]), duals[1:])


def residuals(form: Form, iterate: Iterate, value: Array) -> tuple[Array, Array]:
    """That of the operator, which has `value` at the iterate, and that of the bounds' slacks."""
    present, _, distance = Bounds.at(form, iterate.w)
    own, y = value - normal(form, iterate.duals), form.split(iterate.w)[1]
    # Chasing a rounding error would look like infeasibility, and send the multipliers off.
    terms = jnp.abs(form.offset) + jnp.pad(jnp.abs(form.slack * y), (sum(form.rows.shape), 0))
    own = jnp.where(
        (form.lower == form.upper) | (abs(own) <= jnp.finfo(y.dtype).eps * terms), 0, own
    )
    return own, jnp.where(present, distance - iterate.slack, 0)


class NewtonSystem:
    """The embedding's equations, linearised at an iterate."""

    def __init__(self, form: Form, iterate: Iterate, value: Array) -> None:
        self.form, self.iterate, self.bounds = form, iterate, Bounds.at(form, iterate.w)
        self.cones, self.slacks = (
            [Nonnegative(self.bounds.present), *form.cones],
            slacks(form, iterate),
        )
        parts = zip(self.cones, self.slacks, iterate.duals, strict=True)
        self.scalings = [cone.scaling(s, z) for cone, s, z in parts]
        self.residual, self.slack_residual = residuals(form, iterate, value)
        self.gap = _trees.dot(self.slacks, iterate.duals) + iterate.kappa

    def stiffness(self) -> tuple[Array, list]:
        """The barrier's diagonal, and the frames that it is in."""
        bounds, *curved = (scaling.stiffness for scaling in self.scalings)
        is_fixed = self.form.lower == self.form.upper
        diagonal = jnp.where(is_fixed, jnp.inf, self.form.unsliced(bounds[0] + bounds[1]))
        frames = [scaling.frame for scaling in self.scalings[1:]]
        return self.form.with_members(diagonal, curved), frames

    def solve(self, solver: Solver, instead: Array, other_rhs: Array) -> tuple[Direction, Array]:
        """The corrector; or, `instead`, the solution for another right-hand side.

        One traced solve serves them all, since compile time follows the number of kernels.
        """
        form, iterate, one = self.form, self.iterate, jnp.ones_like(self.gap)
        plain, stiffness = _Target(one, iterate.duals, iterate.kappa), self.scalings[0].stiffness
        for_column = _Target(one, *_trees.scale(2, plain[1:]))

        def with_column(target: _Target, tau: Array, w: Array) -> Iterate:
            return self._move(_trees.add_scaled(target, tau, for_column), w)

        def take(turn: Array, last: _Turn) -> _Turn:
            share, forces, kappa_force = target = last.target
            on_slacks = forces[0] + share * stiffness * self.slack_residual
            rhs = -share * self.residual - normal(form, [on_slacks, *forces[1:]])
            own = solver(jnp.where(instead, other_rhs, rhs))
            own = jnp.where(form.lower == form.upper, 0, own)
            on_slacks = self._move(target, own).duals[0] * self.slack_residual
            work = _trees.total(own * self.residual + form.unsliced(on_slacks[0] + on_slacks[1]))
            is_column = turn == _COLUMN
            column = jnp.where(is_column, own, last.column)
            pivot = jnp.where(is_column, jnp.maximum(self.gap - work, iterate.kappa), last.pivot)
            tau = (work - _trees.dot(self.slacks, forces) - kappa_force + share * self.gap) / pivot
            w = own + tau * column
            # What the step does before the iterate is divided by tau.
            whole = _trees.add_scaled(with_column(target, tau, w), tau, iterate)
            # NaN anywhere in the move shows in tau, and so in the step.
            longest = form.when(~is_column, lambda _: self._longest(whole, tau), one)
            target = form.when(
                turn == _PREDICTOR,
                lambda _: self._corrector(whole, tau, longest),
                _trees.where(is_column, plain, target),
            )
            return _Turn(target, w, tau, longest, column, pivot)

        start = _Turn(for_column, iterate.w, one, one, iterate.w, one)
        turns = jnp.where(any_member(~instead), jnp.int32(_CORRECTOR + 1), 1)
        end = fori_loop(jnp.int32(0), turns, take, start)
        return Direction(with_column(end.target, end.tau, end.w), end.tau, end.longest), end.column

    def _by_cone(self, *moves: Sequence[Array]) -> list[tuple]:
        parts = self.cones, self.scalings, self.slacks, self.iterate.duals, *moves
        return list(zip(*parts, strict=True))

    def _move(self, target: _Target, w: Array) -> Iterate:
        """The move of which `w` is a part."""
        form, (present, sign, _) = self.form, self.bounds
        slack = sign * w[None, form.bounded] + target.share * self.slack_residual
        slack = jnp.where(present, slack, 0)
        # A cone's dual follows from its slack's own equation, which needs no frame.
        _, y, lam = form.split(w)
        own = form.weights * y - form.slack * lam + target.share * form.split(self.residual)[1]
        duals = [-target.forces[0] - self.scalings[0].stiffness * slack, *members(form.cones, own)]
        return Iterate(w, slack, duals, -target.kappa_force)

    def _longest(self, whole: Iterate, tau: Array) -> Array:
        moves = self._by_cone(slacks(self.form, whole), whole.duals)
        decay = _trees.max_norm([jnp.maximum(cone.decay(*parts), 0) for cone, *parts in moves])
        decay = jnp.maximum(decay, jnp.maximum(-tau, -whole.kappa / self.iterate.kappa))
        return 1 / jnp.maximum(decay, 0.5)

    def _corrector(self, whole: Iterate, tau: Array, longest: Array) -> _Target:
        length = jnp.minimum(longest, 1)
        centring = (1 - length) ** 3
        mu = centring * self.gap / sum((cone.degree for cone in self.cones), 1)
        trust = jnp.where(length < _SHORT_STEP, length, 1)
        moves = self._by_cone(slacks(self.form, whole), _trees.scale(trust, whole.duals))
        forces = [cone.corrector(*parts, mu) for cone, *parts in moves]
        return _Target(1 - centring, forces, self.iterate.kappa - mu + trust * tau * whole.kappa)
