"""The sparse direct solver, against dense solves."""

from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

from jaxsvi._jax._precision import in_float64
from jaxsvi._linalg import _sparse_batches, _sparse_cache, _sparse_factors
from jaxsvi._linalg._fill import plan_elimination
from jaxsvi._linalg._sparse import SparseMatrix

N = 30
RNG = np.random.default_rng(0)
PAIRS = RNG.integers(N, size=(60, 2))
# Entries repeat, and the last is padding.
INDICES = np.r_[PAIRS, PAIRS[:, ::-1], np.c_[np.arange(N), np.arange(N)], [[N, N]]].astype("int32")
RHS = RNG.normal(size=N)

each_kind = pytest.mark.parametrize("symmetric", [True, False])


def entries(seed, symmetric):
    one, other = np.random.default_rng(seed).uniform(-1, 1, (2, len(PAIRS)))
    return np.r_[one, one if symmetric else other, np.where(np.arange(N) < 20, 9.0, -9.0), 5]


def densely(values, rhs, indices=INDICES):
    matrix = np.zeros((N + 1, N + 1))
    np.add.at(matrix, tuple(indices.T), values)
    return np.linalg.solve(matrix[:N, :N], rhs)


def solver(symmetric, transposed=False):
    def solve(values, rhs, indices=INDICES):
        matrix = SparseMatrix.padded(jnp.asarray(indices), values, (N, N))
        return matrix.solve(rhs, symmetric, transposed=transposed)

    return solve


def can_factorise(indices, order, cheaply=False):
    matrix = SparseMatrix.padded(indices, jnp.ones(len(indices)), (order, order))
    return matrix.can_factorise(cheaply)


@pytest.fixture
def cache(monkeypatch):
    for name, value in vars(_sparse_cache._Cache()).items():
        monkeypatch.setattr(_sparse_cache.CACHE, name, value)
    return _sparse_cache.CACHE


@each_kind
def test_batches_of_patterns_values_and_sides(symmetric):
    patterns = np.stack([INDICES, np.where(INDICES < N, N - 1 - INDICES, N)])
    values = np.stack([entries(seed, symmetric) for seed in range(3)])
    sides = RNG.normal(size=(4, N))
    solve = jax.vmap(jax.vmap(solver(symmetric), (0, None, None)), (None, 0, None))
    answers = jax.jit(jax.vmap(solve, (None, None, 0)))(values, sides, patterns)
    for p, s, v in np.ndindex(2, 4, 3):
        np.testing.assert_allclose(answers[p, s, v], densely(values[v], sides[s], patterns[p]))


@each_kind
def test_a_scan_on_each_device_orders_the_pattern_once(symmetric, cache, monkeypatch):
    plans = []
    monkeypatch.setattr(
        _sparse_factors, "plan_elimination", lambda *a: plans.append(1) or plan_elimination(*a)
    )
    values = np.stack([entries(seed, symmetric) for seed in range(8)])
    assert can_factorise(jnp.asarray(INDICES), N)

    def in_turn(values):
        return jax.lax.map(lambda values: solver(symmetric)(values, RHS), values)

    mesh = jax.make_mesh((4,), ("i",), (jax.sharding.AxisType.Auto,))
    split = jax.shard_map(in_turn, mesh=mesh, in_specs=jax.P("i"), out_specs=jax.P("i"))
    np.testing.assert_allclose(jax.jit(split)(values), [densely(v, RHS) for v in values])
    assert len(plans) == 1


def test_float64_survives_with_x64_off():
    def residual(values, rhs):
        answer = solver(True)(values, rhs)
        rows, columns = INDICES[:-1].T
        return (-rhs).at[rows].add(values[:-1] * answer[columns])

    with jax.enable_x64(False):
        values, rhs = entries(0, True).astype("float32"), RHS.astype("float32")
        assert np.abs(jax.jit(lambda *a: in_float64(residual, *a))(values, rhs)).max() < 1e-14
        assert np.abs(jax.jit(residual)(values, rhs)).max() < 1e-5


@each_kind
def test_the_cache_changes_no_bit_under_threads_and_stays_bounded(symmetric, cache, monkeypatch):
    monkeypatch.setattr(_sparse_cache, "_MOST_FACTORS", 3)
    solve = jax.jit(solver(symmetric))

    def run(seed):
        indices = np.where(INDICES < N, (INDICES + seed % 6) % N, N)
        return np.asarray(solve(entries(seed, symmetric), RHS, indices))

    alone = list(map(run, range(12)))
    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_array_equal(
            list(pool.map(run, [*range(11, -1, -1)] * 5)), alone[::-1] * 5
        )
    assert len(cache.slots) <= 3 and len(cache.patterns) <= 4


@each_kind
@pytest.mark.parametrize("spoiled", [0.0, np.nan])
def test_a_failed_factorisation_never_answers_with_the_last_one(symmetric, spoiled, monkeypatch):
    monkeypatch.setattr(_sparse_factors, "_REGULARISATIONS", [0.0])
    solve, values = jax.jit(solver(symmetric)), entries(0, symmetric)
    assert np.isfinite(solve(values, RHS)).all()
    assert np.isnan(solve(np.where((INDICES == 7).any(axis=1), spoiled, values), RHS)).all()


@each_kind
@pytest.mark.parametrize("stack_bytes", [1e9, 5e4])
def test_members_that_fail_spoil_no_other(symmetric, stack_bytes, monkeypatch):
    monkeypatch.setattr(_sparse_factors, "_REGULARISATIONS", [0.0])
    monkeypatch.setattr(_sparse_batches, "_STACK_BYTES", stack_bytes)
    values = np.stack([entries(seed, symmetric) for seed in range(11)])
    spoiled = {0: 0.0, 4: np.nan, 5: 0.0, 9: np.inf}
    for member, value in spoiled.items():
        values[member, (member == INDICES).any(axis=1)] = value
    answers = jax.vmap(solver(symmetric), (0, None))(values, RHS)
    for member, answer in enumerate(answers):
        expected = np.nan if member in spoiled else densely(values[member], RHS)
        np.testing.assert_allclose(answer, expected)


def test_an_error_on_the_host_reaches_the_caller(cache, monkeypatch):
    def exhausted(*_):
        raise MemoryError("no room")

    monkeypatch.setattr(_sparse_factors, "plan_elimination", exhausted)
    with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match="MemoryError.*no room"):
        jax.jit(solver(True))(entries(0, True), RHS).block_until_ready()


@each_kind
def test_a_diagonal_that_rounding_swallows_needs_no_pivoting(symmetric):
    rows = np.random.default_rng(1).normal(size=(N // 2, N // 2))
    matrix = np.block([[1e-18 * np.eye(N // 2), rows.T], [rows, -1e-18 * np.eye(N // 2)]])
    matrix[0, -1] += not symmetric
    answer = solver(symmetric, True)(matrix[matrix != 0], RHS, np.argwhere(matrix))
    np.testing.assert_allclose(matrix.T @ answer, RHS, atol=1e-9)


def test_an_exported_program_is_told_that_it_cannot_factorise():
    exported = jax.export.export(jax.jit(lambda indices: can_factorise(indices, N)))(INDICES)
    assert not exported.call(INDICES)


def test_the_fill_is_counted_exactly():
    for density in (0, 0.02, 0.1):
        pattern = RNG.random((60, 60)) < density
        plan = plan_elimination(*pattern.nonzero(), 60, 1e9)
        order = np.argsort(plan.position)
        filled = (pattern | pattern.T)[order][:, order]
        for k in range(60):
            filled[k + 1 :, k + 1 :] |= np.outer(filled[k + 1 :, k], filled[k, k + 1 :])
        counts = np.tril(filled, -1).sum(axis=0)
        assert (plan.entries, plan.work) == (counts.sum(), counts @ counts)


def test_a_dense_row_and_column_fill_nothing():
    chain = scipy.sparse.eye_array(20_000, k=1, format="lil")
    chain[0], chain[:, 77] = 1, 1
    assert plan_elimination(*chain.nonzero(), 20_000, 1e9).entries < 3 * 20_000


def test_a_factor_that_is_too_large_is_refused(cache, monkeypatch):
    random_graph = RNG.integers(20_000, size=(80_000, 2), dtype="int32")
    assert not can_factorise(jnp.asarray(random_graph), 20_000, cheaply=True)
    monkeypatch.setattr(_sparse_factors, "_MOST_ENTRIES", 10)
    assert not can_factorise(jnp.asarray(INDICES), N)
    assert np.isnan(jax.jit(solver(True))(entries(0, True), RHS)).all()
