"""Each method against its formulas and its theorems, on random problems with a planted solution."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import block_diag

import jaxsvi as svi
from jaxsvi import methods
from jaxsvi.methods._papers import _corrector
from jaxsvi.methods._papers._composition import AbstractComposition

from ..planted import LAM, Formulas, X, Y, plant

INSTANCES = [plant(seed) for seed in range(6)]
RECORDED = 200
PARALLEL_BOUND = lambda tau: (2 * tau - np.sqrt(2)) / (2 * tau)


class Row(NamedTuple):
    keywords: str
    parallel: bool
    fixed: dict = {}


ALONG_D, ALONG_DELTA = {"beta1": 1, "beta2": 0}, {"beta1": 0, "beta2": 1}
ROWS = {
    "LQP": Row("r s h mu gamma sigma", False, ALONG_D),
    "ParallelLQP": Row("r s h mu gamma sigma", True, ALONG_D),
    "HybridLQP": Row("r s h mu gamma sigma beta1 beta2", False),
    "Li": Row("r s h mu gamma sigma", False, ALONG_DELTA),
    "Descent": Row("R S h gamma tau beta1 beta2", True),
    "WangXuHan": Row("h gamma beta1 beta2", True),
    "JiangYuan": Row("h gamma", True, ALONG_D),
    "He": Row("h gamma", True, ALONG_DELTA),
    "YuanLi": Row("r s h mu", False),
    "ProximalADM": Row("R S h", False),
    "ADM": Row("h", False),
}
CORRECTED = [name for name, row in ROWS.items() if "gamma" in row.keywords]


def keywords(name, instance):
    return {key.lower(): instance.weights[key] for key in ROWS[name].keywords.split()}


def formulas(name, instance):
    return Formulas(instance, ROWS[name].parallel, **keywords(name, instance), **ROWS[name].fixed)


def iterate(problem, predict, correct, start, limit=10_000):
    """The first iterates and predictors as flat rows, and the iterate at which Δ vanishes."""
    method = AbstractComposition(predict, correct)

    def advance(carry):
        state, step, _, points, predictors = carry
        following = method.step(problem, state)
        point, predictor = jnp.concatenate(state.point), jnp.concatenate(following.predictor)
        points = points.at[step].set(point, mode="drop")
        predictors = predictors.at[step].set(predictor, mode="drop")
        return following, step + 1, jnp.linalg.norm(point - predictor), points, predictors

    def unfinished(carry):
        return (carry[1] < RECORDED) | ((carry[2] > 1e-10) & (carry[1] < limit))

    rows = jnp.zeros((RECORDED, len(start)))
    first = method.init(problem, svi.Point(start[X], start[Y], start[LAM])), 0, jnp.inf, rows, rows
    state, _, _, points, predictors = jax.lax.while_loop(unfinished, advance, first)
    return points, predictors, jnp.concatenate(state.point)


def run(name, compiled):
    """A method on each instance. It goes in as its two parts, so that like methods compile once."""
    runs = []
    for instance, problem in zip(INSTANCES, problems(), strict=True):
        method = getattr(methods, name)(**keywords(name, instance))
        runs.append(compiled(problem, method._predict, method._correct, instance.start))
    return jax.device_get(runs)


def run_afresh(name):
    return run(name, jax.jit(lambda *arguments: iterate(*arguments, limit=RECORDED)))


@functools.cache
def problems():
    return [instance.problem() for instance in INSTANCES]


@functools.cache
def history(name):
    return run(name, jax.jit(iterate))


@functools.cache
def default_answers():
    return [np.concatenate(svi.solve(problem).point) for problem in problems()]


def contracts(name, runs):
    """Whether ‖w⁺ - w*‖²_G ≤ ‖w - w*‖²_G - σγ(2 - γ) φ² / ‖Δ‖²_G at every step above rounding."""
    holds = []
    for instance, (points, predictors, _) in zip(INSTANCES, runs, strict=True):
        paper = formulas(name, instance)
        distances = [error @ paper.G @ error for error in points - instance.solution]
        for before, after, delta in zip(
            distances, distances[1:], points - predictors, strict=False
        ):
            if (square := delta @ paper.G @ delta) < 1e-12:
                break
            gain = paper.sigma * paper.gamma * (2 - paper.gamma) * paper.phi(delta) ** 2 / square
            holds.append(after <= (1 + 1e-8) * before - gain)
    assert len(holds) > 100
    return all(holds)


def has_proven_length(name, runs):
    """Whether φ / ‖Δ‖²_G, as the method's own move of λ shows it, is above the papers' bound."""
    holds = []
    for instance, (points, predictors, _) in zip(INSTANCES, runs, strict=True):
        paper = formulas(name, instance)
        bound = PARALLEL_BOUND(paper.tau) if paper.parallel else 0.5
        delta, move = (points - predictors)[:-1, LAM], -np.diff(points[:, LAM], axis=0)
        clear = np.linalg.norm(delta, axis=1) > 1e-6
        lengths = np.sum(move * delta, axis=1)[clear] / np.sum(delta**2, axis=1)[clear]
        holds.extend(lengths / (paper.sigma * paper.gamma) >= bound)
    assert len(holds) > 100
    return all(holds)


@pytest.mark.parametrize("name", ROWS)
def test_steps_match_the_formulas(name):
    for instance, (points, predictors, _) in zip(INSTANCES, history(name), strict=True):
        paper = formulas(name, instance)
        for step in (0, 1, 4):
            expected = paper.predictor(points[step])
            np.testing.assert_allclose(predictors[step], expected, atol=1e-9, rtol=0)
            if name in CORRECTED:
                expected = paper.corrector(points[step], expected, projects=name != "He")
            np.testing.assert_allclose(paper.G @ (points[step + 1] - expected), 0, atol=1e-8)


@pytest.mark.parametrize("name", CORRECTED)
def test_every_step_obeys_the_theorems(name):
    assert contracts(name, history(name))
    assert has_proven_length(name, history(name))


@pytest.mark.parametrize("name", ROWS)
def test_reaches_the_planted_solution_as_the_default_does(name):
    for instance, default, (_, _, last) in zip(
        INSTANCES, default_answers(), history(name), strict=True
    ):
        # Where A and B lack rank, only this part of the multiplier is unique.
        unique = block_diag(np.eye(LAM.start), np.vstack([instance.A.T, instance.B.T]))
        for answer in (instance.solution, default):
            np.testing.assert_allclose(unique @ (last - answer), 0, atol=1e-6)


@pytest.mark.parametrize("name", [name for name, row in ROWS.items() if "mu" in row.keywords])
def test_lqp_iterates_stay_strictly_inside(name):
    for points, predictors, _ in history(name):
        assert np.all(points[:, : LAM.start] > 0) and np.all(predictors[:, : LAM.start] > 0)


def test_a_wrong_sign_in_d_breaks_the_contraction(monkeypatch):
    right = _corrector.direction
    wrong = lambda block, x, prediction: right(block, x, prediction._replace(e=-prediction.e))
    monkeypatch.setattr(_corrector, "direction", wrong)
    assert not contracts("Descent", run_afresh("Descent"))


def test_a_wrong_sign_in_phi_breaks_the_contraction(monkeypatch):
    right = _corrector.progress
    wrong = lambda prediction: right(prediction._replace(c=-prediction.c))
    monkeypatch.setattr(_corrector, "progress", wrong)
    assert not contracts("He", run_afresh("He"))
