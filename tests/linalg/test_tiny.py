"""The factors of tiny matrices against NumPy's, alone and in batches."""

import jax
import numpy as np
import pytest

from jaxsvi._linalg._tiny import inverse_factor


@pytest.mark.parametrize("order", [1, 2, 5, 16])
def test_the_inverse_factor_in_nested_batches(order):
    roots = np.random.default_rng(order).normal(size=(2, 6, order, order + 2))
    matrices = roots @ roots.mT
    expected = np.linalg.inv(np.linalg.cholesky(matrices))
    np.testing.assert_allclose(jax.vmap(jax.vmap(inverse_factor))(matrices), expected, atol=1e-10)
    np.testing.assert_allclose(inverse_factor(matrices[0, 0]), expected[0, 0], atol=1e-10)


def test_an_indefinite_member_spoils_only_itself():
    found = jax.vmap(inverse_factor)(np.array([[[1.0, 2], [2, 1]], [[4, 0], [0, 4]]]))
    assert np.isnan(found[0]).any()
    np.testing.assert_allclose(found[1], np.eye(2) / 2)
