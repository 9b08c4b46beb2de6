"""Jacobian patterns and their colouring, against dense Jacobians."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import sparse

from jaxsvi._jax._dependence import jacobian_pattern
from jaxsvi._linalg._colouring import Colouring

N = 144
RNG = np.random.default_rng(0)
POINT, BLOCK = RNG.normal(size=N), RNG.normal(size=(3, 3))
HEADS, TAILS = RNG.integers(N, size=(2, 200))
MATRIX = sparse.BCOO((RNG.normal(size=200), np.c_[HEADS, TAILS]), shape=(N, N))


@jax.custom_jvp
def shifted_slope(x):
    return x


shifted_slope.defjvp(lambda primals, tangents: (primals[0], jnp.roll(tangents[0], 1)))


def stencil(x):
    u = jnp.pad(x.reshape(12, 12), 1, mode="edge")
    return (jnp.sinh(u[1:-1, 1:-1]) * u[2:, 1:-1] - u[1:-1, :-2].T[::-1]).ravel()


def network(x):
    flow = jax.nn.softplus(x[HEADS] - x[TAILS])
    return jax.ops.segment_sum(flow, HEADS, N).at[TAILS].add(-flow)


FUNCTIONS = {
    "stencil": stencil,
    "network": network,
    "gradient": jax.grad(lambda x: jnp.sum(jnp.diff(x, 2) ** 4) + jnp.sum(x[HEADS] * x[TAILS])),
    "sparse matrix": lambda x: MATRIX @ jnp.tanh(x @ MATRIX),
    "blocks": lambda x: (x.reshape(-1, 3) @ BLOCK + (BLOCK @ x.reshape(3, -1)).T).ravel(),
    "batched blocks": lambda x: jax.vmap(lambda row: row * (row @ row))(x.reshape(-1, 4)).ravel(),
    "convolution": lambda x: jnp.convolve(x, BLOCK[0], "same"),
    "assignment": lambda x: x.at[1:-1].set(x[2:] * x[:-2]).at[0].set(0),
    "long row and column": lambda x: (x * x[5]).at[0].add(jnp.sum(x**2)),
    "custom rule": shifted_slope,
    "constant": lambda x: jnp.ones(N),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_pattern_is_exact_and_colouring_gives_its_entries(name):
    function = FUNCTIONS[name]
    dense, pattern = jax.jit(jax.jacfwd(function))(POINT), jacobian_pattern(function, POINT)
    assert pattern is not None
    np.testing.assert_array_equal(pattern.toarray()[dense != 0], True)
    # A loop in the network cancels its own entry.
    assert pattern.nnz <= np.count_nonzero(dense) + np.sum(HEADS == TAILS)
    colouring = Colouring.of(pattern)
    assert colouring is not None and colouring.count <= 3 * max(np.diff(pattern.indptr)[1:]) + 1
    entries = jax.jit(lambda x: colouring.entries(jax.linearize(function, x)[1], x.dtype))(POINT)
    np.testing.assert_allclose(entries, dense[*colouring.indices.T], atol=1e-12)


def test_both_sides_of_a_branch_count():
    def function(x):
        return jax.lax.cond(x[0] > 0, jax.nn.relu, lambda x: jnp.where(x > 9, x[::-1], 0), x)

    expected = np.eye(N, dtype=bool) | np.eye(N, dtype=bool)[::-1]
    np.testing.assert_array_equal(jacobian_pattern(function, POINT).toarray(), expected)


@pytest.mark.parametrize("function", [lambda x: x + x.mean(), jnp.cumsum, jnp.sort])
def test_a_dense_or_varying_pattern_is_never_formed(function):
    assert jacobian_pattern(function, jnp.zeros(200_000)) is None


def test_inside_jit_only_traced_indices_hide_the_pattern():
    found = []

    @jax.jit
    def look(weights, order):
        found.append(jacobian_pattern(lambda x: weights * network(x), POINT))
        found.append(jacobian_pattern(lambda x: x[order], POINT))

    look(POINT, np.arange(N))
    assert (found[0] != jacobian_pattern(network, POINT)).nnz == 0 and found[1] is None
