"""The nearest covariance matrix, and weights for each variable."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsvi as svi

from ..support import assert_gradient_matches_differences
from .test_matrices import CORNER, EYE, TIGHT, N, assert_usable, invalid, request, symmetric, valid

WIDE = np.geomspace(1e-12, 1e12, N)
NARROW = np.linspace(0.5, 4, N)


def products(variances):
    return np.outer(np.sqrt(variances), np.sqrt(variances))


def covariance(variances, C=None):
    return np.where(EYE, variances, (invalid() if C is None else C) * products(variances))


def nearest(S, **changes):
    """With a weight for each variable, and one compilation for all tests."""
    weights = changes.pop("weights", np.ones(N))
    return svi.nearest_covariance(S, **request(**changes) | {"weights": weights})


def by_conic_solver(S, weights, constraints=lambda X: []):
    X = cp.Variable((N, N), PSD=True)
    distance = cp.sum_squares(cp.multiply(np.sqrt(weights), X - S))
    problem = cp.Problem(cp.Minimize(distance), [cp.diag(X) == np.diag(S), *constraints(X)])
    problem.solve(cp.SCS, eps=1e-10)
    return X.value


def test_the_variances_as_weights_give_the_frobenius_distance():
    S = covariance(NARROW)
    expected = by_conic_solver(S, 1.0, lambda X: [X >= -0.7, X[0, 1] == S[0, 1]])
    answer = nearest(S, weights=NARROW, lower=-0.7, fixed=CORNER)
    np.testing.assert_allclose(answer.x, expected, atol=1e-6)
    np.testing.assert_allclose(answer.distance, np.linalg.norm(expected - S), rtol=1e-7)


def test_the_variances_stay_exactly_and_their_range_does_not_matter():
    expected = by_conic_solver(invalid(), 1.0, lambda X: [X >> 0.01 * np.eye(N)])
    X = nearest(covariance(WIDE), min_eigenvalue=0.01).x
    np.testing.assert_array_equal(np.diag(X), WIDE)
    np.testing.assert_array_equal(X, X.T)
    np.testing.assert_allclose(X / products(WIDE), expected, atol=1e-6)


def test_float32_keeps_variances_fixed_entries_and_bounds_exactly():
    S, lower = covariance(WIDE).astype("f4"), (-0.3 * products(WIDE)).astype("f4")
    lower[CORNER] = -np.inf
    with jax.enable_x64(False):
        X = np.asarray(svi.nearest_covariance(S, lower, fixed=CORNER, min_eigenvalue=1e-8).x)
    assert X.dtype == np.float32
    np.testing.assert_array_equal(X[EYE | CORNER], S[EYE | CORNER])
    assert (lower <= X).all() and np.isclose(X / lower, 1, rtol=1e-4).any()
    assert np.linalg.eigvalsh(X / products(WIDE))[0] > 0


@pytest.mark.parametrize("rank", [2, 20])
def test_a_valid_covariance_comes_back_unchanged(rank):
    S = covariance(WIDE, (valid(rank) + valid(rank).T) / 2)
    np.testing.assert_array_equal(nearest(S).x, S)


def test_a_variance_of_zero_has_no_covariances():
    S = covariance(NARROW)
    S[0, 0] = 0
    X = np.asarray(nearest(S).x)
    apart = np.where(EYE | (EYE[0][:, None] == EYE[0]), invalid(), 0)
    expected = by_conic_solver(apart, 1.0) * products(np.diag(S))
    np.testing.assert_allclose(X, expected, atol=1e-6)
    assert not X[0].any()
    assert_usable(X, unit_diagonal=False)


@pytest.mark.parametrize(
    ("variance", "changes", "message"),
    [
        (-1.0, {}, "variance on the diagonal of S is negative"),
        (np.nan, {"weights": 1.0 - EYE[0]}, "NaN"),
        (0.0, {"fixed": CORNER}, "infeasible"),
        (0.0, {"lower": np.where(CORNER, 1e-9, -np.inf)}, "infeasible"),
        (1.0, {"weights": -np.ones(N)}, "weights must not be negative"),
    ],
)
def test_bad_data_gets_its_own_error(variance, changes, message):
    S = covariance(NARROW)
    S[0, 0] = variance
    with pytest.raises(svi.SolveError, match=message):
        nearest(S, **changes)


def test_gradients_through_a_batch_with_a_failure_and_an_unknown_entry():
    def member(S, weights, lower):
        S = jnp.where(np.eye(N, k=N - 1, dtype=bool), jnp.nan, S)
        weights = jnp.where(jnp.isnan(S), 0, weights)
        lower = jnp.where(CORNER, -jnp.inf, lower)
        answer = svi.nearest_covariance(S, lower, weights=weights, throw=False, **TIGHT)
        return jnp.where(answer.success, jnp.sum(jnp.sin(answer.x)) + answer.distance, 0)

    def loss(arguments):
        S, *shared = arguments
        return jnp.sum(jax.vmap(member, (0, None, None))(jnp.stack([S, -S]), *shared))

    arguments = covariance(NARROW), 10 ** symmetric(3), np.tri(N) / 10 - 0.8
    gradient = assert_gradient_matches_differences(loss, arguments)
    assert all(np.abs(part).max() > 1e-3 for part in gradient)
