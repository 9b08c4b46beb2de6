"""The LU solves against NumPy's."""

import jax
import numpy as np
import pytest

from jaxsvi._linalg._lu import LU, solve_once


@pytest.mark.parametrize("order", [1, 7, 25, 70])
def test_all_solves_agree_with_numpy(order):
    rng = np.random.default_rng(order)
    random = rng.normal(size=(6, order, order))
    # Their pivots make the longest chains of swaps.
    shifts = [np.roll(np.eye(order), shift, axis=0) for shift in (1, -1)]
    matrices = np.concatenate([random, shifts, [np.eye(order)[::-1]]])
    sides = rng.normal(size=(len(matrices), 2, order))
    expected = np.linalg.solve(matrices, sides.swapaxes(1, 2)).swapaxes(1, 2)

    def solutions(matrix, sides):
        solves = LU.of(matrix).solve, LU.of(matrix.T).solve_transposed
        return solve_once(matrix.T, sides), *(jax.vmap(solve)(sides) for solve in solves)

    for found in jax.jit(jax.vmap(solutions))(matrices, sides):
        np.testing.assert_allclose(found, expected, 1e-9, 1e-10)


@pytest.mark.parametrize(("order", "count"), [(40, 26), (100, 71), (127, 9), (128, 9)])
def test_many_sides_at_once(order, count):
    rng = np.random.default_rng(order)
    matrices, sides = rng.normal(size=(3, order, order)), rng.normal(size=(3, count, order))
    expected = np.linalg.solve(matrices, sides.mT).mT
    np.testing.assert_allclose(jax.vmap(solve_once)(matrices.mT, sides), expected, 1e-8, 1e-9)


def test_a_repeated_equation_does_no_harm():
    matrix, side = np.array([[1.0, 2.0], [1.0, 2.0]]), np.array([3.0, 3.0])
    np.testing.assert_allclose(matrix @ LU.of(matrix).solve(side), side)


def test_the_permutation_of_a_large_matrix_survives_float32():
    rng = np.random.default_rng(0)
    matrix = np.float32(rng.normal(size=(1500, 1500)) * np.geomspace(1e-6, 1e6, 1500))
    np.testing.assert_array_equal(LU.of(matrix).permutation, jax.lax.linalg.lu(matrix)[2])
