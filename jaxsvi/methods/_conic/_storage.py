"""How the matrices of a form are held: as arrays, or as lists of entries."""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ..._linalg._sparse import SparseMatrix
from ..._problem._linear_algebra import sparse_jacobian
from ..._problem._problem import Point, Problem
from ...operators._affine import jacobian_matrix

Matrix = Array | SparseMatrix


class AbstractStorage(eqx.Module):
    @abc.abstractmethod
    def jacobian(self, problem: Problem, part: int, at: Point) -> Matrix:
        """That of f, g, A or B."""

    @abc.abstractmethod
    def scaled(self, matrix: Any, left: Array, right: Array) -> Matrix: ...

    @abc.abstractmethod
    def joined(self, shape: tuple[int, int], *blocks: tuple[int, int, Any]) -> Matrix:
        """The sum of `blocks`, each with the row and the column where it starts."""


class Arrays(AbstractStorage):
    def jacobian(self, problem: Problem, part: int, at: Point) -> Array:
        return jacobian_matrix(problem._parts[part], at[part % 2])

    def scaled(self, matrix: Array, left: Array, right: Array) -> Array:
        return matrix * left[:, None] * right[None, :]

    def joined(self, shape: tuple[int, int], *blocks: tuple[int, int, Matrix]) -> Array:
        parts = [
            jnp.pad(dense(a), ((i, shape[0] - i - a.shape[0]), (j, shape[1] - j - a.shape[1])))
            for place, (i, j, a) in enumerate(blocks)
            if all(a.shape) or not place
        ]
        return sum(parts[1:], parts[0])


class Entries(AbstractStorage):
    def jacobian(self, problem: Problem, part: int, at: Point) -> SparseMatrix:
        colouring = problem._linear_algebra.colourings[part]
        return sparse_jacobian(problem._parts[part], colouring, at[part % 2])

    def scaled(self, matrix: SparseMatrix, left: Array, right: Array) -> SparseMatrix:
        return matrix.scaled(left, right)

    def joined(self, shape: tuple[int, int], *blocks: tuple[int, int, Any]) -> SparseMatrix:
        return SparseMatrix.of_blocks(shape, *blocks)


def dense(matrix: Matrix) -> Array:
    return matrix.dense() if isinstance(matrix, SparseMatrix) else matrix
