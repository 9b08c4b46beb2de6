"""An interior point method for every cone, with a polish by semismooth Newton steps."""

import functools
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ..._jax import _trees
from ..._jax._loops import when
from ..._problem._points import flags, has_callable, is_on_cones
from ..._problem._problem import Point, Problem
from ..._problem._results import RESULTS
from ._certificates import Verdict, diagnose, tamed
from ._choice import Choice, choose_kkt
from ._embedding import Iterate, NewtonSystem, advanced, normal
from ._form import Form
from ._linearisation import Linearisation
from ._lowering import Lowering
from ._method import AbstractConicMethod
from ._polish import Polish
from ._progress import FINE_ERROR, Progress, balance_of, error_of
from ._start import first_iterate, warmed
from .kkt import regularisation

# Among points whose errors are within this factor, or at this many roundings, any may pass.
_SPREAD, _ROUNDINGS = 4.0, 100
# The multipliers of redundant equations drift by a solve's error over this share of the error.
_EQUATION_REGULARISATION = 1e-10
# The Newton steps from the start that a callable may take without converging.
_SPARE_STEPS = 3


class State(NamedTuple):
    """`point` is the best so far, in the user's units. All else is in those of the form."""

    point: Point
    error: Array
    start: Point
    lowering: Lowering
    # A callable is linearised again at each step.
    form: Form
    iterate: Iterate
    # Where the search for a verdict begins, at the size of the typical data.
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
        scaling, nonlinear = self.tolerance_for(problem).scaling, has_callable(problem)
        lowering = Lowering.of(problem, self._choice(problem).storage, scaling)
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
        lowering, iterate, polish = state.lowering, state.iterate, state.polish
        kkt = self._choice(problem).kkt
        assert kkt is not None
        polishing, tolerance = polish.active, self.tolerance_for(problem)
        w = jnp.where(polishing, polish.point(state.form), iterate.w)
        is_multiplier = state.form.by_block(lowering.pack(flags(problem, 0.0, 1.0)) > 0, True)
        true_form, linearisation = state.form, None
        if has_callable(problem):
            true_form = lowering.form(problem, lowering.point(problem, w)).assembled()
            nonlinear_part = functools.partial(lowering.linearisation_error, problem, true_form)
            linearisation = Linearisation(true_form, w, nonlinear_part, is_multiplier)
        typical = tolerance.scaling.typical_share
        form = tamed(true_form, state.form, typical, state.seeks_verdict)
        value, balance = form.operator(w), state.balance
        system = NewtonSystem(form, iterate, value)
        diagonal, frames = _trees.where(
            polishing, polish.stiffness(form, balance), system.stiffness()
        )
        diagonal += _equation_regularisation(form, state.progress.least_error) / balance
        # The multipliers of nonlinear constraints are among the form's variables.
        is_running = ~polishing & state.progress.runs_off(iterate.kappa)
        like_rows = linearisation is not None and is_running & form.split(is_multiplier)[0]
        solver = kkt.factorise(form, diagonal, frames, state.sure & counts, balance, like_rows)
        direction, newton_move = system.solve(
            solver, polishing | ~jnp.asarray(counts), polish.rhs(form, value, balance)
        )

        length, monotone = jnp.minimum(self.step_fraction * direction.longest, 1), state.monotone
        if linearisation is None:
            move = direction.at(length)
        else:
            length, rest = linearisation.damped(solver, direction, length, ~polishing)
            monotone &= linearisation.is_monotone_along(direction.move.w)
            move = direction.at(length)
            runs_off = state.progress.runs_off(iterate.kappa + move.kappa)
            move = linearisation.restrained(move, rest, runs_off)
        moved = advanced(form, iterate, move)
        is_sound = length > 0
        iterate = _trees.where(is_sound & ~polishing, moved, iterate)
        w = jnp.where(polishing, w + newton_move, iterate.w)
        value = form.operator(w)
        polish = polish.moved(form, polishing, w - polish.on_faces(form, value) / balance)
        w = jnp.where(polishing, polish.point(form), w)

        value = form.operator(w) + (0 if linearisation is None else linearisation.nonlinear_part(w))
        size = jnp.where(state.seeks_verdict, typical, 1)
        balance = jnp.where(polishing, balance, balance_of(form, iterate, size))
        error = error_of(form, iterate, value, size, polishing, polish.rhs(form, value, balance))
        progress = state.progress.after(error, iterate.kappa, jnp.where(is_sound, length, 1))
        progress = _trees.where(polishing, state.progress, progress)
        polish = polish.judged(form, error, iterate.w - normal(form, iterate.duals) / balance)

        runs_off = progress.runs_off(iterate.kappa)
        is_adrift = (iterate.kappa >= state.iterate.kappa) | (progress.idle > 0)

        def examine(_: object) -> tuple[Verdict, Array]:
            terms = is_multiplier, runs_off, lowering.per_value, tolerance, linearisation
            return diagnose(true_form, solver, w, w - state.iterate.w, *terms)

        is_due = ~polishing & counts & monotone & (runs_off | state.sure) & is_adrift
        verdict, w = when(is_due, examine, (Verdict.none(), w))
        better = error <= _SPREAD * state.error + _ROUNDINGS * jnp.finfo(w.dtype).eps
        taken = better & (error < jnp.inf) & ~state.seeks_verdict
        taken |= (is_hinted := verdict.hinted != RESULTS.successful)
        # A callable's hint holds for as long as the variables stay near its linearisation.
        is_renewed = (
            taken if linearisation is None else is_hinted | linearisation.is_left(iterate.w)
        )
        state = state._replace(
            point=_trees.where(taken, lowering.point(problem, w), state.point),
            error=jnp.fmin(error, state.error),
            iterate=iterate,
            polish=polish,
            progress=progress,
            balance=balance,
            sure=state.sure | progress.needs_accuracy(iterate.kappa),
            monotone=monotone,
            verdict=_trees.where(is_renewed, verdict, state.verdict),
            too_large=kkt.is_too_large(solver.system, ~is_sound),
        )
        return self._restarted_if_due(state, typical)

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

    def _restarted_if_due(self, state: State, typical: Array) -> State:
        """If it has stalled far from a solution, outliers in the data may have hidden the proof."""
        due = (state.progress.idle >= self.patience) & (state.verdict.hinted == RESULTS.successful)
        due &= ~state.seeks_verdict & (typical < 1) & (state.error / typical > FINE_ERROR)
        fresh = state.second_start, Progress.at(state.second_start)
        iterate, progress = _trees.where(due, fresh, (state.iterate, state.progress))
        polish = state.polish._replace(due=jnp.where(due, 0, state.polish.due))
        seeks = state.seeks_verdict | due
        return state._replace(
            iterate=iterate, polish=polish, progress=progress, seeks_verdict=seeks
        )


def is_last_resort(problem: Problem) -> bool:
    """Whether no other method is likely to solve what this one cannot."""
    return not has_callable(problem) and is_on_cones(problem)


def _equation_regularisation(form: Form, error: Array) -> Array:
    """A large problem can be so ill-conditioned that any such term would stall its inequalities."""
    is_equation = form.split(form.lower == form.upper)[1]
    weight = jnp.maximum(
        _EQUATION_REGULARISATION * jnp.minimum(error, 1), regularisation(error.dtype)
    )
    return jnp.pad(weight * is_equation, (sum(form.rows.shape), 0))
