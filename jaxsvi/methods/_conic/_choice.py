"""Which KKT solver suits a problem, by the sizes of its conic form."""

import math
from typing import NamedTuple

import equinox as eqx
import jax

from ..._jax import _trees
from ..._problem._linear_algebra import count_entries
from ..._problem._problem import Problem
from ...operators._affine import Symmetric
from ...sets._product import all_factors
from ._blocks import block_shapes, has_slacks
from ._lowering import is_symmetric
from ._storage import AbstractStorage, Arrays, Entries
from .kkt import AbstractKKT, Condensed, Fallback, Pivoted, Sparse
from .kkt._sparse import mixed_width

# Matrices are made dense up to this many entries, where a factorisation is still quick.
_LARGEST_DENSIFIED = 2_000_000
# Beyond that, they may be only this many times larger than the problem's own data.
_LARGEST_FILL = 16
# A few copies of this many entries take 4 GB.
MOST_DENSE_ENTRIES = 100_000_000
# Below the first number of entries, a dense factorisation costs less than a few calls to the host.
# Below the second it does so too, unless the rows are so short that little fills.
_FEWEST_SPARSE, QUICK_DENSE_ENTRIES = 10_000, 200_000
_HIGHEST_DENSITY, _SHORT_ROW = 0.1, 8
# Up to this many entries, an LU takes microseconds.
_MOST_REFACTORISED = 2000


class Sizes(NamedTuple):
    """The entries of the form's matrices; `sparse` is infinite if a pattern is not known."""

    dense: int
    sparse: float
    # Those of the user's arrays, and those that the cones' frames fill in a sparse matrix.
    given: int
    filled: int
    # Whether the cones turn the rows into their frames more quickly from a list of entries.
    are_few: bool
    # The number of the form's variables.
    order: int

    @classmethod
    def of(cls, problem: Problem, whole: bool = True) -> "Sizes":
        blocks, (x, y, lam) = block_shapes(problem, whole), jax.eval_shape(Problem.zeros, problem)
        (added, order), colourings = blocks.rows.shape, problem._linear_algebra.colourings
        f, g, A, B = map(count_entries, problem._parts, colourings, (x, y, x, y))
        stored = f + g + A + B + blocks.rows.values.size
        in_rows = A + (0 if has_slacks(problem, whole) else B) + blocks.rows.values.size
        filled = sum((cone.stop - cone.start) * mixed_width(cone) for cone in blocks.cones)
        given = sum(leaf.size for leaf in jax.tree.leaves(problem) if eqx.is_inexact_array(leaf))
        dense = order * (order + added + _trees.size(lam))
        few = order * sum(cone.few_entries for cone in blocks.cones)
        are_few = in_rows < few and stored < math.inf
        return cls(dense, stored + filled, given, filled, are_few, order)

    @property
    def fit_densely(self) -> bool:
        allowed = max(_LARGEST_FILL * self.given, min(self.filled, MOST_DENSE_ENTRIES))
        return self.dense <= max(allowed, _LARGEST_DENSIFIED)


def is_sparse(stored: float, dense: int) -> bool:
    """Whether a sparse factor is likely to be quicker, with this many entries of that many."""
    if dense < QUICK_DENSE_ENTRIES:
        is_near = jax.default_backend() == "cpu"
        return is_near and dense >= _FEWEST_SPARSE and stored <= _SHORT_ROW * dense**0.5
    return stored <= _HIGHEST_DENSITY * dense


class Choice(NamedTuple):
    """A solver and the size of its matrices; or else what the problem `lacks` for one."""

    kkt: AbstractKKT | None
    entries: float = 0
    lacks: str | None = None
    is_dense: bool = False
    # Whether it takes on every matrix that fits in memory.
    always_fits: bool = True
    storage: AbstractStorage = Entries()
    # The number of columns of its dense matrices.
    order: float = math.inf


def choose_kkt(problem: Problem, whole: bool = True, cheaply: bool = False) -> Choice:
    """`cheaply` leaves a slow sparse factor to another method. `whole`: see `has_slacks`."""
    settings, factors = problem._linear_algebra, all_factors(problem.X, problem.Y)
    if whole and not all(factor._lowers for factor in factors):
        return Choice(None, lacks="sets and penalties that have a conic form")
    if not whole and not (
        problem.X.separable and (problem.Y.separable or has_slacks(problem, whole))
    ):
        return Choice(None)
    sizes = Sizes.of(problem, whole)
    if not sizes.dense:
        return Choice(None, lacks="a problem with variables")
    # On tiny boxes ActiveSet has taken the easy problems, and a second solver would only compile.
    is_tiny = sizes.dense <= _MOST_REFACTORISED
    is_dear = is_symmetric(problem) and (sizes.filled or not (whole and is_tiny))
    dense = (
        Fallback(Condensed(), Pivoted(), rare=is_tiny and (whole or not sizes.filled))
        if is_dear
        else Pivoted()
    )
    is_known = sizes.sparse <= MOST_DENSE_ENTRIES
    if settings.solver == "sparse":
        lack = "callables with sparse Jacobians (where no pattern is found, pass sparsity)"
        return Choice(Sparse(False), sizes.sparse) if is_known else Choice(None, lacks=lack)
    if settings.solver is None and not settings.sharded and is_known:
        is_program = isinstance(problem.f, Symmetric)
        are_sparse = is_sparse(sizes.sparse, sizes.dense)
        if are_sparse and sizes.dense <= _LARGEST_DENSIFIED:
            return Choice(Fallback(Sparse(True), Pivoted(), rare=True), sizes.sparse)
        if are_sparse or (is_program and not sizes.fit_densely):
            return Choice(Sparse(cheaply), sizes.sparse, always_fits=not cheaply)
    if settings.solver == "dense" or (settings.solver is None and sizes.fit_densely):
        storage = Entries() if sizes.are_few and not settings.sharded else Arrays()
        return Choice(dense, sizes.dense, is_dense=True, storage=storage, order=sizes.order)
    return Choice(None, lacks="a problem that is sparse, or small enough for dense matrices")
