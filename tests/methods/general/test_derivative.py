"""The dense and the matrix-free system, against the Jacobian of the residual written out."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsvi as svi
from jaxsvi import operators, sets
from jaxsvi._jax import _trees
from jaxsvi._linalg._bicgstab import bicgstab
from jaxsvi.methods._general._dense import DenseSystem
from jaxsvi.methods._general._matrix_free import MatrixFreeSystem

N, ROWS = 12, 4
RNG = np.random.default_rng(0)
SQUARE = RNG.normal(size=(N, N))
FREE = np.arange(N) % 4 > 0
REDUNDANT = RNG.normal(size=(ROWS - 1, N))[[0, 1, 2, 0]]

each_system = pytest.mark.parametrize("system", [DenseSystem, MatrixFreeSystem])


def linearised(units, rows):
    """A problem, its solution, and J there."""
    matrix = units[:, None] * (np.eye(N) + SQUARE - SQUARE.T) * units
    A, x = rows[:, None] * REDUNDANT * units, FREE / units
    operator = operators.Affine(matrix, ~FREE * units - matrix @ x)
    problem = svi.Problem(operator, sets.Orthant(N), A=A, b=A @ x)
    top = np.where(FREE[:, None], np.c_[matrix, -A.T], np.eye(N, N + ROWS))
    jacobian = np.r_[top, np.c_[A, np.zeros((ROWS, ROWS))]]
    return problem, problem.zeros()._replace(x=jnp.asarray(x)), jacobian


@eqx.filter_jit
def solve_both_ways(system, problem, point, rhs, cotangent):
    built, layout = system(problem, point, jnp.asarray(1e-10)), _trees.Layout.of(point)
    ways = built.solve(layout.unflatten(rhs)), built.solve_transposed(layout.unflatten(cotangent))
    return [(_trees.flatten(answer), converged) for answer, converged in ways]


@each_system
@pytest.mark.parametrize("spread", [1, 1e3])
def test_a_singular_but_consistent_system_gives_the_unique_part(system, spread):
    units, rows = np.geomspace(1 / spread, spread, N), np.geomspace(spread, 1 / spread, ROWS)
    problem, point, jacobian = linearised(units, rows)
    move, weights = np.random.default_rng(1).normal(size=(2, N + ROWS)) / np.r_[units, rows]
    cotangent = np.pad(weights[:N] * units**2, (0, ROWS))
    rhs = jacobian @ move
    (forward, solved), (adjoint, transposed) = solve_both_ways(
        system, problem, point, rhs, cotangent
    )
    assert solved and transposed
    np.testing.assert_allclose(forward[:N] * units, move[:N] * units, atol=1e-7)
    np.testing.assert_allclose(adjoint @ rhs, cotangent @ move, rtol=1e-7)


@each_system
def test_an_inconsistent_system_is_reported(system):
    problem, point, _ = linearised(np.ones(N), np.ones(ROWS))
    one_of_two_equal_rows = np.eye(N + ROWS)[-1]
    outcomes = solve_both_ways(system, problem, point, *[one_of_two_equal_rows] * 2)
    assert not any(converged for _, converged in outcomes)


@each_system
def test_a_zero_right_hand_side_gives_zero(system):
    problem, point, _ = linearised(np.ones(N), np.ones(ROWS))
    for answer, converged in solve_both_ways(system, problem, point, *np.zeros((2, N + ROWS))):
        assert converged and not np.any(answer)


def test_bicgstab_takes_matrices_that_break_simpler_methods():
    matrices = np.stack([SQUARE - SQUARE.T, np.eye(N), np.diag(np.geomspace(1, 1e-6, N))])
    rhs = np.arange(1.0, N + 1)
    solutions, _ = jax.vmap(lambda matrix: bicgstab(lambda u: matrix @ u, rhs, 1e-10, 100))(
        matrices
    )
    for matrix, solution in zip(matrices, solutions, strict=True):
        np.testing.assert_allclose(matrix @ solution, rhs, atol=1e-7)
