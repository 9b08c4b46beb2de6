"""Hand-built matrix problems, which take the paths that the front doors take."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsvi as svi
from jaxsvi import operators, sets
from jaxsvi._linalg._minimal_residual import minimal_residual

from ...support import assert_gradient_matches_differences, random_like

N = 6
C = random_like(np.ones((N, N)))


def project(matrix):
    values, basis = np.linalg.eigh((matrix + matrix.T) / 2)
    return basis @ np.diag(np.maximum(values, 0)) @ basis.T


def test_two_cones_meet_at_the_projection_of_the_mean_target():
    cone, other = sets.PSDCone(N), random_like(C, 1)
    f, g = operators.Diagonal(1, -C), operators.Diagonal(3, -3 * other)
    solution = svi.solve(svi.Problem(f, cone, g, cone, 1, -1))
    np.testing.assert_allclose(solution.x, project((C + 3 * other) / 4), atol=1e-8)


def test_the_cone_against_a_ball():
    f, g = operators.Diagonal(1, -C), operators.Diagonal(0)
    solution = svi.solve(svi.Problem(f, sets.PSDCone(N), g, sets.Ball(0 * C, 0.5), 1, -1))
    np.testing.assert_allclose(solution.x, project(C) / np.linalg.norm(project(C)) / 2, atol=1e-8)
    assert solution.steps < 60


def test_a_batch_with_two_cones_does_not_deadlock():
    def solved(C):
        f, cone = operators.Diagonal(1, -C), sets.PSDCone(60)
        return svi.solve(svi.Problem(f, cone, f, cone, 1, -1)).x

    batch = random_like(np.ones((16, 60, 60)))
    np.testing.assert_allclose(jax.vmap(solved)(batch)[3], project(batch[3]), atol=1e-7)


def test_gradients_with_the_box_first_and_any_scalar_couplings():
    def loss(p):
        f, g = operators.Diagonal(p["box weights"], p["C"]), operators.Diagonal(p["weights"], -C.T)
        # Mirror entries never share a bound, so the multiplier is unique.
        box = sets.Box(jnp.where(np.tri(N) > 0, p["lower"], -jnp.inf), jnp.inf)
        problem = svi.Problem(f, box, g, sets.PSDCone(N), p["A"], p["B"], p["b"])
        point = svi.solve(problem, atol=1e-12, rtol=1e-12).point
        return sum(jnp.sum(jnp.sin(part + C)) for part in point)

    weights = {"box weights": np.exp(C), "weights": np.exp(C.T / 2)}
    parameters = weights | {"C": C, "lower": -0.1, "A": 2.0, "B": -0.7, "b": C / 10}
    assert_gradient_matches_differences(loss, parameters)


@pytest.mark.parametrize(("ceiling", "result"), [(1.0, "successful"), (np.inf, "unbounded")])
def test_a_linear_objective(ceiling, result):
    box = sets.Box(-np.inf, np.where(np.eye(N) > 0, ceiling, np.inf))
    f, g = operators.Diagonal(0, -np.ones((N, N))), operators.Diagonal(0)
    solution = svi.solve(svi.Problem(f, sets.PSDCone(N), g, box, 1, -1), throw=False)
    assert solution.result == getattr(svi.RESULTS, result) and solution.steps < 100
    if solution.success:
        np.testing.assert_allclose(solution.x, np.ones((N, N)), atol=1e-7)


def test_minres_solves_a_singular_indefinite_system():
    basis = np.linalg.qr(C)[0]
    matrix = basis @ np.diag([-2, -1, 0, 1, 2, 5.0]) @ basis.T
    rhs = matrix @ C[0]
    answer = minimal_residual(lambda u: matrix @ u, jnp.asarray(rhs), 1e-12, 20)
    np.testing.assert_allclose(answer, np.linalg.pinv(matrix, 1e-10) @ rhs, atol=1e-10)
