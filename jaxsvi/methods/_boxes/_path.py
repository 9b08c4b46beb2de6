"""The order in which the methods are tried, and what counts as solved."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..._jax import _trees
from ..._jax._loops import when
from ..._problem._problem import Point, Problem
from ..._problem._residual import Residual, Tolerance
from ..._problem._results import RESULTS
from .._method import AbstractMethod
from . import _certificates, _interior, _newton, _splitting
from ._form import BoxForm, pack, unpack
from ._scaling import Units, equilibrate

_WARM_STEPS = 2
_NEWTON_STEPS = 6
_REFINEMENTS = 8
# While digits come cheaply, aim this far below the tolerance: the error in x is a multiple of it.
_SURPLUS = 1e-3
# A row with a multiplier in the warm start stays active, even though its bound has moved.
_STICKINESS = 100.0


class Candidate(NamedTuple):
    """A point of the box, with its force and the size of its natural residual."""

    w: Array
    force: Array
    error: Array

    @classmethod
    def at(cls, form: BoxForm, w: Array) -> "Candidate":
        force = form.force(w)
        return cls(w, force, _trees.max_norm(jnp.clip(force, w - form.upper, w - form.lower)))


class State(NamedTuple):
    """`point` is `best` in the user's units. All else is in those of the equilibrated `form`."""

    point: Point
    form: BoxForm
    units: Units
    best: Candidate
    least_error: Array
    # Whether another step is likely to bring many more digits.
    improving: Array
    failure: RESULTS
    # Negative while a warm start is tried, and zero for the round of splitting.
    age: Array
    trial: Array
    interior: _interior.Interior


class AffineOnBoxes(AbstractMethod):
    """Splitting and a few active-set steps; if those fail, an interior point method.

    Each step takes one factorisation.
    """

    tolerance: Tolerance | None = None

    @staticmethod
    def applies(problem: Problem) -> bool:
        return BoxForm.fits(problem)

    def with_tolerance(self, tolerance: Tolerance) -> "AffineOnBoxes":
        return AffineOnBoxes(tolerance)

    def step_limit(self, problem: Problem) -> int:
        return 150

    def init(self, problem: Problem, point: Point) -> State:
        form, units = equilibrate(BoxForm.of(problem))
        start = Candidate.at(form, pack(problem, point) / units.point)
        warm = _trees.magnitude(start.w) > 0
        x_force, y_force, violation = form.split(start.force)
        return State(
            point,
            form,
            units,
            best=start,
            least_error=jnp.full_like(start.error, jnp.inf),
            improving=jnp.asarray(False),
            failure=RESULTS.successful,
            age=jnp.where(warm, -_WARM_STEPS, 0),
            trial=start.w - jnp.concatenate([x_force, _STICKINESS * y_force, violation]),
            interior=_interior.unstarted(start.w),
        )

    def step(self, problem: Problem, state: State) -> State:
        form, age = state.form, state.age
        guessing, inside = age == 0, age > _NEWTON_STEPS
        correcting = ~guessing & ~inside

        def correct(trial: Array) -> Array:
            digits = jnp.maximum(_SURPLUS * self._level(problem), jnp.finfo(trial.dtype).eps)
            goal = digits * _size(form, trial)
            return _newton.correct(form, trial, goal, jnp.where(correcting, _REFINEMENTS, 0))

        def advance(carry: tuple) -> tuple:
            interior, trial, escape = _interior.advance(form, carry[0])
            return interior, trial, _certificates.diagnose(form, escape)

        # Until the interior point method starts, its point holds the last sound guess.
        guess = when(guessing, lambda guess: _splitting.guess(form, guess), state.interior.w)
        trial = when(correcting, correct, jnp.where(guessing, guess, state.trial))
        carry = state.interior._replace(w=guess), trial, state.failure
        interior, trial, failure = when(inside, advance, carry)

        latest = Candidate.at(form, _complementary(form, trial))
        # Among points at the level of rounding, any may be the one that meets the tolerance.
        best = _trees.where(latest.error <= 4 * state.least_error, latest, state.best)
        unsettled = inside | _trees.some(form.on_bound(trial) != form.on_bound(state.trial))
        return state._replace(
            point=unpack(problem, best.w * state.units.point),
            best=best,
            least_error=jnp.fmin(latest.error, state.least_error),
            improving=guessing | (unsettled & (latest.error < state.least_error / 2)),
            failure=failure,
            age=age + 1,
            trial=trial,
            interior=interior,
        )

    def estimate(self, problem: Problem, state: State) -> Residual:
        """For a guess, its equilibrated error. After that zero, which asks for the residual."""
        error = jnp.full(3, jnp.where(state.age == 1, state.best.error, 0))
        return Residual(error, 0 * error, 0 * error)

    def accepts(self, problem: Problem, state: State) -> Array:
        """Whether the equilibrated residual is small, and the duality gap meets the tolerance.

        In the user's units, a large row would excuse the violation of a small one.
        """
        form, (w, force, error) = state.form, state.best
        atol, rtol = self._tolerance(problem)
        size = _size(form, w)
        close = error <= self._level(problem) * size * jnp.where(state.improving, _SURPLUS, 1)
        held = jnp.where(_is_held(w, force, form.lower, form.upper), force, 0)
        terms = jnp.stack([force - held, form.offset, held, jnp.sign(w)])
        gap, cost, support, length = jnp.abs(terms @ w)
        rounding = 2 * jnp.finfo(w.dtype).eps * (cost + support)
        return close & (gap + rounding <= atol / state.units.cost + rtol * size * length)

    def diagnose(self, problem: Problem, state: State) -> RESULTS:
        return state.failure

    def _tolerance(self, problem: Problem) -> Tolerance:
        return self.tolerance or Tolerance.of(problem.dtype)

    def _level(self, problem: Problem) -> Array:
        """The relative error to reach in the equilibrated problem."""
        atol, rtol = self._tolerance(problem)
        return jnp.maximum(jnp.maximum(atol, rtol), 50 * jnp.finfo(problem.dtype).eps)


def _size(form: BoxForm, w: Array) -> Array:
    return _trees.magnitude(jnp.maximum(jnp.abs(w), jnp.abs(form.offset)))


def _is_held(w: Array, force: Array, lower: Array, upper: Array) -> Array:
    """Where a bound takes up the force."""
    return ((w == lower) & (force > 0)) | ((w == upper) & (force < 0))


def _complementary(form: BoxForm, trial: Array) -> Array:
    """`trial` in the box, with no force at all on an entry of `y` that no bound holds."""
    x, y, lam = form.split(form.project(trial))
    lower, upper, offset = (form.split(part)[1] for part in (form.lower, form.upper, form.offset))
    own = form.weights * y + offset
    kept = _is_held(y, own - form.link * lam, lower, upper) | (form.link == 0)
    return jnp.concatenate([x, y, jnp.where(kept, lam, own / form.link)])
