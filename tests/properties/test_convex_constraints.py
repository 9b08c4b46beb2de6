"""Convex nonlinear constraints are called infeasible if they are, and never if they are not.

Each is a bowl that is zero at a planted point, plus a slope and a margin. Some positive mix of the
slopes vanishes, so the sign of the margin decides.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsvi as svi

N, COUNT = 5, 50
BOWLS = {
    "hyperbolic": lambda y: jnp.sqrt(1 + jnp.sum(y**2, axis=1)) - 1,
    "steep": lambda y: jnp.mean(jnp.cosh(y / 2) - 1, axis=1),
    "flat": lambda y: jnp.mean((y / 2) ** 8, axis=1),
}


def planted(seed, sign, exponents):
    rng = np.random.default_rng(seed)
    slopes, mix = rng.normal(size=(3, N)), rng.uniform(0.2, 1, 2)
    slopes[2] = -mix @ slopes[:2]
    margin, unit = sign * 10 ** rng.uniform(-3, 0), 10 ** rng.uniform(*exponents)
    centre, target = rng.normal(size=(2, N)) * [[1], [3]]
    return rng.normal(size=(3, N, N)), slopes, centre, target, margin, unit


@functools.cache
def mapped(bowl):
    def solve(data):
        roots, slopes, centre, target, margin, unit = data

        def constraints(x):
            move = x / unit - centre
            return BOWLS[bowl](roots @ move) + slopes @ move + margin

        X = svi.sets.Reals(N)
        found = svi.solve_vi(lambda x: x / unit - target, X, constraints=constraints, throw=False)
        return found.result, found.x / unit

    return jax.jit(functools.partial(jax.lax.map, solve))


def batch(sign, exponents):
    problems = [planted(seed, sign, exponents) for seed in range(COUNT)]
    return jax.tree.map(lambda *parts: np.float32(parts), *problems)


def solved(bowl, sign, exponents):
    with jax.enable_x64(False):
        return mapped(bowl)(batch(sign, exponents))


@pytest.mark.parametrize("bowl", BOWLS)
def test_constraints_that_cannot_be_met_are_infeasible(bowl):
    results, _ = solved(bowl, 1, (0, 3))
    assert np.mean(results == svi.RESULTS.infeasible) >= 0.98
    assert not np.any((results == svi.RESULTS.successful) | (results == svi.RESULTS.unbounded))


@pytest.mark.parametrize("bowl", BOWLS)
def test_small_units_bring_no_false_verdict(bowl):
    """At a distance of one, where the problem is scaled, the bowls are astronomically steep."""
    (results, x), (in_plain_units, expected) = solved(bowl, -1, (-3, 0)), solved(bowl, -1, (0, 0))
    assert not np.any((results == svi.RESULTS.infeasible) | (results == svi.RESULTS.unbounded))
    succeeded = np.asarray(results == svi.RESULTS.successful)
    assert succeeded.mean() >= 0.95 and np.all(in_plain_units == svi.RESULTS.successful)
    np.testing.assert_allclose(x[succeeded], expected[succeeded], atol=1e-4)


def test_cone_constraints_that_cannot_be_met_are_infeasible():
    """The hyperbolic bowls, as second-order cones whose sizes differ by up to a hundred."""

    def result(data):
        roots, slopes, centre, target, margin, unit = data

        def rows(x):
            move = x / unit - centre
            members = jnp.c_[1 - margin - slopes @ move, jnp.ones(3), roots @ move]
            return np.float32([[0.1], [1], [10]]) * members

        X, cones = svi.sets.Reals(N), [(rows, svi.sets.SecondOrderCone((3, N + 2)))]
        return svi.solve_vi(lambda x: x / unit - target, X, cones=cones, throw=False).result

    with jax.enable_x64(False):
        assert np.mean(jax.lax.map(result, batch(1, (0, 3))) == svi.RESULTS.infeasible) >= 0.98


def test_a_constraint_that_is_met_only_far_away_is_solved():
    def constraint(x):
        return jnp.log(1e9) - jnp.log(x)

    found = svi.solve_vi(lambda x: x, svi.sets.Orthant(1), constraints=constraint)
    np.testing.assert_allclose(found.x, 1e9, 1e-7)
