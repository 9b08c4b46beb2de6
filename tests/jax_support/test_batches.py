"""A batch that goes in chunks, as on a single CPU device, gives what its members give alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import sparse

import jaxsvi as svi
from jaxsvi import RESULTS
from jaxsvi._jax import _batches
from tests.problems.programs import by_enumeration, random_program
from tests.support import assert_gradient_matches_differences, assert_trees_close


@pytest.fixture(autouse=True)
def chunks_of_three(monkeypatch):
    monkeypatch.setattr(_batches, "runs_on_one_cpu", lambda: True)
    monkeypatch.setattr(_batches, "_CHUNK_BYTES", 1)
    monkeypatch.setattr(_batches.os, "cpu_count", lambda: 3)
    jax.clear_caches()
    yield
    jax.clear_caches()


def product(matrix, vector):
    return _batches.in_chunks(lambda data, side: data[0] @ side * data[1], 8, (matrix, 2), vector)


@pytest.mark.parametrize("size", [0, 1, 3, 6, 7])
@pytest.mark.parametrize("axes", [(0, 0), (0, None), (None, 0)])
def test_only_a_long_batch_of_matrices_is_cut(size, axes):
    rng = np.random.default_rng(0)
    shapes = [
        shape if axis is None else (size, *shape)
        for shape, axis in zip([(4, 5), (5,)], axes, strict=True)
    ]
    arrays, many = [rng.normal(size=shape) for shape in shapes], jax.vmap(product, axes)
    np.testing.assert_allclose(many(*arrays), 2 * np.einsum("...ij,...j", *arrays), atol=1e-14)
    is_cut = "dynamic_slice" in jax.jit(many).lower(*arrays).as_text()
    assert is_cut == (size > 3 and axes[0] == 0)


@pytest.mark.parametrize("sizes", [(2, 7), (7, 2), (5, 4)])
def test_batches_of_batches(sizes):
    rng = np.random.default_rng(0)
    matrices, vectors = rng.normal(size=(*sizes, 4, 5)), rng.normal(size=(5, sizes[0]))
    found = jax.vmap(jax.vmap(product, (0, None)), (0, 1))(matrices, vectors)
    np.testing.assert_allclose(found, 2 * np.einsum("abij,ja->abi", matrices, vectors), atol=1e-14)


@pytest.mark.parametrize("member_bytes", [None, 10**6])
@pytest.mark.parametrize("count", [0, 1, 5, 21])
def test_only_the_members_that_need_it_are_worked_on(count, member_bytes):
    """The function changes every member that it meets, so any other would show."""

    def member(needed, data, value):
        return _batches.where_needed(needed, jnp.add, data, value, member_bytes)

    needed = np.random.default_rng(0).permutation(21) < count
    data = np.arange(1.0, 43).reshape(21, 2)
    found = jax.vmap(member, (0, 0, None))(needed, data, np.ones(2))
    np.testing.assert_array_equal(found, 1 + needed[:, None] * data)
    both = jax.vmap(jax.vmap(member, (0, 0, None)), (0, None, None))
    found = both(np.stack([needed, ~needed]), data, np.ones(2))
    np.testing.assert_array_equal(found.sum(axis=0), 2 + data)


def test_members_that_go_in_groups_take_the_steps_that_they_take_alone(monkeypatch):
    monkeypatch.setattr(_batches, "_CHUNK_BYTES", 10**9)
    monkeypatch.setattr(_batches, "_GROUP_BYTES", 1)
    rng = np.random.default_rng(0)
    G, q, P = (
        rng.normal(size=(21, 16, 4)),
        rng.normal(size=(21, 4)),
        np.diag(np.geomspace(1, 1e-4, 4)),
    )
    solve = jax.jit(lambda data: svi.solve_qp(P, *data, 1.0))
    together, alone = jax.vmap(solve)((q, G)), jax.lax.map(solve, (q, G))
    assert len(set(alone.steps.tolist())) > 1
    assert together.steps.tolist() == alone.steps.tolist()
    np.testing.assert_allclose(together.x, alone.x, atol=1e-9)


def test_programs_and_their_gradients_with_one_that_fails():
    programs = [random_program(seed) for seed in range(7)]
    programs[4] = programs[4]._replace(h=programs[4].h - 1e3)
    batch, sound = jax.tree.map(lambda *parts: np.stack(parts), *programs), np.arange(7) != 4
    solve = jax.vmap(lambda program: svi.solve_qp(*program, throw=False))
    found = solve(batch)
    assert (found.result == RESULTS.infeasible).tolist() == (~sound).tolist()
    expected = [by_enumeration(programs[index]) for index in np.flatnonzero(sound)]
    assert_trees_close(found.x[sound], expected, 1e-8)
    assert_gradient_matches_differences(lambda batch: jnp.sin(solve(batch).x[sound]).sum(), batch)


def test_a_sparse_problem_goes_in_chunks_too():
    def solve(q):
        return svi.solve_qp(2.0, q, A=sparse.BCOO.fromdense(jnp.ones((1, 3))), b=0.0).x

    q = np.random.default_rng(0).normal(size=(7, 3))
    np.testing.assert_allclose(jax.vmap(solve)(q), (q.mean(1, keepdims=True) - q) / 2, atol=1e-9)
    np.testing.assert_allclose(jax.jacobian(solve)(q[0]), (1 / 3 - np.eye(3)) / 2, atol=1e-9)


def test_chunks_keep_full_precision_in_products():
    solve = jax.vmap(lambda program: svi.solve_qp(*program).x)
    batch = jax.tree.map(lambda *parts: np.stack(parts), *map(random_program, range(7)))
    lines = jax.jit(solve).lower(batch).as_text().splitlines()
    products = [line for line in lines if "dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)
