"""Few variables among many rows: the default factorises at once, and so does the derivative."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsvi as svi
from jaxsvi import methods, sets
from jaxsvi.methods._conic._sensitivity import KKTSensitivity
from jaxsvi.methods._plan import plan_of
from jaxsvi.operators import Diagonal

COUNT = 300


def in_balls(target, as_callable=False):
    """The nearest point in concentric balls, the smallest of which has radius one."""
    size = len(target)
    A = np.tile(np.eye(size + 1, size, -1), (COUNT, 1))
    b = -np.outer(np.linspace(1, 4, COUNT), np.eye(size + 1)[0]).ravel()
    f = (lambda x: x - target) if as_callable else Diagonal(1.0, -target)
    cones = sets.SecondOrderCone((COUNT, size + 1))
    return svi.Problem(f, sets.Reals(size), Diagonal(0.0), cones, A=A, B=-1, b=b)


@pytest.mark.parametrize("as_callable", [False, True])
def test_no_matrix_free_solver_is_compiled_ahead_of_the_factorisations(as_callable):
    links, sensitivity = plan_of(in_balls(jnp.ones(3), as_callable))
    assert type(links[0]) is methods.InteriorPoint and type(sensitivity) is KKTSensitivity


@pytest.mark.parametrize(
    ("as_callable", "x64", "error"), [(False, False, 1e-5), (True, True, 1e-8)]
)
def test_the_nearest_point_and_its_jacobian(as_callable, x64, error):
    def nearest(target):
        x = svi.solve(in_balls(target, as_callable)).x
        return x, x

    with jax.enable_x64(x64):
        jacobian, x = jax.jit(jax.jacrev(nearest, has_aux=True))(jnp.array([2.0, -1, 2]))
    direction = np.array([2, -1, 2]) / 3
    np.testing.assert_allclose(x, direction, atol=error)
    np.testing.assert_allclose(
        jacobian, (np.eye(3) - np.outer(direction, direction)) / 3, atol=error
    )
