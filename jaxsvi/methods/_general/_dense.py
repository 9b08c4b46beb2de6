"""The linearisation as a dense matrix."""

import jax.numpy as jnp
from jaxtyping import Array

from ..._linalg._lu import LU
from ..._problem._problem import Point, Problem
from ._refined import Linearisation, RefinedSystem


class DenseSystem(RefinedSystem):
    """One LU factorisation serves every solve, forward and transposed."""

    linearisation: Linearisation
    rtol: Array
    matrix: Array
    factors: LU

    def __init__(self, problem: Problem, point: Point, rtol: Array) -> None:
        self.linearisation, self.rtol = Linearisation.at(problem, point), rtol
        self.matrix = self.jacobian.matrix(0, adjoint=True)
        identity = jnp.eye(len(self.matrix), dtype=problem.dtype)
        self.factors = LU.of(self.matrix + self._regularisation() * identity)

    def _product(self, vector: Array, transposed: bool) -> Array:
        return vector @ self.matrix if transposed else self.matrix @ vector

    def _approximate(self, rhs: Array, transposed: bool, target: Array) -> Array:
        return self.factors.solve_transposed(rhs) if transposed else self.factors.solve(rhs)
