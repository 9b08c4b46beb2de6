import csv
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsvi as svi

from ..support import (
    assert_gradient_matches_differences,
    assert_trees_close,
    central_difference,
    count_compilations,
    random_like,
)

N = 8
EYE = np.eye(N, dtype=bool)
TIGHT = {"atol": 1e-12, "rtol": 1e-12}


def symmetric(seed, low=-1.0, high=1.0, n=N):
    upper = np.triu(np.random.default_rng(seed).uniform(low, high, (n, n)))
    return upper + np.triu(upper, 1).T


def invalid(seed=0, n=N):
    return np.where(np.eye(n, dtype=bool), 1, symmetric(seed, n=n))


def valid(rank, seed=0):
    return np.corrcoef(np.random.default_rng(seed).normal(size=(N, rank + 1)))


def request(**changes):
    """Every argument as a matrix, so that all tests share one compilation."""
    defaults = {"lower": -np.inf, "upper": np.inf, "weights": 1.0, "fixed": False}
    floor = np.float64(changes.pop("min_eigenvalue", 0))
    matrices = {name: np.full((N, N), value) for name, value in (defaults | changes).items()}
    return matrices | {"min_eigenvalue": floor}


def by_alternating_directions(C, lower, upper, weights, fixed, min_eigenvalue, unit_diagonal):
    """The textbook iteration in NumPy, with no acceleration."""
    lower, upper = np.where(fixed, C, lower), np.where(fixed, C, upper)
    if unit_diagonal:
        lower, upper = np.where(EYE, 1, lower), np.where(EYE, 1, upper)
    y, dual = C, np.zeros_like(C)
    for _ in range(50_000):
        values, basis = np.linalg.eigh(y + dual)
        x = basis @ np.diag(np.maximum(values, min_eigenvalue)) @ basis.T
        y, previous = np.clip((weights * C + x - dual) / (weights + 1), lower, upper), y
        dual += y - x
        if max(np.abs(y - x).max(), np.abs(y - previous).max()) < 1e-12:
            return x
    raise AssertionError("The reference did not converge.")


def assert_usable(X, floor=0.0, unit_diagonal=True):
    X = np.asarray(X)
    np.testing.assert_array_equal(X, X.T)
    assert not unit_diagonal or np.all(np.diag(X) == 1)
    rounding = 20 * np.finfo(X.dtype).eps * np.linalg.norm(X)
    assert np.linalg.eigvalsh(X.astype(float))[0] >= floor - rounding
    if floor > 0:
        np.linalg.cholesky(X)


CORNER = np.pad(np.ones((2, 2), bool), (0, N - 2))
REQUESTS = {
    "nothing": request(),
    "bounds": request(lower=-0.3, upper=np.where(EYE, 1.1, 0.4)),
    "weights": request(weights=10 ** symmetric(1)),
    "zero weights": request(weights=1.0 * (symmetric(2) > -0.8) + EYE),
    "fixed": request(fixed=CORNER),
    "floor": request(min_eigenvalue=0.1),
    "tiny floor": request(min_eigenvalue=1e-30),
    "all": request(lower=-0.6, weights=10 ** symmetric(3), fixed=CORNER, min_eigenvalue=0.05),
}


@pytest.mark.parametrize("arguments", REQUESTS.values(), ids=REQUESTS)
@pytest.mark.parametrize("nearest", [svi.nearest_correlation, svi.nearest_psd])
def test_the_answer_is_the_nearest_and_is_usable(nearest, arguments):
    C, unit_diagonal = invalid(), nearest is svi.nearest_correlation
    answer = nearest(C, **arguments)
    expected = by_alternating_directions(C, **arguments, unit_diagonal=unit_diagonal)
    np.testing.assert_allclose(answer.x, expected, atol=1e-7)
    distance = np.sqrt(np.sum(arguments["weights"] * (expected - C) ** 2))
    np.testing.assert_allclose(answer.distance, distance, rtol=1e-7)
    assert_usable(answer.x, arguments["min_eigenvalue"], unit_diagonal)


@pytest.mark.parametrize("floor", [0.0, 1e-30, 0.1, 1.0])
@pytest.mark.parametrize("scale", [1, 30])
def test_the_plain_problem(floor, scale):
    C = scale * invalid()
    answer = svi.nearest_correlation(C, min_eigenvalue=floor)
    arguments = request(min_eigenvalue=floor)
    expected = EYE if floor == 1 else by_alternating_directions(C, **arguments, unit_diagonal=True)
    np.testing.assert_allclose(answer.x, expected, atol=1e-7)
    assert_usable(answer.x, floor)


def test_a_covariance_matrix_in_large_units_converges():
    C = 1e6 * invalid()
    X = np.asarray(svi.nearest_correlation(C).x)
    # At the optimum, X - C - diag(lam) is semidefinite and its product with X is zero.
    slack = X - C - np.diag(np.diag((X - C) @ X))
    assert np.linalg.eigvalsh(slack)[0] > -1e-2 and np.abs(slack @ X).max() < 1e-2


@pytest.mark.parametrize(("units", "weight"), [(1e-12, 1.0), (1e9, 1.0), (1.0, 1e-14), (1.0, 1e12)])
def test_the_units_of_the_data_and_of_the_weights_do_not_matter(units, weight):
    weights = 10 ** symmetric(1)
    expected = svi.nearest_psd(invalid(), **request(weights=weights)).x
    answer = svi.nearest_psd(units * invalid(), **request(weights=weight * weights))
    np.testing.assert_allclose(answer.x / units, expected, atol=1e-7)


def test_a_perfect_correlation_can_be_fixed():
    C = np.where(CORNER, 1, invalid())
    X = svi.nearest_correlation(C, **request(fixed=CORNER)).x
    # The two rows must then be equal, which is a smaller problem with more weight on that row.
    merge = np.eye(N)[1:] + np.outer(np.eye(N)[0, :-1], np.eye(N)[0])
    counts = np.outer(merge.sum(1), merge.sum(1))
    smaller = svi.nearest_correlation(merge @ C @ merge.T / counts, weights=counts).x
    np.testing.assert_allclose(X, merge.T @ smaller @ merge, atol=1e-3)


@pytest.mark.parametrize("C", [valid(20), valid(2), np.ones((N, N)), np.eye(N)])
@pytest.mark.parametrize("arguments", [{}, REQUESTS["zero weights"], REQUESTS["fixed"]])
def test_a_valid_input_comes_back_unchanged(C, arguments):
    C = np.where(EYE, 1, (C + C.T) / 2)
    for nearest in (svi.nearest_correlation, svi.nearest_psd):
        answer = nearest(C, **arguments)
        np.testing.assert_array_equal(answer.x, C)
        assert answer.distance == 0


def test_an_input_that_is_invalid_by_less_than_the_tolerance_is_repaired():
    C = np.where(EYE, 1, valid(2) * (1 + 1e-11))
    assert np.linalg.eigvalsh(C)[0] < -1e-12
    assert_usable(svi.nearest_correlation(C).x)
    assert_usable(svi.nearest_correlation(C, **request()).x)


def test_an_entry_of_weight_zero_may_be_nan():
    arguments = REQUESTS["zero weights"]
    holed = np.where(arguments["weights"] == 0, np.nan, invalid())
    answers = [svi.nearest_correlation(C, **arguments) for C in (holed, invalid())]
    assert_trees_close(*[(answer.x, answer.distance) for answer in answers], 1e-7)


def test_an_asymmetric_input_is_symmetrised():
    skew = np.triu(symmetric(5)) - np.tril(symmetric(5))
    answers = [svi.nearest_correlation(C).x for C in (invalid() + skew, invalid())]
    assert_trees_close(*answers, 1e-12)


@pytest.mark.parametrize(("C", "correlation"), [([[2, 0], [0, 0]], np.eye(2)), ([[-3]], [[1]])])
def test_tiny_integer_matrices(C, correlation):
    np.testing.assert_allclose(svi.nearest_correlation(C).x, correlation, atol=1e-12)
    np.testing.assert_allclose(svi.nearest_psd(np.array(C)).x, np.maximum(C, 0), atol=1e-12)


@pytest.mark.parametrize("arguments", [{}, {"lower": -0.2, "weights": 10 ** symmetric(1, n=40)}])
def test_float32_solves_and_differentiates_at_its_default_tolerance(arguments):
    def loss(C):
        X = svi.nearest_correlation(C, min_eigenvalue=1e-8, **arguments).x
        return jnp.sum(jnp.sin(X)), X

    double = jax.jit(jax.grad(loss, has_aux=True))(invalid(n=40))
    with jax.enable_x64(False):
        single = jax.jit(jax.grad(loss, has_aux=True))(invalid(n=40))
    assert single[1].dtype == np.float32
    assert_trees_close(single, double, 1e-3)
    assert_usable(single[1], 1e-8)


def test_a_large_bounded_problem_meets_its_optimality_conditions():
    C = symmetric(0, -0.5, 0.5, n=200)
    answer = svi.nearest_correlation(C, -0.1, 0.1)
    X, normal = np.asarray(answer.x), -np.asarray(answer.point.lam)
    assert np.linalg.eigvalsh(normal)[0] > -1e-8 and np.abs(normal @ X).max() < 1e-7
    np.testing.assert_allclose(np.triu(X - np.clip(C + normal, -0.1, 0.1), 1), 0, atol=1e-8)


def contradictory():
    C = np.eye(N)
    C[:3, :3] = [[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]]
    return C


@pytest.mark.parametrize(
    ("C", "arguments", "message"),
    [
        (np.where(CORNER, np.nan, invalid()), {}, "NaN"),
        (np.where(CORNER, np.inf, invalid()), request(), "NaN or infinity"),
        (invalid(), request(lower=0.5, upper=0.2), "lower bound is above its upper bound"),
        (np.eye(N), request(lower=0.1, fixed=CORNER), "fixed entry lies outside its bounds"),
        (contradictory(), request(fixed=contradictory() != 0), "no point meets all"),
        (invalid(), request(upper=-0.2), "no point meets all"),
        (invalid(), {"min_eigenvalue": 1.5}, "no point meets all"),
        (invalid(), request(min_eigenvalue=1.5), "no point meets all"),
        (invalid(), request(weights=symmetric(1)), "weights must not be negative"),
    ],
)
def test_bad_data_gets_its_own_error(C, arguments, message):
    with pytest.raises(eqx.EquinoxRuntimeError, match=message):
        svi.nearest_correlation(C, **arguments)


@pytest.mark.parametrize(
    ("C", "arguments", "message"),
    [
        (np.ones((2, 3)), {}, r"C must be a square matrix, but has shape \(2, 3\)"),
        (np.ones((4, 3, 3)), {}, "Use jax.vmap"),
        (np.eye(3), {"weights": np.ones(2)}, r"weights has shape \(2,\), but C has shape \(3, 3\)"),
        (np.eye(3), {"min_eigenvalue": np.ones(3)}, "min_eigenvalue must be a scalar"),
        (np.eye(3), {"tol": 1e-3}, "tol"),
    ],
)
def test_a_bad_argument_is_named(C, arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        svi.nearest_correlation(C, **arguments)


@pytest.mark.parametrize("arguments", [{}, REQUESTS["all"]])
def test_new_data_compiles_nothing_and_the_answer_is_a_start(arguments):
    first = svi.nearest_correlation(invalid(), **arguments)
    with count_compilations() as compilations:
        svi.nearest_correlation(0.99 * invalid(), **arguments)
    assert not compilations
    assert svi.nearest_correlation(invalid(), **arguments, init=first).steps == 0


def test_gradients_in_every_argument():
    def loss(arguments):
        answer = svi.nearest_correlation(**arguments, fixed=CORNER, **TIGHT)
        return jnp.sum(jnp.sin(3 * answer.x)) + answer.distance

    arguments = {"C": invalid(), "weights": 10 ** symmetric(3), "min_eigenvalue": 0.05}
    # Each bound differs from its mirror image, since the tighter of two equal ones has a kink.
    arguments |= {"lower": np.tri(N) / 10 - 0.6, "upper": np.tri(N) / 10 + 0.5}
    gradient = assert_gradient_matches_differences(loss, arguments)
    assert all(np.abs(part).max() > 1e-3 for part in gradient.values())


@functools.partial(jax.jit, static_argnums=0)
def value_gradient_and_curvature(weighted, C, floor, direction):
    def loss(C, floor):
        weights = 1.0 * (symmetric(2) > -0.8) + EYE if weighted else None
        answer = svi.nearest_correlation(C, weights=weights, min_eigenvalue=floor, **TIGHT)
        return jnp.sum(jnp.sin(3 * answer.x + symmetric(4)))

    return jax.jvp(jax.value_and_grad(loss, (0, 1)), (C, floor), direction)


@pytest.mark.parametrize(
    ("C", "weighted"),
    [
        (invalid(), False),
        (invalid(), True),
        (np.eye(N), False),
        (np.where(EYE, 1, 0.3), False),
        (np.where(EYE, 1, -0.5), False),
        (np.where(EYE, 1, 1.5), False),
    ],
)
def test_two_derivatives_are_right_even_at_repeated_eigenvalues(C, weighted):
    point, direction = (C, np.float64(0.01)), random_like((C, 0.0))
    (_, gradient), derivatives = value_gradient_and_curvature(weighted, *point, direction)
    expected = central_difference(
        lambda point: value_gradient_and_curvature(weighted, *point, direction)[0],
        point,
        direction,
        step=1e-6,
    )
    assert_trees_close(derivatives, expected, 1e-6 * max(1, np.abs(expected[1][1])))
    slope = np.sum(gradient[0] * direction[0]) + gradient[1] * direction[1]
    np.testing.assert_allclose(slope, expected[0], 1e-6, 1e-6)


def test_one_bad_matrix_in_a_batch_spoils_nothing():
    def loss(weights, C):
        answer = svi.nearest_correlation(C, weights=weights, fixed=jnp.abs(C) == 0.9, throw=False)
        return jnp.where(answer.success, answer.distance + answer.x[0, 1], 0), answer.success

    def total(weights, batch):
        values, success = jax.vmap(loss, (None, 0))(weights, batch)
        return jnp.sum(values), success

    run, weights = jax.jit(jax.value_and_grad(total, has_aux=True)), 10 ** symmetric(1)
    (value, success), gradient = run(
        weights, np.stack([invalid(), invalid() * np.nan, contradictory()])
    )
    (thrice, _), expected = run(weights, np.stack([invalid()] * 3))
    np.testing.assert_array_equal(success, [True, False, False])
    assert_trees_close((value, gradient), (thrice / 3, expected / 3), 1e-8)


def test_the_real_matrices_reach_their_reference_distances(shared_data):
    with open(shared_data / "correlation_distances.csv") as file:
        references = [row for row in csv.DictReader(file) if int(row["n"]) < 1000]
    assert references
    for row in references:
        C = np.loadtxt(shared_data / "correlation" / f"{row['matrix']}.csv", delimiter=",")
        sizes = [int(size) for size in row["fixed_diagonal_blocks"].split()]
        block = np.repeat(np.arange(len(sizes)), sizes)
        X = svi.nearest_correlation(C, fixed=block[:, None] == block if sizes else None).x
        np.testing.assert_allclose(np.linalg.norm(X - C), float(row["distance"]), rtol=1e-6)
        assert_usable(X)
