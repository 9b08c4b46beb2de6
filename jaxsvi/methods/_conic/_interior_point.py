"""An interior point method for every cone, with a polish by semismooth Newton steps."""

import functools
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ..._jax import _trees
from ..._jax._loops import when, while_loop
from ..._problem._points import flags, has_callable, is_on_cones
from ..._problem._problem import Point, Problem
from ..._problem._results import RESULTS
from ._certificates import Verdict, diagnose, outlying_costs, tamed
from ._choice import Choice, choose_kkt
from ._embedding import Direction, Iterate, NewtonSystem, advanced, normal, residuals, slacks
from ._form import Form
from ._lowering import Lowering
from ._method import AbstractConicMethod
from ._polish import Polish
from ._start import first_iterate, warmed
from .kkt import Solver, regularisation

# Below this, the regularisation would be lost beside the curvature.
_LEAST_BALANCE = 1e-3
# Among points whose errors are within this factor, or at this many roundings, any may pass.
_SPREAD, _ROUNDINGS = 4.0, 100
# The multipliers of redundant equations drift by a solve's error over this share of the error.
_EQUATION_REGULARISATION = 1e-10
# A step of the first length still closes the gap, and is not idle. If one of the second gains
# nothing it counts thrice, since rounding is the likely cause.
_FAIR_STEP, _LONG_STEP = 0.3, 0.9
# The KKT solver must be sure after these idle steps: below the first error, and above it. Below the
# second error it must be so at once.
_HASTY_STEPS, _NEAR_ERROR, _FINE_ERROR = (3, 9), 1e-3, 1e-9
# A certificate is looked for once kappa has grown this much.
_KAPPA_GROWTH = 10.0
# The Newton steps from the start that a callable may take without converging.
_SPARE_STEPS = 3
# A step is halved until the nonlinear terms would correct it by less than this fraction.
_LARGEST_CORRECTION, _MOST_HALVINGS = 0.5, 30


class Progress(NamedTuple):
    """The iterates' least error, their range of kappa, and the steps since either has moved."""

    least_error: Array
    least_kappa: Array
    most_kappa: Array
    idle: Array

    @classmethod
    def at(cls, iterate: Iterate) -> "Progress":
        return cls(
            jnp.full_like(iterate.kappa, jnp.inf), iterate.kappa, iterate.kappa, jnp.int32(0)
        )

    def after(self, error: Array, kappa: Array, length: Array) -> "Progress":
        closer, farther = error < self.least_error / 2, kappa > 2 * self.most_kappa
        idle = self.idle + jnp.where(length < _LONG_STEP, length < _FAIR_STEP, jnp.int32(3))
        return Progress(
            jnp.where(closer, error, self.least_error),
            jnp.fmin(kappa, self.least_kappa),
            jnp.where(closer | farther, kappa, self.most_kappa),
            jnp.where(closer | farther, 0, idle),
        )

    def needs_accuracy(self) -> Array:
        patience = jnp.where(self.least_error < _NEAR_ERROR, *_HASTY_STEPS)
        return (self.idle >= patience) | (self.least_error < _FINE_ERROR)


class State(NamedTuple):
    """`point` is the best so far, in the user's units. All else is in those of the form."""

    point: Point
    error: Array
    start: Point
    lowering: Lowering
    # A callable is linearised again at each step.
    form: Form
    iterate: Iterate
    second_start: Iterate
    polish: Polish
    progress: Progress
    # The size of the duals over that of the variables.
    balance: Array
    sure: Array
    # Whether it has stalled, and now seeks a verdict without the outliers among the costs.
    seeks_verdict: Array
    # Whether no step has shown a callable not to be monotone.
    monotone: Array
    verdict: Verdict
    too_large: Array


class InteriorPoint(AbstractConicMethod):
    """The sure method wherever the sets have a conic form: all but `Custom` and `Nuclear`.

    A step is Mehrotra's predictor and corrector on the homogeneous embedding, which also proves a
    problem infeasible or unbounded. Near a solution, Newton's steps on the natural residual polish
    the point. Either takes one factorisation, dense or sparse. A callable is linearised at each
    step, which is then damped. It, and a warm start, begin with Newton's steps. If those fail, the
    first iterate stays near a warm start.

    Attributes:
        step_fraction: how much of the way to the boundary a step may go.
        polish_below: the relative error at which the polish is first tried.
        patience: the steps without progress after which it ends as `stalled`.

    >>> import jaxsvi as svi
    >>> svi.solve_qp(0, [-1, -2], G=[1, 1], h=1, lb=0, method=InteriorPoint()).x.round(4).tolist()
    [0.0, 1.0]
    """

    step_fraction: float = 0.995
    polish_below: float = 1e-4
    patience: int = 30
    # The plan's KKT solver.
    _kkt: Choice | None = eqx.field(default=None, kw_only=True, repr=False, static=True)
    passes_by_gap: ClassVar[bool] = True

    def step_limit(self, problem: Problem) -> int:
        return 300

    def init(self, problem: Problem, point: Point) -> State:
        kkt, nonlinear = self._choice(problem).kkt, has_callable(problem)
        assert kkt is not None
        lowering = Lowering.of(problem, kkt, scaling := self.tolerance_for(problem).scaling)
        w, cold = (lowering.pack(at) * lowering.per_unit for at in (point, self.start(problem)))
        form = lowering.form(problem, lowering.point(problem, w)).assembled()
        warm, w = self.is_warm(problem, point), form.clip(w)
        value = form.operator(w)
        polish = Polish.at_start(
            form, w - warm * value, warm | nonlinear, _SPARE_STEPS * nonlinear, self.polish_below
        )
        iterate = first_iterate(form, w, cold if nonlinear else None)
        if not nonlinear:
            iterate = _trees.where(warm, warmed(form, iterate, polish), iterate)
        unknown, no = jnp.full((), jnp.inf, w.dtype), jnp.asarray(False)
        return State(
            point,
            unknown,
            point,
            lowering,
            form,
            iterate,
            first_iterate(form, w, cold if nonlinear else None, scaling.typical_share),
            polish,
            Progress.at(iterate),
            jnp.ones_like(unknown),
            no,
            no,
            ~no,
            Verdict.none(),
            no,
        )

    def step(self, problem: Problem, state: State) -> State:
        return self.step_if(True, problem, state)

    def step_if(self, counts: ArrayLike, problem: Problem, state: State) -> State:
        lowering, iterate, polish, polishing = (
            state.lowering,
            state.iterate,
            state.polish,
            state.polish.active,
        )
        w = jnp.where(polishing, polish.point(state.form), iterate.w)
        true_form = state.form
        if has_callable(problem):
            true_form = lowering.form(problem, lowering.point(problem, w)).assembled()
        typical = self.tolerance_for(problem).scaling.typical_share
        outliers = outlying_costs(state.form, typical)
        form = tamed(true_form, jnp.where(state.seeks_verdict, outliers, 0), typical)
        value, balance = form.operator(w), state.balance
        system = NewtonSystem(form, iterate, value)
        diagonal, frames = _trees.where(
            polishing, polish.stiffness(form, balance), system.stiffness()
        )
        diagonal += _equation_regularisation(form, state.progress.least_error) / balance
        solver = lowering.kkt.factorise(form, diagonal, frames, state.sure & counts, balance)
        direction, newton_move = system.solve(
            solver, polishing | ~jnp.asarray(counts), polish.rhs(form, value, balance)
        )

        length = jnp.minimum(self.step_fraction * direction.longest, 1)
        if has_callable(problem):
            length = _damped(problem, state, true_form, solver, direction, length)
        moved = advanced(form, iterate, direction.at(length))
        is_sound = length > 0
        iterate = _trees.where(is_sound & ~polishing, moved, iterate)
        w = jnp.where(polishing, w + newton_move, iterate.w)
        value = form.operator(w)
        polish = polish.moved(form, polishing, w - polish.on_faces(form, value) / balance)
        w = jnp.where(polishing, polish.point(form), w)
        value = form.operator(w)
        if has_callable(problem):
            value += lowering.linearisation_error(problem, true_form, w)
        size = jnp.where(state.seeks_verdict, typical, 1)
        balance = jnp.where(polishing, balance, _balance(form, iterate, size))
        error = _error(form, iterate, value, size, polishing, polish.rhs(form, value, balance))

        progress = state.progress.after(error, iterate.kappa, jnp.where(is_sound, length, 1))
        progress = _trees.where(polishing, state.progress, progress)
        polish = polish.judged(form, error, iterate.w - normal(form, iterate.duals) / balance)
        monotone = state.monotone
        if has_callable(problem):
            monotone &= _is_monotone_along(form, direction.move.w)
        runs_off = iterate.kappa > _KAPPA_GROWTH * progress.least_kappa
        is_adrift = (iterate.kappa >= state.iterate.kappa) | (progress.idle > 0)
        verdict, w = when(
            ~polishing & counts & monotone & (runs_off | state.sure) & is_adrift,
            lambda _: self._verdict(problem, state, true_form, solver, w, runs_off),
            (Verdict.none(), w),
        )
        too_large = lowering.kkt.is_too_large(solver.system, ~is_sound)
        better = error <= _SPREAD * state.error + _ROUNDINGS * jnp.finfo(w.dtype).eps
        taken = better & (error < jnp.inf) & ~state.seeks_verdict
        taken |= verdict.hinted != RESULTS.successful
        verdict = _trees.where(taken, verdict, state.verdict)
        restarts = (progress.idle >= self.patience) & (verdict.hinted == RESULTS.successful)
        restarts &= ~state.seeks_verdict & (_trees.magnitude(outliers) > 0)
        restarts &= state.error > _FINE_ERROR * typical
        fresh = state.second_start, Progress.at(state.second_start)
        iterate, progress = _trees.where(restarts, fresh, (iterate, progress))
        polish = polish._replace(due=jnp.where(restarts, 0, polish.due))
        return state._replace(
            point=_trees.where(taken, lowering.point(problem, w), state.point),
            error=jnp.fmin(error, state.error),
            iterate=iterate,
            polish=polish,
            progress=progress,
            balance=balance,
            sure=state.sure | progress.needs_accuracy(),
            seeks_verdict=state.seeks_verdict | restarts,
            monotone=monotone,
            verdict=verdict,
            too_large=too_large,
        )

    def diagnose(self, problem: Problem, state: State) -> RESULTS:
        proved, hinted = state.verdict
        stalled = RESULTS.stalled if is_last_resort(problem) else RESULTS.max_steps_reached
        stalled = RESULTS.where(hinted == RESULTS.successful, stalled, hinted)
        result = RESULTS.where(state.progress.idle >= self.patience, stalled, proved)
        return RESULTS.where(state.too_large, RESULTS.too_large, result)

    def lacks(self, problem: Problem) -> str | None:
        return self._choice(problem).lacks

    def hand_over(self, problem: Problem, state: State) -> Point:
        return state.start

    def matrix_bytes(self, problem: Problem) -> int:
        return int(self._choice(problem).entries) * problem.dtype.itemsize

    def _choice(self, problem: Problem) -> Choice:
        return self._kkt or choose_kkt(problem)

    def _verdict(
        self, problem: Problem, state: State, form: Form, solver: Solver, w: Array, runs_off: Array
    ) -> tuple[Verdict, Array]:
        lowering, tolerance = state.lowering, self.tolerance_for(problem)
        is_multiplier = form.by_block(lowering.pack(flags(problem, 0.0, 1.0)) > 0, True)
        rest = functools.partial(lowering.linearisation_error, problem, form)
        terms = is_multiplier, runs_off, lowering.per_value, tolerance
        move = w - state.iterate.w
        return diagnose(form, solver, w, move, *terms, rest if has_callable(problem) else None)


def is_last_resort(problem: Problem) -> bool:
    """Whether no other method is likely to solve what this one cannot."""
    return not has_callable(problem) and is_on_cones(problem)


def _balance(form: Form, iterate: Iterate, size: Array) -> Array:
    """Dependent equations let their multipliers drift, so only the cones' duals count."""
    primal, dual = _trees.magnitude(form.by_block(iterate.w, 0)), _trees.magnitude(iterate.duals)
    return jnp.maximum(jnp.maximum(dual, size) / jnp.maximum(primal, size), _LEAST_BALANCE)


def _error(
    form: Form, iterate: Iterate, value: Array, size: Array, polishing: Array, polished: Array
) -> Array:
    """The residuals and the gap, in the units of the data; or the residual of the polish."""
    gap = _trees.dot(slacks(form, iterate), iterate.duals) + iterate.kappa
    gap /= size**2 + _trees.total(jnp.abs(form.offset * iterate.w))
    own, of_slacks = residuals(form, iterate, value)
    # Beside a bound, a steep operator need not match the dual: pushing against the bound will do.
    natural = form.residual(iterate.w, value)
    own = jnp.where(natural == value, own, jnp.minimum(jnp.abs(own), jnp.abs(natural)))
    errors = _trees.maximum(
        own / size, *map(form.unsliced, of_slacks / (size + iterate.slack)), gap
    )
    return _trees.max_norm(jnp.where(polishing, polished, errors))


def _equation_regularisation(form: Form, error: Array) -> Array:
    """A large problem can be so ill-conditioned that any such term would stall its inequalities."""
    is_equation = form.split(form.lower == form.upper)[1]
    weight = jnp.maximum(
        _EQUATION_REGULARISATION * jnp.minimum(error, 1), regularisation(error.dtype)
    )
    return jnp.pad(weight * is_equation, (sum(form.rows.shape), 0))


def _is_monotone_along(form: Form, move: Array) -> Array:
    x = form.split(move)[0]
    terms, eps = x * (form.matrix @ x), jnp.finfo(x.dtype).eps
    # Along a null vector the terms are themselves rounding errors.
    return ~(_trees.total(terms + eps**0.5 * jnp.abs(terms) + _ROUNDINGS * eps * x**2) < 0)


def _damped(
    problem: Problem, state: State, form: Form, solver: Solver, direction: Direction, length: Array
) -> Array:
    """The length that passes Deuflhard's natural monotonicity test."""
    w = state.iterate.w
    rounding, shortest = jnp.finfo(w.dtype).eps ** 0.5 * _trees.norm(w), 0.5**_MOST_HALVINGS

    def halve(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        move = direction.at(carry[0] / 2).w
        correction = solver(state.lowering.linearisation_error(problem, form, w + move))
        allowed = _LARGEST_CORRECTION * _trees.norm(move) + rounding
        return carry[0] / 2, ~(_trees.norm(correction) <= allowed) & (carry[0] > shortest)

    return while_loop(lambda carry: carry[1], halve, (2 * length, ~state.polish.active))[0]
