"""Reductions against NumPy's, for small and large arrays."""

import jax
import numpy as np
import pytest

from jaxsvi._jax import _trees

SHAPES = pytest.mark.parametrize("shape", [(), (1,), (7,), (32,), (33,), (3, 5), (70, 70)])


@SHAPES
def test_sums_and_maxima(shape):
    array = np.random.default_rng(0).normal(size=shape)
    tree = {"full": array, "empty": np.zeros(0)}
    np.testing.assert_allclose(_trees.total(tree), array.sum(), atol=1e-12)
    assert _trees.max_norm(tree) == np.abs(array).max()
    assert _trees.all_finite(tree)


@SHAPES
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_no_entry_that_is_not_finite_is_missed(shape, bad):
    size = int(np.prod(shape))
    for index in {0, size // 2, size - 1}:
        array = np.where(np.arange(size) == index, bad, 1.0).reshape(shape)
        assert _trees.max_norm([np.ones(50), array]) == np.inf
        assert not _trees.all_finite(array)


@pytest.mark.parametrize("size", [3, 3000])
def test_flags_that_are_spread_over_a_tree_can_be_negated(size):
    flags = _trees.Layout.of([np.zeros(size), np.zeros(size)]).spread(True, False)
    negated = _trees.flatten(jax.tree.map(lambda flag: ~flag, flags))
    assert negated[np.array([0, -1])].tolist() == [False, True]
