"""Every high-level function finds a planted solution, however the problem is distorted.

The vector problems are made of small integers and powers of two, so float32 holds them exactly.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsvi as svi
from jaxsvi import operators, sets, traffic
from tests.traffic import networks

N, SEEDS, LARGE = 8, range(16), 2.0**20
DISTORTIONS = ["none", "rescaled", "tiny", "huge", "penalty", "offset", "ill-conditioned"]
DISTORTED = pytest.mark.parametrize("distortion", DISTORTIONS)
PRECISIONS = pytest.mark.parametrize("dtype", [np.float32, np.float64])


class Planted(NamedTuple):
    """`M x + q` on `x >= lb`, with `G x <= h` and `A x = b`. `x * units` has entries near one."""

    M: np.ndarray
    q: np.ndarray
    G: np.ndarray
    h: np.ndarray
    A: np.ndarray
    b: np.ndarray
    lb: np.ndarray
    x: np.ndarray
    units: np.ndarray


def powers(rng, distortion, count):
    """The units of `count` variables or rows."""
    if distortion == "rescaled":
        return 2.0 ** rng.integers(-20, 21, count)
    return np.full(count, {"tiny": LARGE, "huge": 1 / LARGE}.get(distortion, 1.0))


def plant(seed, distortion, symmetric=False, rows=True, orthant=False):
    rng = np.random.default_rng(seed)
    L, K = rng.integers(-1, 2, (N, 3)), rng.integers(-1, 2, (N, N))
    M = L @ L.T * (LARGE if distortion == "ill-conditioned" else 1) + np.eye(N)
    # The first and the last half of the entries are those of two players.
    across = np.triu(K) * (np.arange(N)[:, None] // 4 != np.arange(N) // 4)
    M += 0 if symmetric else across - across.T
    free = np.arange(N) % 4 > 0
    lb = np.full(N, 2.0**14 * (distortion == "offset"))
    x, lb = lb + free, lb * (~free | (not orthant)) * (not orthant)
    x = np.where(free | (not orthant), x, 0)
    # The rows are independent on the free entries. The first two of G are active.
    G = rng.integers(-2, 3, (5, N)) * rows
    G[:3, 1:4] = rows * np.eye(3)
    duals, bound_duals = rng.integers(1, 4, 3), ~free * rng.integers(1, 4, N)
    bound_duals[0] *= LARGE if distortion == "penalty" else 1
    q = bound_duals - M @ x - duals @ G[:3]
    h = G @ x + [0, 0, 0, 1, 2]
    units, row_units = powers(rng, distortion, N), powers(rng, distortion, 5)
    G, h, order = row_units[:, None] * G * units, row_units * h, [0, 1, 3, 4]
    data = units[:, None] * M * units, units * q, G[order], h[order], G[2:3], h[2:3]
    return Planted(*data, lb / units, x / units, units)


def bent(p):
    """A monotone operator that agrees with the affine one at the solution alone."""
    return lambda x: p.M @ x + p.q + p.units * jnp.arctan(p.units * (x - p.x))


def quadratic_program(p):
    return svi.solve_qp(*p[:7], throw=False)


def by_interior_point(p):
    return svi.solve_qp(*p[:7], method=svi.methods.InteriorPoint(), throw=False)


def complementarity(p):
    return svi.solve_lcp(p.M, p.q, throw=False)


def variational_inequality(p):
    return svi.solve_vi(bent(p), sets.Box(p.lb, jnp.inf), *p[2:6], throw=False)


def by_proximal_newton(p):
    box, method = sets.Box(p.lb, jnp.inf), svi.methods.ProximalNewton()
    return svi.solve_vi(operators.Affine(p.M, p.q), box, *p[2:6], method=method, throw=False)


def game(p):
    def cost(own, xs):
        x = jnp.concatenate(xs)
        return x[own] @ (p.M[own] @ x - p.M[own, own] @ x[own] / 2 + p.q[own])

    players = slice(4), slice(4, N)
    strategies = [sets.Box(p.lb[own], jnp.inf) for own in players]
    costs = [functools.partial(cost, own) for own in players]
    return svi.nash(costs, strategies, *p[2:6], throw=False)


def market(p):
    """The prices of supply and demand cancel in part against the cost of transport."""
    unit = p.units.min()

    def transport(x):
        x_star = p.x.reshape(2, 4)
        prices = x_star.sum(1, keepdims=True) + x_star.sum(0, keepdims=True)
        return bent(p)(x.ravel()).reshape(2, 4) - unit**2 * prices

    rising, falling = (lambda supply: unit**2 * supply), (lambda demand: -(unit**2) * demand)
    return svi.spatial_price(rising, falling, transport, (2, 4), throw=False)


ON_ORTHANT = {"rows": False, "orthant": True}
MODELS = {
    quadratic_program: {"symmetric": True},
    by_interior_point: {"symmetric": True},
    complementarity: ON_ORTHANT,
    variational_inequality: {},
    by_proximal_newton: {},
    game: {},
    market: ON_ORTHANT,
}


@functools.cache
def batched(model):
    return jax.jit(jax.vmap(model))


def solve_all(model, problems, dtype):
    batch = jax.tree.map(lambda *parts: np.stack(parts), *problems)
    with jax.enable_x64(dtype == np.float64):
        found = batched(model)(jax.tree.map(lambda part: part.astype(dtype), batch))
    x = np.concatenate(found.x, axis=1) if isinstance(found.x, list) else np.asarray(found.x)
    assert x.dtype == dtype
    assert found.success.all(), str(found).splitlines()[0]
    return batch, x.reshape(batch.x.shape)


@DISTORTED
@PRECISIONS
@pytest.mark.parametrize("model", MODELS)
def test_a_planted_vector_is_found(model, dtype, distortion):
    problems = [plant(seed, distortion, **MODELS[model]) for seed in SEEDS]
    planted, x = solve_all(model, problems, dtype)
    assert all((part == part.astype(np.float32)).all() for part in planted)
    np.testing.assert_allclose(x * planted.units, planted.x * planted.units, 2e-7, 1e-5)


class PlantedMatrix(NamedTuple):
    C: np.ndarray
    weights: np.ndarray
    x: np.ndarray
    units: np.ndarray


def plant_matrix(seed, distortion, correlation):
    """The nearest matrix has rank five, and the weighted move to it lies in its null space."""
    rng = np.random.default_rng(seed)
    V = rng.normal(size=(N, 5)) * np.geomspace(1, 3e-4 if distortion == "ill-conditioned" else 1, 5)
    V /= np.linalg.norm(V, axis=1, keepdims=True)
    W = np.linalg.svd(V)[0][:, 5:] * rng.uniform(0.3, 1, 3)
    weights = np.ones((N, N))
    weights[0, 1] = weights[1, 0] = LARGE if distortion == "penalty" else 1
    x, C, units = V @ V.T, V @ V.T - W @ W.T / weights, np.ones(N)
    if correlation:
        C += np.diag(rng.normal(size=N)) * (LARGE if distortion == "offset" else 1)
        weights *= powers(rng, distortion, 1)
    else:
        units = powers(rng, distortion, N)
    units = np.outer(units, units)
    return PlantedMatrix(C / units, weights * units**2, x / units, units)


def semidefinite(p):
    return svi.nearest_psd(p.C, weights=p.weights, throw=False)


def weighted_correlation(p):
    return svi.nearest_correlation(p.C, weights=p.weights, throw=False)


def correlation(p):
    return svi.nearest_correlation(p.C, throw=False)


@PRECISIONS
@pytest.mark.parametrize(
    ("model", "distortion"),
    [
        *((semidefinite, name) for name in DISTORTIONS if name != "offset"),
        *((weighted_correlation, name) for name in DISTORTIONS),
        *((correlation, name) for name in ("none", "offset", "ill-conditioned")),
    ],
)
def test_a_planted_matrix_is_found(model, distortion, dtype):
    problems = [plant_matrix(seed, distortion, model is not semidefinite) for seed in SEEDS]
    planted, x = solve_all(model, problems, dtype)
    np.testing.assert_allclose(x * planted.units, planted.x * planted.units, 0, 1e-5)


@pytest.mark.parametrize("method", [None, svi.methods.ProximalNewton()], ids=["boxes", "general"])
def test_a_gradient_does_not_depend_on_the_units_even_beside_a_large_multiplier(method):
    rng = np.random.default_rng(0)
    root, row = rng.normal(size=(N, N)), rng.normal(size=N)
    M, x = root @ root.T + np.eye(N), rng.uniform(0.5, 1, (16, N))
    q = 1e6 * row - x @ M

    def first(q, x, units):
        matrix, offset, box = jnp.outer(units, units) * M, units * q, sets.Orthant(N)
        F = operators.Affine(matrix, offset) if method is None else lambda x: matrix @ x + offset
        return units[0] * svi.solve_vi(F, box, A=row * units, b=row @ x, method=method).x[0]

    gradients = jax.jit(jax.vmap(jax.grad(first)))(q, x, 10 ** rng.uniform(-6, 6, x.shape))
    kkt = np.block([[M, row[:, None]], [row, 0]])
    np.testing.assert_allclose(gradients, np.tile(-np.linalg.inv(kkt)[0, :N], (16, 1)), atol=1e-5)


@pytest.mark.parametrize(
    "domain", [lambda size: sets.Ball(np.zeros(N), size), functools.partial(sets.Simplex, N)]
)
def test_the_units_on_a_ball_or_a_simplex_change_neither_answer_nor_gradient(domain):
    rng = np.random.default_rng(0)
    targets, weights = rng.normal(size=(16, N)), rng.normal(size=N)

    def solved(target, size, strength):
        def F(x):
            move = x / size - domain(1.0).project(target)
            return strength * (x / size - target + move**3)

        return weights @ svi.solve_vi(F, domain(size)).x / size

    def projected(target):
        return weights @ domain(1.0).project(target)

    expected = jax.vmap(jax.value_and_grad(projected))(targets)
    run = jax.jit(jax.vmap(jax.value_and_grad(solved), (0, None, None)))
    for size, strength in [(1e-6, 1e6), (1e6, 1e-6), (1e6, 1e6), (1e-6, 1e-6)]:
        value, gradient = run(targets, size, strength)
        np.testing.assert_allclose(value, expected[0], atol=1e-8)
        np.testing.assert_allclose(gradient, expected[1], atol=1e-3)


class PlantedRoads(NamedTuple):
    intercept: np.ndarray
    slope: np.ndarray
    x: np.ndarray
    units: np.ndarray


def plant_roads(seed, distortion):
    """Two pairs, each with three parallel links, the last too dear. Time has one unit."""
    rng = np.random.default_rng(seed)
    units, time = powers(rng, distortion, 2).repeat(3), powers(rng, distortion, 1)
    flow, slope = rng.integers(1, 8, 6) * np.tile([1, 1, 0], 2), rng.integers(1, 8, 6) * 1.0
    slope[0] *= 2**10 if distortion == "ill-conditioned" else 1
    level = (slope * flow).max() + (2.0**14 if distortion == "offset" else 1)
    intercept = level - slope * flow + (flow == 0) * (LARGE if distortion == "penalty" else 1)
    return PlantedRoads(time * intercept, time * slope * units, flow / units, units)


@functools.cache
def route_choice():
    network = networks.linear([(1, 2, 1, 1)] * 3 + [(3, 4, 1, 1)] * 3, [(1, 2, 3), (3, 4, 3)])
    routes = traffic.assign(network).routes

    def model(p):
        demand, cost = p.x.reshape(2, 3).sum(1), lambda flow: p.intercept + p.slope * flow
        found = traffic.equilibrium(network, routes, demand=demand, link_cost=cost, throw=False)
        return svi.Solution(found.result, found.steps, found.residual, found.flow, None, None)

    return model


@DISTORTED
@PRECISIONS
def test_planted_traffic_is_found(dtype, distortion):
    problems = [plant_roads(seed, distortion) for seed in SEEDS]
    planted, x = solve_all(route_choice(), problems, dtype)
    np.testing.assert_allclose(x * planted.units, planted.x * planted.units, 2e-7, 1e-5)
