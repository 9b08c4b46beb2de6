"""A solution that is not unique has no derivative. One that is keeps it, however degenerate."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsvi as svi
from jaxsvi import operators, sets
from jaxsvi.methods._general import _jacobian

N = 10
RNG = np.random.default_rng(1)
WEIGHTS, DIRECTION = RNG.normal(size=(2, N, N))
DIRECTION += DIRECTION.T


def both_modes(score, direction):
    """The value of `score`, and its derivative along `direction` in forward and reverse mode."""

    @jax.jit
    def evaluate(parameters, *others):
        value, linear = jax.linearize(lambda moved: score(moved, *others), parameters)
        (gradient,) = jax.linear_transpose(linear, parameters)(1.0)
        return value, jnp.stack([linear(direction), jnp.sum(gradient * direction)])

    return evaluate


def assert_right_or_refused(score, instances):
    evaluate, jumps = both_modes(score, DIRECTION), []
    for C, data in instances:
        ahead, behind = (evaluate(C + step * DIRECTION, data, 1e-11)[0] for step in (1e-5, -1e-5))
        jumps.append(bool(abs(ahead - behind) > 0.01))
        expected = np.nan if jumps[-1] else (ahead - behind) / 2e-5
        for tolerance in (1e-5, 1e-9):
            np.testing.assert_allclose(evaluate(C, data, tolerance)[1], expected, 5e-3, 1e-4)
    assert any(jumps) and not all(jumps)


def test_the_lovasz_number_of_random_graphs():
    def score(C, A, tolerance):
        problem = svi.Problem(operators.Diagonal(0.0, C), sets.PSDCone(N), A=A, b=np.eye(N)[0])
        return jnp.sum(svi.solve(problem, atol=tolerance, rtol=tolerance, throw=False).x * WEIGHTS)

    def trace_and_edges():
        A = np.zeros((N, N, N))
        A[0] = np.eye(N)
        i, j = RNG.permutation(np.transpose(np.triu_indices(N, 1)))[: N - 1].T
        A[np.arange(1, N), i, j] = A[np.arange(1, N), j, i] = 1
        return A.reshape(N, -1)

    assert_right_or_refused(score, [(-np.ones((N, N)), trace_and_edges()) for _ in range(15)])


def test_the_relaxed_maximum_cut():
    def score(C, weights, tolerance):
        box = sets.Box(np.where(np.eye(N), 1, -np.inf), np.where(np.eye(N), 1, np.inf))
        f, g = operators.Diagonal(weights, C), operators.Diagonal(0.0)
        problem = svi.Problem(f, sets.PSDCone(N), g, box, 1, -1)
        return jnp.sum(svi.solve(problem, atol=tolerance, rtol=tolerance, throw=False).x * WEIGHTS)

    # Any unit vectors that sum to zero cut the complete graph best. Random weights have no ties.
    complete, random = 1 - np.eye(N), np.abs(WEIGHTS + WEIGHTS.T)
    assert_right_or_refused(score, [(graph, np.zeros((N, N))) for graph in (complete, random)])


@pytest.fixture(params=["dense", "matrix-free"])
def either_system(request, monkeypatch):
    if request.param == "matrix-free":
        monkeypatch.setattr(_jacobian, "_ALWAYS_DENSE", 0)
        monkeypatch.setattr(_jacobian, "_LARGEST_FILL", 0)
    yield
    jax.clear_caches()


def test_only_what_all_solutions_share_has_a_gradient(either_system):
    def score(total, weights):
        problem = svi.Problem(lambda x: jnp.full(2, x.sum() - total), sets.Ball(np.zeros(2), 9.0))
        return svi.solve(problem, throw=False).x @ weights

    evaluate = both_modes(score, 1.0)
    np.testing.assert_allclose(evaluate(1.0, np.array([1.0, 0]))[1], [np.nan, np.nan])
    np.testing.assert_allclose(evaluate(1.0, np.array([1.0, 1]))[1], [np.nan, 1], 1e-8)


def test_a_flat_operator_is_told_from_an_ill_conditioned_one(either_system):
    turn = np.array([[0.6, 0.8], [-0.8, 0.6]])

    def score(offset, slope):
        def f(x):
            u = turn @ x
            return jnp.stack([u[0], slope * u[1] + jnp.maximum(u[1] - 1, 0) ** 2 - offset]) @ turn

        problem, start = svi.Problem(f, sets.Reals(2)), svi.Point(3 * turn[1])
        return svi.solve(problem, init=start, throw=False).x @ turn[1]

    evaluate = both_modes(score, 1.0)
    # With no slope, every u[1] up to 1 is a solution, and the solve stops just above them.
    assert np.isnan(evaluate(0.0, 0.0)[1]).all()
    np.testing.assert_allclose(evaluate(-1e-7, 1e-7)[1], 1e7, 1e-6)


def test_a_kink_and_a_repeated_constraint_keep_the_derivative():
    def score(target):
        def f(x):
            return x[0] + x[0] ** 3 - target, x[1]

        X = sets.Product((sets.Ball(np.zeros(2), 1.0), sets.Orthant(2)))
        problem = svi.Problem(f, X, A=np.array([[1.0, 0, 0, 0]] * 2), b=0.0)
        return svi.solve(problem).x[0][1]

    # x + x**3 = 0.625 at x = 0.5.
    np.testing.assert_allclose(both_modes(score, 1.0)(0.625)[1], 1 / 1.75, 1e-7)
