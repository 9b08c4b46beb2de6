"""Batches, JAX's transformations, models that hold a layer, float32, and games."""

import pickle
from unittest import mock

import cvxpy as cp
import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsvi as svi
from jaxsvi.cvxpy import CvxpyLayer

from ..support import assert_gradient_matches_differences, assert_trees_close, count_compilations

TARGETS = np.array([[2.0, -1.0, 0.5], [0.3, 0.4, -2.0]])


def ridge(**options):
    x, target, weight = cp.Variable(3), cp.Parameter(3), cp.Parameter(nonneg=True)
    cost = cp.sum_squares(x - target) + weight * cp.sum_squares(x)
    return CvxpyLayer(cp.Problem(cp.Minimize(cost), [x >= 0]), [target, weight], [x], **options)


def exact(target, weight):
    return (jnp.maximum(target, 0) / (1 + weight),)


LAYER = ridge()


def test_a_batch_shares_the_other_values_and_restarts_from_its_answer():
    answer = LAYER.solve(TARGETS, 0.5)
    assert_trees_close(answer.variables, exact(TARGETS, 0.5), 1e-9)
    again = LAYER.solve(TARGETS, 0.5, init=answer)
    assert again.success.tolist() == [True, True] and again.steps.sum() < answer.steps.sum()


def test_new_values_and_a_rebuilt_layer_compile_nothing():
    LAYER(TARGETS, 0.5)
    others = ridge(solver="MOREAU"), pickle.loads(pickle.dumps(LAYER))
    with count_compilations() as compilations:
        answers = [layer(2 * TARGETS, 0.25, warm_start=True) for layer in (LAYER, *others)]
    assert compilations == []
    assert_trees_close(answers, [exact(2 * TARGETS, 0.25)] * 3, 1e-9)


def test_solver_args_set_the_tolerance_and_the_limit_and_a_call_overrules_them():
    layer = ridge(solver_args={"max_iters": 0, "eps": 1e-9})
    with pytest.raises(svi.SolveError, match="max_steps_reached"):
        layer(TARGETS[0], 0.5)
    assert_trees_close(
        layer(TARGETS[0], 0.5, solver_args={"max_iters": 50}), [4 / 3, 0, 1 / 3], 1e-9
    )
    with mock.patch("jaxsvi.cvxpy._layer.solve_formulation") as solve:
        layer(TARGETS[0], 0.5, solver_args={"eps": 1e-3})
    assert solve.call_args.kwargs == {"init": None, "atol": 1e-3, "rtol": 1e-3, "max_steps": 0}


def test_second_derivatives_through_a_scan():
    def rollout(layer, weight):
        def step(state, push):
            return layer(state + push, weight)[0], None

        return jnp.sum(jax.lax.scan(step, jnp.ones(3), TARGETS)[0] ** 2)

    found, expected = (
        jax.jit(jax.hessian(rollout, 1), static_argnums=0)(f, 0.5) for f in (LAYER, exact)
    )
    np.testing.assert_allclose(found, expected, 1e-8)


def test_a_layer_is_a_field_of_equinox_and_flax_models():
    class InEquinox(eqx.Module):
        weight: jax.Array
        layer: CvxpyLayer

    class InLinen(nn.Module):
        layer: CvxpyLayer

        @nn.compact
        def __call__(self, target):
            return self.layer(target, self.param("weight", lambda _: jnp.array(0.5)))[0].sum()

    target, start = TARGETS[0], {"params": {"weight": jnp.array(0.5)}}
    gradients = [
        jax.grad(lambda m: m.layer(target, m.weight)[0].sum())(InEquinox(jnp.array(0.5), LAYER)),
        jax.grad(InLinen(LAYER).apply)(start, target),
    ]
    np.testing.assert_allclose(jax.tree.leaves(gradients), [-2.5 / 1.5**2] * 2, 1e-8)


def test_a_layer_is_a_field_of_an_nnx_model(nnx):
    class InNnx(nnx.Module):
        def __init__(self):
            self.weight, self.layer = nnx.Param(jnp.array(0.5)), LAYER

    gradient = nnx.grad(lambda m: m.layer(TARGETS[0], m.weight[...])[0].sum())(InNnx())
    np.testing.assert_allclose(jax.tree.leaves(gradient), [-2.5 / 1.5**2], 1e-8)


def test_constants_keep_their_digits_in_float32():
    x, y, scale = cp.Variable(2), cp.Variable(2), cp.Parameter()
    # Float32 would round 1e8 + 1 and 1e8 + 0.25 to 1e8, and so make y zero.
    limits = [
        x == 1,
        y[0] == scale * ((1e8 + 1) * x[0] - 1e8 * x[1]),
        y[1] + 1e8 * x[0] == 1e8 + 0.25,
    ]
    with jax.enable_x64(False):
        layer = CvxpyLayer(cp.Problem(cp.Minimize(0), limits), [scale], [y])
        (found,), (slope,) = jax.jit(lambda s: jax.jvp(layer, (s,), (jnp.ones_like(s),)))(2.0)
    assert found.dtype == slope.dtype == np.float32
    np.testing.assert_allclose([found, slope], [[2, 0.25], [1, 0]], 0, 1e-4)


def test_an_operator_makes_a_game_and_is_differentiated_through_its_closure():
    x, y, capacity = cp.Variable(2), cp.Variable(), cp.Parameter()
    shared = cp.sum(x) + y <= capacity
    problem = cp.Problem(cp.Maximize(4 * cp.sum(x) + 5 * y - cp.sum_squares(x)), [shared])
    layer = CvxpyLayer(problem, [capacity], [x, shared.dual_variables[0], y])
    network = eqx.nn.Linear(2, 2, key=jax.random.key(0))

    def play(capacity, weight, twist):
        moved = eqx.tree_at(lambda net: net.weight, network, weight)

        def operator(x, y):
            return moved(x) + twist * y, y + y**3 - twist * x.sum()

        return layer(capacity, operator=operator)

    data, answers = (1.5, np.array([[1.0, 0.5], [-0.5, 1.0]]), 0.3), []

    def loss(data):
        found = play(*data)
        jax.debug.callback(lambda *found: answers.append(found), *found)
        return found[0][0] + 2 * found[1] - found[2]

    assert_gradient_matches_differences(loss, data)
    (x, price, y), (_, weight, twist) = answers[0], data
    assert price > 0.1
    first = 2 * x - 4 + weight @ x + network.bias + twist * y + price
    second = y + y**3 - 5 - twist * x.sum() + price
    np.testing.assert_allclose([*first, second, x.sum() + y - 1.5], 0, 0, 1e-8)
