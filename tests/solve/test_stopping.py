"""The stopping test alone: a start is accepted, or not, with no step taken."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxsvi as svi
from jaxsvi import operators, sets

from .test_solve import Halving

UNITS = pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])


def passes(problem, *point):
    return svi.solve(problem, Halving(), svi.Point(*point), max_steps=0, throw=False).success


def as_callable(matrix, offset):
    return lambda x: matrix @ x + offset


@UNITS
@pytest.mark.parametrize("large", [1.0, 1e6])
@pytest.mark.parametrize("kind", [operators.Affine, as_callable])
def test_neither_units_nor_a_large_entry_hide_an_error(kind, large, unit):
    units, x = np.array([unit, 1 / unit, 1]), np.array([1.0, 2, 0])
    matrix = np.array([[2.0, 1, 0], [-1, 1, 0], [0, 0, 1]])
    operator = kind(units[:, None] * matrix * units, units * ([0, 0, large] - matrix @ x))
    problem = svi.Problem(operator, sets.Orthant(3))
    assert passes(problem, x / units)
    for error in 1e-4 * np.eye(3):
        assert not passes(problem, (x + error) / units)


@UNITS
def test_a_small_row_is_not_excused_by_a_large_one(unit):
    A = np.array([[unit, 0], [0, 1e6]])
    problem = svi.Problem(operators.Diagonal(0.0), sets.Reals(2), A=A, b=A @ np.ones(2))
    assert passes(problem, np.ones(2)) and not passes(problem, np.array([1 + 1e-5, 1]))


@UNITS
@pytest.mark.parametrize(
    "X", [lambda size: sets.Ball(np.zeros(2), size), lambda size: sets.Simplex(2, size)]
)
def test_the_size_of_a_curved_set_does_not_matter(X, unit):
    target, domain = unit * np.array([0.9, 0.7]), X(np.float64(unit))
    problem = svi.Problem(operators.Diagonal(unit**-2, -target / unit**2), domain)
    assert passes(problem, domain.project(target))
    assert not passes(problem, domain.project(target + unit * np.array([1e-5, 0])))


def test_a_huge_multiplier_excuses_no_residual():
    """The two multipliers cancel, so their size says nothing about the accuracy of the rest."""
    problem = svi.Problem(lambda z: jnp.stack([z[1] - z[2] + 50, z[0], -z[0]]), sets.Reals(3))
    assert passes(problem, np.array([0, 0, 50.0]))
    assert not passes(problem, np.array([0, 1e18, 1e18]))


@pytest.mark.parametrize("f", [lambda x: -jnp.exp(-x), lambda x: -1 / (1 + x)])
def test_an_operator_that_only_fades_has_no_solution(f):
    assert not svi.solve_vi(f, sets.Orthant(1), max_steps=300, throw=False).success


def test_the_duality_gap_is_checked_on_a_large_sparse_program():
    """Each entry of the residual is below `atol`, but their sum is not."""
    P, q = scipy.sparse.eye_array(3000), -np.ones(3000)

    def accepted(error):
        start = svi.Point(np.full(3000, 1 + error))
        return svi.solve_qp(P, q, init=start, atol=1e-6, rtol=0, max_steps=0, throw=False).success

    assert accepted(1e-10) and not accepted(1e-7)


def test_redundant_rows_stay_consistent_when_rounded_to_float32():
    rng = np.random.default_rng(0)
    rows, x, q = rng.normal(size=(2, 5)), rng.normal(size=5), rng.normal(size=5)
    A = np.vstack([rows, rng.normal(size=(2, 2)) @ rows])
    projector = np.eye(5) - np.linalg.pinv(rows) @ rows

    def first(q):
        return svi.solve_qp(np.eye(5), q, A=A, b=A @ x).x[0]

    with jax.enable_x64(False):
        value, gradient = jax.value_and_grad(first)(np.float32(q))
    np.testing.assert_allclose(value, (x - projector @ (x + q))[0], atol=1e-5)
    np.testing.assert_allclose(gradient, -projector[0], atol=1e-5)


def test_a_rounded_answer_is_a_start_that_needs_no_step():
    P, q = np.float32([[3, 1], [1, 1e-3 + 1 / 3]]), np.float32([0.1, -0.7])
    first = svi.solve_qp(P, q)
    again = svi.solve_qp(P, q, init=first)
    assert again.steps == 0 and again.x.dtype == np.float32
    np.testing.assert_array_equal(again.x, first.x)
