"""An infeasible interior point method with proximal terms.

S. Mehrotra, SIAM J. Optim. 2 (1992) 575; M. P. Friedlander and D. Orban, Math. Program. Comput.
4 (2012) 71.
"""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..._jax import _trees
from ..._jax._loops import fori_loop
from ..._problem._points import has_callable
from ..._problem._problem import Point, Problem
from ..._problem._results import RESULTS
from .._method import AbstractWithTolerance
from . import _certificates
from ._form import BoxForm, Units, pack, unpack
from ._kkt import Solver, pivoted, pivoted_regularisation

# The first start may grow this much, in primal times dual size, before the method restarts.
_FIRST_GROWTH = 100.0
_SMALLEST_SIZE = 1e-6
# The second-order term of a predictor that is blocked sooner than this would only mislead.
_SHORT_STEP = 0.1
# Among points whose errors are within this factor, any may be the one that meets the tolerance.
_ROUNDING_SPREAD = 4.0


class Iterate(NamedTuple):
    """A point, and a slack and a dual for each lower (row 0) and upper (row 1) bound."""

    w: Array
    slack: Array
    dual: Array


class State(NamedTuple):
    """`point` is the best so far, in the user's units. All else is in those of the form."""

    point: Point
    units: Units
    form: BoxForm
    iterate: Iterate
    # The primal times dual size past which the method restarts, and the next start's share of it.
    size_limit: Array
    growth: Array
    least_error: Array
    failure: RESULTS


class _Bounds(NamedTuple):
    """Which bounds need a barrier, their inward direction, and how far inside them a point is."""

    present: Array
    sign: Array
    distance: Array

    @classmethod
    def at(cls, form: BoxForm, w: Array) -> "_Bounds":
        bounds = jnp.stack([form.lower, form.upper])
        present = jnp.isfinite(bounds) & (form.lower < form.upper)[None]
        sign = jnp.array([[1], [-1]], w.dtype)
        return cls(present, sign, jnp.where(present, sign * (w[None] - bounds), 0))


class InteriorPoint(AbstractWithTolerance):
    """The sure method for affine operators on boxes: Mehrotra's predictor and corrector.

    Each step takes one pivoted factorisation. The method also proves a problem to be infeasible
    or unbounded. It gains little from a warm start.

    Attributes:
        step_fraction: how much of the way to the boundary a step may go.

    >>> import jaxsvi as svi
    >>> svi.solve_qp(0, [-1, -2], G=[1, 1], h=1, lb=0, method=InteriorPoint()).x.round(4).tolist()
    [0.0, 1.0]
    """

    step_fraction: float = 0.995
    _aim: ClassVar[float | None] = 1e-3

    def step_limit(self, problem: Problem) -> int:
        return 150

    def init(self, problem: Problem, point: Point) -> State:
        units, zero = (
            Units.of(problem, self._tolerance_for(problem).scaling),
            jnp.zeros((), problem.dtype),
        )
        w = pack(problem, point) / units.point
        sides = jnp.zeros((2, w.size), w.dtype)
        # With a limit of zero, the first step starts afresh from `w`.
        return State(
            point,
            units,
            BoxForm.of(problem, units),
            Iterate(w, sides, sides),
            size_limit=zero,
            growth=zero + _FIRST_GROWTH,
            least_error=zero + jnp.inf,
            failure=RESULTS.successful,
        )

    def step(self, problem: Problem, state: State) -> State:
        form = state.form
        state, balance = _restarted_if_outgrown(state)
        w, slack, dual = state.iterate
        regularisation = pivoted_regularisation(w.dtype)
        regularised_slack = slack + regularisation / balance * dual
        diagonal = _both(dual / regularised_slack)
        diagonal += regularisation * form.by_block(balance, 1 / balance)
        solver = pivoted(form, jnp.where(form.lower == form.upper, jnp.inf, diagonal), balance)
        move, length = self._predict_and_correct(form, state.iterate, regularised_slack, solver)
        iterate = w, slack, dual = _trees.add_scaled(state.iterate, length, move)

        on_lower, on_upper = dual > balance * slack
        latest = jnp.where(on_lower, form.lower, jnp.where(on_upper, form.upper, w))
        latest = form.complementary(latest)
        point = unpack(problem, latest * state.units.point)
        error = form.residual_norm(latest, form.operator(latest))

        # If `w` runs off, one more solve strips it of all that is not along the ray it follows.
        ray = form.by_block(form.open_direction(w), 0)
        ray = form.by_block(ray - solver(form.linear_part(ray)), move.w)
        return state._replace(
            point=_trees.where(error <= _ROUNDING_SPREAD * state.least_error, point, state.point),
            iterate=iterate,
            size_limit=state.size_limit / (1 - length),
            least_error=jnp.minimum(error, state.least_error),
            failure=_certificates.diagnose(form, ray, self._tolerance_for(problem).rtol),
        )

    def diagnose(self, problem: Problem, state: State) -> RESULTS:
        return state.failure

    def _lacks(self, problem: Problem) -> str | None:
        return "affine operators" if has_callable(problem) else BoxForm.lacks(problem)

    def _matrix_bytes(self, problem: Problem) -> int:
        return BoxForm.bytes_for(problem)

    def _predict_and_correct(
        self, form: BoxForm, iterate: Iterate, regularised_slack: Array, solver: Solver
    ) -> tuple[Iterate, Array]:
        """The corrector's direction, and the length of the step along it."""
        w, slack, dual = iterate
        present, sign, distance = _Bounds.at(form, w)
        value, gap = form.operator(w), _trees.dot(slack, dual)
        mu = gap / jnp.maximum(_trees.total(present.astype(gap.dtype)), 1)

        def newton_direction(_: Array, carry: tuple) -> tuple:
            """That towards `slack * dual = mu_target`, and a better target in its light."""
            mu_target = carry[0]
            centring = jnp.where(present, (mu_target - dual * distance) / regularised_slack, 0)
            move = solver(_both(sign * (dual + centring)) - value)
            move = jnp.where(form.lower == form.upper, 0, move)
            dual_move = centring - dual / regularised_slack * sign * move[None]
            slack_move = jnp.where(present, (mu_target - slack * dual_move) / dual - slack, 0)

            decay = jnp.where(present, jnp.maximum(-slack_move / slack, -dual_move / dual), 0)
            fastest = _trees.magnitude(jnp.maximum(decay, 0))
            longest = 1 / jnp.maximum(fastest, 1)
            gap_left = _trees.dot(slack + longest * slack_move, dual + longest * dual_move)
            second_order = slack_move * dual_move * jnp.where(longest < _SHORT_STEP, longest, 1)
            mu_target = jnp.clip(gap_left / gap, 0, 1) ** 3 * mu - second_order
            length = self.step_fraction / jnp.maximum(fastest, self.step_fraction)
            return mu_target, Iterate(move, slack_move, dual_move), length

        return fori_loop(0, 2, newton_direction, (jnp.zeros_like(slack), iterate, gap))[1:]


def _restarted_if_outgrown(state: State) -> tuple[State, Array]:
    """The state to step from, and the ratio of its dual size to its primal size.

    Steps stall if the start was much smaller than the solution. A new start is centred, and as far
    inside the bounds as the iterate is large.
    """
    form, w = state.form, state.iterate.w
    w = form.project(jnp.where(jnp.isfinite(w), w, 0))
    both = jnp.abs(jnp.stack([form.by_block(w, form.offset), form.by_block(form.offset, w)]))
    primal_size, dual_size = jnp.max(both, axis=1, initial=_SMALLEST_SIZE)
    present, _, distance = _Bounds.at(form, w)
    slack, size = jnp.maximum(distance, primal_size), primal_size * dual_size
    fresh = Iterate(w, slack, jnp.where(present, size / slack, 0))
    iterate, size_limit, growth = _trees.where(
        size <= state.size_limit,
        (state.iterate, state.size_limit, state.growth),
        (fresh, state.growth * size, state.growth**3),
    )
    state = state._replace(iterate=iterate, size_limit=size_limit, growth=growth)
    return state, dual_size / primal_size


def _both(sides: Array) -> Array:
    return sides[0] + sides[1]
