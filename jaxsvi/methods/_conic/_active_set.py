"""Active-set Newton steps, guided by rounds of splitting.

M. Hintermüller, K. Ito and K. Kunisch, The primal-dual active set strategy as a semismooth Newton
method, SIAM J. Optim. 13 (2002) 865.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ..._jax import _trees
from ..._jax._batches import where_needed
from ..._jax._loops import when
from ..._linalg._refinement import refine
from ..._problem._points import has_callable, is_boxed
from ..._problem._problem import Point, Problem
from . import _splitting
from ._choice import Sizes
from ._form import Form
from ._lowering import Lowering
from ._method import AbstractConicMethod
from ._splitting import Guess
from ._storage import Arrays
from .kkt import Condensed

_REFINEMENTS = 8
# Refinement ends at this many roundings of the point's size.
_ROUNDINGS = 16
# The active set is wrong, and needs no more digits, if it leaves this many times the solve's error.
_WRONG_GUESS = 1e4
# A Newton step converges if it leaves this share of the least error so far.
_FAST_RATE = 0.25
# A callable that is sent this far beyond the size of its data needs a method with safeguards.
_LARGEST_ERROR = 1e3
# Up to this many unknowns and with no rows, a few more Newton steps cost less than a round.
_LARGEST_UNGUIDED = 16
# A row with a multiplier in a warm start stays active, even though its bound has moved.
_STICKINESS = 100.0


class State(NamedTuple):
    """`point` is in the user's units, and all else in those of the form."""

    point: Point
    lowering: Lowering
    # `None` for a callable, which is linearised at each step.
    form: Form | None
    # Its entries lie on or beyond the bounds that are taken to be active.
    trial: Array
    guess: Guess
    start: Point
    error: Array
    # The least of the errors before that one.
    least_error: Array
    # One if the schedule begins after a round, and else zero.
    head_start: Array
    steps: Array


class ActiveSet(AbstractConicMethod):
    """The quick method for dense problems on boxes. It has no safeguards, and may not converge.

    A round of Douglas-Rachford splitting guesses the active bounds. Newton's steps then solve with
    those as equations, and correct the guess. Either counts as a step, and takes one factorisation.
    A callable is linearised at each step. A warm start begins with Newton's steps.

    Attributes:
        sweeps: the length of a round.
        newton_steps: how many follow a round. If the last converges, one more replaces the round.
        patience: the steps after which it leaves the problem to the next link of a `Chain`. A
            callable gets twice as many, since its linearisation must converge too.

    >>> import jaxsvi as svi
    >>> svi.solve_qp([[2, 0], [0, 2]], [-2, 4], lb=0, method=ActiveSet()).x.round(4).tolist()
    [1.0, 0.0]
    """

    sweeps: int = 50
    newton_steps: int = 2
    patience: int = 9

    def step_limit(self, problem: Problem) -> int:
        return 200

    def init(self, problem: Problem, point: Point) -> State:
        lowering = Lowering.of(problem, Arrays(), self.tolerance_for(problem).scaling)
        inside = problem.project(point)
        form, w = lowering.form(problem, inside), lowering.pack(point) * lowering.per_unit
        warm = self.is_warm(problem, point)
        unguided = w.size <= _LARGEST_UNGUIDED and not len(form.rows)
        x_value, y_value, _ = form.split(_value(problem, lowering, form, form.clip(w)))
        push = jnp.concatenate([x_value, _STICKINESS * y_value, jnp.zeros_like(y_value)])
        unknown = jnp.full((), jnp.inf, w.dtype)
        return State(
            inside,
            lowering,
            None if has_callable(problem) else form,
            trial=w - push,
            guess=Guess.at(form, w),
            start=point,
            error=unknown,
            least_error=unknown,
            head_start=jnp.asarray(warm | unguided, jnp.int32),
            steps=jnp.int32(0),
        )

    def step(self, problem: Problem, state: State) -> State:
        return self.step_if(True, problem, state)

    def step_if(self, counts: ArrayLike, problem: Problem, state: State) -> State:
        # On a fixed schedule, the members of a batch take their rounds together.
        due = (state.steps + state.head_start) % (self.newton_steps + 1) == 0
        converging = state.error < _FAST_RATE * state.least_error
        lowering, guessing = state.lowering, due & ~converging
        form = state.form or lowering.form(problem, state.point)

        def improve(data: tuple[Form, Array, Array], last: tuple[Guess, Array]) -> tuple:
            (form, guessing, stepping), (guess, trial) = data, last
            guess = when(guessing, lambda last: _splitting.improve(form, last, self.sweeps), guess)
            trial = when(stepping, lambda at: _newton_step(form, at, stepping), trial)
            return guess, jnp.where(guessing, guess.trial, trial)

        data, last = (form, counts & guessing, counts & ~guessing), (state.guess, state.trial)
        guess, trial = where_needed(
            jnp.asarray(counts), improve, data, last, self.matrix_bytes(problem)
        )

        # A callable may be defined nowhere but on its set.
        w = form.complementary(jnp.where(jnp.isfinite(trial), trial, 0))
        point = lowering.unpack(problem, w * lowering.unit)
        value = _value(problem, lowering, form, w)
        error = _trees.max_norm(form.residual(w, jnp.where(jnp.isfinite(trial), value, jnp.nan)))
        return state._replace(
            point=point,
            trial=trial,
            guess=guess,
            error=error,
            least_error=jnp.minimum(state.error, state.least_error),
            steps=state.steps + 1,
        )

    def lacks(self, problem: Problem) -> str | None:
        if not is_boxed(problem):
            return "sets that are boxes"
        sizes, solver = Sizes.of(problem), problem._linear_algebra.solver
        if not (sizes.fit_densely if solver is None else solver == "dense"):
            return "a problem that is small enough for dense matrices"
        return None if sizes.dense else "a problem with variables"

    def gives_up(self, problem: Problem, state: State) -> Array:
        if has_callable(problem):
            return (state.steps >= 2 * self.patience) | (state.error >= _LARGEST_ERROR)
        return (state.steps >= self.patience) | (state.error == jnp.inf)

    def hand_over(self, problem: Problem, state: State) -> Point:
        """The last guess shows the solution's scale, unless it came from a linearisation."""
        if state.form is None:
            return state.start
        return state.lowering.point(problem, state.guess.trial)

    def matrix_bytes(self, problem: Problem) -> int:
        return Sizes.of(problem).dense * problem.dtype.itemsize


def _value(problem: Problem, lowering: Lowering, form: Form, w: Array) -> Array:
    """The operator itself, where the form has only its linearisation."""
    if not has_callable(problem):
        return form.operator(w)
    point = lowering.unpack(problem, w * lowering.unit)
    return lowering.pack(problem.operator(point)) * lowering.per_value


def _newton_step(form: Form, trial: Array, counts: ArrayLike) -> Array:
    """Solve with the active bounds as equations, and say which are active next."""
    active, w = form.on_bound(trial), form.clip(trial)
    # The regularisation keeps a singular system solvable, and refinement undoes it.
    solver = Condensed().factorise(form, jnp.where(active, jnp.inf, jnp.zeros_like(w)))

    def is_wrong_guess(w: Array, value: Array, error: Array) -> Array:
        return _trees.magnitude(form.residual(w, value)) > _WRONG_GUESS * error

    w, value, *_ = refine(
        lambda value: jnp.where(active, 0, solver(jnp.where(active, 0, value))),
        form.operator,
        w,
        _ROUNDINGS * jnp.finfo(w.dtype).eps * _trees.magnitude(w),
        _REFINEMENTS * counts,
        lambda value: _trees.max_norm(jnp.where(active, 0, value)),
        suffices=is_wrong_guess,
    )
    # An entry that is let go must not jump to its other bound.
    half_width = (form.upper - form.lower) / 2
    return w - jnp.where(active, jnp.clip(value, -half_width, half_width), 0)
