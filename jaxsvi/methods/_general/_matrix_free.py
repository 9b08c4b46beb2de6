"""The linearisation by its products alone."""

from jaxtyping import Array, ArrayLike

from ..._jax import _trees
from ..._problem._problem import Point, Problem
from ._jacobian import Vector
from ._refined import Linearisation, RefinedSystem

MOST_CYCLES = 2500


class MatrixFreeSystem(RefinedSystem):
    """A Krylov method, restarted from the true residual. Its memory is linear in the size."""

    linearisation: Linearisation
    rtol: Array

    def __init__(self, problem: Problem, point: Point, rtol: Array) -> None:
        self.linearisation, self.rtol = Linearisation.at(problem, point), rtol

    def _product(self, vector: Vector, transposed: bool) -> Vector:
        if not transposed:
            return self.jacobian.product(vector, adjoint=True)
        excess = _trees.subtract(self.jacobian.operator(vector), vector)
        return _trees.add(vector, self.jacobian.tangent(excess))

    def _approximate(self, rhs: Vector, transposed: bool, target: Array) -> Vector:
        return self._iterate(rhs, transposed, target, MOST_CYCLES)[0]

    def _iterate(
        self, rhs: Vector, transposed: bool, target: Array, cycles: ArrayLike
    ) -> tuple[Vector, Array]:
        regularisation = self._regularisation()

        def regularised(vector: Vector) -> Vector:
            return _trees.add_scaled(self._product(vector, transposed), regularisation, vector)

        return self.jacobian.iterate(regularised, rhs, target, cycles, adjoint=not transposed)
