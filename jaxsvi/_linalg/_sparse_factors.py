"""Sparse factorisations on the host, without pivoting: QDLDL's LDL, and SuperLU's LU."""

import abc
import functools
from typing import Any

import numpy as np
import qdldl
import scipy.sparse
from scipy.sparse.linalg import splu

from ._fill import Elimination, plan_elimination

# A factor of this many entries takes about 3 GB.
_MOST_ENTRIES = 1e8
# A factorisation is cheap if it takes about a second, or as much work as this many products.
_CHEAP_WORK, _CHEAP_PRODUCTS = 1e9, 2e4
_MOST_WORK = 1e12
_BYTES_PER_ENTRY, _BYTES_PER_ROW = 32, 128

# These are added to the diagonal in turn, until rounding gives no pivot the wrong sign.
_REGULARISATIONS = 0.0, 1e-12, 1e-10, 1e-8, 1e-6
_KRYLOV_STEPS, _KRYLOV_RTOL = 8, 1e-10


class Pattern:
    """The rows and the columns of a square matrix's entries, and what follows from them alone."""

    def __init__(self, indices: np.ndarray, order: int) -> None:
        self.indices, self.order = indices.copy(), order

    def allows(self, cheaply: bool) -> bool:
        return (self._cheap_plan if cheaply else self.plan) is not None

    @functools.cached_property
    def plan(self) -> Elimination | None:
        return self._cheap_plan or self._plan(_MOST_WORK)

    @functools.cached_property
    def _cheap_plan(self) -> Elimination | None:
        return self._plan(max(_CHEAP_WORK, _CHEAP_PRODUCTS * self.indices.shape[1]))

    def _plan(self, most_work: float) -> Elimination | None:
        plan = plan_elimination(self.indices[0], self.indices[1], self.order, most_work)
        return plan if plan and plan.entries <= _MOST_ENTRIES else None

    @property
    def factor_bytes(self) -> float:
        assert self.plan
        entries = self.indices.shape[1] + self.plan.entries
        return _BYTES_PER_ENTRY * entries + _BYTES_PER_ROW * self.order

    @functools.cached_property
    def upper(self) -> "_Assembly":
        return _Assembly(self.indices, self.indices[0] <= self.indices[1], self.order)

    @functools.cached_property
    def ordered(self) -> "_Assembly":
        assert self.plan
        return _Assembly(self.plan.position[self.indices], True, self.order)


class _Assembly:
    """From a list of entries, of which only some are `kept`, to compressed columns."""

    def __init__(self, indices: np.ndarray, kept: Any, order: int) -> None:
        rows, columns = indices.astype(np.int64)
        keys = np.where(kept, columns * order + rows, order**2)
        keys, places = np.unique(np.r_[keys, np.arange(order) * (order + 1)], return_inverse=True)
        self.places, self.diagonal = np.split(places, [len(rows)])
        columns, rows = np.divmod(keys[keys < order**2], order)
        starts = np.searchsorted(columns, np.arange(order + 1))
        self.identity = scipy.sparse.csc_matrix((1.0 * (rows == columns), rows, starts))


class AbstractFactor(abc.ABC):
    """The factor of the matrix that was last given. It depends on no earlier one."""

    def __init__(self, assembly: _Assembly) -> None:
        self.assembly, self.matrix = assembly, assembly.identity.copy()
        self.transposed = self.matrix.T

    @abc.abstractmethod
    def _pivots(self) -> np.ndarray:
        """Factorise `matrix`, and return the pivot of each row. A zero stands for a failure."""

    @abc.abstractmethod
    def _substitute(self, rhs: np.ndarray, transposed: bool) -> np.ndarray: ...

    @abc.abstractmethod
    def _product(self, vector: np.ndarray, transposed: bool) -> np.ndarray: ...

    def factorise(self, values: np.ndarray) -> bool:
        count, places = self.matrix.nnz, self.assembly.diagonal
        data = np.bincount(self.assembly.places, values, count)[:count]
        self.matrix.data = self.transposed.data = data
        self.diagonal = data[places]
        self.weights, signs = (1 + np.abs(self.diagonal)) ** -0.5, np.copysign(1, self.diagonal)
        for regularisation in _REGULARISATIONS:
            data[places] = self.diagonal + regularisation * signs
            if np.all((pivots := self._pivots()) * signs > 0):
                break
        data[places] = self.diagonal
        return bool(np.all(np.abs(pivots) > 0))  # pyright: ignore[reportPossiblyUnboundVariable]

    def solve(self, rhs: np.ndarray, transposed: bool) -> np.ndarray:
        """Generalised conjugate residuals undo the regularisation, and the lack of pivoting."""
        weights, solution, searched = self.weights, self._substitute(rhs, transposed), []
        residual = weights * (rhs - self._product(solution, transposed))
        goal = _KRYLOV_RTOL * _norm(weights * rhs)
        while len(searched) < _KRYLOV_STEPS and _norm(residual) > goal:
            direction = self._substitute(residual / weights, transposed)
            image = weights * self._product(direction, transposed)
            for earlier, its_image in searched:
                overlap = _dot(image, its_image)
                direction, image = direction - overlap * earlier, image - overlap * its_image
            if not 0 < (size := _norm(image)) < np.inf:
                break
            direction, image = direction / size, image / size
            length = _dot(residual, image)
            solution, residual = solution + length * direction, residual - length * image
            searched.append((direction, image))
        return solution


class LDL(AbstractFactor):
    """QDLDL keeps its ordering and its elimination tree from one matrix to the next."""

    def __init__(self, pattern: Pattern) -> None:
        super().__init__(pattern.upper)
        self.solver: Any = qdldl.Solver(self.matrix, upper=True)

    def _pivots(self) -> np.ndarray:
        # At a zero pivot QDLDL stops in silence, and leaves the rest of the last factor in place.
        self.solver.update(self.matrix, upper=True)
        _, in_order, rows = self.solver.factors()
        pivots = np.empty_like(in_order)
        pivots[rows] = in_order
        return pivots

    def _substitute(self, rhs: np.ndarray, transposed: bool) -> np.ndarray:
        return self.solver.solve(rhs)

    def _product(self, vector: np.ndarray, transposed: bool) -> np.ndarray:
        return self.matrix @ vector - self.diagonal * vector + self.transposed @ vector


class LU(AbstractFactor):
    """SuperLU is given the matrix in the pattern's own ordering."""

    def __init__(self, pattern: Pattern) -> None:
        super().__init__(pattern.ordered)
        assert pattern.plan
        self.position, self.inverse = pattern.plan.position, np.argsort(pattern.plan.position)

    def solve(self, rhs: np.ndarray, transposed: bool) -> np.ndarray:
        return super().solve(rhs[self.inverse], transposed)[self.position]

    def _pivots(self) -> np.ndarray:
        self.factors: Any = None
        options = {"SymmetricMode": True, "Equil": False}
        try:
            self.factors = splu(self.matrix, "NATURAL", 0, relax=1, panel_size=4, options=options)
        except RuntimeError:
            return np.zeros_like(self.diagonal)
        return self.factors.U.diagonal()[self.factors.perm_c]

    def _substitute(self, rhs: np.ndarray, transposed: bool) -> np.ndarray:
        return self.factors.solve(rhs, "T" if transposed else "N")

    def _product(self, vector: np.ndarray, transposed: bool) -> np.ndarray:
        return (self.transposed if transposed else self.matrix) @ vector


def _dot(left: np.ndarray, right: np.ndarray) -> float:
    # BLAS would wake threads that then compete with XLA's.
    return np.einsum("i,i", left, right)


def _norm(vector: np.ndarray) -> float:
    return np.sqrt(_dot(vector, vector))
