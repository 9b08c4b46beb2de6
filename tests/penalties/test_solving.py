"""Problems with penalties, against scikit-learn and CVXPY, and their hypergradients."""

import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.linear_model import Lasso

import jaxsvi as svi
from jaxsvi import RESULTS, methods, operators, penalties, sets
from tests.support import assert_gradient_matches_differences

RNG = np.random.default_rng(0)
DESIGN = RNG.normal(size=(20, 12)) / 4
TARGET = DESIGN[:, :4] @ [2.0, -1.0, 1.0, 3.0] + RNG.normal(size=20) / 10
SIGNAL = np.repeat([0.0, 2.0, 1.0], 5) + RNG.normal(size=15) / 4
DIFFERENCE = np.diff(np.eye(15), axis=0)
CORRUPTED = np.outer(RNG.normal(size=8), RNG.normal(size=6)) + 4 * (RNG.random((8, 6)) < 0.08)
TIGHT = {"solver": "SCS", "eps": 1e-11}


def least_squares(shape):
    return operators.Affine(DESIGN.T @ DESIGN, -(TARGET @ DESIGN).reshape(shape))


def lasso(weight):
    return svi.Problem(least_squares(12), penalties.L1(weight, 12))


def group_lasso(weight):
    return svi.Problem(least_squares((6, 2)), penalties.GroupL2(weight, (6, 2)))


def total_variation(weight):
    fit, jumps = operators.Diagonal(1.0, -SIGNAL), penalties.L1(weight, 14)
    return svi.Problem(fit, sets.Reals(15), operators.Diagonal(0.0), jumps, DIFFERENCE, -1.0)


def robust_pca(weight):
    low_rank, outliers = penalties.Nuclear(1.0, (8, 6)), penalties.L1(weight, (8, 6))
    nothing = operators.Diagonal(0.0)
    return svi.Problem(nothing, low_rank, nothing, outliers, 1.0, 1.0, CORRUPTED)


WEIGHT = 0.4


@functools.cache
def expected(build):
    if build is lasso:
        return Lasso(WEIGHT / 20, fit_intercept=False, tol=1e-14).fit(DESIGN, TARGET).coef_
    x = cp.Variable(build(WEIGHT).zeros().x.shape)
    if build is group_lasso:
        misfit = cp.sum_squares(DESIGN @ cp.vec(x, order="C") - TARGET) / 2
        cost = misfit + WEIGHT * cp.sum(cp.norm(x, axis=1))
    elif build is total_variation:
        cost = cp.sum_squares(x - SIGNAL) / 2 + WEIGHT * cp.tv(x)
    else:
        cost = cp.normNuc(x) + WEIGHT * cp.sum(cp.abs(CORRUPTED - x))
    cp.Problem(cp.Minimize(cost)).solve(**TIGHT)
    return x.value


def assert_same_zeros(found, reference):
    zeros = np.abs(reference) < 1e-7
    assert zeros.any() and not zeros.all()
    np.testing.assert_array_equal(found == 0, zeros)


@pytest.mark.parametrize(
    "method", [None, methods.ADM(), methods.Descent()], ids=lambda m: type(m).__name__
)
@pytest.mark.parametrize("build", [lasso, group_lasso, total_variation, robust_pca])
def test_the_answer_its_zeros_and_its_rank_match_another_solver(build, method):
    found, reference = svi.solve(build(WEIGHT), method), expected(build)
    np.testing.assert_allclose(found.x, reference, 0, 1e-6)
    if build is robust_pca:
        assert np.linalg.matrix_rank(found.x) == np.linalg.matrix_rank(reference, 1e-6) < 6
        assert_same_zeros(found.y, CORRUPTED - reference)
    elif build is total_variation:
        assert_same_zeros(found.y, np.diff(reference))
    else:
        assert_same_zeros(found.x, reference)


@pytest.mark.parametrize(
    "method",
    [methods.He(), methods.ProximalADM(linearised=True)],
    ids=lambda method: type(method).__name__,
)
def test_the_other_quadratic_methods_have_exact_zeros_too(method):
    found, reference = svi.solve(total_variation(WEIGHT), method), expected(total_variation)
    np.testing.assert_allclose(found.x, reference, 0, 1e-6)
    assert_same_zeros(found.y, np.diff(reference))


def test_a_sparse_semidefinite_matrix_matches_cvxpy():
    C = CORRUPTED[:6] + CORRUPTED[:6].T
    blocks = operators.Diagonal(1.0, -C), sets.PSDCone(6), operators.Diagonal(0.0)
    found = svi.solve(svi.Problem(*blocks, penalties.L1(WEIGHT / 2, (6, 6)), 2.0, -1.0))
    x = cp.Variable((6, 6), PSD=True)
    cp.Problem(cp.Minimize(cp.sum_squares(x - C) / 2 + WEIGHT * cp.sum(cp.abs(x)))).solve(**TIGHT)
    np.testing.assert_allclose(found.x, x.value, 0, 1e-6)
    assert_same_zeros(found.y, x.value)


@pytest.mark.parametrize("build", [lasso, group_lasso, total_variation, robust_pca])
def test_hypergradients_match_central_differences(build):
    loss = lambda weight: jnp.sum(jnp.sin(svi.solve(build(weight)).x))
    assert assert_gradient_matches_differences(loss, WEIGHT, atol=1e-5) != 0


def test_a_product_with_repeated_and_zero_singular_values_and_a_custom_penalty():
    def answer(weight):
        X = {
            "matrix": penalties.Nuclear(weight, (5, 4)),
            "bounded": penalties.L1(weight, 3, lower=-1.0),
            "hinge": penalties.Custom(lambda v, step: v - jnp.clip(v, 0, weight * step), 3),
            "set": sets.Orthant(3),
        }
        centre = dict.fromkeys(X, np.array([-3.0, 0.25, 2.0]))
        centre["matrix"] = np.eye(5, 4) @ np.diag([3.0, 3.0, 0.0, 0.0])
        F = operators.Diagonal(2.0, jax.tree.map(lambda leaf: -2 * leaf, centre))
        x = svi.solve_vi(F, sets.Product(X)).x
        return jnp.concatenate([jnp.diag(x["matrix"]), x["bounded"], x["hinge"], x["set"]])

    x, slope = jax.jit(lambda weight: jax.jvp(answer, (weight,), (1.0,)))(1.0)
    np.testing.assert_allclose(x, [2.5, 2.5, 0, 0, -1, 0, 1.5, -3, 0, 1.5, 0, 0.25, 2], 0, 1e-8)
    np.testing.assert_allclose(2 * slope, [-1, -1, 0, 0, 0, 0, -1, 0, 0, -1, 0, 0, 0], 0, 1e-7)


def test_a_penalty_bounds_a_linear_cost_only_if_it_is_heavy_enough():
    def outcome(weight):
        F = operators.Diagonal(0.0, jnp.array([1.0, -2.0]))
        return svi.solve_vi(F, penalties.L1(weight, 2), init=svi.Point(jnp.ones(2)), throw=False)

    outcome = jax.jit(outcome)
    assert outcome(3.0).success and outcome(3.0).x.tolist() == [0, 0]
    assert outcome(1.5).result == RESULTS.unbounded
    assert outcome(-1.0).result == RESULTS.infeasible


def test_the_lqp_methods_name_those_that_take_a_penalty():
    with pytest.raises(ValueError, match="X is a L1, but the LQP methods need.*Descent"):
        svi.solve(lasso(WEIGHT), methods.LQP())
