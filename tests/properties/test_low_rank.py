"""A target of low rank puts the projection on a kink, but has a derivative along its factors."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsvi as svi

FACTORS = np.random.default_rng(0).normal(size=(40, 4, 2))


def gram(F):
    return F @ F.T


def indefinite(F):
    return F @ F[:, ::-1].T


def positive_part(F):
    """That of `indefinite`, in closed form."""
    a, b = F.T
    sizes = jnp.linalg.norm(a), jnp.linalg.norm(b)
    along = a / sizes[0] + b / sizes[1]
    return sizes[0] * sizes[1] / 2 * jnp.outer(along, along)


def within_bounds(C):
    return svi.nearest_psd(C, lower=-50.0, upper=50.0, throw=False).x


def as_cone_program(C):
    i, j = np.triu_indices(len(C))
    stretch, identity = np.where(i == j, 1, 2**0.5), np.eye(len(i))
    data = identity, -stretch * C[i, j], -identity, np.zeros(len(i)), {"s": [len(C)]}
    entries = svi.solve_conic(*data, throw=False).x / stretch
    return jnp.zeros_like(C).at[i, j].set(entries).at[j, i].set(entries)


@pytest.mark.parametrize("nearest", [within_bounds, as_cone_program])
def test_the_gradient_is_that_of_the_closed_form(nearest):
    def gradient(function, F):
        return jax.grad(lambda F: jnp.sum(jnp.sin(function(F))))(F)

    def both(case):
        F, is_gram = case
        found = gradient(lambda F: nearest(jnp.where(is_gram, gram(F), indefinite(F))), F)
        return found, gradient(lambda F: jnp.where(is_gram, gram(F), positive_part(F)), F)

    found, expected = jax.lax.map(both, (FACTORS, np.arange(len(FACTORS)) % 2 == 0))
    np.testing.assert_allclose(found, expected, atol=1e-6)
