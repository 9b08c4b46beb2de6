"""A `BoxForm` whose matrices are sparse, and which problems take it."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._linalg._sparse import SparseMatrix
from ..._problem._linear_algebra import count_entries
from ..._problem._problem import Point, Problem
from ._form import BoxForm, dense_entries, has_slacks, is_boxed

# Below this many entries, a dense factorisation costs less than a few calls to the host.
_FEWEST_DENSE_ENTRIES = 200_000
_HIGHEST_DENSITY = 0.1


class SparseBoxForm(BoxForm):
    is_sparse: ClassVar[bool] = True

    @staticmethod
    def lacks(problem: Problem) -> str | None:
        if not is_boxed(problem):
            return "sets that are boxes"
        if _entries(problem) == float("inf"):
            return "callables with sparse Jacobians (where no pattern is found, pass sparsity)"
        return None if dense_entries(problem) else "a problem with variables"

    @staticmethod
    def bytes_for(problem: Problem) -> int:
        return int(_entries(problem)) * problem.dtype.itemsize

    @staticmethod
    def suits(problem: Problem) -> bool:
        """Whether the problem was asked to take this form, or is large and sparse enough to."""
        if (solver := problem._linear_algebra.solver) is not None:
            return solver == "sparse"
        dense = dense_entries(problem)
        large = dense >= _FEWEST_DENSE_ENTRIES and is_boxed(problem)
        whole = not problem._linear_algebra.sharded
        return large and whole and _entries(problem) <= _HIGHEST_DENSITY * dense

    @staticmethod
    def _jacobians(problem: Problem, at: Point) -> tuple[Any, Any]:
        f, g, A, B = problem._sparse_jacobians(at)
        if has_slacks(problem):
            return f, A
        count, first, order = *A.shape, A.shape[1] + B.shape[1]
        return (
            SparseMatrix.of_blocks((order, order), (0, 0, f), (first, first, g)),
            SparseMatrix.of_blocks((count, order), (0, 0, A), (0, first, B)),
        )

    @staticmethod
    def _scaled(matrix: Any, left: Array, right: Array) -> Any:
        return matrix.scaled(left, right)

    def kkt(self, x_diagonal: Array, row_diagonal: Array) -> SparseMatrix:
        """The quasi-definite matrix for `x` and minus `lam`; if symmetric, less its lower rows."""
        matrix: Any = self.matrix
        rows: Any = self.rows
        count, order = rows.shape
        diagonal = SparseMatrix.diagonal(jnp.concatenate([x_diagonal, -row_diagonal]))
        blocks = [(0, 0, matrix), (0, 0, diagonal), (0, order, rows.T), (order, 0, rows)]
        shape = order + count, order + count
        return SparseMatrix.of_blocks(shape, *blocks[: 3 if self.symmetric else 4])

    def can_factorise(self, cheaply: bool) -> Array:
        x, _, lam = self.split(self.offset)
        return self.kkt(x, lam).can_factorise(cheaply)


def _entries(problem: Problem) -> float:
    x, y, _ = jax.eval_shape(Problem.zeros, problem)
    colourings = problem._linear_algebra.colourings
    return sum(map(count_entries, problem._parts, colourings, (x, y, x, y)))
