import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsvi as svi
from jaxsvi import methods, operators, sets
from jaxsvi._problem._residual import Estimate

from ..support import assert_trees_close, count_compilations

TARGET = np.array([0.5, 0.8, -1.0])
# The projection of TARGET on the simplex, and the multiplier of its sum.
ANSWER = svi.Point(np.array([0.35, 0.65, 0.0]), np.zeros(0), np.array([-0.15]))


def on_simplex(target=TARGET):
    return svi.Problem(lambda x: x - target, sets.Orthant(3), A=np.ones((1, 3), int), b=1)


def test_a_solve_reports_its_answer_and_its_true_residual():
    solution = svi.solve(on_simplex())
    assert solution.success and solution.result == svi.RESULTS.successful
    assert_trees_close(solution.point, ANSWER, 1e-8)
    x, lam = np.asarray(solution.x), np.asarray(solution.lam)
    residual = max(np.abs(x - np.maximum(TARGET + lam, 0)).max(), abs(x.sum() - 1))
    np.testing.assert_allclose(solution.residual, residual, atol=1e-15)


def test_new_data_and_new_settings_compile_nothing():
    svi.solve(on_simplex(), atol=1e-8, max_steps=50)
    with count_compilations() as compilations:
        solution = svi.solve(on_simplex(TARGET[::-1].copy()), atol=1e-10, max_steps=60)
    assert not compilations
    np.testing.assert_allclose(solution.x, ANSWER.x[::-1], atol=1e-8)


def test_functions_that_differ_only_in_a_constant_are_not_confused():
    for constant in (1.0, 1.0 + 1e-7):
        problem = svi.Problem(lambda x, constant=constant: x - constant, sets.Reals(1))
        np.testing.assert_allclose(svi.solve(problem, Halving()).x, constant, rtol=1e-8)


def test_a_solve_started_at_the_answer_stops_at_once():
    first = svi.solve(on_simplex())
    again = svi.solve(on_simplex(), init=first)
    assert again.success and again.steps == 0
    np.testing.assert_array_equal(again.x, first.x)


def test_a_solve_passes_under_the_leak_checker():
    """In a new process, since what is cached is not traced again."""
    script = """
import jax, jax.numpy as jnp, jaxsvi as svi
jax.config.update("jax_check_tracer_leaks", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
def first(target):
    return svi.solve(svi.Problem(lambda x: x - target, svi.sets.Simplex(2))).x[0]
assert jnp.allclose(jax.jit(jax.grad(first))(jnp.zeros(2)), jnp.array([0.5, -0.5]), atol=1e-4)
"""
    finished = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert finished.returncode == 0, finished.stderr


def test_float32_meets_its_default_tolerance():
    with jax.enable_x64(False):
        solution = svi.solve(on_simplex())
    assert solution.x.dtype == np.float32
    np.testing.assert_allclose(solution.x, ANSWER.x, atol=1e-4)


class Halving(methods.AbstractMethod):
    """A user's own method: projected steps of length one half."""

    class State(eqx.Module):
        point: svi.Point

    def init(self, problem, point):
        return self.State(point)

    def step(self, problem, state):
        force = problem.operator(state.point)
        return self.State(problem.project(jax.tree.map(lambda w, q: w - q / 2, state.point, force)))


def test_trace_returns_every_step():
    history = svi.trace(svi.Problem(lambda x: x - 1, sets.Reals(1)), Halving(), steps=4)
    np.testing.assert_allclose(history.residual, [1 / 2, 1 / 4, 1 / 8, 1 / 16])
    np.testing.assert_allclose(history.point.x[:, 0], 1 - history.residual)


def test_progress_hears_of_every_step():
    heard = []
    problem = svi.Problem(lambda x: x - 1, sets.Reals(1))
    svi.solve(problem, Halving(), atol=0.2, rtol=0, progress=lambda *report: heard.append(report))
    jax.effects_barrier()
    assert heard == [(1, 0.5), (2, 0.25), (3, 0.125)]


def test_an_estimate_cannot_make_a_solve_succeed():
    class Boastful(Halving):
        def estimate(self, problem, state):
            return Estimate(jnp.zeros(()), jnp.zeros(()))

    problem = svi.Problem(lambda x: x - 1, sets.Reals(1))
    assert not svi.solve(problem, Boastful(), max_steps=3, throw=False).success


@pytest.mark.parametrize("X", [sets.Box(np.zeros(2), 1), sets.Simplex(2)])
def test_a_huge_force_does_not_excuse_a_wrong_point(X):
    problem = svi.Problem(operators.Diagonal(0, np.array([1e12, -1e12])), X)
    solution = svi.solve(problem, Halving(), init=svi.Point(np.full(2, 0.5)))
    np.testing.assert_array_equal(solution.x, [0, 1])


def test_one_nan_among_many_entries_is_no_success():
    problem = svi.Problem(lambda x: x.at[2500].set(jnp.nan), sets.Reals(5000))
    assert svi.solve(problem, Halving(), throw=False).result == svi.RESULTS.nonfinite


@pytest.mark.parametrize(
    ("matrix", "offset", "lower", "max_steps", "result", "message"),
    [
        (np.eye(2), -1.0, 0.0, 2, "max_steps_reached", "Raise max_steps"),
        (np.eye(2), np.nan, 0.0, 99, "nonfinite", "NaN or infinity"),
        (np.eye(2), -1.0, np.nan, 99, "nonfinite", "NaN or infinity"),
        (np.eye(2), -1.0, 3.0, 99, "infeasible", "lower bound is above its upper bound"),
        (np.array([[1.0, 3], [0, 1]]), -1.0, 0.0, 99, "not_monotone", "not monotone"),
    ],
)
def test_each_failure_has_its_own_result_and_error(
    matrix, offset, lower, max_steps, result, message
):
    problem = svi.Problem(operators.Affine(matrix, offset), sets.Box(np.full(2, lower), 2))
    solution = svi.solve(problem, Halving(), max_steps=max_steps, throw=False)
    assert solution.result == getattr(svi.RESULTS, result) and not solution.success
    with pytest.raises(eqx.EquinoxRuntimeError, match=message):
        svi.solve(problem, Halving(), max_steps=max_steps)


def test_a_failure_raises_under_jit_and_vmap():
    def solved(offset):
        return svi.solve(svi.Problem(operators.Diagonal(1, offset), sets.Reals(1)), Halving()).x

    with pytest.raises(jax.errors.JaxRuntimeError, match="NaN or infinity"):
        jax.block_until_ready(jax.jit(jax.vmap(solved))(jnp.array([1.0, jnp.nan])))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"atol": -1}, "atol must be a non-negative number"),
        ({"max_steps": "many"}, "max_steps must be a non-negative number"),
        ({"method": methods.Default}, "method must be an instance"),
        ({"init": np.zeros(3)}, "init must be a Point"),
        ({"init": svi.Point(np.zeros(2))}, r"init.x has shape \(2,\), but X has shape \(3,\)"),
    ],
)
def test_a_bad_setting_is_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        svi.solve(on_simplex(), **options)
