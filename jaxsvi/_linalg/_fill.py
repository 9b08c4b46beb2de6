"""A fill-reducing ordering of a symmetric pattern, and what its factorisation will cost."""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import dijkstra, minimum_spanning_tree
from scipy.sparse.linalg import spilu

# As in AMD, a row is dense if it has more entries than this times the root of the order.
_DENSE_ROW = 10
# A full matrix of this order, in units of the cube root of the work allowed, is just over that.
_FIRST_MINOR = 1.6


class Elimination(NamedTuple):
    """Where each row comes in the ordering; the entries of L, and the products that form them."""

    position: np.ndarray
    entries: float
    work: float


def plan_elimination(
    rows: np.ndarray, columns: np.ndarray, order: int, most_work: float
) -> Elimination | None:
    """Order the symmetrised pattern by minimum degree; `None` if it takes more than `most_work`.

    Ordering a pattern that fills takes minutes. Its minors fill less, so they are tried first.
    """
    graph = _graph(rows, columns, order)
    size = int(_FIRST_MINOR * most_work ** (1 / 3))
    while 2 * size < order:
        if _eliminate(_minor(graph, size)).work > most_work:
            return None
        size *= 2
    plan = _eliminate(graph)
    return plan if plan.work <= most_work else None


def _graph(rows: np.ndarray, columns: np.ndarray, order: int) -> scipy.sparse.csr_array:
    off_diagonal = rows != columns
    edges = rows[off_diagonal], columns[off_diagonal]
    graph = scipy.sparse.csr_array((np.ones(len(edges[0])), edges), shape=(order, order))
    return (graph + graph.T).sign()


def _is_sparse(graph: scipy.sparse.csr_array) -> np.ndarray:
    degrees = np.diff(graph.indptr)
    return degrees <= _DENSE_ROW * np.sqrt(len(degrees))


def _minor(graph: scipy.sparse.csr_array, size: int) -> scipy.sparse.csr_array:
    """The graph with each node merged into the nearest of `size` scattered ones."""
    centres = np.random.default_rng(0).choice(len(graph.indptr) - 1, size, replace=False)
    kept = scipy.sparse.diags_array(1.0 * _is_sparse(graph))
    graph = scipy.sparse.csr_array(kept @ graph @ kept)
    nearest = dijkstra(graph, indices=centres, min_only=True, return_predecessors=True)[2]
    cells = np.searchsorted(np.sort(centres), nearest)
    rows, columns = graph.nonzero()
    return _graph(cells[rows], cells[columns], size)


def _eliminate(graph: scipy.sparse.csr_array) -> Elimination:
    position = _minimum_degree(graph)
    rows, columns = (position[end] for end in graph.nonzero())
    below = rows > columns
    counts = _column_counts(rows[below], columns[below], len(position)).astype(float)
    return Elimination(position, counts.sum(), float(counts @ counts))


def _minimum_degree(graph: scipy.sparse.csr_array) -> np.ndarray:
    """Dense rows come last: there they fill nothing, and the search for degrees is spared them."""
    degrees, is_sparse = np.diff(graph.indptr), _is_sparse(graph)
    position = np.cumsum(~is_sparse) - 1 + np.sum(is_sparse)
    if is_sparse.any():
        # SciPy offers SuperLU's ordering only with a factorisation. This one drops every entry.
        dominant = graph[is_sparse][:, is_sparse] + scipy.sparse.diags_array(
            degrees[is_sparse] + 1.0
        )
        position[is_sparse] = spilu(
            dominant.tocsc(),
            drop_tol=1,
            fill_factor=1,
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0,
            relax=1,
            panel_size=1,
            options={"SymmetricMode": True},
        ).perm_c
    return position


def _column_counts(rows: np.ndarray, columns: np.ndarray, order: int) -> np.ndarray:
    """The entries below the diagonal in each column of L, from those of the matrix.

    J. R. Gilbert, E. G. Ng and B. W. Peyton, SIAM J. Matrix Anal. Appl. 15 (1994) 1075. Row i of L
    is the union of the paths in the elimination tree from the entries of the matrix's row up to i.
    """
    parent = _elimination_tree(rows, columns, order)
    first, size = _preorder(parent)
    in_order = np.lexsort((first[columns], rows))
    rows, columns = rows[in_order], columns[in_order]
    starts_row = np.diff(rows, prepend=-1) > 0
    previous = first[np.where(starts_row, rows, np.roll(columns, 1))]

    # Each path is new until it meets the one before: climb there, halving the stride.
    ancestors = [parent]
    while np.any(ancestors[-1] < order):
        ancestors.append(ancestors[-1][ancestors[-1]])
    node = columns
    for ancestor in reversed(ancestors):
        node = np.where(first[ancestor[node]] > previous, ancestor[node], node)

    starts, ends = (np.bincount(first[end], minlength=order + 1) for end in (columns, parent[node]))
    totals = np.cumsum(np.r_[0, starts - ends])
    return (totals[first + size] - totals[first])[:order]


def _elimination_tree(rows: np.ndarray, columns: np.ndarray, order: int) -> np.ndarray:
    """The parent of each node, under one more as the root. A spanning forest has the same tree."""
    weighted = scipy.sparse.csr_matrix((rows + 1.0, (rows, columns)), shape=(order, order))
    rows, columns = minimum_spanning_tree(weighted).nonzero()
    parent, root = [order] * (order + 1), list(range(order))
    for row, node in zip(rows.tolist(), columns.tolist(), strict=True):
        while root[node] != node:
            root[node], node = row, root[node]
        parent[node] = root[node] = row
    return np.array(parent)


def _preorder(parent: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each node comes in a depth-first walk, and the size of its subtree."""
    above = parent[:-1].tolist()
    first, size = [0] * len(parent), [1] * len(parent)
    for node, up in enumerate(above):
        first[node] = size[up]
        size[up] += size[node]
    for node in reversed(range(len(above))):
        first[node] += first[above[node]]
    return np.array(first), np.array(size)
