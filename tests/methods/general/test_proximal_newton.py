"""The general path, on problems built around a known solution and on problems with none."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.special

import jaxsvi as svi
from jaxsvi import RESULTS, operators, sets
from jaxsvi.methods import ProximalNewton
from tests.support import assert_gradient_matches_differences, assert_trees_close

N, ROWS = 20, 6
RNG = np.random.default_rng(0)
SQUARE = RNG.normal(size=(N, N))
SKEW = SQUARE - SQUARE.T
BASIS = np.linalg.qr(SQUARE)[0]
WELL = np.eye(N) + SKEW / 10
# Two of the rows repeat others.
COUPLING = RNG.normal(size=(ROWS - 2, N))[[0, 1, 2, 3, 0, 1]]
SOLUTION = np.where(np.arange(N) % 5 > 1, RNG.random(N) + 0.5, 0)
SLACK = np.where(SOLUTION > 0, 0, RNG.random(N) + 0.5)
PULL = RNG.normal(size=ROWS) @ COUPLING


def solve_affine(matrix, offset, A, b, upper=np.inf, dtype=np.float64):
    matrix, offset, A, b, upper = (
        np.asarray(part, dtype) for part in (matrix, offset, A, b, upper)
    )
    box = sets.Box(np.zeros(N, dtype), upper)
    problem = svi.Problem(operators.Affine(matrix, offset), box, A=A, b=b)
    return svi.solve(problem, ProximalNewton(), throw=False)


def planted(matrix):
    return matrix, SLACK + PULL - matrix @ SOLUTION, COUPLING, COUPLING @ SOLUTION


PRECISIONS = pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-6), (np.float32, 5e-3)])


@PRECISIONS
@pytest.mark.parametrize("matrix", [WELL, SKEW, 1e3 * SKEW], ids=["strong", "skew", "stiff"])
def test_monotone_problems_with_redundant_constraints(matrix, dtype, error):
    found = solve_affine(*planted(matrix), dtype=dtype)
    assert found.success and found.x.dtype == dtype
    np.testing.assert_allclose(found.x, SOLUTION, atol=error)


def test_an_ill_conditioned_problem():
    root = BASIS * np.geomspace(1, 1e-3, N)
    found = solve_affine(*planted(root @ WELL @ root.T))
    assert found.success and found.steps < 60
    np.testing.assert_allclose(found.x, SOLUTION, atol=1e-4)


def test_the_units_of_variables_and_rows_hardly_matter():
    matrix, offset, A, b = planted(WELL)
    units, rows = np.geomspace(1e-3, 1e3, N), np.geomspace(1e-2, 1e4, ROWS)
    scaled = units[:, None] * matrix * units, units * offset, rows[:, None] * A * units, rows * b
    found = solve_affine(*scaled)
    assert found.success and found.steps < 30
    np.testing.assert_allclose(units * np.asarray(found.x), SOLUTION, atol=1e-4)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_no_solution_is_told_from_a_distant_one(dtype):
    matrix, offset, A, b = planted(WELL)
    contradicted = solve_affine(matrix, offset, A, b + np.eye(ROWS)[0], dtype=dtype)
    assert contradicted.result == RESULTS.infeasible
    below_the_bounds = solve_affine(matrix, offset, np.abs(A), -np.abs(A).sum(1), dtype=dtype)
    assert below_the_bounds.result == RESULTS.infeasible
    distant = solve_affine(1e-8 * np.eye(N), -np.ones(N), 0 * A, 0 * b, dtype=dtype)
    np.testing.assert_allclose(distant.x, 1e8, rtol=1e-4)
    downhill = 0 * matrix, -np.ones(N), 0 * A, 0 * b
    assert solve_affine(*downhill, dtype=dtype).result == RESULTS.unbounded
    np.testing.assert_allclose(solve_affine(*downhill, upper=1e10, dtype=dtype).x, 1e10)


def test_a_force_that_is_small_only_beside_a_runaway_point_is_no_success():
    """The first entry is pushed out for ever, and makes the second one's force huge."""
    matrix = np.zeros((N, N))
    matrix[1, 0], matrix[0, 1] = 1e3, -1e3
    found = solve_affine(matrix, -np.eye(N)[0], np.zeros((ROWS, N)), np.zeros(ROWS))
    assert found.result == RESULTS.unbounded


TERMS = {
    "logarithm": jnp.log,
    "reciprocal": lambda x: -1 / x,
    "isoelastic": lambda x: -(x**-0.5),
    "root": jnp.sqrt,
    "tenth root": lambda x: x**0.1,
    "exponential": lambda x: jnp.exp(10 * x),
    "saturating": lambda x: 10 * jnp.arctan(x - 1),
    "wavy": lambda x: 5 * jnp.sin(5 * x),
    "falling": lambda x: -20 * x**2 - 50,
    "undefined": lambda x: jnp.log(-1 - x),
}
POLES = list(TERMS)[:3]


class Nonlinear(eqx.Module):
    """One of `TERMS` plus an affine part, chosen at run time so that all share a compilation."""

    term: jax.Array
    offset: jax.Array

    def __call__(self, x):
        return WELL @ x + self.offset + jax.lax.switch(self.term, list(TERMS.values()), x)


def solve_nonlinear(term, offset, start=0.5, method=None):
    operator = Nonlinear(jnp.asarray(list(TERMS).index(term)), jnp.asarray(offset))
    init = svi.Point(np.full(N, start))
    return svi.solve(svi.Problem(operator, sets.Orthant(N)), method, init, throw=False), operator


# The default takes its shortcut first.
ALONE_OR_NOT = pytest.mark.parametrize("method", [ProximalNewton(), None], ids=["alone", "default"])


@ALONE_OR_NOT
@pytest.mark.parametrize("start", [0.0, 0.5, 5.0])
@pytest.mark.parametrize("term", list(TERMS)[:7])
def test_stiff_operators_and_those_defined_only_on_their_set(term, start, method):
    inside = term in POLES
    x, slack = (np.geomspace(1e-5, 3, N), 0) if inside else (SOLUTION / 2, SLACK)
    found, _ = solve_nonlinear(term, slack - WELL @ x - TERMS[term](x), start, method)
    assert found.success
    np.testing.assert_allclose(found.x, x, atol=1e-5)


@pytest.mark.parametrize("term", POLES)
def test_solutions_near_a_pole_take_few_steps_under_a_coupling(term):
    for seed in range(20):
        rng = np.random.default_rng(seed)
        x, A = rng.permutation(np.geomspace(1e-5, 3, N)), rng.random((3, N))
        offset = -rng.random(3) @ A - WELL @ x - TERMS[term](x)
        operator = Nonlinear(jnp.asarray(POLES.index(term)), jnp.asarray(offset))
        found = svi.solve(svi.Problem(operator, sets.Orthant(N), A=A, b=A @ x), max_steps=50)
        np.testing.assert_allclose(found.x, x, atol=1e-5)


@pytest.mark.parametrize("side", [-1, 1])
def test_the_slope_at_a_pole_excuses_no_error(side):
    """A queue's delay, with its pole at the upper bound 4 or at the lower bound 1."""
    pole = np.float32(2.5 + 1.5 * side)

    def solve(rate, start):
        f = lambda x: 1 / (pole - x) + x - (side * rate + pole - side / rate)
        problem = svi.Problem(f, sets.Box(np.ones(2, np.float32), np.float32(4)))
        return svi.solve(problem, init=svi.Point(start), throw=False)

    rates = np.float32([[rate, 0.5] for rate in (1, 10, 1000, 2000)])
    for start in (2.5, pole - side * 1e-6):
        found = jax.vmap(solve, (0, None))(rates, np.full(2, start, np.float32))
        errors = np.abs(found.x - (pole - side / rates)).max(axis=1)
        assert found.success[:2].all() and errors[:2].max() < 1e-3
        # The others are too steep for float32 to be sure of a small residual.
        assert (~found.success | (errors < 0.1)).all()


def test_a_callable_is_allowed_the_rounding_of_large_terms_that_cancel():
    matrix, x = np.float32(WELL), np.float32(1000 + SOLUTION / 2)
    offset = np.float32(SLACK - WELL @ x)
    box = sets.Box(np.full(N, 1000, np.float32), np.float32(1001))
    found = svi.solve(svi.Problem(lambda x: matrix @ x + offset, box))
    np.testing.assert_allclose(found.x, x, atol=1e-2)


@ALONE_OR_NOT
@pytest.mark.parametrize("seed", range(8))
def test_an_operator_that_is_not_monotone_is_never_a_false_success(seed, method):
    offset = 5 * np.random.default_rng(seed).normal(size=N)
    found, operator = solve_nonlinear("wavy", offset, method=method)
    if found.success:
        np.testing.assert_allclose(np.minimum(found.x, operator(found.x)), 0, atol=1e-7)
    else:
        assert found.result in (RESULTS.not_monotone, RESULTS.max_steps_reached)


def test_the_cause_of_a_failure_is_named():
    assert solve_nonlinear("falling", np.zeros(N))[0].result == RESULTS.not_monotone
    assert solve_nonlinear("undefined", np.zeros(N))[0].result == RESULTS.nonfinite
    assert solve_nonlinear("root", np.full(N, np.nan))[0].result == RESULTS.nonfinite


def test_entropy_on_a_simplex_gives_the_softmax_down_to_tiny_entries():
    scores = np.linspace(0, 18, N)
    found = svi.solve(svi.Problem(lambda x: jnp.log(x) + scores, sets.Simplex(N)))
    np.testing.assert_allclose(found.x, scipy.special.softmax(-scores), rtol=1e-5)


def test_two_blocks_of_curved_sets_and_their_derivatives():
    def solved(offset, radius, b):
        X = {"ball": sets.Ball(np.zeros(2), radius), "cone": sets.SecondOrderCone(3)}
        X["plane"] = sets.Custom(lambda x: x - x.mean(), 2)
        f = operators.Affine(WELL[:7, :7], offset)
        g = lambda y: y**3 + y - np.array([[1.0, 3], [3, -2]])
        coupling = {"A": COUPLING[:1, :7], "B": lambda y: jnp.trace(y)[None], "b": b}
        problem = svi.Problem(f, sets.Product(X), g, sets.PSDCone(2), **coupling)
        found = svi.solve(problem, atol=1e-11)
        return sum(jnp.sum(jnp.sin(leaf)) for leaf in jax.tree.leaves(found.point))

    parameters = np.array([2.0, -3, 0.5, 2, -1, 1, 0]), 0.5, np.ones(1)
    assert_gradient_matches_differences(lambda parameters: solved(*parameters), parameters)


def test_a_large_sparse_problem_forms_no_square_matrix_either_way():
    n, rng = 3000, np.random.default_rng(0)
    units = np.geomspace(1e-2, 1e2, n)
    band = scipy.sparse.diags_array([-2.0, 1, 1.5], offsets=[-1, 0, 1], shape=(n, n))
    matrix = band * units[:, None] * units
    groups = scipy.sparse.kron(scipy.sparse.eye_array(n // 10), np.ones((1, 10))) * units
    A = scipy.sparse.vstack([groups, groups])
    x = np.where(np.arange(n) % 3, rng.random(n) + 0.5, 0) / units
    offset = np.where(x > 0, 0, units) + rng.normal(size=A.shape[0]) @ A - matrix @ x
    weights = rng.normal(size=n) * units

    def loss(offset):
        problem = svi.Problem(operators.Affine(matrix, offset), sets.Orthant(n), A=A, b=A @ x)
        found = svi.solve(problem, atol=1e-11)
        return weights @ found.x, found.x

    lowered = jax.jit(jax.grad(loss, has_aux=True)).lower(offset)
    assert f"{n}x{n}" not in lowered.as_text() and "lapack" not in lowered.as_text()
    gradient, found = lowered.compile()(offset)
    assert_trees_close(found * units, x * units, 1e-7)

    free = np.flatnonzero(x > 0)
    reduced, rows = matrix.tocsr()[free][:, free], groups.tocsr()[:, free]
    optimality = scipy.sparse.block_array([[reduced.T, rows.T], [rows, None]], format="csc")
    adjoint = scipy.sparse.linalg.spsolve(optimality, np.pad(weights[free], (0, n // 10)))
    expected = np.zeros(n)
    expected[free] = -adjoint[: len(free)]
    assert_trees_close(gradient * units, expected * units, 1e-7)
