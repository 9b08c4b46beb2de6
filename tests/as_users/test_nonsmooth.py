"""Penalties and nonlinear constraints, in float32 on one device."""

import jax.numpy as jnp
import numpy as np
from sklearn.linear_model import Lasso

import jaxsvi as svi
from jaxsvi import penalties, sets


def test_a_correlated_lasso_is_solved_in_any_units():
    rng = np.random.default_rng(0)
    A = rng.normal(size=(30, 10)) + 3 * rng.normal(size=(30, 1))
    b = A[:, :3] @ [1, -2, 3] + rng.normal(size=30) / 10
    expected = Lasso(2 / 30, fit_intercept=False, tol=1e-14, max_iter=10**6).fit(A, b).coef_
    for units in (np.ones(10), 10 ** rng.uniform(-5, 5, 10), np.full(10, 1e-6)):
        B = jnp.asarray(A * units)
        x = svi.solve_vi(lambda x, B=B: (B @ x - b) @ B, penalties.L1(2 * units, 10)).x
        assert x.dtype == np.float32
        np.testing.assert_allclose(x * units, expected, 1e-4)


def test_a_constrained_game_with_a_nuclear_norm_has_a_checked_answer():
    """The singular values 3 and 1/2 shrink to 2 and 0, and the limit on the norm halves them."""
    costs = [lambda x: jnp.sum((x[0] - np.diag([3, 0.5])) ** 2) / 2, lambda x: -(x[1] ** 2)]
    strategies = [penalties.Nuclear(1, (2, 2)), sets.Box(-1, 1)]
    own = [lambda x: jnp.sum(x[0] ** 2) - 1, None]
    found = svi.nash(costs, strategies, player_constraints=own, check_best_response=True)
    np.testing.assert_allclose(found.x[0], np.diag([1, 0]), 0, 1e-6)
    # The second player starts on top of a concave cost, and stays there.
    assert found.best_response.tolist() == [True, False]
    np.testing.assert_allclose(found.regret, [0, 1], 0, 1e-5)
