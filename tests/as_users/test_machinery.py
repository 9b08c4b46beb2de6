"""Faults that lie in the way a solve is compiled and run, and not in its mathematics."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxsvi as svi


def test_two_batched_layers_in_one_program_do_not_deadlock():
    rng = np.random.default_rng(0)
    roots, q = rng.normal(size=(2, 256, 30, 30)), rng.normal(size=(2, 256, 30))
    P = roots @ roots.mT + np.eye(30)
    layer = jax.vmap(lambda P, q: svi.solve_qp(P, q, method=svi.methods.ActiveSet()).x)
    both = jax.jit(lambda P, q: jnp.stack([layer(P[0], q[0]), layer(P[1], q[1])]))
    expected = -np.linalg.solve(P, q[..., None])[..., 0]
    for _ in range(20):
        np.testing.assert_allclose(both(P, q), expected, atol=1e-4)


def test_a_failure_stays_one_when_equinox_turns_errors_into_nan():
    script = """
import jax, jax.numpy as jnp, jaxsvi as svi
def nearest(corner):
    return svi.nearest_correlation(jnp.array([[1, corner], [corner, 1]]))
alone, batch = nearest(jnp.nan), jax.jit(jax.vmap(nearest))(jnp.array([2, jnp.nan]))
assert alone.result == svi.RESULTS.nonfinite and jnp.isnan(alone.point.x).all()
assert batch.success.tolist() == [True, False] and jnp.allclose(batch.x[0], 1)
"""
    environment = os.environ | {"EQX_ON_ERROR": "nan"}
    finished = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True)
    assert finished.returncode == 0, finished.stderr


def test_small_variances_beside_a_large_one_stay_exactly():
    deviations = np.array([1e-3, 0.1, 30.0])
    correlations = np.array([[1, 0.9, -0.6], [0.9, 1, 0.3], [-0.6, 0.3, 1]])
    S = np.float32(correlations * np.outer(deviations, deviations))
    for fixed in (np.eye(3, dtype=bool), np.eye(3, dtype=bool) | (correlations == 0.9)):
        X = np.asarray(svi.nearest_psd(S, fixed=fixed).x)
        np.testing.assert_array_equal(X[fixed], S[fixed])
        assert np.linalg.eigvalsh(X / np.outer(deviations, deviations))[0] > -1e-6
