"""Orders at which symmetric products go block by block."""

import jax
import numpy as np
import pytest

from jaxsvi import sets
from jaxsvi.sets._gram import gram


@pytest.mark.parametrize("n", [3, 283, 571])
def test_gram_is_the_sum_of_the_products(n):
    rng = np.random.default_rng(0)
    one, other = rng.normal(size=(n, 7)), rng.normal(size=(n, 4))
    expected = one @ one.T + other @ other.T
    np.testing.assert_allclose(gram(one, other), expected, atol=1e-12)
    upper = np.triu(gram(one, other, upper_only=True))
    np.testing.assert_allclose(upper, np.triu(expected), atol=1e-12)


def test_a_large_projection_and_its_derivative_match_numpy():
    def expected(matrix):
        values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
        return vectors * np.maximum(values, 0) @ vectors.T

    matrix, move = np.random.default_rng(0).normal(size=(2, 283, 283))
    found, slope = jax.jit(lambda *pair: jax.jvp(sets.PSDCone(283).project, *pair))(
        (matrix,), (move,)
    )
    np.testing.assert_allclose(found, expected(matrix), atol=1e-12)
    differences = (expected(matrix + 1e-5 * move) - expected(matrix - 1e-5 * move)) / 2e-5
    np.testing.assert_allclose(slope, differences, atol=1e-7)
