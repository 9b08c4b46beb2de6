"""One block of variables, with the matrices that a method gives it."""

from typing import NamedTuple

from jaxtyping import Array, PyTree

from ..._jax import _trees
from ..._problem._problem import Operator
from ...operators._maps import LinearMap
from ...sets import AbstractSet
from ._metric import Metric
from ._subproblem import Barrier, Subproblem


class Block(NamedTuple):
    """The x block, or the y block with g, Y, B and S in the place of f, X, A and R."""

    f: Operator
    X: AbstractSet
    A: LinearMap
    K: Metric  # R + AᵀHA
    M: Metric
    barrier: Barrier | None
    inverse: Array | None

    @property
    def G(self) -> Metric:
        return self.M if self.barrier is None else self.M + self.barrier.mu_R

    def solve(self, x: PyTree, multiplier: PyTree, guess: PyTree) -> tuple[PyTree, PyTree]:
        """x̃ for f(x̃) - Aᵀ multiplier + (R + AᵀHA)(x̃ - x), and the normal to X that it leaves."""
        dual_term = self.A.transpose(multiplier)
        subproblem = Subproblem(
            self.f, self.K, x, _trees.scale(-1, dual_term), self.X, self.barrier
        )
        answer = subproblem.solve(guess, _trees.norm(dual_term), self.inverse)
        return answer, _trees.scale(-1, subproblem.value(answer))

    def keep_inside(self, x: PyTree) -> PyTree:
        """LQP iterates approach the boundary geometrically, and would soon round onto it."""
        return x if self.barrier is None else self.barrier.cone.nudge_inside(x)
