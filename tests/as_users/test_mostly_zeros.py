"""Dense arrays that are mostly zeros, and sparse programs in JAX's persistent cache."""

import subprocess
import sys

import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from jax.experimental import sparse

import jaxsvi as svi
from jaxsvi._linalg._sparse_cache import CACHE
from jaxsvi.problems._mostly_zeros import sparse_if_cheaper


def band(n, *values):
    return sum(value * np.eye(n, k=k) for k, value in enumerate(values, -(len(values) // 2)))


def dispatch(buses=40):
    """Power flow on a ring. The variables are outputs, unserved loads and all angles but one."""
    rng, ends = np.random.default_rng(0), np.eye(buses) - np.roll(np.eye(buses), 1, axis=1)
    flows = rng.uniform(400, 4000, (buses, 1)) * ends[:, :-1]
    A = np.hstack([np.eye(buses), np.eye(buses), -ends.T @ flows])
    G = np.kron([[1], [-1]], np.pad(flows, ((0, 0), (2 * buses, 0))))
    q = np.r_[rng.uniform(15, 70, buses), np.full(buses, 1e3), np.zeros(buses - 1)]
    lb = np.r_[np.zeros(2 * buses), np.full(buses - 1, -np.inf)]
    ub = np.r_[rng.uniform(30, 110, buses), np.full(2 * buses - 1, np.inf)]
    return map(np.float32, (q, G, np.full(2 * buses, 30), A, lb, ub))


def test_a_batch_of_power_flows_has_the_prices_of_highs():
    q, G, h, A, lb, ub = dispatch()
    loads = np.float32(np.random.default_rng(1).uniform(15, 65, (6, len(A))))

    @jax.jit
    @jax.vmap
    @lambda function: jax.grad(function, has_aux=True)
    def prices(load):
        found = svi.solve_qp(0, q, G, h, A, load, lb, ub, throw=False)
        return found.objective, found.steps

    CACHE.slots.clear()
    found, steps = prices(loads)
    expected = [scipy.optimize.linprog(q, G, h, A, b, np.c_[lb, ub]).eqlin.marginals for b in loads]
    np.testing.assert_allclose(found, expected, 1e-5)
    assert CACHE.slots and steps.max() <= 18
    # An exported program cannot call the host, and takes dense factors.
    np.testing.assert_allclose(jax.export.export(prices)(loads).call(loads)[0], expected, 1e-5)


def is_converted(*matrices, **options):
    found = sparse_if_cheaper(options, *matrices)
    for old, new in zip(matrices, found, strict=True):
        if new is not old:
            np.testing.assert_array_equal(new.toarray(), old)
            assert new.dtype == old.dtype
    return any(new is not old for old, new in zip(matrices, found, strict=True))


def test_only_what_is_known_and_fills_little_is_converted():
    P, G = band(600, -1, 2, -1), band(600, 1, -1)
    assert is_converted(P, G, None) and is_converted(0, jax.numpy.asarray(G))
    assert is_converted(sparse.BCOO.fromdense(P), G) and is_converted(scipy.sparse.csr_array(P), G)
    assert not is_converted(P[:20, :20], G[:20, :20])
    assert not is_converted(P, np.random.default_rng(0).random((600, 600)) // 0.98)
    assert not is_converted(P, G, linear_solver="dense")
    assert not is_converted(P, G, method=svi.methods.ActiveSet())
    jax.eval_shape(lambda P: np.testing.assert_equal(is_converted(P, G), False), P)


def test_a_few_more_entries_keep_the_shapes():
    G = band(600, 1, -1)
    other = G + np.eye(600, k=590)
    assert len({sparse_if_cheaper({}, 0, rows)[1].nnz for rows in (G, other)}) == 1


@pytest.mark.parametrize("order", [300, 1600])
def test_a_matrix_that_is_not_semidefinite_is_still_refused(order):
    with pytest.raises(svi.SolveError, match="not_monotone"):
        svi.solve_qp(band(order, -1, 1, -1), np.ones(order), lb=-1, ub=1)


CACHED = """
import sys, jax, numpy as np, jaxsvi as svi
jax.config.update("jax_compilation_cache_dir", sys.argv[1])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
hits = []
jax.monitoring.register_event_listener(lambda name, **_: hits.append(name.endswith("cache_hits")))
found = svi.solve_qp(1.0, -np.arange(3.0), ub=1.5, linear_solver="sparse")
np.testing.assert_allclose(found.x, [0, 1, 1.5], atol=1e-6)
print(any(hits))
"""


def test_a_second_process_finds_a_sparse_program_in_the_cache(tmp_path):
    command = [sys.executable, "-c", CACHED, tmp_path]
    assert [subprocess.check_output(command, text=True).strip() for _ in "12"] == ["False", "True"]
    # Small programs hit too, so the solve's own must not have been stored a second time.
    assert sum(path.name.startswith("jit_advance") for path in tmp_path.glob("*-cache")) == 1
