import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental import sparse
from jax.flatten_util import ravel_pytree

import jaxsvi as svi
from jaxsvi import operators, sets

from ..support import assert_trees_close, random_like

MATRIX = np.array([[1.0, 2, 0], [0, -1, 3]])
PLAIN = {"f": lambda x: x, "X": sets.Reals(3)}


@pytest.mark.parametrize(
    "form", [np.array, np.ndarray.tolist, sparse.BCOO.fromdense, scipy.sparse.csr_array, None]
)
def test_every_form_of_a_coupling_gives_the_same_operator(form):
    A = (lambda x: MATRIX @ x) if form is None else form(MATRIX)
    problem = svi.Problem(**PLAIN, g=operators.Diagonal([1, 2], 1), Y=sets.Reals(2), A=A, B=-2, b=3)
    x, y, lam = np.array([1.0, 2, 3]), np.array([4.0, 5]), np.array([6.0, 7])
    expected = x - MATRIX.T @ lam, np.array([5, 11]) + 2 * lam, MATRIX @ x - 2 * y - 3
    assert_trees_close(problem.operator(svi.Point(x, y, lam)), expected, 1e-14)


@pytest.mark.parametrize(
    "A",
    [
        jnp.cumsum,
        lambda x: jnp.fft.rfft(x).real,
        lambda x: x.at[jnp.array([0, 0])].set(x[1:]),
        lambda x: jax.lax.scan(lambda total, entry: (total / 2 + entry, total), 0.0, x)[1],
        lambda x: {"rows": sparse.BCOO.fromdense(MATRIX, nse=4) @ x, "mean": x.mean()},
    ],
)
def test_a_linear_callable_is_accepted_and_transposed(A):
    problem = svi.Problem(**PLAIN, A=A)
    x, lam = random_like((jnp.zeros(3), problem.b))
    pairing = ravel_pytree(A(jnp.asarray(x)))[0] @ ravel_pytree(lam)[0]
    np.testing.assert_allclose(x @ problem.A.transpose(lam), pairing)


@pytest.mark.parametrize("matrix", [2, 2 * np.eye(2), sparse.BCOO.fromdense(2 * np.eye(2))])
def test_every_form_of_an_affine_operator_agrees(matrix):
    problem = svi.Problem(operators.Affine(matrix, [1, -1]), sets.Reals(2))
    np.testing.assert_array_equal(problem.f(jnp.array([1.0, 2.0])), [3, 3])


def test_the_arrays_decide_the_dtype_and_plain_numbers_do_not():
    single = np.ones(2, np.float32)
    assert svi.Problem(operators.Diagonal(1, single), sets.Box(0, [1, 2])).dtype == np.float32
    assert svi.Problem(lambda x: x - np.ones(2), sets.Box(0, single)).dtype == np.float64


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"A": np.ones((2, 4))}, "A has 4 columns, but X has 3 entries"),
        ({"A": np.ones((2, 2, 3))}, "A must be a matrix.*vmap"),
        ({"A": MATRIX, "b": np.ones(3)}, r"b has shape \(3,\), but A x has shape \(2,\)"),
        ({"b": 1.0}, "b is given, but A is not"),
        ({"A": 1, "g": lambda y: y}, "lacks Y and B"),
        ({"A": MATRIX, "g": lambda y: y, "Y": sets.Reals(3), "B": 1}, "but B y has shape"),
        ({"f": lambda x: x[:2]}, r"f returns shape \(2,\), but X has shape \(3,\)"),
        ({"f": np.eye(3)}, "f must be callable.*Affine"),
        ({"f": operators.Affine(np.eye(2))}, "matrix of f has 2 columns, but X has 3 entries"),
        ({"f": operators.Diagonal(np.ones(2))}, "weights of f has shape"),
        ({"X": (0, 1)}, "X must be a set"),
        ({"X": sets.Custom(jnp.sum, 3)}, "project returns shape"),
        ({"A": lambda x: x**2}, "A must be linear"),
        ({"A": "matrix"}, "A must be an array of real numbers"),
    ],
)
def test_a_mistake_names_its_argument(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jax.eval_shape(lambda: svi.Problem(**{**PLAIN, **change}))
