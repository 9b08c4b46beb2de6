"""Dense matrices that are mostly zeros, as sparse ones. Only a traced one has a derivative."""

import functools
from typing import Any

import jax
import jax.core
import numpy as np
import scipy.sparse
from jax.experimental import sparse

from .._jax._batches import runs_on_one_cpu
from .._linalg._fill import plan_elimination
from ..methods import Default, InteriorPoint
from ..methods._conic._choice import is_sparse
from ..operators._affine import LARGEST_DENSIFIED
from ..operators._maps import sparse_entries

# A dense solve has quicker arithmetic and fewer steps, which together are worth this factor.
_DENSE_ADVANTAGE = 200
_REMEMBERED_PATTERNS = 8


def sparse_if_cheaper(options: dict[str, Any], square: Any, *blocks: Any) -> tuple[Any, ...]:
    """The operator's matrix and the blocks of rows, as the user gave them or else sparse."""
    given = square, *blocks
    matrices = [matrix for matrix in given if getattr(matrix, "ndim", 0) == 2]
    if not (any(map(_is_known_dense, matrices)) and _may_be_sparse(options)):
        return given
    order = matrices[0].shape[1]
    has_square = matrices[0] is square
    height = sum(matrix.shape[0] for matrix in matrices) + order * (not has_square)
    if any(m.shape[1] != order for m in matrices) or (has_square and square.shape[0] != order):
        return given
    if not is_sparse(sum(map(_count, matrices)), order * height):
        return given

    top, places = order * (not has_square), []
    for matrix in matrices:
        rows, columns = _places(matrix)
        places.append([rows + top, columns])
        top += matrix.shape[0]
    indices = np.concatenate(places, axis=1, dtype=np.int32)
    if not _fills_little(indices.tobytes(), order, height):
        return given
    # Of a larger sparse matrix, only the diagonal would be tested for monotonicity.
    if _is_known_dense(square) and order > LARGEST_DENSIFIED and not _is_dominant(square):
        return given
    return tuple(_sparse(matrix) if _is_known_dense(matrix) else matrix for matrix in given)


def _may_be_sparse(options: dict[str, Any]) -> bool:
    takes_sparse = isinstance(options.get("method"), Default | InteriorPoint | None)
    return takes_sparse and options.get("linear_solver") in (None, "sparse") and runs_on_one_cpu()


def _is_known_dense(matrix: Any) -> bool:
    is_array = type(matrix) is np.ndarray or isinstance(matrix, jax.Array)
    if not is_array or isinstance(matrix, jax.core.Tracer) or getattr(matrix, "weak_type", False):
        return False
    return matrix.ndim == 2 and matrix.dtype.kind in "fi" and matrix.dtype.itemsize in (4, 8)


def _count(matrix: Any) -> float:
    if _is_known_dense(matrix):
        return int(np.count_nonzero(np.asarray(matrix) != 0))
    if isinstance(matrix, sparse.BCOO | sparse.BCSR):
        return np.inf if isinstance(matrix.indices, jax.core.Tracer) else matrix.data.size
    return matrix.size


def _places(matrix: Any) -> tuple[np.ndarray, ...]:
    if isinstance(matrix, sparse.BCOO | sparse.BCSR):
        places = np.asarray(sparse_entries(matrix)[1])
        return tuple(places[places[:, 0] < matrix.shape[0]].T)
    if scipy.sparse.issparse(matrix):
        return scipy.sparse.coo_array(matrix).coords
    stored = np.asarray(matrix) != 0 if _is_known_dense(matrix) else np.ones(matrix.shape, bool)
    return np.divmod(np.flatnonzero(stored), matrix.shape[1])


@functools.lru_cache(maxsize=_REMEMBERED_PATTERNS)
def _fills_little(indices: bytes, order: int, height: int) -> bool:
    rows, columns = np.frombuffer(indices, np.int32).reshape(2, -1)
    return plan_elimination(rows, columns, height, order**2 * height / _DENSE_ADVANTAGE) is not None


def _is_dominant(square: Any) -> bool:
    sizes = np.abs(square := np.asarray(square))
    return bool(np.all(4 * square.diagonal() >= sizes.sum(axis=0) + sizes.sum(axis=1)))


def _sparse(matrix: Any) -> scipy.sparse.coo_array:
    """Padded with zeros, so that a few more or fewer entries seldom compile anything."""
    rows, columns = _places(matrix)
    padding = 0, -len(rows) % 2 ** max(len(rows).bit_length() - 3, 0)
    values, *places = (
        np.pad(a, padding) for a in (np.asarray(matrix)[rows, columns], rows, columns)
    )
    return scipy.sparse.coo_array((values, tuple(places)), shape=matrix.shape)
