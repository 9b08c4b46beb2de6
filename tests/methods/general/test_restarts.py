"""Problems that are not monotone, on which the first attempt fails."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsvi as svi
from jaxsvi import sets

STEPS, DT = 10, 0.1
A, B = np.eye(4) + DT * np.eye(4, k=2), np.r_[DT**2 / 2 * np.eye(2), DT * np.eye(2)]
LOWER, UPPER = np.tile([[[0, 0, -10, 0, -5, -5]], [[4, 50, 10, 10, 3, 3]]], (1, STEPS, 1))


def cost(plan, lane):
    speed = jnp.sum(plan[:, 2] ** 2 + (plan[:, 3] - 2) ** 2)
    return (jnp.sum((plan[:, 0] - lane) ** 2) + speed / 2 + jnp.sum(plan[:, 4:] ** 2) / 10) / STEPS


def motion(plans):
    moved = [jnp.pad(w[:-1, :4] @ A.T + w[:-1, 4:] @ B.T, ((1, 0), (0, 0))) for w in plans]
    return jnp.stack([w[:, :4] - ahead for w, ahead in zip(plans, moved, strict=True)])


def closeness(plans):
    return 4 - jnp.sum((plans[0][:, :2] - plans[1][:, :2]) ** 2, axis=1)


@jax.jit
def as_a_game(starts, lanes):
    costs = [lambda plans, i=i: cost(plans[i], lanes[i]) for i in range(2)]
    options = {"A": motion, "b": starts, "constraints": closeness, "throw": False}
    found = svi.nash(costs, [sets.Box(LOWER, UPPER)] * 2, **options)
    return found.success, jnp.stack(found.x), found.eq_dual, found.constraint_dual


def stationarity(plans, eq_dual, dual, lanes):
    def lagrangian(plans):
        priced = jnp.vdot(eq_dual, motion(plans)) + dual @ closeness(plans)
        return jnp.sum(jax.vmap(cost)(plans, lanes)) + priced

    return jax.grad(lagrangian)(plans)


@jax.jit
def by_hand(starts, lanes):
    def F(z):
        return stationarity(*z, lanes), starts - motion(z[0]), -closeness(z[0])

    plans = sets.Box(np.stack([LOWER] * 2), np.stack([UPPER] * 2))
    X = sets.Product((plans, sets.Reals(starts.shape), sets.Orthant(STEPS)))
    found = svi.solve_vi(F, X, init=svi.Point(0.0), throw=False)
    return found.success, *found.x


@pytest.mark.parametrize("solve", [as_a_game, by_hand])
def test_two_cars_change_lane_from_a_cold_start(solve):
    rng = np.random.default_rng(0)
    for _ in range(4):
        starts, lanes = np.zeros((2, STEPS, 4)), rng.choice([1.0, 3.0], 2)
        starts[:, 0, :2] = (rng.random((2, 2)) * [4, 24] + [[0, 26], [0, 0]]).round()
        success, plans, eq_dual, dual = solve(starts, lanes)
        assert success
        pushed = np.asarray(plans - jax.jit(stationarity)(plans, eq_dual, dual, lanes))
        np.testing.assert_allclose(plans, pushed.clip(LOWER, UPPER), 0, 1e-7)
        np.testing.assert_allclose(motion(plans), starts, 0, 1e-7)
        np.testing.assert_allclose(np.minimum(dual, -closeness(plans)), 0, 0, 1e-7)


def test_a_diode_bridge_is_solved_from_zero():
    """The figures are from the test data of Siconos."""
    M = np.zeros((7, 7))
    M[0, 1:], M[1, 1:] = [-0.001, 0.001, 0, 1, 0, 1], [0.001, -0.001, -1, 0, -1, 0]
    M[2], M[3:, :3] = (
        [-1.0025, 0, 0, 0, 0, 10, -10],
        [[0, 0, -1], [0, 1, 0], [1, 0, -1], [-1, 1, 0]],
    )
    q, voltage = 0.9975 * np.eye(7)[2], 0.9975 / 1.0125
    X = sets.Box(np.r_[[-np.inf] * 3, [0] * 4], np.inf)
    found = svi.solve_vi(lambda x: M @ x + q, X, init=svi.Point(np.zeros(7)))
    np.testing.assert_allclose(found.x, voltage * np.array([1, 1, 0, 1e-3, 0, 0, 1e-3]), 0, 1e-8)
