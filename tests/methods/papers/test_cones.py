"""The LQP term on each cone: its root, and long runs towards the boundary."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsvi as svi
from jaxsvi import methods, operators, sets
from jaxsvi.methods._papers._cones import Cone

from ...support import assert_trees_close, central_difference

CONES = sets.Product([sets.Orthant(4), sets.SecondOrderCone(4), sets.PSDCone(3)])
ROTATION = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]


def random_point(seed):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(3, 3))
    return [rng.normal(size=4), rng.normal(size=4), matrix + matrix.T]


def jordan(u, v):
    spin = np.append(u[1] @ v[1], u[1][0] * v[1][1:] + v[1][0] * u[1][1:])
    return [u[0] * v[0], spin, (u[2] @ v[2] + v[2] @ u[2]) / 2]


def least_eigenvalue(point):
    entries, spin, matrix = (np.asarray(part, float) for part in point)
    spun = spin[..., 0] - np.linalg.norm(spin[..., 1:], axis=-1)
    return min(entries.min(), spun.min(), np.linalg.eigvalsh(matrix).min())


@jax.jit
def roots(z, anchor, previous, direction):
    cone = Cone(CONES, "X")
    x, slope = cone.root_and_slope(z, anchor)
    return x, cone.root(z, anchor, previous), slope(direction)


@pytest.mark.parametrize("seed", range(5))
def test_the_root_solves_the_jordan_equation_inside_the_cone(seed):
    z, direction = random_point(seed), random_point(seed + 10)
    anchor = jordan(random_point(seed + 20), random_point(seed + 20))
    x, quick, slope = jax.device_get(roots(z, anchor, anchor, direction))
    assert_trees_close(jordan(x, jax.tree.map(np.subtract, x, z)), jordan(anchor, anchor), 1e-11)
    assert least_eigenvalue(x) > 0
    assert_trees_close(quick, x, 1e-11)
    expected = central_difference(lambda z: roots(z, anchor, anchor, direction)[0], z, direction)
    assert_trees_close(slope, expected, 1e-7)


def test_a_tiny_root_keeps_its_digits():
    identity = [np.ones(4), np.eye(4)[0], np.eye(3)]
    z, anchor = ([factor * part for part in identity] for factor in (-1.0, 1e-12))
    previous = [1e-24 * part for part in identity]
    for x in roots(z, anchor, previous, z)[:2]:
        assert_trees_close([1e24 * part for part in x], identity, 1e-6)


@pytest.mark.parametrize(("dtype", "atol"), [(np.float32, 2e-5), (np.float64, 1e-12)])
def test_ten_thousand_steps_towards_the_boundary_stay_inside(dtype, atol):
    def matrix(*spectrum):
        return ROTATION @ np.diag(spectrum) @ ROTATION.T

    # On a face, at the apex, and where nothing presses the solution against the boundary.
    targets = [
        [[1, -1, 0, -1e3], [0, 2, 0, 0], matrix(-1, -1, -2)],
        [[-1, -1, -1, -1], [-2, 1, 0, 0], matrix(1, 0, -1)],
    ]
    for target in targets:
        target = [np.asarray(part, dtype) for part in target]
        f = operators.Diagonal(1.0, [-part for part in target])
        history = svi.trace(svi.Problem(f, CONES, f, CONES, 1.0, -1.0), methods.LQP(), steps=10_000)
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(history))
        assert history.point.x[0].dtype == dtype
        for iterates in (*history.point[:2], *history.predictor[:2]):
            assert least_eigenvalue(iterates) > 0
        assert_trees_close([part[-1] for part in history.point.x], CONES.project(target), atol)


def test_a_nonlinear_operator_on_a_product_is_only_evaluated_inside():
    solution = CONES.project(random_point(1))
    slack = jax.tree.map(jnp.subtract, solution, random_point(1))
    twist = np.triu(np.ones((4, 4)), 1) - np.tril(np.ones((4, 4)), -1)

    def monotone(x):
        return [
            jnp.sqrt(x[0]) + twist @ x[1] + x[0],
            x[1] ** 3 + twist @ x[0] + x[1],
            jnp.sinh(x[2]),
        ]

    offset = jax.tree.map(jnp.subtract, slack, monotone(solution))
    problem = svi.Problem(lambda x: jax.tree.map(jnp.add, monotone(x), offset), CONES)
    history = svi.trace(problem, methods.LQP(r=[0.5, 1.0, 2.0]), steps=200)
    assert least_eigenvalue(history.predictor.x) > 0
    assert_trees_close([part[-1] for part in history.point.x], solution, 1e-9)
