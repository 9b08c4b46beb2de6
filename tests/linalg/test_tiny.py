"""Products of tiny matrices against NumPy's, whichever of them a batch holds."""

import jax
import numpy as np
import pytest

from jaxsvi._linalg._tiny import product


@pytest.mark.parametrize("inner", [0, 1, 5, 17])
@pytest.mark.parametrize("axes", [(0, 0), (0, None), (None, 0)])
def test_products_in_nested_batches(inner, axes):
    rng = np.random.default_rng(0)
    left, right = (
        rng.normal(size=(2, 1 if axis is None else 6, *shape))
        for axis, shape in zip(axes, [(3, inner), (inner, 4)], strict=True)
    )
    given = [part[:, 0] if part.shape[1] == 1 else part for part in (left, right)]
    np.testing.assert_allclose(jax.vmap(jax.vmap(product, axes))(*given), left @ right, atol=1e-14)
