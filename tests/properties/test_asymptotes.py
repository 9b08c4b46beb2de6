"""Programs whose infimum is approached along an asymptote. They have no solution and no proof."""

import itertools

import jax
import numpy as np
import pytest

import jaxsvi as svi

# Each minimises x, subject to x y >= 1 and x, y >= 0.
HYPERBOLAS = {
    "second-order": ([[1, 1], [1, -1], [0, 0]], [0, 0, 2], {"q": [3]}),
    "semidefinite": ([[1, 0], [0, 0], [0, 1]], [0, 2**0.5, 0], {"s": [2]}),
    "power": ([[1, 0], [0, 1], [0, 0]], [0, 0, 1], {"p": [0.5]}),
}
UNITS = [1e-8, 1e-4, 1, 1e4, 1e8]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("cone", HYPERBOLAS)
def test_it_never_succeeds(cone, dtype):
    rows, offset, cones = HYPERBOLAS[cone]
    units = np.array(list(itertools.product(UNITS, UNITS)), dtype)

    def result(units):
        unit, strength = units
        q, A, b = (np.array(part, dtype) for part in ([1, 0], rows, offset))
        return svi.solve_conic(None, strength * q, -A, unit * b, cones, throw=False).result

    with jax.enable_x64(dtype == np.float64):
        results = jax.lax.map(result, units)
    for wrong in ("successful", "infeasible"):
        assert units[np.asarray(results == getattr(svi.RESULTS, wrong))].tolist() == []


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("cone", HYPERBOLAS)
def test_a_slight_cost_holds_the_solution_far_out(cone, dtype):
    """With a cost c on y, the solution is y = 1 / sqrt(c)."""
    rows, offset, cones = HYPERBOLAS[cone]
    far = np.array([1e1, 1e2, 1e3], dtype)
    A, b = np.array(rows, dtype), np.array(offset, dtype)

    def solution(far):
        return svi.solve_conic(None, far ** np.array([0, -2], dtype), -A, b, cones).x[1]

    with jax.enable_x64(dtype == np.float64):
        np.testing.assert_allclose(jax.lax.map(solution, far), far, rtol=1e-4)
