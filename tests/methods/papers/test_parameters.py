"""What the papers' methods refuse, and what they say."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsvi as svi
from jaxsvi import methods, operators, sets

INDEFINITE = [[1.0, 2.0], [2.0, 1.0]]


def problem_on(X, Y=None):
    f = operators.Diagonal(1.0, -1.0)
    return svi.Problem(f, X, f, Y or X, 1.0, -1.0)


def prepare(method, problem):
    return method.init(problem, problem.zeros())


@pytest.mark.parametrize(
    ("method", "keywords", "message"),
    [
        (methods.LQP, {"gamma": 2}, r"gamma must be in \(0, 2\), but is 2"),
        (methods.He, {"gamma": 0}, r"gamma must be in \(0, 2\)"),
        (methods.JiangYuan, {"gamma": np.nan}, r"gamma must be in \(0, 2\), but is nan"),
        (methods.YuanLi, {"mu": 1.0}, r"mu must be in \(0, 1\)"),
        (methods.ParallelLQP, {"mu": 0.0}, r"mu must be in \(0, 1\)"),
        (methods.Li, {"sigma": 1.0}, r"sigma must be in \(0, 1\)"),
        (methods.Descent, {"tau": 0.7}, r"tau must be in \(sqrt\(2\)/2, 1\]"),
        (methods.Descent, {"tau": 1.01}, r"tau must be in \(sqrt\(2\)/2, 1\]"),
        (methods.HybridLQP, {"beta1": -0.1}, r"beta1 must be in \[0, inf\)"),
        (methods.WangXuHan, {"beta1": 0, "beta2": 0}, r"beta1 \+ beta2 must be positive"),
        (methods.LQP, {"r": 0.0}, r"r must be positive, in \(0, inf\)"),
        (methods.LQP, {"s": [1.0, -1.0]}, "s must be positive"),
        (methods.LQP, {"r": np.eye(2)}, "the entries of a diagonal"),
        (methods.Descent, {"r": -1.0}, r"r must be non-negative, in \[0, inf\)"),
        (methods.ProximalADM, {"s": [[1.0, -2.0], [-2.0, 1.0]]}, "semidefinite matrix"),
        (methods.ADM, {"h": 0.0}, r"h must be positive, in \(0, inf\)"),
        (methods.ADM, {"h": np.inf}, "h must be positive"),
        (methods.ADM, {"h": [[1.0, -0.5], [0.0, 1.0]]}, "symmetric positive definite"),
        (methods.LQP, {"gamma": [1.0, 1.5]}, "gamma must be a scalar.*vmap"),
        (methods.Descent, {"r": [1.0, 2.0], "linearised": True}, "r must be a scalar"),
    ],
)
def test_a_parameter_outside_its_range_is_refused(method, keywords, message):
    with pytest.raises(ValueError, match=message):
        method(**keywords)


def test_a_constant_is_refused_while_tracing():
    with pytest.raises(ValueError, match="gamma must be in"):
        jax.eval_shape(lambda: methods.LQP(gamma=2.5))


def test_a_traced_parameter_is_refused_at_run_time():
    build = jax.vmap(lambda gamma: methods.He(gamma=gamma))
    build(jnp.array([1.0, 1.9]))
    with pytest.raises(Exception, match=r"gamma must be in \(0, 2\)"):
        jax.block_until_ready(build(jnp.array([1.0, 2.0])))


def test_the_problem_decides_whether_a_square_array_is_a_matrix():
    method = methods.ADM(h=INDEFINITE)
    prepare(method, problem_on(sets.Orthant((2, 2))))
    with pytest.raises(ValueError, match="h must be .* positive definite matrix"):
        prepare(method, problem_on(sets.Orthant(2)))
    with pytest.raises(ValueError, match="h must be positive"):
        prepare(methods.ADM(h=np.eye(2)), problem_on(sets.Orthant((2, 2))))


def test_a_linearised_weight_must_dominate_the_penalty():
    problem = problem_on(sets.Orthant(2))
    prepare(methods.Descent(r=3.0, h=3.0, linearised=True), problem)
    with pytest.raises(ValueError, match="s must be at least the norm of B.T H B"):
        prepare(methods.Descent(s=2.9, h=3.0, linearised=True), problem)


@pytest.mark.parametrize(
    ("method", "X", "message"),
    [
        (methods.Descent(r=np.ones(2)), sets.Orthant(3), r"r has shape \(2,\), but X has"),
        (methods.ADM(h=np.eye(2)), sets.Orthant(3), r"h has shape \(2, 2\), but b has"),
        (methods.LQP(r=INDEFINITE), sets.Orthant(2), "LQP term takes no matrix"),
        (methods.LQP(s=[1.0, 2.0]), sets.SecondOrderCone(2), "one scalar on each other cone"),
    ],
)
def test_a_weight_must_fit_the_problem(method, X, message):
    with pytest.raises(ValueError, match=message):
        svi.solve(problem_on(X), method)


@pytest.mark.parametrize("name", ["LQP", "ParallelLQP", "HybridLQP", "Li", "YuanLi"])
def test_lqp_on_another_set_names_the_methods_that_apply(name):
    method = getattr(methods, name)()
    with pytest.raises(ValueError, match="Y is a Box.*Descent.*ProximalADM"):
        svi.solve(problem_on(sets.Orthant(2), sets.Box(0, [1, 1])), method)
    with pytest.raises(ValueError, match="X has a factor that is a Reals"):
        svi.solve(problem_on(sets.Product([sets.Orthant(2), sets.Reals(1)])), method)
