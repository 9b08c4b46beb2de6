"""The linearisation by its products alone."""

import jax.numpy as jnp
from jaxtyping import Array

from ..._jax import _trees
from ..._linalg._bicgstab import bicgstab
from ..._problem._problem import Point, Problem
from ._jacobian import Jacobian, Vector
from ._refined import RefinedSystem, jacobian_at_solution

_MOST_CYCLES = 2500


class MatrixFreeSystem(RefinedSystem):
    """A Krylov method, restarted from the true residual. Its memory is linear in the size."""

    jacobian: Jacobian
    rtol: Array

    def __init__(self, problem: Problem, point: Point, rtol: Array) -> None:
        self.jacobian, self.rtol = jacobian_at_solution(problem, point), rtol

    @staticmethod
    def applies(problem: Problem) -> bool:
        return True

    def _product(self, vector: Vector, transposed: bool) -> Vector:
        if not transposed:
            return self.jacobian.product(vector, adjoint=True)
        excess = _trees.subtract(self.jacobian.operator(vector), vector)
        return _trees.add(vector, self.jacobian.tangent(excess))

    def _approximate(self, rhs: Vector, transposed: bool, target: Array) -> Vector:
        eps = jnp.finfo(target.dtype).eps

        def shifted(vector: Vector) -> Vector:
            return _trees.add_scaled(self._product(vector, transposed), eps**0.8, vector)

        return bicgstab(shifted, rhs, target, _MOST_CYCLES)[0]
