"""The semidefinite cone against any set, with safeguarded Anderson acceleration."""

import jax.numpy as jnp
from jaxtyping import Array

from ..._linalg._anderson import Anderson
from ..._problem._problem import Point, Problem
from ..._problem._residual import Estimate
from ._douglas_rachford import RELAXATION, AbstractDouglasRachford, Anchor, State
from ._splitting import Splitting

_MEMORY = 10


class AcceleratedSplitting(AbstractDouglasRachford):
    """An extrapolation that widens the gap is undone, and the acceleration starts afresh."""

    @staticmethod
    def applies(problem: Problem) -> bool:
        return Splitting.applies(problem)

    def estimate(self, problem: Problem, state: State) -> Estimate:
        """The coupling's error alone: that of the second block is a multiple of it."""
        value = problem.operator(state.point)
        return Estimate.at(problem, state.point, Point(-value.x, -value.y))

    def _first_memory(self, origin: Array) -> Anderson:
        return Anderson.empty(_MEMORY, origin)

    def _must_be_plain(self, state: State) -> tuple[Array, Array]:
        return state.steps == 0, state.steps_since_anchor > 0

    def _propose(
        self, splitting: Splitting, state: State, z: Array, gap: Array
    ) -> tuple[Array, Anderson]:
        return state.memory.extrapolate(z, -RELAXATION * gap)

    def _safeguard(
        self, state: State, candidate: Anchor, proposed: Array
    ) -> tuple[Array, Anderson]:
        memory = state.memory._replace(filled=jnp.where(proposed, state.memory.filled, 0))
        return candidate.size <= state.anchor.size, memory
