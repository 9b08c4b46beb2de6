"""The squares of a matrix's entries, by which the stopping test sizes each entry's terms."""

import numpy as np
import pytest

from jaxsvi._jax._trees import Layout
from jaxsvi.operators._maps import DenseMap


@pytest.mark.parametrize("shape", [(3, 5), (300, 500)], ids=["stored", "fused"])
def test_the_squares_of_a_dense_matrix(shape):
    rng = np.random.default_rng(0)
    matrix, lam, x = rng.normal(size=shape), rng.random(shape[0]), rng.random(shape[1])
    squares = DenseMap(matrix, Layout.vector(shape[1])).squared()
    np.testing.assert_allclose(squares(x), matrix**2 @ x, rtol=1e-12)
    np.testing.assert_allclose(squares.transpose(lam), lam @ matrix**2, rtol=1e-12)
