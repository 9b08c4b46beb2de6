"""A method made of a predictor and a corrector."""

from typing import NamedTuple

from ..._jax import _trees
from ..._jax._arrays import cast
from ..._problem._problem import Point, Problem
from ..._problem._residual import Estimate
from ...penalties._penalty import has_penalty
from .._method import AbstractMethod
from ._cones import centre_of
from ._corrector import Corrector
from ._predictor import Predictor, Setup

_SMALL_PROBLEM = 2000


class State(NamedTuple):
    """The iterate, the predictor of the step just taken, and the normals to the sets there."""

    point: Point
    predictor: Point
    normals: Point
    setup: Setup
    # With a penalty, `point` is the predictor, whose zeros are exact, and this is the iterate.
    iterate: Point | None = None


class AbstractComposition(AbstractMethod):
    """Predict, then correct. With no corrector, the predictor is the next iterate."""

    _predict: Predictor
    _correct: Corrector | None

    def start(self, problem: Problem) -> Point:
        x, y, lam = problem.zeros()
        return Point(centre_of(problem.X, x), centre_of(problem.Y, y), lam)

    def init(self, problem: Problem, point: Point) -> State:
        setup, parts = self._predict.prepare(problem), zip(point, self.start(problem), strict=True)
        point = Point(*(cold if part is None else part for part, cold in parts))
        point = self._predict.admit(problem, cast(point, problem.dtype), setup)
        first, second = self._predict.blocks(problem, setup)
        x, y, lam = problem.project(point)
        inside = Point(first.keep_inside(x), second.keep_inside(y), lam)
        # Only an LQP term needs a start inside the sets.
        point = point if self._predict.mu is None else inside
        hidden = point if has_penalty(problem.X, problem.Y) else None
        return State(point, inside, problem.zeros()._replace(lam=None), setup, hidden)

    def step(self, problem: Problem, state: State) -> State:
        setup = self._predict.refresh(problem, state.setup)
        last = state.iterate or state.point
        prediction = self._predict(problem, last, state.predictor, setup)
        point = prediction.point if self._correct is None else self._correct(last, prediction)
        shown, hidden = (point, None) if state.iterate is None else (prediction.point, point)
        return State(shown, prediction.point, prediction.normals, setup, hidden)

    def step_limit(self, problem: Problem) -> int:
        # These methods may need very many steps, which a small problem can afford.
        return 100_000 if _trees.size(problem.zeros()) <= _SMALL_PROBLEM else 10_000

    def estimate(self, problem: Problem, state: State) -> Estimate:
        """On a curved set the predictor's residual, which spares a projection at every step."""
        if problem.X.separable and problem.Y.separable:
            return Estimate.at(problem, state.point)
        return Estimate.at(problem, state.predictor, state.normals)
