"""Semidefinite programs whose constraint matrices have few entries."""

import json

import jax
import numpy as np
import pytest
import scipy.io
import scipy.sparse

import jaxsvi as svi
from jaxsvi._linalg._sparse import SparseMatrix
from jaxsvi.methods._conic.cones._semidefinite import Semidefinite

ORDER = 49
UPPER = np.triu_indices(ORDER)
STRETCH = np.where(UPPER[0] == UPPER[1], 1, 2**0.5)
WIDTH = len(STRETCH)


def triangle(matrix):
    return matrix[UPPER] * STRETCH


def test_columns_turn_as_their_matrices_do():
    """Each of the batch has its own pattern, with a long column, an empty one and repeats."""
    rng, cone = np.random.default_rng(0), Semidefinite(0, (2, WIDTH), None)
    frames = rng.normal(size=(2, 2, ORDER, ORDER))
    rows, values = rng.integers(2 * WIDTH, size=(2, 150)), rng.normal(size=(2, 150))
    columns = np.c_[np.zeros((2, 100), int), rng.integers(2, 6, size=(2, 50))]
    rows[:, :3], values[0, 50:120] = 0, 0

    def turned(frame, *entries):
        return cone.columns_into(frame, SparseMatrix(*entries, (2 * WIDTH, 6)))

    assert values.shape[1] < 6 * cone.few_entries
    found = jax.vmap(turned)(frames, rows, columns, values).reshape(2, 2, WIDTH, 6)
    for own, member, column in np.ndindex(2, 2, 6):
        dense = scipy.sparse.coo_array((values[own], (rows[own], columns[own])), (2 * WIDTH, 6))
        matrix, frame = np.zeros((ORDER, ORDER)), frames[own, member]
        matrix[UPPER] = dense.toarray().reshape(2, WIDTH, 6)[member, :, column] / STRETCH
        expected = triangle(frame @ (matrix + np.triu(matrix, 1).T) @ frame.T)
        np.testing.assert_allclose(found[own, member, :, column], expected, atol=1e-11)


def test_the_bound_on_an_odd_cycles_cut_and_its_gradient():
    """Delorme and Poljak's: the least trace of a diagonal matrix above a quarter of the Laplacian.

    A bound on each entry of the diagonal and a ball around it are both slack.
    """
    shift = np.roll(np.eye(ORDER), 1, axis=0)
    laplacian = 2 * np.eye(ORDER) - shift - shift.T
    blocks = np.eye(ORDER), np.eye(3, ORDER, -1), -np.eye(WIDTH)[:, STRETCH == 1]
    A, cones = scipy.sparse.csc_array(np.vstack(blocks)), {"l": ORDER, "q": [3], "s": [ORDER]}

    def diagonal(weight):
        b = jax.numpy.r_[np.full(ORDER, 5.0), 5, 0, 0, -weight * triangle(laplacian) / 4]
        return svi.solve_conic(None, np.ones(ORDER), A, b, cones).x

    expected = (1 + np.cos(np.pi / ORDER)) / 2
    x, slope = jax.jvp(diagonal, (1.0,), (1.0,))
    np.testing.assert_allclose(np.r_[x, slope], expected, 1e-6)


@pytest.mark.parametrize(("name", "optimum"), [("arch2", 0.671515), ("qap6", -381.44)])
def test_a_public_program_that_needs_the_pivoted_solver_in_time(shared_data, name, optimum):
    arrays = scipy.io.loadmat(shared_data / "conic" / f"sdp_{name}.mat", spmatrix=False)
    q, b, cones = arrays["q"].ravel(), arrays["b"].ravel(), json.loads(arrays["cones"][0])
    found = svi.solve_conic(None, q, arrays["A"], b, cones, atol=1e-7, rtol=1e-7)
    np.testing.assert_allclose(found.objective, optimum, 1e-5)
