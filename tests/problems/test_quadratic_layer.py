"""`solve_qp` as a layer of a model. Its program is a clip, whose derivatives JAX knows."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxsvi import solve_qp

from ..support import assert_trees_close

INPUTS = np.random.default_rng(0).normal(size=(4, 3)).astype(np.float32)
LIMIT = np.float32(0.3)


def by_program(target, limit):
    return solve_qp(np.eye(3, dtype=np.float32), -target, ub=limit).x


class EquinoxModel(eqx.Module):
    linear: eqx.nn.Linear
    limit: jax.Array

    def __call__(self, clip, inputs):
        return clip(self.linear(inputs), self.limit)


def test_in_an_equinox_module_that_a_scan_applies_again_and_again():
    linear = eqx.nn.Linear(3, 3, dtype=jnp.float32, key=jax.random.key(0))

    @eqx.filter_jit
    @eqx.filter_value_and_grad
    def loss(model, clip):
        step = lambda state, inputs: (model(clip, state + inputs),) * 2
        return jnp.sum(jax.lax.scan(step, jnp.zeros(3, jnp.float32), INPUTS)[1] ** 2)

    model = EquinoxModel(linear, jnp.array(LIMIT))
    expected = loss(model, jnp.minimum)
    assert expected[1].limit != 0
    assert_trees_close(loss(model, by_program), expected, 1e-4)


def test_in_a_flax_module(nnx):
    class FlaxModel(nnx.Module):
        def __init__(self):
            self.linear = nnx.Linear(3, 3, rngs=nnx.Rngs(0))
            self.limit = nnx.Param(jnp.array(LIMIT))

        def __call__(self, clip, inputs):
            return clip(self.linear(inputs), self.limit[...])

    def loss_and_gradient(clip):
        loss = lambda model: jnp.sum(model(clip, 3 * INPUTS[1]) ** 2)
        return nnx.jit(nnx.value_and_grad(loss))(FlaxModel())

    expected = loss_and_gradient(jnp.minimum)
    assert expected[1]["limit"][...] != 0
    assert_trees_close(loss_and_gradient(by_program), expected, 1e-4)
