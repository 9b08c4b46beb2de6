"""A warm start must spare the interior point method steps, and a bad one must do no harm."""

import jax
import numpy as np
import pytest
import scipy.optimize

import jaxsvi as svi

RNG = np.random.default_rng(0)
G, H = np.vstack([RNG.normal(size=(60, 12)), np.eye(12), -np.eye(12)]), 1 + RNG.random(84)
COSTS = RNG.normal(size=(20, 12))


@jax.jit
@jax.vmap
def solve(q, init):
    return svi.solve_qp(0, q, G, H, method=svi.methods.InteriorPoint(), init=init)


def assert_optimal(found, costs):
    expected = [scipy.optimize.linprog(q, G, H, bounds=(None, None)).x for q in costs]
    np.testing.assert_allclose(found.x, expected, atol=1e-8)


def test_it_pays_also_where_the_vertex_changes():
    moved, last = COSTS + 0.1 * np.roll(COSTS, 1, axis=0), solve(COSTS, None)
    cold, warm = solve(moved, None), solve(moved, last.point)
    assert_optimal(warm, moved)
    changed = np.abs(warm.x - last.x).max(axis=1) > 1e-6
    assert changed.sum() >= 10
    assert warm.steps[changed].sum() < cold.steps[changed].sum()


@pytest.mark.parametrize("factor", [-1, 1e-8, 1e8])
def test_a_start_that_misleads_still_ends_at_the_solution(factor):
    start = jax.tree.map(lambda part: factor * part, solve(-COSTS, None).point)
    assert_optimal(solve(COSTS, start), COSTS)
