"""A sparse Jacobian from a few products, by the column grouping of Curtis, Powell and Reid."""

import itertools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array

from .._jax._loops import per_device
from ._noise import noise

# A row with more entries than this would need as many colours. It gets a transposed product.
_LONGEST_ROW = 128
_MOST_PRODUCTS = 256
# A pattern lacks entries if a product by it is off by this fraction of its largest terms.
_MISMATCH = 1e-4


class Colouring(eqx.Module):
    """A pattern whose columns of one colour share no row, but for a few long rows."""

    indices: Array
    colours: Array
    long_rows: Array
    # Where each entry is in the products, laid end to end.
    places: Array
    count: int = eqx.field(static=True)

    @classmethod
    def of(cls, pattern: Any) -> "Colouring | None":
        """The colouring of a SciPy matrix, or `None` if it takes too many products."""
        pattern = scipy.sparse.csr_array(pattern)
        (height, width), is_long = np.shape(pattern), np.diff(pattern.indptr) > _LONGEST_ROW
        colours = _greedy_colours(pattern[~is_long].tocsc())
        count, long_rows = int(colours.max(initial=0)) + 1, np.flatnonzero(is_long)
        if count + len(long_rows) > _MOST_PRODUCTS:
            return None
        rows, columns = pattern.tocoo().coords
        in_long_row = count * height + np.searchsorted(long_rows, rows) * width + columns
        places = np.where(is_long[rows], in_long_row, colours[columns] * height + rows)
        arrays: Any = np.c_[rows, columns], colours, long_rows, places
        return cls(*(array.astype(np.int32) for array in arrays), count=count)

    def entries(self, linear: Callable[[Array], Array], dtype: Any) -> Array:
        """The entries of the matrix of `linear` at `indices`; NaN if it has others."""
        seeds = per_device((jnp.arange(self.count)[:, None] == self.colours[None, :]).astype(dtype))
        images = jax.vmap(linear)(seeds)
        products = images.ravel()
        if len(self.long_rows):
            units = per_device(jax.nn.one_hot(self.long_rows, images.shape[1], dtype=dtype))
            (rows,) = jax.vmap(jax.linear_transpose(linear, seeds[0]))(units)
            products = jnp.concatenate([products, rows.ravel()])
        values = products[self.places]

        probe = per_device(noise(seeds[0], 0))
        terms, image = values * probe[self.indices[:, 1]], linear(probe)
        sums, sizes = (
            jax.ops.segment_sum(part, self.indices[:, 0], len(image))
            for part in (terms, abs(terms))
        )
        wrong = jnp.max(jnp.abs(sums - image), initial=0) > _MISMATCH * jnp.max(sizes, initial=0)
        return jnp.where(wrong, jnp.nan, values)


def _greedy_colours(pattern: Any) -> np.ndarray:
    """Each column in turn takes the first colour that none of its rows has met."""
    met, colours, entries = [0] * pattern.shape[0], [], pattern.indices.tolist()
    for start, stop in itertools.pairwise(pattern.indptr.tolist()):
        taken = 0
        for row in entries[start:stop]:
            taken |= met[row]
        lowest_free = ~taken & (taken + 1)
        for row in entries[start:stop]:
            met[row] |= lowest_free
        colours.append(lowest_free.bit_length() - 1)
    return np.array(colours, int)
