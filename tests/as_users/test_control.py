"""Control problems in float32, against float64 solves of the same rounded data."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

import jaxsvi as svi


def test_this_is_the_default_configuration():
    assert jnp.zeros(1).dtype == np.float32 and jax.device_count() == 1


def rounded(*arrays):
    return [np.asarray(array, np.float32) for array in arrays]


def exact_minimiser(P, q, G, h):
    """For a definite `P`, by non-negative least squares on the dual (Lawson and Hanson)."""
    P, q, G, h = (np.asarray(part, float) for part in (P, q, G, h))
    G, h = G[G.any(axis=1)], h[G.any(axis=1)]
    root = np.linalg.cholesky((P + P.T) / 2)
    E, centre = np.linalg.solve(root, G.T), np.linalg.solve(root, q)
    stacked = np.vstack([-E, -(h + centre @ E)])
    stacked /= np.linalg.norm(stacked, axis=0)
    active = scipy.optimize.nnls(stacked, np.eye(len(q) + 1)[-1], maxiter=10_000)[0] > 0
    move = np.linalg.lstsq(E.T[active], (h + centre @ E)[active], rcond=None)[0]
    return np.linalg.solve(root.T, move - centre)


def test_the_public_robot_problems(shared_data):
    paths = sorted((shared_data / "mpc").glob("*.npz"))
    assert paths
    for path in paths:
        data = {name: np.float32(array) for name, array in np.load(path).items()}
        found = svi.solve_qp(**data)
        assert found.x.dtype == np.float32
        if "A" not in data:
            x = exact_minimiser(*map(data.get, "PqGh"))
            np.testing.assert_allclose(found.x, x, 0, 1e-6 * np.abs(x).max(), err_msg=path.name)
            continue
        # Here x is not unique. No feasible point may lie further down the gradient.
        P, q, x = np.float64(data["P"]), np.float64(data["q"]), np.float64(found.x)
        bounds = np.clip(np.stack([data["lb"], data["ub"]], axis=1), x[:, None] - 1, x[:, None] + 1)
        lowest = scipy.optimize.linprog(P @ x + q, *map(data.get, "GhAb"), bounds).fun
        np.testing.assert_allclose((P @ x + q) @ x, lowest, 1e-6, 1e-9)
        violations = data["G"] @ x - data["h"], np.abs(data["A"] @ x - data["b"])
        assert np.concatenate(violations).max() <= 1e-6 * np.abs(x).max()


def pendulum(horizon=40):
    """The Hessian of an unstable plant's inputs, and the map from its state to the gradient."""
    flow = np.array([[0, 1, 0], [20, 0, -2], [0, 0, 0]])
    A, B = np.hsplit(scipy.linalg.expm(0.035 * flow)[:2], [2])
    powers = [np.linalg.matrix_power(A, k) for k in range(horizon + 1)]
    steps = range(horizon)
    effect = np.block([[powers[abs(i - j)] @ B * (j <= i) for j in steps] for i in steps])
    return 100 * effect.T @ effect + 0.1 * np.eye(horizon), 100 * effect.T @ np.vstack(powers[1:])


def test_condensed_control_is_exact_and_float32_alone_does_not_pretend_to_be():
    P, gain = pendulum()
    assert np.linalg.cond(P) > 1e6
    rows = np.vstack([np.eye(len(P)), -np.eye(len(P))])
    for state in np.random.default_rng(0).uniform(-0.2, 0.2, (8, 2)):
        P, q = rounded(P, gain @ state)
        x = exact_minimiser(P, q, rows, np.full(len(rows), 3))
        np.testing.assert_allclose(svi.solve_qp(P, q, lb=-3.0, ub=3.0).x, x, 0, 1e-5)
        narrow = svi.solve_qp(P, q, lb=-3.0, ub=3.0, use_float64=False, throw=False)
        assert not narrow.success or np.abs(narrow.x - x).max() < 1e-2
    easy = svi.solve_qp(*rounded(np.eye(len(P)), q), lb=-3.0, ub=3.0, use_float64=False)
    np.testing.assert_allclose(easy.x, np.clip(-q, -3, 3), 1e-5)


OBSTACLES = np.float32([[1, 0], [-1, 0.5], [0, -1.2]])
LIMITS = np.float32([2, 2, np.inf, np.inf, np.inf]), np.float32([2, 2, 0, 0, 0])


def safety_filter(states, wishes, quadratic, linear):
    """Stay near the wished inputs, with a penalised slack for each obstacle's barrier."""
    away, velocity = states[:, None, :2] - OBSTACLES, states[:, None, 2:]
    h = (2 * velocity**2 + 6 * away * velocity + 2.25 * away**2).sum(-1) - 0.81
    G = np.concatenate([-2 * away, np.broadcast_to(-np.eye(3), (len(h), 3, 3))], axis=2)
    q = np.concatenate([-wishes, np.full_like(h, linear)], axis=1)
    return rounded(np.diag([1, 1, *[quadratic] * 3]), q, G, h)


def by_active_sets(P, q, G, h):
    """The minimiser, and the gradient of its first entry in `h`, from every set of active rows."""
    rows, sides = np.vstack([G, np.eye(5)[:2], -np.eye(5)]), np.r_[h, LIMITS[0][:2], LIMITS[1]]
    for active in (list(c) for n in range(6) for c in itertools.combinations(range(10), n)):
        kkt = np.block([[P, rows[active].T], [rows[active], np.zeros((len(active),) * 2)]])
        if np.linalg.matrix_rank(np.vstack([np.sign(P), rows[active]])) < 5 or (
            active and np.linalg.matrix_rank(rows[active]) < len(active)
        ):
            continue
        x, duals = np.split(np.linalg.solve(kkt, np.r_[-q, sides[active]]), [5])
        if (rows @ x <= sides + 1e-9).all() and (duals >= 0).all():
            gradient = np.zeros(10)
            gradient[active] = np.linalg.inv(kkt)[0, 5:]
            return x, gradient[:3]
    raise AssertionError("the program has no solution")


@jax.jit
@lambda function: jax.vmap(jax.grad(function, 3, has_aux=True), (None, 0, 0, 0))
def first_input(P, q, G, h):
    found = svi.solve_qp(P, q, G, h, lb=-LIMITS[1], ub=LIMITS[0], throw=False)
    return found.x[0], found


@pytest.mark.parametrize("penalty", [1e2, 1e4, 1e6])
@pytest.mark.parametrize("is_linear", [False, True])
def test_a_safety_filter_in_every_state(penalty, is_linear):
    rng = np.random.default_rng(1)
    states, wishes = rng.uniform(-2, 2, (4096, 4)), rng.uniform(-3, 3, (4096, 2))
    P, q, G, h = safety_filter(states, wishes, penalty * (not is_linear), penalty * is_linear)
    gradient, found = first_input(P, q, G, h)
    assert found.success.all() and np.isfinite(gradient).all()
    slacks = np.asarray(found.x[:, 2:].max(axis=1))
    for member in [*range(20), *np.flatnonzero(slacks > 0)[:20]]:
        x, slope = by_active_sets(*map(np.float64, (P, q[member], G[member], h[member])))
        np.testing.assert_allclose(found.x[member], x, 1e-6, 1e-6)
        np.testing.assert_allclose(gradient[member], slope, 1e-5, 1e-6)
