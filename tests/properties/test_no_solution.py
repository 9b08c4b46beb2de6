"""A problem that has no solution never succeeds, whatever its units and however near it is to one.

Each has a planted proof: a Farkas vector, a ray, or a plane between two sets. Its margin is
relative to the terms of that proof, from one down to a hundred tolerances.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO

import jaxsvi as svi
from jaxsvi import penalties, sets
from jaxsvi.operators import Affine, Diagonal

N, COUNT = 6, 48
TOLERANCE = {np.float32: 1e-5, np.float64: 1e-9}
PRECISIONS = pytest.mark.parametrize("dtype", TOLERANCE)


class Case(NamedTuple):
    """The margin, the units of x and of the operator, and a factor for one harmless entry."""

    rng: np.random.Generator
    margin: float
    unit: float
    strength: float
    huge: float

    @classmethod
    def draw(cls, seed, dtype):
        rng = np.random.default_rng(seed)
        margin = np.geomspace(1, 100 * TOLERANCE[dtype], 4)[seed % 4]
        # Powers of two, from 1e-8 to 1e8, keep the proof exact.
        unit, strength = 2.0 ** rng.integers(-27, 28, 2)
        return cls(rng, margin, unit, strength, 2.0 ** rng.choice([0, 0, 30, 40]))

    def integers(self, *shape):
        return 1.0 * self.rng.integers(-3, 4, shape)

    def positive(self, *shape):
        return 1.0 * self.rng.integers(1, 4, shape)


def conflicting_rows(case):
    """`P, q, G, h` with `z G = 0` and `z . h < 0` for some positive z on the first four rows."""
    root, G, z = case.integers(N, N), case.integers(N, N), np.r_[case.positive(3), 1]
    G[:3, :3] += 7 * np.eye(3)
    G[3] = -z[:3] @ G[:3]
    x = case.positive(N)
    h, q = G @ x + [0, 0, 0, 0, 1, 1], case.integers(N) + 0.5
    h[3] -= case.margin * z @ (np.abs(G[:4]) @ x)
    (q if case.rng.random() < 0.5 else h)[5] *= case.huge
    h[5] = abs(h[5])
    P = root @ root.T + np.eye(N)
    return case.strength / case.unit * P, case.strength * q, G, case.unit * h


def open_ray(case):
    """`P, q, G, h` with `P d = 0`, `G d <= 0` and `q . d < 0`. The last variable is on its own."""
    d, root, G = np.r_[1, case.positive(N - 2), 0], case.integers(N, N), case.integers(N, N)
    root[:, -1] = root[-1] = G[:, -1] = 0
    root[-1, -1] = 1
    root[:, 0] -= root @ d
    G[:, 0] -= G @ d + [0, 0, 0, 1, 1, 1]
    P, x = root.T @ root, case.positive(N)
    q = -P @ x - np.r_[case.positive(3), 0, 0, 0] @ G
    q[0] -= case.margin * (1 + np.abs(q) @ d)
    q[-1] *= case.huge
    return case.strength / case.unit * P, case.strength * q, G, case.unit * (G @ x + 1)


def skew_ray(case):
    """`M, q` with `M.T d = 0` and `q . d < 0` for some `d >= 0`."""
    P, q, _, _ = open_ray(case._replace(huge=1.0))
    return P, q * np.r_[np.ones(N - 1), case.huge]


def quadratic_program(P, q, G, h, **options):
    return svi.solve_qp(P, q, G, h, throw=False, **options)


def sparse_program(P, q, G, h):
    places = np.indices((N, N), np.int32).reshape(2, -1).T
    P, G = (BCOO((part.ravel(), places), shape=(N, N)) for part in (P, G))
    return quadratic_program(P, q, G, h, linear_solver="sparse")


def complementarity(M, q):
    return svi.solve_lcp(M, q, throw=False)


def variational_inequality(P, q, G, h):
    return svi.solve_vi(lambda x: P @ x + q, sets.Reals(N), G, h, throw=False)


def game(P, q, G, h):
    def cost(xs):
        x = jnp.concatenate(xs)
        return x @ (P @ x / 2 + q)

    return svi.nash([cost, cost], [sets.Reals(2), sets.Reals(N - 2)], G, h, throw=False)


def market(M, q):
    def transport(x):
        return (M @ x.ravel() + q).reshape(2, -1)

    return svi.spatial_price(lambda _: 0.0, lambda _: 0.0, transport, (2, N // 2), throw=False)


CONES = {"l": 1, "q": [3], "s": [2], "ep": 1, "p": [0.5]}
# A point on the boundary of each of those cones, and one of the dual cone at right angles to it.
ON_CONES = np.array([0, 5, 3, 4, 1, 0, 0, 0, 1, 1, 2, 2, 2.0])
ON_DUALS = np.array([1, 5, -3, -4, 0, 0, 1, -1, -1, 1, 1, 1, -2.0])


def conflicting_cones(case):
    A, q = case.integers(len(ON_CONES), N), case.integers(N) + 0.5
    A[0] -= ON_DUALS @ A
    b = A @ case.positive(N) + ON_CONES
    b[0] -= case.margin * np.abs(ON_DUALS) @ np.abs(b)
    q[5] *= case.huge
    return case.strength / case.unit * np.eye(N), case.strength * q, A, case.unit * b


def ray_in_cones(case):
    A, d = case.integers(len(ON_CONES), N), np.r_[1, case.positive(N - 2), 0]
    A[:, -1] = 0
    A[:, 0] -= A @ d + ON_CONES
    q, P = -ON_DUALS @ A, np.diag(np.eye(N)[-1])
    q[0] -= case.margin * (1 + np.abs(q) @ d)
    q[-1] = case.huge
    inside = np.array([1, 2, 0, 0, 1, 0, 1, -1, 1, 1, 1, 1, 0.0])
    b = A @ case.positive(N) + inside
    return case.strength / case.unit * P, case.strength * q, A, case.unit * b


def cone_program(P, q, A, b):
    return svi.solve_conic(P, q, A, b, CONES, throw=False)


def beyond_the_sets(case):
    """A target, the size of the sets, and the level of a plane that just misses their product."""
    target = case.integers(14) + 0.5
    target[1] *= case.huge
    return case.strength / case.unit, case.unit * target, case.unit, case.margin * 16


def every_set(strength, target, size, margin):
    """The row is at most 5 + 3 + 0 + 0 + 2 sizes on the sets."""
    L1 = penalties.L1(strength * size, 2, upper=size)
    cones = sets.SecondOrderCone(3, slope=0.5), sets.PSDCone(2)
    X = sets.Product([sets.Ball(jnp.zeros(2), size), sets.Simplex(3, size), *cones, L1])
    row = np.array([3, 4, 1, 2, 3, -1, 2, 0, -1, 0, 0, -1, 1, 1], target.dtype)
    F = Diagonal(strength, -strength * target)
    return svi.solve_vi(F, X, G=-row, h=-(10 + margin) * size, throw=False)


def beyond_a_custom_set(strength, target, size, margin):
    def on_ball(x):
        return sets.Ball(jnp.zeros_like(x), size).project(x)

    F, row = Diagonal(strength, -strength * target[:2]), np.array([3, 4], target.dtype)
    return svi.solve_vi(F, sets.Custom(on_ball, 2), A=row, b=(5 + margin) * size, throw=False)


def disjoint_balls(strength, target, size, margin):
    centres = (1 + margin) * size * np.array([[1, 0], [-1, 0]], target.dtype)

    def inside(x):
        return jnp.sum((x[None] - centres) ** 2, axis=1) - size**2

    F = Affine(strength, -strength * target[:2])
    return svi.solve_vi(F, sets.Reals(2), constraints=inside, throw=False)


def impossible_correlations(case):
    """Three correlations cannot all be below minus a half."""
    C = case.rng.uniform(-1, 1, (4, 4))
    C[0, 3] = C[3, 0] = case.huge
    upper = np.ones((4, 4))
    upper[:3, :3] = -0.5 - case.margin / 2
    return C + C.T, upper


def correlation(C, upper):
    return svi.nearest_correlation(C, upper=upper, throw=False)


# The plant, the front door, the right verdict, and whether nearly all must get it. No proof is
# promised for a thin gap between curved sets.
MODELS = [
    (conflicting_rows, quadratic_program, "infeasible", True),
    (open_ray, quadratic_program, "unbounded", True),
    (conflicting_rows, sparse_program, "infeasible", True),
    (open_ray, sparse_program, "unbounded", True),
    (skew_ray, complementarity, "unbounded", True),
    (conflicting_cones, cone_program, "infeasible", True),
    (ray_in_cones, cone_program, "unbounded", True),
    (conflicting_rows, variational_inequality, "infeasible", True),
    (open_ray, variational_inequality, "unbounded", True),
    (conflicting_rows, game, "infeasible", True),
    (skew_ray, market, "unbounded", True),
    (beyond_the_sets, every_set, "infeasible", False),
    (beyond_the_sets, beyond_a_custom_set, "infeasible", False),
    (beyond_the_sets, disjoint_balls, "infeasible", False),
    (impossible_correlations, correlation, "infeasible", True),
]


@functools.cache
def mapped(model):
    # Unbatched, a solve compiles sooner.
    return jax.jit(lambda batch: jax.lax.map(lambda data: model(*data).result, batch))


def results_of(plant, model, dtype):
    problems = [plant(Case.draw(seed, dtype)) for seed in range(COUNT)]
    batch = jax.tree.map(lambda *parts: np.stack(parts).astype(dtype), *problems)
    with jax.enable_x64(dtype == np.float64):
        return mapped(model)(batch)


@PRECISIONS
@pytest.mark.parametrize(("plant", "model", "verdict", "is_promised"), MODELS)
def test_it_never_succeeds(plant, model, verdict, is_promised, dtype):
    results = results_of(plant, model, dtype)
    for wrong in {"successful", "infeasible", "unbounded"} - {verdict}:
        assert np.flatnonzero(results == getattr(svi.RESULTS, wrong)).tolist() == []
    if is_promised:
        assert np.mean(results == getattr(svi.RESULTS, verdict)) >= 0.98


@pytest.mark.parametrize("turn", [1e2, 1e5, 1e8, 1e10])
def test_a_ray_of_the_linearisation_alone_is_no_verdict(turn):
    """Near the start, the first operator is constant and the second's constraint is flat."""
    options = {"throw": False, "method": svi.methods.InteriorPoint()}
    turn = jnp.asarray(turn)
    late = svi.solve_vi(lambda x: jnp.clip(x - turn, -1, 1), sets.Orthant(1), **options)
    wall = svi.solve_vi(
        lambda x: 0 * x - 1,
        sets.Orthant(1),
        constraints=lambda x: jnp.maximum(x - turn, 0) ** 3 - 1,
        **options,
    )
    assert late.result != svi.RESULTS.unbounded and wall.result != svi.RESULTS.unbounded


@pytest.mark.parametrize("solver", ["dense", "sparse"])
def test_rows_that_only_just_meet_are_not_infeasible_at_any_tolerance(solver):
    """Their multipliers are free to run off, and do so if the tolerance cannot be met."""

    def result(data):
        return quadratic_program(*data, atol=0, rtol=0, linear_solver=solver).result

    cases = (Case.draw(seed, np.float64)._replace(margin=0.0) for seed in range(COUNT))
    batch = jax.tree.map(lambda *parts: np.stack(parts), *map(conflicting_rows, cases))
    assert not np.any(jax.lax.map(result, batch) == svi.RESULTS.infeasible)


@pytest.mark.parametrize("solver", ["dense", "sparse"])
def test_a_public_program_with_no_interior_is_not_infeasible(shared_data, solver):
    arrays = np.load(shared_data / "qp" / "QPCBOEI2.npz")
    data = [arrays[name] for name in ("P", "q", "G", "h", "A", "b", "lb", "ub")]
    options = {"rtol": 0, "max_steps": 2000, "throw": False, "linear_solver": solver}
    for atol in (1e-9, 1e-12, 0):
        assert svi.solve_qp(*data, atol=atol, **options).result != svi.RESULTS.infeasible


def test_a_conflict_below_the_default_atol_is_proved_on_a_custom_set():
    data = map(np.float32, (1.0, [1e-8, 2e-8], 1e-8, 0.1))
    with jax.enable_x64(False):
        assert beyond_a_custom_set(*data).result == svi.RESULTS.infeasible
