"""Sparse factorisations on the host, without pivoting: QDLDL's LDL, and SuperLU's LU.

A factor holds a stack of matrices of one pattern, as the blocks of a diagonal. So small ones share
the cost of each call, and an array here has a row for each of them.
"""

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
_REGULARISATIONS = 0.0, 1e-8, 1e-6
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
        self.columns, self.rows = np.divmod(keys[keys < order**2], order)

    def stacked(self, values: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> Any:
        """The block diagonal matrix, from entries that are in the order of their columns."""
        order = len(self.diagonal)
        shifts = order * np.arange(len(values))[:, None]
        starts = np.searchsorted((columns + shifts).ravel(), np.arange(order * len(values) + 1))
        return scipy.sparse.csc_matrix((values.ravel(), (rows + shifts).ravel(), starts))


class AbstractFactor(abc.ABC):
    """The factor of the matrices that were last given. It depends on no earlier ones."""

    def __init__(self, assembly: _Assembly, count: int) -> None:
        self.assembly, self.identity = assembly, 1.0 * (assembly.rows == assembly.columns)
        self.data = np.tile(self.identity, (count, 1))
        self.matrix = assembly.stacked(self.data, assembly.rows, assembly.columns)
        self.matrix.data = self.data.ravel()
        # Each member has a spare place, for the entries that are not kept.
        self.places = (assembly.places + (self.identity.size + 1) * np.c_[:count]).ravel()

    @abc.abstractmethod
    def _pivots(self) -> np.ndarray:
        """Factorise `matrix`, and return the pivot of each row. A zero stands for a failure."""

    @abc.abstractmethod
    def _substitute(self, rhs: np.ndarray, transposed: bool) -> np.ndarray: ...

    @abc.abstractmethod
    def _product(self, vector: np.ndarray, transposed: bool) -> np.ndarray: ...

    def factorise(self, values: np.ndarray) -> None:
        data, places = self.data, self.assembly.diagonal
        sums = np.bincount(self.places, values.ravel(), data.size + len(data))
        data[:] = sums.reshape(len(data), -1)[:, :-1]
        self.sound, tries = np.isfinite(values.sum(axis=1)), np.zeros(len(data), int)
        while True:
            # A matrix that has failed must not stop the others.
            data[~self.sound] = self.identity
            diagonal = data[:, places]
            signs = np.copysign(1, diagonal)
            if tries.any():
                data[:, places] += np.take(_REGULARISATIONS, tries)[:, None] * signs
            pivots = self._pivots().reshape(signs.shape) * signs
            data[:, places] = diagonal
            again = ~np.all(pivots > 0, axis=1) & (tries + 1 < len(_REGULARISATIONS))
            failed = ~np.all(np.abs(pivots) > 0, axis=1) & ~again
            if not np.any(again | failed):
                break
            tries, self.sound = tries + again, self.sound & ~failed
        self.weights = 1 / np.sqrt(1 + np.abs(diagonal))

    def solve(self, rhs: np.ndarray, transposed: bool) -> np.ndarray:
        """Generalised conjugate residuals undo the regularisation, and the lack of pivoting."""

        def apply(function: Any, vectors: np.ndarray) -> np.ndarray:
            return function(vectors.ravel(), transposed).reshape(rhs.shape)

        weights, solution, searched = self.weights, apply(self._substitute, rhs), []
        residual, scaled = weights * (rhs - apply(self._product, solution)), weights * rhs
        goal, going = _KRYLOV_RTOL**2 * _dot(scaled, scaled), self.sound[:, None]
        while len(searched) < _KRYLOV_STEPS:
            if not (going := going & (_dot(residual, residual) > goal)).any():
                break
            direction = apply(self._substitute, residual / weights)
            image = weights * apply(self._product, direction)
            for earlier, its_image in searched:
                overlap = _dot(image, its_image)
                direction, image = direction - overlap * earlier, image - overlap * its_image
            size = np.sqrt(_dot(image, image))
            going &= (size > 0) & (size < np.inf)
            direction, image = direction / size, image / size
            length = _dot(residual, image)
            np.add(solution, length * direction, out=solution, where=going)
            residual -= length * image
            searched.append((direction, image))
        solution[~self.sound] = np.nan
        return solution


class LDL(AbstractFactor):
    """QDLDL keeps its ordering and its elimination tree from one matrix to the next."""

    def __init__(self, pattern: Pattern, count: int) -> None:
        super().__init__(upper := pattern.upper, count)
        self.solver: Any = qdldl.Solver(self.matrix, upper=True)
        above = np.flatnonzero(upper.rows < upper.columns)
        rows, columns = np.c_[
            [upper.rows, upper.columns], [upper.columns[above], upper.rows[above]]
        ]
        in_order = np.lexsort((rows, columns))
        self.sources = np.r_[: len(upper.rows), above][in_order]
        self.whole = upper.stacked(self.data[:, self.sources], rows[in_order], columns[in_order]).T

    def factorise(self, values: np.ndarray) -> None:
        super().factorise(values)
        self.whole.data = self.data.take(self.sources, axis=1).ravel()

    def _pivots(self) -> np.ndarray:
        self.solver.update(self.matrix, upper=True)
        _, in_order, rows = self.solver.factors()
        if not in_order.all():
            # At a zero pivot QDLDL stops in silence. The later rows are not to blame.
            later = slice(np.argmin(in_order != 0) + 1, None)
            in_order[later] = np.copysign(1, self.matrix.diagonal()[rows[later]])
        pivots = np.empty_like(in_order)
        pivots[rows] = in_order
        return pivots

    def _substitute(self, rhs: np.ndarray, transposed: bool) -> np.ndarray:
        return self.solver.solve(rhs)

    def _product(self, vector: np.ndarray, transposed: bool) -> np.ndarray:
        return self.whole @ vector


class LU(AbstractFactor):
    """SuperLU is given one matrix, in the pattern's own ordering: it would not say which failed."""

    def __init__(self, pattern: Pattern, count: int) -> None:
        super().__init__(pattern.ordered, count)
        assert pattern.plan and count == 1
        self.position, self.inverse = pattern.plan.position, np.argsort(pattern.plan.position)
        self.transposed = self.matrix.T
        self.transposed.data = self.matrix.data

    def solve(self, rhs: np.ndarray, transposed: bool) -> np.ndarray:
        return super().solve(rhs[:, self.inverse], transposed)[:, self.position]

    def _pivots(self) -> np.ndarray:
        self.factors: Any = None
        options = {"SymmetricMode": True, "Equil": False}
        try:
            self.factors = splu(self.matrix, "NATURAL", 0, relax=1, panel_size=4, options=options)
        except RuntimeError:
            return np.zeros(len(self.position))
        return self.factors.U.diagonal()[self.factors.perm_c]

    def _substitute(self, rhs: np.ndarray, transposed: bool) -> np.ndarray:
        return self.factors.solve(rhs, "T" if transposed else "N")

    def _product(self, vector: np.ndarray, transposed: bool) -> np.ndarray:
        return (self.transposed if transposed else self.matrix) @ vector


def _dot(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    # BLAS would wake threads that then compete with XLA's.
    return np.einsum("ij,ij->i", left, right)[:, None]
