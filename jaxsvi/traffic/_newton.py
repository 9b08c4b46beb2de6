"""Route choice: a proximal Newton method whose route flows are always feasible.

A step linearises the link costs, adds a proximal term and an augmented Lagrangian for the links'
limits, and solves that model by semismooth Newton on its dual, which has one unknown for each link.
`_linear/_links.py` gives the form of the problem. The start must lie in the simplices.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._jax import _trees
from .._jax._loops import while_loop
from .._problem._problem import Point, Problem
from .._problem._results import RESULTS
from .._problem._tolerance import Tolerance
from ..methods._method import AbstractMethod
from ._derivative import RouteSystem
from ._links import Linearisation, route_sets

Found = TypeVar("Found")

_FIRST_REACH = 10.0
_MAX_NEWTON_STEPS = 12
_MAX_HALVINGS = 40


class State(NamedTuple):
    point: Point
    # The multipliers of the limits.
    toll: Array
    # The inverse weight of the proximal term, relative to each simplex's curvature.
    reach: Array


class RouteNewton(AbstractMethod):
    tolerance: Tolerance | None = None

    @staticmethod
    def applies(problem: Problem) -> bool:
        return RouteSystem.applies(problem)

    def with_tolerance(self, tolerance: Tolerance) -> "RouteNewton":
        return RouteNewton(tolerance)

    def step_limit(self, problem: Problem) -> int:
        return 200

    def init(self, problem: Problem, point: Point) -> State:
        _, limit = route_sets(problem)
        toll = jnp.where(limit < jnp.inf, jnp.maximum(point.lam - problem.g(point.y), 0), 0)
        return State(point, toll, jnp.asarray(_FIRST_REACH, problem.dtype))

    def step(self, problem: Problem, state: State) -> State:
        model = _Model(problem, state)
        found = model.solve()
        move = found.trial.x - state.point.x
        flow_move = model.links.load(move)
        descent = model.excess @ move

        def slope_at(length: Array) -> tuple[Array, None]:
            change = problem.g(model.flow + length * flow_move) - model.links.cost
            change += model.toll_change(length * flow_move)
            return jnp.where(descent < 0, -1 + change @ flow_move / -descent, 0), None

        # A move that goes uphill only by rounding still settles the tolls.
        length = jnp.where(descent < 0, _line_search(slope_at, 0.5)[0], found.solved)
        x = jnp.where(length > 0, (1 - length) * model.x + length * found.trial.x, model.x)
        toll = jnp.maximum(model.toll + model.toll_change(found.trial.flow), 0)
        toll = jnp.where(found.solved, state.toll + length * (toll - state.toll), state.toll)
        y = jnp.minimum(problem.b - problem.A(x), model.links.limit)

        # The reach grows for as long as Newton's method finds the model easy.
        growth = jnp.where(found.steps <= 3, 10, jnp.where(found.steps <= 6, 3, 1))
        reach = state.reach * jnp.where(found.solved & (length >= 0.1), growth, 0.2)
        reach = jnp.clip(reach, 1e-6, jnp.finfo(x.dtype).eps ** -0.6)
        return State(Point(x, y, problem.g(y) + toll), toll, reach.astype(x.dtype))

    def accepts(self, problem: Problem, state: State) -> Array:
        """The gap must be small too: one prohibitive toll would make the residual's test lax."""
        atol, rtol = self.tolerance or Tolerance.of(problem)
        rtol = jnp.maximum(rtol, 32 * jnp.finfo(problem.dtype).eps)
        x, y, lam = state.point
        gain = problem.A.transpose(lam)
        excess = route_sets(problem)[0].largest(gain) - gain
        return x @ excess <= jnp.abs(y - problem.b) @ (atol + rtol * jnp.abs(lam))

    def diagnose(self, problem: Problem, state: State) -> RESULTS:
        """Infeasible if the cheapest routes pay more toll than the links could raise when full."""
        simplices, limit = route_sets(problem)
        cheapest = -simplices.largest(problem.A.transpose(state.toll))
        paid = cheapest @ state.point.x + state.toll @ problem.b
        raised = state.toll @ jnp.where(state.toll > 0, limit, 0)
        proven = paid > raised * (1 + 256 * jnp.finfo(problem.dtype).eps)
        return RESULTS.where(proven, RESULTS.infeasible, RESULTS.successful)


class _Trial(NamedTuple):
    """A guess of the change in link flows, and the route flows `x` that its prices call for."""

    flow: Array
    price: Array
    x: Array
    # The guess, less the change that `x` would bring.
    mismatch: Array


class _Newton(NamedTuple):
    trial: _Trial
    # The last face's solution, from which the next linear solve starts.
    target: Array
    solved: Array
    steps: Array


class _Model:
    """One step's piecewise linear problem.

    It is written in changes from the current point: a long reach would multiply the rounding
    errors of whole costs.
    """

    def __init__(self, problem: Problem, state: State) -> None:
        self.x, self.reach = state.point.x, state.reach
        self.flow = problem.b - problem.A(self.x)
        self.links = links = Linearisation(problem, self.flow, self.reach)
        pressure = state.toll + links.penalty * (self.flow - links.limit)
        self.toll, self.room = jnp.maximum(pressure, 0), jnp.maximum(-pressure, 0)
        self._last_toll = state.toll
        route_cost = links.route_cost(links.cost + self.toll)
        self.excess = route_cost + links.simplices.largest(-route_cost)
        self.face = (self.x > 0) | (self.excess == 0) & (links.simplices.largest(self.x) > 0)
        self.metric = links.metric(self.face, pressure > 0, jnp.clip(0.01 / self.reach, 1e-6, 1))

    def toll_change(self, flow: Array) -> Array:
        return jnp.maximum(self.links.penalty * flow - self.room, -self.toll)

    def solve(self) -> _Newton:
        zero = jnp.zeros_like(self.flow)
        # The first face is that of the routes in use: the prices alone would empty most of them.
        first = _Trial(zero, zero, self.face.astype(zero.dtype), zero)
        start = _Newton(first, self.x, jnp.asarray(False), jnp.int32(0))
        return while_loop(
            lambda newton: ~newton.solved & (newton.steps < _MAX_NEWTON_STEPS), self._advance, start
        )

    def _advance(self, newton: _Newton) -> _Newton:
        last, links = newton.trial, self.links
        capped = self.toll_change(last.flow) > -self.toll
        target = self._solve_face(last.x > 0, capped, newton.target)
        direction = links.load(target - self.x) - last.flow

        def slope_at(length: Array) -> tuple[Array, _Trial]:
            trial = self._trial(last.flow + length * direction)
            change = trial.price - last.price
            first_slope = last.mismatch @ change
            return jnp.where(first_slope < 0, trial.mismatch @ change / -first_slope, 0), trial

        trial = _line_search(slope_at, 0.1)[1]
        return _Newton(trial, target, self._is_solution(trial), newton.steps + 1)

    def _is_solution(self, trial: _Trial) -> Array:
        """Whether the model's duality gap is small beside what the move gains."""
        links, mismatch = self.links, trial.mismatch
        rounding = 8 * jnp.finfo(mismatch.dtype).eps * jnp.max(self.flow)
        mismatch = jnp.where(jnp.abs(mismatch) <= rounding, 0, mismatch)
        toll_error = self.toll_change(trial.flow) - self.toll_change(trial.flow - mismatch)
        gap = mismatch @ (links.steepness * mismatch + toll_error)
        gain = self.metric @ (trial.x - self.x) ** 2 / self.reach + trial.flow @ trial.price
        toll_step = self.toll + self.toll_change(trial.flow) - self._last_toll
        gain += toll_step @ (toll_step / links.penalty)
        return gap <= 0.05 * gain

    def _trial(self, flow: Array) -> _Trial:
        price = self.links.slope(flow) + self.toll_change(flow)
        force = self.excess + self.links.route_cost(price)
        x = self.links.simplices.nearest(self.x - self.reach * force / self.metric)
        return _Trial(flow, price, x, flow - self.links.load(x - self.x))

    def _solve_face(self, face: Array, capped: Array, guess: Array) -> Array:
        """The model's solution if only `face` is used and only the `capped` links are tolled."""
        links = self.links
        guess = links.simplices.onto(face, guess)
        move = guess - self.x
        flow = links.load(move)
        price = links.slope(flow) + jnp.where(capped, links.penalty * flow - self.room, -self.toll)
        force = self.excess + links.route_cost(price) + self.metric * move / self.reach

        def is_large(residual: Array, first: Array) -> Array:
            # An error in the costs comes back in the route flows multiplied by the reach.
            return residual @ residual > (0.03 / (1 + self.reach)) ** 2 * (first @ first)

        return guess - links.solve(face, capped, self.metric, 1 / self.reach, force, is_large)


def _line_search(
    slope_at: Callable[[Array], tuple[Array, Found]], flat: float
) -> tuple[Array, Found]:
    """Bisect for a length in (0, 1] where a slope that rises from -1 is within `flat` of 0."""
    slope_type, found_type = jax.eval_shape(slope_at, 1.0)

    def bisect(carry: tuple) -> tuple:
        length, width, _, _, count = carry
        slope, found = slope_at(length)
        done = (slope <= flat) & ((slope >= -flat) | (count == 0)) | (count == _MAX_HALVINGS)
        # NaN counts as too far.
        onward = length + jnp.where(slope < 0, width, -width)
        return jnp.where(done, length, onward), width / 2, found, done, count + 1

    one = jnp.ones((), slope_type.dtype)
    start = one, one / 2, _trees.zeros_like(found_type), jnp.asarray(False), jnp.int32(0)
    length, _, found, _, _ = while_loop(lambda carry: ~carry[3], bisect, start)
    return length, found
