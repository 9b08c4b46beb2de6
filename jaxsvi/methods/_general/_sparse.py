"""The linearisation on boxes as a sparse matrix, for when products alone are too slow."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._jax import _trees
from ..._jax._loops import when, while_loop
from ..._linalg._sparse import SparseMatrix
from ._jacobian import Vector
from ._matrix_free import MOST_CYCLES, MatrixFreeSystem

# Fewer Krylov cycles than this cost less than ordering and factorising.
_QUICK_CYCLES = 60
# If they leave less than this share of the residual, a few refinements will finish the job.
_QUICK_SHARE = 1e-3


class _Attempts(NamedTuple):
    solution: Vector
    # Zero once there is nothing more to try.
    cycles: Array


class SparseSystem(MatrixFreeSystem):
    """A few Krylov cycles; then a factorisation; or, if that would not fit, many more cycles."""

    def _approximate(self, rhs: Vector, transposed: bool, target: Array) -> Vector:
        layout = _trees.Layout.of(rhs)

        def directly(_: Vector) -> Vector:
            flat = self._matrix().solve(_trees.flatten(rhs), False, not asked, not transposed)
            return layout.unflatten(flat)

        def attempt(last: _Attempts) -> _Attempts:
            solution, error = self._iterate(rhs, transposed, target, last.cycles)
            enough = jnp.maximum(target, _QUICK_SHARE * _trees.norm(rhs))
            slow = (last.cycles == _QUICK_CYCLES) & (error > enough)
            solution = when(slow, directly, solution)
            refused = slow & ~_trees.all_finite(solution)
            return _Attempts(solution, jnp.where(refused, jnp.int32(MOST_CYCLES), 0))

        if asked := self.jacobian.problem._linear_algebra.solver == "sparse":
            return directly(rhs)
        start = _Attempts(rhs, jnp.int32(_QUICK_CYCLES))
        return while_loop(lambda last: last.cycles > 0, attempt, start).solution

    def _matrix(self) -> SparseMatrix:
        """K.T = D Q' + I - D, regularised. On boxes, D is diagonal."""
        jacobian = self.jacobian
        f, g, A, B = jacobian.problem._sparse_jacobians(jacobian.point)
        scale, y, lam = _trees.flatten(jacobian.scale), f.shape[0], f.shape[0] + g.shape[0]
        slope = _trees.flatten(jacobian.tangent(jax.tree.map(jnp.ones_like, jacobian.scale)))
        shape = scale.size, scale.size
        blocks = (0, 0, f), (y, y, g), (0, lam, -A.T), (y, lam, -B.T), (lam, 0, A), (lam, y, B)
        scaled = SparseMatrix.of_blocks(shape, *blocks).scaled(slope * scale, scale)
        diagonal = SparseMatrix.diagonal(1 - slope + self._regularisation())
        return SparseMatrix.of_blocks(shape, (0, 0, scaled), (0, 0, diagonal))
