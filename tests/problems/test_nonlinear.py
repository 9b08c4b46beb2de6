"""Nonlinear constraints against Clarabel, and generalised games with known equilibria."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsvi as svi
from jaxsvi import operators, penalties, sets
from tests.support import assert_trees_close

RNG = np.random.default_rng(0)
ROOTS = RNG.normal(size=(3, 6, 6)) / 3
RETURNS = RNG.random(6)
# Short steps keep to the central path, where x is as accurate as the gap.
CLARABEL = {"solver": "CLARABEL", "max_step_fraction": 0.5}


def test_a_portfolio_with_a_limited_norm_matches_clarabel():
    risk = ROOTS[0].T @ ROOTS[0]

    @jax.jit
    def portfolio(limit):
        F, norm = operators.Affine(risk, -RETURNS), lambda x: jnp.linalg.norm(x) - limit
        return svi.solve_vi(F, sets.Orthant(6), A=np.ones(6), b=1, constraints=norm)

    x = cp.Variable(6, nonneg=True)
    limits = [cp.norm(x) <= 0.45, cp.sum(x) == 1]
    cp.Problem(cp.Minimize(cp.quad_form(x, risk) / 2 - RETURNS @ x), limits).solve(**CLARABEL)
    found = portfolio(0.45)
    assert found.constraint_dual.shape == () and found.constraint_dual > 0.1
    # Clarabel's own duals are less accurate than those that its x implies.
    normals = np.c_[x.value / 0.45, np.ones(6)]
    reference = x.value, np.linalg.lstsq(normals, RETURNS - risk @ x.value)[0]
    assert_trees_close((found.x, found.constraint_dual, found.eq_dual), reference, 1e-6)


def test_a_quadratically_constrained_program_matches_clarabel_and_the_envelope_theorem():
    @jax.custom_vjp
    def square(v):
        return jax.lax.stop_gradient(v) ** 2

    square.defvjp(lambda v: (square(v), v), lambda v, cotangent: (2 * v * cotangent,))

    def least(bounds):
        ellipsoids = lambda x: {"c": square(ROOTS @ x - 0.1).sum(axis=1) - bounds}
        cost = lambda x: square(x).sum() / 20 - RETURNS @ x
        found = svi.solve_vi(jax.grad(cost), sets.Reals(6), constraints=ellipsoids)
        return cost(found.x), found

    x, bounds = cp.Variable(6), np.array([1.0, 0.5, 50.0])
    limits = [cp.sum_squares(R @ x - 0.1) <= top for R, top in zip(ROOTS, bounds, strict=True)]
    cp.Problem(cp.Minimize(cp.sum_squares(x) / 20 - RETURNS @ x), limits).solve(**CLARABEL)
    slopes, found = jax.jit(jax.grad(least, has_aux=True))(bounds)
    duals = [limit.dual_value for limit in limits]
    assert_trees_close((found.x, found.constraint_dual["c"]), (x.value, duals), 1e-6)
    assert_trees_close(-slopes, found.constraint_dual["c"], 1e-7)


def test_rosens_family_and_its_derivative_as_the_shares_vary():
    """Rosen (1965), section 4: the equilibria are (t, 1 - t) for t from 1/2 to 1."""
    costs = [lambda x: x[0] ** 2 / 2 - x[0] * x[1], lambda x: x[1] ** 2 + x[0] * x[1]]

    def first(share):
        shares, shared = jnp.array([share, 1.0]), lambda x: 1 - x[0] - x[1]
        found = svi.nash(costs, [sets.Orthant(())] * 2, constraints=shared, shares=shares)
        return found.x[0], found

    family = jax.jit(jax.grad(first, has_aux=True))
    for share in (0.1, 0.5, 0.9, 2.0):
        slope, found = family(share)
        # From 2 t - 1 = share * price and 2 - t = price, unless the second player is at zero.
        t = min((1 + 2 * share) / (2 + share), 1)
        price, rate = (2 - t, 3 / (2 + share) ** 2) if share < 1 else (1 / share, 0)
        assert_trees_close((found.x, found.constraint_dual, slope), ([t, 1 - t], price, rate), 1e-7)


def test_own_constraints_penalties_and_shared_rows_under_unequal_shares():
    """Player 0 is held to x <= 5 - y². Player 1 pays a penalty, and twice the price of y <= 2."""
    costs = [lambda x: (x[0] - 4) ** 2 / 2, lambda x: (x[1] - 7) ** 2 / 2 + x[0] * x[1]]
    strategies = [sets.Reals(()), penalties.L1(1.0, ())]
    own = [lambda x: x[0] + x[1] ** 2 - 5, None]
    found = svi.nash(costs, strategies, [[0, 1]], [2], shares=[3, 2], player_constraints=own)
    assert_trees_close((found.x, found.ineq_dual), ([1, 2], 1.5), 1e-7)
    assert found.player_constraint_duals == [pytest.approx(3), None]
    assert found.constraint_dual is None


def test_an_answer_or_a_plain_point_starts_a_game_with_constraints():
    def game(init):
        costs = [lambda x, i=i: (x[i] - 3) ** 2 for i in range(2)]
        disc = lambda x: x[0] ** 2 + x[1] ** 2 - 2
        return svi.nash(costs, [sets.Reals(())] * 2, constraints=disc, init=init)

    found = game(svi.Point([0.0, 0.5]))
    assert_trees_close((found.x, found.constraint_dual), ([1, 1], 2), 1e-7)
    assert game(found).steps == 0 < found.steps


def test_a_stationary_point_that_is_no_best_response_is_exposed():
    """A tilted double well has a lower well, an upper one, and a hump between them."""
    humps = np.sort(np.roots([4, 0, -4, 0.5]))
    well = lambda x: (x**2 - 1) ** 2 + x / 2

    @jax.jit
    def check(start):
        costs = [lambda x: well(x[0])]
        options = {"init": svi.Point([start]), "check_best_response": True}
        return svi.nash(costs, [sets.Reals(())], **options)

    for start, is_best in zip(humps, (True, False, False), strict=True):
        found = check(start)
        assert found.best_response.tolist() == [is_best]
        assert_trees_close(found.regret, well(start) - well(humps[0]), 1e-8)


@pytest.mark.parametrize(("curvature", "is_best"), [(1.0, True), (-1.0, False)])
def test_the_second_order_condition_counts_only_the_open_directions(curvature, is_best):
    """The cost is concave across a bound, an equality and an inequality, and has one free entry."""
    assert second_order(curvature).best_response.tolist() == [is_best]


@jax.jit
def second_order(curvature):
    cost = lambda x: x[0][0] + x[0][1] - jnp.sum(x[0][:3] ** 2) / 4 + curvature * x[0][3] ** 2
    box = sets.Box([0, -1, -1, -np.inf], [1, 1, 1, np.inf])
    rows = {"G": [[0, -1, 0, 0]], "h": 0, "A": [[0, 0, 1, 0]], "b": 0}
    return svi.nash([cost], [box], **rows, init=svi.Point(0.0), check_best_response=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shares": [1, 2, 3]}, r"shares has shape \(3,\), but there are 2 players"),
        ({"shares": [1, 0]}, "shares must be positive"),
        ({"constraints": 3}, "constraints must be callable"),
        ({"constraints": lambda x: x[0] <= 1}, "constraints must return numbers.*booleans"),
        ({"constraints": lambda x: None}, "constraints must return numbers.*None"),
        ({"player_constraints": [None]}, "has 1 entries, but there are 2 players"),
        ({"player_constraints": lambda x: x}, "player_constraints must be a list"),
        ({"player_constraints": [None, 1]}, r"player_constraints\[1\] must be callable"),
    ],
)
def test_a_bad_argument_is_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        svi.nash([lambda x: x[0] ** 2] * 2, [sets.Reals(())] * 2, **options)
