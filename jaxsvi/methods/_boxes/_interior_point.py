"""An infeasible interior point method with proximal terms.

S. Mehrotra, SIAM J. Optim. 2 (1992) 575; M. P. Friedlander and D. Orban, Math. Program. Comput.
4 (2012) 71.
"""

import functools
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ..._jax import _trees
from ..._jax._loops import fori_loop, when, while_loop
from ..._problem._points import has_callable
from ..._problem._problem import Point, Problem
from ..._problem._results import RESULTS
from .._method import AbstractWithTolerance
from . import _certificates
from ._form import BoxForm, Units, pack, unpack
from ._kkt import Solver, pivoted, pivoted_regularisation, sparse, sparse_regularisation
from ._sparse_form import SparseBoxForm

# The first start may grow this much, in primal times dual size, before the method restarts.
_FIRST_GROWTH = 100.0
# The factor by which a short sparse step lowers that limit.
_IMPATIENCE = 3.0
_SMALLEST_SIZE = 1e-6
# The second-order term of a predictor that is blocked sooner than this would only mislead.
_SHORT_STEP = 0.1
# Among points whose errors are within this factor, any may be the one that meets the tolerance.
_ROUNDING_SPREAD = 4.0
# The proximal terms of the sparse start, and of its equations while the error is large.
_START_REGULARISATION, _FIRST_REGULARISATION = 1e-8, 1e-10
# Sparse steps that do not halve the error: between attempts at a certificate, and before the end.
_CERTIFY_PERIOD, _PATIENCE = 3, 60
# A longer step that gains nothing counts several times: rounding is then the likely cause.
_LONG_STEP = 0.9
# A start for a callable lies inside the bounds by this fraction of its size.
_START_MARGIN = 0.01
# A step is halved until the nonlinear terms would correct it by less than this fraction.
_LARGEST_CORRECTION, _MOST_HALVINGS = 0.5, 30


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
    # The steps since the error last halved, if each step is costly enough to count them.
    idle: Array | None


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


class _Lengths(NamedTuple):
    """The primal step length and the dual one, or one for both."""

    values: tuple[Array, ...]

    @classmethod
    def within(cls, fraction: float, decay_rates: list[Array]) -> "_Lengths":
        """The longest, up to one, that go at most `fraction` of the way to the boundary."""
        return cls(tuple(fraction / jnp.maximum(rate, fraction) for rate in decay_rates))

    @property
    def primal(self) -> Array:
        return self.values[0]

    @property
    def dual(self) -> Array:
        return self.values[-1]

    @property
    def shorter(self) -> Array:
        return functools.reduce(jnp.minimum, self.values)

    def along(self, form: BoxForm, iterate: Iterate, move: Iterate) -> Iterate:
        for_w = form.by_block(*self.values) if len(self.values) == 2 else self.primal
        return _trees.add(iterate, _trees.multiply(Iterate(for_w, self.primal, self.dual), move))


class InteriorPoint(AbstractWithTolerance):
    """The sure method for affine operators on boxes: Mehrotra's predictor and corrector.

    Each step takes one factorisation, dense or sparse. The method also proves an affine problem to
    be infeasible or unbounded. A callable is linearised at each step, which is then damped. The
    method gains little from a warm start.

    Attributes:
        step_fraction: how much of the way to the boundary a step may go.

    >>> import jaxsvi as svi
    >>> svi.solve_qp(0, [-1, -2], G=[1, 1], h=1, lb=0, method=InteriorPoint()).x.round(4).tolist()
    [0.0, 1.0]
    """

    step_fraction: float = 0.995
    _aim: ClassVar[float | None] = 1e-3
    _cheaply: ClassVar[bool] = False

    def step_limit(self, problem: Problem) -> int:
        return 500 if self._form(problem).is_sparse else 150

    def init(self, problem: Problem, point: Point) -> State:
        units = Units.of(problem, self._tolerance_for(problem).scaling)
        form = self._form(problem).of(problem, units, point if has_callable(problem) else None)
        w, zero = pack(problem, point) / units.point, jnp.zeros((), problem.dtype)
        failure = RESULTS.successful
        if isinstance(form, SparseBoxForm):
            failure = RESULTS.where(form.can_factorise(self._cheaply), failure, RESULTS.too_large)
            w = w if has_callable(problem) else self._least_squares_start(form, w)
        sides = jnp.zeros((2, w.size), w.dtype)
        # With a limit of zero, the first step starts afresh from `w`.
        return State(
            point,
            units,
            form,
            Iterate(w, sides, sides),
            size_limit=zero,
            growth=zero + _FIRST_GROWTH,
            least_error=zero + jnp.inf,
            failure=failure,
            idle=jnp.int32(0) if form.is_sparse else None,
        )

    def step(self, problem: Problem, state: State) -> State:
        form, units, nonlinear = state.form, state.units, has_callable(problem)
        state, balance = _restarted_if_outgrown(state, inside=nonlinear)
        w, slack, dual = state.iterate
        if nonlinear:
            form = form.of(problem, units, unpack(problem, form.project(w) * units.point))
        # Only pivoting gains from blocks of like size.
        balance = jnp.ones_like(balance) if form.is_sparse else balance
        regularisation = pivoted_regularisation(w.dtype)
        for_bounds = sparse_regularisation(w.dtype) if form.is_sparse else regularisation
        regularised_slack = slack + for_bounds / balance * dual
        diagonal = _both(dual / regularised_slack)
        for_rows = _row_regularisation(form, state.least_error, regularisation)
        diagonal += form.by_block(regularisation * balance, for_rows / balance)
        solver = self._solver(form, diagonal, balance)
        move, lengths = self._predict_and_correct(form, state.iterate, regularised_slack, solver)
        if nonlinear:
            damping = _damping(problem, units, form, solver, w, lengths.primal * move.w)
            lengths = _trees.scale(damping, lengths)
        iterate = w, slack, dual = lengths.along(form, state.iterate, move)

        on_lower, on_upper = dual > balance * slack
        latest = jnp.where(on_lower, form.lower, jnp.where(on_upper, form.upper, w))
        latest = form.complementary(latest)
        point = unpack(problem, latest * units.point)
        value = _operator(problem, units, latest) if nonlinear else form.operator(latest)
        error = form.residual_norm(latest, value)
        state = state._replace(
            point=_trees.where(error <= _ROUNDING_SPREAD * state.least_error, point, state.point),
            form=form,
            iterate=iterate,
            size_limit=_next_size_limit(state, lengths.shorter),
            least_error=jnp.fmin(error, state.least_error),
            idle=_idle_steps(state, error, lengths.shorter),
        )
        return state._replace(failure=self._failure(problem, state, solver, move.w))

    def diagnose(self, problem: Problem, state: State) -> RESULTS:
        return state.failure

    def _form(self, problem: Problem) -> type[BoxForm]:
        return SparseBoxForm if SparseBoxForm.suits(problem) else BoxForm

    def _lacks(self, problem: Problem) -> str | None:
        return self._form(problem).lacks(problem)

    def _matrix_bytes(self, problem: Problem) -> int:
        return self._form(problem).bytes_for(problem)

    def _solver(self, form: BoxForm, diagonal: Array, balance: ArrayLike = 1.0) -> Solver:
        diagonal = jnp.where(form.lower == form.upper, jnp.inf, diagonal)
        if isinstance(form, SparseBoxForm):
            return sparse(form, diagonal, self._cheaply)
        return pivoted(form, diagonal, balance)

    def _least_squares_start(self, form: BoxForm, w: Array) -> Array:
        """One proximal step, which shows how large the solution is. It spares several restarts."""
        w = form.project(w)
        bounded = jnp.isfinite(form.lower) | jnp.isfinite(form.upper)
        diagonal = jnp.where(bounded, 1, jnp.full_like(w, _START_REGULARISATION))
        return w - self._solver(form, diagonal)(form.operator(w))

    def _failure(self, problem: Problem, state: State, solver: Solver, move: Array) -> RESULTS:
        form, failure = state.form, RESULTS.successful

        def certify(_: RESULTS) -> RESULTS:
            # If `w` runs off, one more solve strips it of all that is not along the ray it follows.
            ray = form.by_block(form.open_direction(state.iterate.w), 0)
            ray = form.by_block(ray - solver(form.linear_part(ray)), move)
            return _certificates.diagnose(form, ray, self._tolerance_for(problem).rtol)

        if state.idle is None:
            return failure if has_callable(problem) else certify(failure)
        if not has_callable(problem):
            failure = when(state.idle % _CERTIFY_PERIOD == _CERTIFY_PERIOD - 1, certify, failure)
        # On a nonlinear problem, a next link may yet succeed.
        stalled = RESULTS.max_steps_reached if has_callable(problem) else RESULTS.stalled
        failure = RESULTS.where(state.idle >= _PATIENCE, stalled, failure)
        return RESULTS.where(state.failure == RESULTS.too_large, state.failure, failure)

    def _predict_and_correct(
        self, form: BoxForm, iterate: Iterate, regularised_slack: Array, solver: Solver
    ) -> tuple[Iterate, _Lengths]:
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

            decays = -slack_move / slack, -dual_move / dual
            fastest = [
                _trees.magnitude(jnp.where(present, jnp.maximum(decay, 0), 0))
                for decay in (decays if apart else [jnp.maximum(*decays)])
            ]
            longest = _Lengths.within(1, fastest)
            gap_left = _trees.dot(
                slack + longest.primal * slack_move, dual + longest.dual * dual_move
            )
            shorter = longest.shorter
            second_order = slack_move * dual_move * jnp.where(shorter < _SHORT_STEP, shorter, 1)
            mu_target = jnp.clip(gap_left / gap, 0, 1) ** 3 * mu - second_order
            lengths = _Lengths.within(self.step_fraction, fastest)
            return mu_target, Iterate(move, slack_move, dual_move), lengths

        # Large quadratic programs need many fewer steps if the duals have a length of their own.
        apart = form.is_sparse and form.symmetric
        lengths = _Lengths((gap,) * (1 + apart))
        return fori_loop(0, 2, newton_direction, (jnp.zeros_like(slack), iterate, lengths))[1:]


class DenseInteriorPoint(InteriorPoint):
    """A last link, for a sparse problem that can be made dense."""

    def _form(self, problem: Problem) -> type[BoxForm]:
        return BoxForm


class ThriftyInteriorPoint(InteriorPoint):
    """A link that passes a sparse problem on if its factorisation would be slow."""

    _cheaply: ClassVar[bool] = True


def _restarted_if_outgrown(state: State, inside: bool) -> tuple[State, Array]:
    """The state to step from, and the ratio of its dual size to its primal size.

    Steps stall if the start was much smaller than the solution. A new start is centred, and as far
    inside the bounds as the iterate is large. Only its slacks are so, unless the point itself must
    stay `inside`, which it then does by less.
    """
    form, w = state.form, state.iterate.w
    w = form.project(jnp.where(jnp.isfinite(w), w, 0))
    primal_size, dual_size = _sizes(form, w)
    mu = size = primal_size * dual_size
    if inside:
        margin = _START_MARGIN * jnp.maximum(primal_size, dual_size)
        mu, margin = margin**2, jnp.minimum(margin, (form.upper - form.lower) / 2)
        w = jnp.clip(w, form.lower + margin, form.upper - margin)
    present, _, distance = _Bounds.at(form, w)
    slack = jnp.where(present, distance, 1) if inside else jnp.maximum(distance, primal_size)
    fresh = Iterate(w, slack, jnp.where(present, mu / slack, 0))
    iterate, size_limit, growth = _trees.where(
        size <= state.size_limit,
        (state.iterate, state.size_limit, state.growth),
        (fresh, state.growth * size, state.growth**3),
    )
    state = state._replace(iterate=iterate, size_limit=size_limit, growth=growth)
    return state, dual_size / primal_size


def _sizes(form: BoxForm, w: Array) -> Array:
    """The primal size and the dual one, of the point or else of the data."""
    primal, dual = form.by_block(w, form.offset), form.by_block(form.offset, w)
    if form.is_sparse:
        # Dependent equations let their multipliers drift, so these count only by their effect.
        lam, (_, is_inequality, _) = form.split(w)[2], form.split(form.lower < form.upper)
        effect = jnp.concatenate([lam @ form.rows, jnp.where(is_inequality, form.slack * lam, 0)])
        dual = jnp.maximum(
            jnp.abs(form.by_block(form.offset, 0)), jnp.abs(jnp.pad(effect, (0, lam.size)))
        )
    return jnp.max(jnp.abs(jnp.stack([primal, dual])), axis=1, initial=_SMALLEST_SIZE)


def _next_size_limit(state: State, length: Array) -> Array:
    """It rises as the infeasibility falls. A short sparse step brings the restart nearer."""
    limit = state.size_limit / (1 - length)
    return jnp.where(state.form.is_sparse & (length < _SHORT_STEP), limit / _IMPATIENCE, limit)


def _row_regularisation(form: BoxForm, error: Array, least: float) -> ArrayLike:
    """The multipliers of redundant equations drift by the error of a solve, divided by this.

    A large problem can be so ill-conditioned that any such term would stall its inequalities.
    """
    if not form.is_sparse:
        return least
    x, is_equation, _ = form.split(form.lower == form.upper)
    weight = jnp.maximum(_FIRST_REGULARISATION * jnp.minimum(error, 1), least)
    return weight * jnp.concatenate([x, is_equation, is_equation])


def _idle_steps(state: State, error: Array, length: Array) -> Array | None:
    if state.idle is None:
        return None
    cost = jnp.where(length > _LONG_STEP, jnp.int32(_CERTIFY_PERIOD + 1), 1)
    return jnp.where(error < state.least_error / 2, 0, state.idle + cost)


def _operator(problem: Problem, units: Units, w: Array) -> Array:
    """The problem's own, where a `BoxForm` has only its linearisation."""
    point = problem.project(unpack(problem, w * units.point))
    return pack(problem, problem.operator(point)) / units.value


def _damping(
    problem: Problem, units: Units, form: BoxForm, solver: Solver, w: Array, move: Array
) -> Array:
    """The fraction of `move` that passes Deuflhard's natural monotonicity test."""
    rounding = jnp.sqrt(jnp.finfo(w.dtype).eps) * _trees.norm(w)

    def halve(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        fraction = carry[0] / 2
        moved = w + fraction * move
        x, y, lam = form.split(_operator(problem, units, moved) - form.operator(moved))
        correction = solver(jnp.concatenate([x, 0 * y, 0 * lam]))
        allowed = _LARGEST_CORRECTION * fraction * _trees.norm(move) + rounding
        return fraction, ~(_trees.norm(correction) <= allowed) & (fraction > 0.5**_MOST_HALVINGS)

    start = jnp.asarray(2, w.dtype), jnp.asarray(True)
    return while_loop(lambda carry: carry[1], halve, start)[0]


def _both(sides: Array) -> Array:
    return sides[0] + sides[1]
