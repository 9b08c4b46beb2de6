"""Affine operators."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._jax import _trees
from .._jax._arrays import as_float_tree, cast, conform, fill
from .._jax._loops import per_device, when
from .._jax._trees import Layout
from ..sets._semidefinite import diagonal, is_positive_definite
from ._maps import AbstractWrapper, DenseMap, LinearMap, ScalarMap, SparseMap, as_matrix, matrix_map

# A semidefinite matrix written to six digits can be this indefinite, relative to its rows.
_MONOTONICITY_SLACK = 5e-6
# Past this order, a factorisation to test a sparse matrix would cost more than the solve.
LARGEST_DENSIFIED = 1500


class Diagonal(eqx.Module):
    """The operator `weights * x + offset`, entry by entry. It is monotone if `weights >= 0`.

    Each argument is a scalar, or has the shape (or the pytree structure) of `x`.

    >>> Diagonal([1, 2], -1)(jnp.ones(2)).tolist()
    [0.0, 1.0]
    """

    weights: PyTree
    offset: PyTree

    def __init__(self, weights: Any, offset: Any = 0.0) -> None:
        self.weights = as_float_tree(weights, "weights")
        self.offset = as_float_tree(offset, "offset")

    def __call__(self, x: PyTree) -> PyTree:
        layout = Layout.of(x)
        weights = conform(self.weights, layout, "weights", "x")
        return _trees.add(_trees.multiply(weights, x), conform(self.offset, layout, "offset", "x"))

    @property
    def _is_uniform(self) -> bool:
        """Whether the entries of each set are known to share one weight."""
        return not any(leaf.ndim for leaf in jax.tree.leaves(self.weights))

    def _diagonal(self) -> PyTree:
        """That of the Jacobian, in the structure of `x`."""
        return jax.tree.map(lambda a, b: jnp.broadcast_to(a, b.shape), self.weights, self.offset)

    def _is_monotone(self) -> Array:
        signs = [jnp.all(leaf >= 0) for leaf in jax.tree.leaves(self.weights)]
        return functools.reduce(jnp.logical_and, signs)

    def _bind(self, layout: Layout, dtype: Any, name: str, set_name: str) -> "Diagonal":
        weights = conform(self.weights, layout, f"The weights of {name}", set_name)
        offset = fill(self.offset, layout, f"The offset of {name}", set_name)
        return Diagonal(*cast((weights, offset), dtype))


class Uniform(Diagonal):
    """Scalar weights, one for each set, that were spread over a flat point."""

    __init__ = Diagonal.__init__

    @property
    def _is_uniform(self) -> bool:
        return True


class Affine(eqx.Module):
    """The operator `matrix @ x + offset`. It is monotone if `matrix + matrix.T` is semidefinite.

    `matrix` is a scalar, a dense array or a sparse (`BCOO` or SciPy) matrix, and need not be
    symmetric. It acts on `x` flattened.

    >>> Affine([[0, 1], [-1, 0]], [1, 1])(jnp.array([2.0, 3.0])).tolist()
    [4.0, -1.0]
    """

    matrix: LinearMap
    offset: PyTree
    _symmetric: ClassVar[bool] = False

    def __init__(self, matrix: Any, offset: Any = 0.0) -> None:
        if callable(matrix):
            raise TypeError("matrix is callable: pass the whole operator as a function instead.")
        square = as_matrix(matrix, "matrix")
        if square.ndim and square.shape[0] != square.shape[1]:
            raise ValueError(f"matrix must be square, but has shape {jnp.shape(matrix)}.")
        self.matrix = matrix_map(square, Layout.vector(square.shape[1] if square.ndim else 0))
        self.offset = as_float_tree(offset, "offset")

    def __call__(self, x: PyTree) -> PyTree:
        layout = Layout.of(x)
        product = layout.unflatten(self.matrix(_trees.flatten(x)))
        return _trees.add(product, conform(self.offset, layout, "offset", "x"))

    def _diagonal(self) -> PyTree:
        """That of the matrix, in the structure of `x`."""
        assert isinstance(self.matrix, DenseMap | SparseMap)
        return Layout.of(self.offset).unflatten(self.matrix.diagonal())

    def _is_monotone(self) -> Array:
        """False only if certain: of a large sparse matrix, only the diagonal is tested."""
        assert isinstance(self.matrix, DenseMap | SparseMap)
        stored = self.matrix

        def test(_: Any = None) -> Array:
            return _has_semidefinite_symmetric_part(stored.dense(), self._symmetric)

        if isinstance(stored, DenseMap):
            return test()
        entries, order = jnp.abs(stored.matrix.data), stored.domain.size
        sizes = sum(jax.ops.segment_sum(entries, at, order) for at in stored.matrix.indices.T) / 2
        if order > LARGEST_DENSIFIED:
            return jnp.all(stored.diagonal() + _MONOTONICITY_SLACK * sizes >= 0)
        is_dominant = jnp.all(2 * stored.diagonal() >= sizes)
        return when(~is_dominant, test, is_dominant)

    def _bind(self, layout: Layout, dtype: Any, name: str, set_name: str) -> "Affine | Diagonal":
        if isinstance(self.matrix, ScalarMap):
            return Diagonal(self.matrix.value, self.offset)._bind(layout, dtype, name, set_name)
        assert isinstance(self.matrix, DenseMap | SparseMap)
        if self.matrix.domain.size != layout.size:
            raise ValueError(
                f"The matrix of {name} has {self.matrix.domain.size} columns, "
                f"but {set_name} has {layout.size} entries."
            )
        offset = fill(self.offset, layout, f"The offset of {name}", set_name)
        return cast(eqx.tree_at(lambda operator: operator.offset, self, offset), dtype)


class Symmetric(Affine):
    """The gradient of a quadratic program's objective. Its matrix is known to be symmetric."""

    _symmetric: ClassVar[bool] = True


def _has_semidefinite_symmetric_part(matrix: Array, symmetric: bool) -> Array:
    # The slack is far above float32's rounding, and the scaling brings the matrix into its range.
    peak = _trees.magnitude(diagonal(matrix))
    matrix *= jnp.where(peak > 0, 1 / peak, 1)
    entries = jnp.abs(matrix).astype(jnp.float32)
    # Under vmap, a vector with no batch would make XLA transpose the matrices.
    ones = jnp.maximum(-entries[0], 1)
    sizes = entries @ ones + (entries @ ones if symmetric else ones @ entries)
    scale = jax.lax.rsqrt(jnp.where(sizes > 0, sizes, 1))
    doubled = 2 * matrix if symmetric else matrix + matrix.T
    scaled = (doubled * scale[:, None] * scale[None, :]).astype(jnp.float32)
    return is_positive_definite(scaled + _MONOTONICITY_SLACK * jnp.eye(len(scale), dtype="float32"))


def jacobian_matrix(function: Callable[[PyTree], PyTree], x: PyTree) -> Array:
    """The dense Jacobian of an operator or a linear map at `x`, on flattened points."""
    if isinstance(function, AbstractWrapper):
        matrix = jacobian_matrix(function.linear, function.inner(x))
        return jnp.pad(matrix, ((0, 0), (0, _trees.size(x) - matrix.shape[1])))
    stored = function.matrix if isinstance(function, Affine) else function
    if isinstance(stored, DenseMap | SparseMap):
        return stored.dense()
    layout, flat = Layout.of(x), per_device(_trees.flatten(x))
    _, linear = jax.linearize(lambda flat: _trees.flatten(function(layout.unflatten(flat))), flat)
    return jax.vmap(linear, out_axes=1)(per_device(jnp.eye(flat.size, dtype=flat.dtype)))
