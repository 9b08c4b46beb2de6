import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import sparse
from jax.flatten_util import ravel_pytree

import jaxsvi as svi
from jaxsvi import operators, sets

from ..support import (
    assert_gradient_matches_differences,
    assert_trees_close,
    central_difference,
    random_like,
)

RNG = np.random.default_rng(0)


def monotone(n):
    root, skew = RNG.normal(size=(2, n, n)) / np.sqrt(n)
    return root @ root.T + skew - skew.T + 0.5 * np.eye(n)


def loss_of(problem):
    point = svi.solve(problem, atol=1e-12, rtol=1e-12).point
    flat = ravel_pytree(point)[0]
    return jnp.sum(jnp.sin(flat + jnp.arange(len(flat))))


def test_the_gradient_in_the_parameters_of_every_set():
    """One product holds them all, and each of them is active at the solution."""
    matrix, offset = monotone(29), 3 * RNG.normal(size=29)

    def loss(p):
        def on_plane(x):
            return x - p["normal"] * (p["normal"] @ x) / (p["normal"] @ p["normal"])

        X = sets.Product(
            [
                sets.Box(p["lower"], p["upper"]),
                sets.Ball(p["center"], p["radius"]),
                sets.Simplex(3, p["total"]),
                sets.Custom(on_plane, 2),
                *(sets.Orthant(3), sets.Reals(1), sets.SecondOrderCone(4), sets.PSDCone(3)),
            ]
        )
        return loss_of(svi.Problem(operators.Affine(p["matrix"], p["offset"]), X))

    offset[:4], offset[16], offset[20:] = (9, -9, 9, -9), 0, np.diag([5, -5, -9]).ravel()
    parameters = {
        **{"matrix": matrix, "offset": offset, "lower": -np.ones(4) / 2, "upper": np.ones(4) / 2},
        **{"center": np.ones(3), "radius": 0.5, "total": 2.0, "normal": np.array([1.0, 2.0])},
    }
    gradient = assert_gradient_matches_differences(loss, parameters)
    assert all(np.abs(part).max() > 1e-3 for part in gradient.values())


@pytest.mark.parametrize("form", ["dense and sparse", "callable and scalar"])
def test_the_gradient_in_the_operators_and_couplings(form):
    pattern = np.array([[0, 0], [0, 1], [1, 1]])

    def loss(p):
        if form == "dense and sparse":
            A, B = p["A"], sparse.BCOO((p["B"], pattern), shape=(2, 2))
        else:
            A, B = (lambda x: p["A"] @ x), p["B"][0]

        def f(x):
            return p["matrix"] @ x + p["cubic"] * x**3 - 1

        g = operators.Diagonal(p["weights"], p["offset"])
        return loss_of(svi.Problem(f, sets.Orthant(3), g, sets.Reals(2), A, B, p["b"]))

    parameters = random_like({"A": np.ones((2, 3)), "B": np.ones(3), "offset": np.ones(2)})
    parameters |= {"matrix": monotone(3), "cubic": 0.3, "weights": np.ones(2), "b": np.ones(2)}
    assert_gradient_matches_differences(loss, parameters)


class Layer(eqx.Module):
    weight: jax.Array
    bias: jax.Array
    activation: object = jnp.tanh

    def __call__(self, x):
        return x + self.weight.T @ self.activation(self.weight @ x) + self.bias


def test_the_gradient_in_an_equinox_module():
    def loss(p):
        return loss_of(svi.Problem(Layer(*p), sets.Box(-np.ones(3), 0.2)))

    assert_gradient_matches_differences(loss, random_like((np.ones((4, 3)), np.ones(3))))


def on_ball(center):
    problem = svi.Problem(lambda x: x + x**3 - 2, sets.Ball(center, 0.5))
    return svi.solve(problem, atol=1e-12, rtol=1e-12).x


@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
def test_second_derivatives_through_a_batch(outer):
    def gradient(centers):
        value = jax.grad(lambda centers: jnp.sum(jax.vmap(on_ball)(centers) ** 3))(centers)
        return value, value

    centers, direction = np.array([[0.1, -0.4], [0.0, 0.3]]), random_like(np.ones((2, 2)))
    both = jax.jit(outer(gradient, has_aux=True))
    expected = central_difference(lambda centers: both(centers)[1], centers, direction)
    assert_trees_close(np.tensordot(both(centers)[0], direction), expected, 1e-6)


def test_a_failed_member_of_a_batch_spoils_nothing():
    def first_entry(shared, target):
        problem = svi.Problem(lambda x: shared * (x - target) + x, sets.Orthant(2))
        solution = svi.solve(problem, throw=False)
        return jnp.where(solution.success, solution.x[0], 0)

    def loss(shared, targets):
        return jnp.sum(jax.vmap(first_entry, (None, 0))(shared, targets))

    targets = np.array([[2.0, 1], [np.nan, 1], [4, 1]])
    value, gradients = jax.jit(jax.value_and_grad(loss, (0, 1)))(1.0, targets)
    # x = shared * target / (shared + 1)
    assert_trees_close((value, gradients), (3.0, 1.5, np.array([[0.5, 0], [0, 0], [0.5, 0]])), 1e-8)


def test_a_derivative_that_does_not_exist_is_reported():
    def solved(offset):
        return svi.solve(svi.Problem(lambda x: 0 * x + offset, sets.Reals(2))).x[0]

    with pytest.raises(eqx.EquinoxRuntimeError, match="derivative did not converge"):
        eqx.filter_jit(jax.grad(solved))(jnp.zeros(2))


def test_the_memory_of_a_gradient_does_not_grow_with_the_steps():
    def memory(max_steps):
        def loss(target):
            problem = svi.Problem(lambda x: x - target, sets.Orthant(50))
            return svi.solve(problem, max_steps=max_steps).x.sum()

        backward = jax.eval_shape(lambda target: jax.vjp(loss, target)[1], jnp.ones(50))
        return sum(leaf.size for leaf in jax.tree.leaves(backward))

    assert memory(10) == memory(100_000)


@pytest.mark.parametrize(
    ("dtype", "use_float64"), [(np.float64, True), (np.float32, True), (np.float32, False)]
)
def test_second_derivatives_pass_through_a_scan(dtype, use_float64):
    def solved(q):
        problem = svi.Problem(lambda x: 2 * x - q, sets.Simplex(2))
        return svi.solve(problem, use_float64=use_float64).x[0]

    def loss(q):
        return jnp.sum(jax.lax.map(solved, q[None]) ** 2)

    with jax.enable_x64(dtype == np.float64):
        hessian = jax.jit(jax.hessian(loss))(np.array([0.3, 0.1], dtype))
    np.testing.assert_allclose(hessian, np.array([[1, -1], [-1, 1]]) / 8, 1e-6)
