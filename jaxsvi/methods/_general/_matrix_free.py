"""The linearisation by its products alone."""

from jaxtyping import Array

from ..._jax import _trees
from ..._linalg._bicgstab import bicgstab
from ..._problem._problem import Point, Problem
from ._jacobian import Vector
from ._refined import Linearisation, RefinedSystem

_MOST_CYCLES = 2500


class MatrixFreeSystem(RefinedSystem):
    """A Krylov method, restarted from the true residual. Its memory is linear in the size."""

    linearisation: Linearisation
    rtol: Array

    def __init__(self, problem: Problem, point: Point, rtol: Array) -> None:
        self.linearisation, self.rtol = Linearisation.at(problem, point), rtol

    @staticmethod
    def applies(problem: Problem) -> bool:
        return True

    def _product(self, vector: Vector, transposed: bool) -> Vector:
        if not transposed:
            return self.jacobian.product(vector, adjoint=True)
        excess = _trees.subtract(self.jacobian.operator(vector), vector)
        return _trees.add(vector, self.jacobian.tangent(excess))

    def _approximate(self, rhs: Vector, transposed: bool, target: Array) -> Vector:
        regularisation = self._regularisation()

        def regularised(vector: Vector) -> Vector:
            return _trees.add_scaled(self._product(vector, transposed), regularisation, vector)

        return bicgstab(regularised, rhs, target, _MOST_CYCLES)[0]
