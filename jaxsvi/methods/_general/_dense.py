"""The linearisation as a dense matrix."""

import jax.numpy as jnp
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array

from ..._problem._problem import Point, Problem
from ._jacobian import Jacobian, Space
from ._refined import RefinedSystem, jacobian_at_solution


class DenseSystem(RefinedSystem):
    """One LU factorisation serves every solve, forward and transposed."""

    jacobian: Jacobian
    rtol: Array
    matrix: Array
    factors: tuple[Array, Array]

    def __init__(self, problem: Problem, point: Point, rtol: Array) -> None:
        self.jacobian, self.rtol = jacobian_at_solution(problem, point), rtol
        self.matrix = self.jacobian.matrix(0, adjoint=True)
        shift = jnp.finfo(problem.dtype).eps ** 0.8
        self.factors = lu_factor(
            self.matrix + shift * jnp.eye(len(self.matrix), dtype=problem.dtype)
        )

    @staticmethod
    def applies(problem: Problem) -> bool:
        return Space(problem).dense

    def _product(self, vector: Array, transposed: bool) -> Array:
        return vector @ self.matrix if transposed else self.matrix @ vector

    def _approximate(self, rhs: Array, transposed: bool, target: Array) -> Array:
        return lu_solve(self.factors, rhs, trans=int(transposed))
