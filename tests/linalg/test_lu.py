"""The LU solves against NumPy's, below and above the order where the pivots are handled apart."""

import jax
import numpy as np
import pytest

from jaxsvi._linalg._lu import lu_solver, solve_if_regular, solve_once


@pytest.mark.parametrize("order", [1, 7, 25, 70])
def test_both_solves_agree_with_numpy(order):
    rng = np.random.default_rng(order)
    random = rng.normal(size=(6, order, order))
    # Their pivots make the longest chains of swaps.
    shifts = [np.roll(np.eye(order), shift, axis=0) for shift in (1, -1)]
    matrices = np.concatenate([random, shifts, [np.eye(order)[::-1]]])
    sides = rng.normal(size=(len(matrices), 2, order))
    expected = np.linalg.solve(matrices, sides.swapaxes(1, 2)).swapaxes(1, 2)

    def both(matrix, sides):
        return solve_once(matrix.T, sides), jax.vmap(lu_solver(matrix))(sides)

    for found in jax.jit(jax.vmap(both))(matrices, sides):
        np.testing.assert_allclose(found, expected, 1e-9, 1e-10)


def test_a_repeated_equation_does_no_harm():
    matrix, side = np.array([[1.0, 2.0], [1.0, 2.0]]), np.array([3.0, 3.0])
    np.testing.assert_allclose(matrix @ lu_solver(matrix)(side), side)


def test_a_nearly_dependent_column_gives_nan_but_a_small_one_does_not():
    side = np.array([3.0, 4.0])
    assert np.isnan(solve_if_regular(np.array([[1, 1], [1, 1 + 1e-14]]), side, np.ones(2))).any()
    found = solve_if_regular(np.array([[1, 1], [1e-20, 2e-20]]), side, np.array([1, 1e-20]))
    np.testing.assert_allclose(found, [2, 1e20])
