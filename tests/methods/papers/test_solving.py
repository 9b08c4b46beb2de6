"""The papers' methods as users run them, on each kind of subproblem."""

import csv

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxsvi as svi
from jaxsvi import methods, operators, sets

from ...support import assert_trees_close
from ..planted import monotone_matrix, plant

REFERENCE_NAMES = {
    "lqp": methods.LQP,
    "li": methods.Li,
    "parallel_lqp": methods.ParallelLQP,
    "yuan_li": methods.YuanLi,
    "descent_2020": methods.Descent,
    "descent_2017": methods.Descent,
    "wang": methods.WangXuHan,
    "jiang_yuan": methods.JiangYuan,
    "he": methods.He,
}


def consensus(target, X, Y, weight=1.0):
    """The nearest point to `target` in both X and Y."""
    f = operators.Diagonal(weight, -weight * target)
    return svi.Problem(f, X, f, Y, 1.0, -1.0)


def experiment(name, n):
    U, diagonal = np.random.default_rng(0).random((n, n)), np.eye(n, dtype=bool)
    box = sets.Box(np.where(diagonal, 1, -0.1), np.where(diagonal, 1, 0.1))
    C, Y = ((U + U.T) / 2, sets.PSDCone(n)) if name == "psd" else ((U + U.T) / 2 - 0.5, box)
    return consensus(C, sets.PSDCone(n), Y), C


def test_counts_and_distances_match_an_independent_implementation(shared_data):
    step = jax.jit(lambda method, problem, state: method.step(problem, state))
    rows = csv.DictReader((shared_data / "paper_counts.csv").read_text().splitlines())
    # One row for each method; the benchmark checks them all.
    first = {row["method"]: row for row in reversed(list(rows)) if row["n"] == "100"}
    assert first.keys() == REFERENCE_NAMES.keys()
    for row in first.values():
        problem, C = experiment(row["problem"], 100)
        keys = ("gamma",) if row["r"] == "0" else ("r", "s", "gamma", "tau")
        method = REFERENCE_NAMES[row["method"]](
            **{key: float(row[key]) for key in keys if row[key]}
        )
        order = 2 if row["problem"] == "psd" else np.inf
        state = method.init(problem, svi.Point(np.eye(100), np.eye(100), np.zeros((100, 100))))
        steps, gap = 0, np.inf
        while gap > 1e-6 and steps < 300:
            before, state, steps = state.point, step(method, problem, state), steps + 1
            gap = np.linalg.norm(
                np.subtract(before, state.predictor).reshape(3, -1), order, 1
            ).max()
        assert abs(steps - int(row["reference"])) <= 1, row
        assert abs(np.linalg.norm(state.predictor.x - C) - float(row["distance"])) <= 1e-5, row


def test_a_sweep_is_one_vmap_and_matches_single_solves():
    # Large enough for LAPACK to spread the batch over its threads.
    problem, C = experiment("psd", 60)
    solve = lambda r, gamma: svi.solve(
        problem, methods.ParallelLQP(r=r, gamma=gamma), atol=1e-2, rtol=0
    )
    r, gamma = jnp.linspace(0.3, 1, 16), jnp.linspace(1.8, 1, 16)
    sweep = jax.vmap(solve)(r, gamma)
    values, basis = np.linalg.eigh(C)
    assert np.abs(sweep.x - ((basis * np.maximum(values, 0)) @ basis.T)[None]).max() < 2e-2
    assert sweep.steps[0] == solve(r[0], gamma[0]).steps != sweep.steps[-1]


def test_the_derivative_is_the_implicit_one():
    def nearest(target):
        return svi.solve(consensus(target, sets.Orthant(3), sets.Orthant(3)), methods.Li()).x

    assert_trees_close(jax.jacrev(nearest)(jnp.array([1.0, -1.0, 2.0])), np.diag([1.0, 0, 1]), 1e-8)


@pytest.mark.parametrize(
    "method",
    [methods.Descent(tau=0.9), methods.ProximalADM(h=1e-3)],
    ids=["Descent", "ProximalADM"],
)
def test_an_affine_problem_on_the_whole_space_solves_its_linear_system(method):
    rng = np.random.default_rng(0)
    P, Q, A, B = (
        monotone_matrix(rng, 4),
        np.diag([1.0, 2.0]),
        *np.split(rng.normal(size=(3, 6)), [4], 1),
    )
    p, q, b = np.split(rng.normal(size=9), [4, 6])
    f, g = operators.Affine(P, p), operators.Diagonal(np.diag(Q), q)
    problem = svi.Problem(f, sets.Reals(4), g, sets.Reals(2), A, lambda y: B @ y, b)
    zeros = np.zeros
    system = np.block([[P, zeros((4, 2)), -A.T], [zeros((2, 4)), Q, -B.T], [A, B, zeros((3, 3))]])
    expected = np.linalg.solve(system, np.concatenate([-p, -q, b]))
    assert_trees_close(svi.solve(problem, method).point, expected, 1e-7)


def test_a_singular_linear_subproblem_is_solved():
    A = np.array([[1.0, 1.0, 0.0], [2.0, 2.0, 0.0]])
    f = operators.Diagonal([0.0, 0.0, 1.0], [3.0, 3.0, -2.0])
    x = svi.solve(svi.Problem(f, sets.Reals(3), A=A, b=[1.0, 2.0]), methods.ADM()).x
    assert_trees_close((x[0] + x[1], x[2]), (1.0, 2.0), 1e-8)


def test_a_predictor_that_solves_the_problem_ends_the_solve():
    # With no coupling and no proximal term, G is zero.
    problem = svi.Problem(operators.Diagonal(2.0, [-2.0, -1.0, 2.0]), sets.Simplex(3))
    solution = svi.solve(problem, methods.JiangYuan())
    assert solution.steps == 1
    assert_trees_close(solution.x, [0.75, 0.25, 0.0], 1e-12)


def test_linearised_is_the_matrix_that_it_stands_for():
    rng = np.random.default_rng(0)
    A, B, h = rng.normal(size=(3, 4)), rng.normal(size=(3, 2)), np.array([0.5, 1.0, 2.0])
    f, g = (operators.Diagonal(1.0, rng.normal(size=n)) for n in (4, 2))
    X, Y = sets.Ball(np.zeros(4), 0.5), sets.Box(-1.0, np.ones(2))
    problem = svi.Problem(f, X, g, Y, A, B)
    R, S = (1.1 * np.linalg.norm(K, 2) * np.eye(len(K)) - K for K in (A.T * h @ A, B.T * h @ B))
    explicit = svi.trace(problem, methods.Descent(r=R, s=S, h=h), steps=20)
    assert_trees_close(
        svi.trace(problem, methods.Descent(h=h, linearised=True), steps=20), explicit, 1e-9
    )


def test_the_adaptive_penalty_recovers_from_a_bad_start():
    target = np.random.default_rng(0).normal(size=6)
    X, Y = sets.Box(-0.5, np.full(6, np.inf)), sets.Box(-np.inf, np.full(6, 0.5))
    for weight, h in [(1.0, 1e-4), (1.0, 1e4), (1e4, 1.0), (1e-3, 1.0)]:
        problem = consensus(target, X, Y, weight)
        adaptive, fixed = (
            svi.solve(problem, methods.ProximalADM(h=h, adaptive=flag), max_steps=2000, throw=False)
            for flag in (True, False)
        )
        assert adaptive.success and not fixed.success
        assert_trees_close(adaptive.x, np.clip(target, -0.5, 0.5), 1e-5)


def test_the_adaptive_penalty_reaches_planted_solutions():
    for instance in map(plant, range(6)):
        solution = svi.solve(instance.problem(), methods.ProximalADM())
        assert_trees_close((solution.x, solution.y), instance.solution[: -len(instance.b)], 1e-6)


def test_a_large_sparse_problem_is_solved_without_a_dense_jacobian():
    n, rng = 3000, np.random.default_rng(0)
    M = scipy.sparse.diags([-2.0, 3.0, 1.0], [-1, 0, 1], (n, n))
    z = rng.normal(size=n)
    expected, slack = np.maximum(z, 0), np.maximum(-z, 0)
    problem = svi.Problem(operators.Affine(M, slack - M @ expected), sets.Orthant(n))
    assert_trees_close(svi.solve(problem, methods.YuanLi(r=0.1)).x, expected, 1e-7)


def test_the_defaults_solve_the_cournot_market_in_float32():
    costs, powers = np.float32([10, 8, 6, 4, 2]), np.float32([1.2, 1.1, 1, 0.9, 0.8])

    def marginal_loss(q):
        price = (5000 / q.sum()) ** (1 / 1.1)
        return costs + (q / 5) ** (1 / powers) - price * (1 - q / q.sum() / 1.1)

    with jax.enable_x64(False):
        x = svi.solve(svi.Problem(marginal_loss, sets.Orthant(5)), methods.HybridLQP()).x
    assert x.dtype == np.float32
    # The residual may be 1e-4, as its terms are about 20, and the operator's least slope is 0.1.
    assert_trees_close(x, [36.932511, 41.818142, 43.706579, 42.659240, 39.178953], 1e-3)


def test_an_operator_that_is_not_finite_is_reported():
    problem = svi.Problem(lambda x: jnp.log(x - 2), sets.Orthant(2))
    assert svi.solve(problem, methods.ADM(), throw=False).result == svi.RESULTS.nonfinite
