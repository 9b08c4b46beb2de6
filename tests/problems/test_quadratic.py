import jax
import numpy as np
import pytest
import scipy.io
import scipy.optimize
import scipy.sparse
from jax.experimental.sparse import BCOO

from jaxsvi import RESULTS, Point, solve_qp

from ..support import assert_trees_close, central_difference, random_like
from .programs import Program, by_enumeration, optimality_error, padded, random_program

WEIGHTS = np.array([1.0, -2.0, 0.5, 3.0, -1.0], np.float32)
INF = np.inf


@jax.jit
def batch_layer(programs):
    """The gradient of `WEIGHTS . x` plus the objective, and the answer, for each member."""

    def loss(program):
        answer = solve_qp(*program, throw=False)
        return WEIGHTS @ answer.x + answer.objective, answer

    return jax.vmap(jax.grad(loss, has_aux=True))(programs)


def stacked(programs, dtype=float):
    return Program(*(np.array(parts, dtype) for parts in zip(*programs, strict=True)))


def member(tree, index):
    return jax.tree.map(lambda leaf: np.asarray(leaf)[index], tree)


def layer(program, dtype=float):
    return member(batch_layer(stacked([program] * 2, dtype)), 0)


def plain_loss(program):
    x = by_enumeration(program)
    return WEIGHTS @ x + x @ program.P @ x / 2 + program.q @ x


def assert_gradient(gradient, program, names=Program._fields, tolerance=1e-6):
    assert all(np.isfinite(part).all() for part in gradient)
    still, moves = jax.tree.map(np.zeros_like, program), random_like(program)
    for name in names:
        move = getattr(moves, name)
        expected = central_difference(plain_loss, program, still._replace(**{name: move}), 1e-6)
        actual = np.sum(getattr(gradient, name) * move)
        np.testing.assert_allclose(actual, expected, tolerance, tolerance, err_msg=name)


BASE = random_program()
ORDINARY = {
    **{f"random {seed}": random_program(seed) for seed in range(3)},
    "q is zero": BASE._replace(q=np.zeros(5)),
    "linear program": BASE._replace(P=np.zeros((5, 5))),
    "rank one": BASE._replace(P=np.ones((5, 5))),
    "infinite sides": BASE._replace(
        h=np.where([1, 0, 0, 1], INF, BASE.h),
        lb=np.where([1, 0, 1, 0, 0], -INF, BASE.lb),
        ub=np.where([1, 1, 0, 0, 0], INF, BASE.ub),
    ),
    "huge bounds": BASE._replace(lb=np.full(5, -1e20), ub=np.full(5, 1e20)),
}


@pytest.mark.parametrize("name", ORDINARY)
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-8), (np.float32, 2e-4)])
def test_values_duals_and_all_eight_gradients(name, dtype, tolerance):
    program = ORDINARY[name]
    gradient, answer = layer(program, dtype)
    x = by_enumeration(program)
    assert answer.success and answer.x.dtype == dtype
    np.testing.assert_allclose(answer.x, x, atol=tolerance)
    objective = x @ program.P @ x / 2 + program.q @ x
    np.testing.assert_allclose(answer.objective, objective, tolerance, tolerance)
    assert optimality_error(program, answer) < 10 * tolerance
    # A fused multiply-add may round an entry and its mirror image differently.
    rounding = 4 * np.finfo(gradient.P.dtype).eps * np.abs(gradient.P).max()
    np.testing.assert_allclose(gradient.P, gradient.P.T, 0, rounding)
    assert_gradient(gradient, program, tolerance=max(1e-6, 10 * tolerance))


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-8), (np.float32, 1e-3)])
def test_the_scale_of_a_row_changes_nothing(dtype, tolerance):
    rows, equalities = np.array([1e-6, 1e6, 1e-3, 1e3]), np.array([1e6, 1e-6])
    for program in map(random_program, range(4)):
        P, q, G, h, A, b, lb, ub = program
        scaled = G * rows[:, None], h * rows, A * equalities[:, None], b * equalities
        gradient, answer = layer(Program(P, q, *scaled, lb, ub), dtype)
        expected = layer(program)[0]
        assert answer.success
        np.testing.assert_allclose(answer.x, by_enumeration(program), atol=tolerance)
        unscaled = gradient.q, gradient.h * rows, gradient.b * equalities
        assert_trees_close(unscaled, (expected.q, expected.h, expected.b), 10 * tolerance)


def test_a_zero_row_is_no_constraint():
    program = padded([[1]], [1], G=[[0]], h=[0])
    gradient, answer = layer(program)
    np.testing.assert_allclose(answer.x, [-1, 0, 0, 0, 0], atol=1e-9)
    assert_gradient(gradient, program, ["P", "q"])


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-6), (np.float32, 1e-3)])
def test_duplicated_equalities_share_one_gradient(dtype, tolerance):
    twice = BASE._replace(A=BASE.A[[0, 0]], b=BASE.b[[0, 0]])
    gradient, answer = layer(twice, dtype)
    np.testing.assert_allclose(answer.x, by_enumeration(twice), atol=tolerance)
    once = BASE._replace(A=BASE.A[:1], b=BASE.b[:1])
    summed = gradient._replace(A=gradient.A.sum(0)[None], b=gradient.b.sum()[None])
    assert_gradient(summed, once, tolerance=tolerance)


def test_an_active_constraint_with_no_multiplier_gives_a_one_sided_gradient():
    gradient, answer = layer(padded([[1]], [-1], G=[[1]], h=[1]))
    np.testing.assert_allclose([answer.x[0], answer.ineq_dual[0]], [1, 0], atol=1e-9)
    # x is either -q or h, and the objective adds x to the gradient for q.
    found = gradient.q[0] - 1, gradient.h[0]
    assert np.allclose(found, (-1, 0)) or np.allclose(found, (0, 1))


def test_equal_bounds_fix_a_variable():
    gradient, answer = layer(padded([[2, 1], [1, 2]], [0, 0], lb=[1, -INF], ub=[1, INF]))
    np.testing.assert_allclose(answer.x[:2], [1, -0.5], atol=1e-9)
    np.testing.assert_allclose(gradient.lb[0] + gradient.ub[0], 1 + 1 + 1.5)


def test_hard_linear_programs_agree_with_scipy():
    """Columns of very different scales defeat the quick methods."""
    steps = []
    for program in map(random_program, range(12)):
        _, q, G, h, A, b, lb, ub = program
        program = Program(
            np.zeros((5, 5)), q * np.logspace(0, 4, 5), G, 1e4 * h, A, 1e4 * b, 1e4 * lb, 1e4 * ub
        )
        answer = layer(program)[1]
        expected = scipy.optimize.linprog(*program[1:6], np.stack(program[6:], axis=1))
        assert answer.success
        np.testing.assert_allclose(answer.objective, expected.fun, rtol=1e-8)
        steps.append(answer.steps)
    assert max(steps) > 7


FAILURES = {
    "opposed rows": (padded([[1]], [0], G=[[1], [-1]], h=[0, -0.01]), RESULTS.infeasible),
    "zero row": (padded([[1]], [0], G=[[0]], h=[-1]), RESULTS.infeasible),
    "equalities": (padded([[1]], [0], A=[[1], [1]], b=[1, 2]), RESULTS.infeasible),
    "rows and bounds": (BASE._replace(b=BASE.b + 100), RESULTS.infeasible),
    "crossed bounds": (BASE._replace(lb=BASE.ub + 1), RESULTS.infeasible),
    "no bound": (padded([[0]], [1]), RESULTS.unbounded),
    "open cone": (padded(np.zeros((2, 2)), [-1, 0], [[1, -2]], [1], lb=0), RESULTS.unbounded),
    "flat valley": (padded([[1, -1], [-1, 1]], [-1, 0], lb=0), RESULTS.unbounded),
    "indefinite": (padded([[1, 2], [2, 1]], [0, 0], lb=0, ub=1), RESULTS.not_monotone),
    "nan": (BASE._replace(q=np.full(5, np.nan)), RESULTS.nonfinite),
}


@pytest.mark.parametrize("name", FAILURES)
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_failure_is_named_early_and_spoils_no_other_member(name, dtype):
    program, result = FAILURES[name]
    gradients, answers = batch_layer(stacked([program, BASE], dtype))
    assert (answers.result == result).tolist() == [True, False]
    assert answers.steps[0] <= 40
    assert not any(np.any(part) for part in member(gradients, 0))
    gradient, answer = layer(BASE, dtype)
    assert_trees_close(member((gradients, answers.x), 1), (gradient, answer.x), 0)


def test_a_far_solution_is_not_taken_for_an_unbounded_one():
    answer = layer(padded([[1e-9]], [-1], lb=0))[1]
    assert answer.success
    np.testing.assert_allclose(answer.x[0], 1e9, rtol=1e-8)


def test_no_constraints_and_arrays_with_no_rows():
    def loss(q, *rows):
        return WEIGHTS @ solve_qp(BASE.P, q, *rows).x

    empty = [np.zeros((0, 5)), np.zeros(0)] * 2
    value, gradient = jax.jit(jax.value_and_grad(loss))(BASE.q, *empty)
    np.testing.assert_allclose(gradient, -np.linalg.solve(BASE.P, WEIGHTS), rtol=1e-8)
    np.testing.assert_allclose(value, gradient @ BASE.q, rtol=1e-8)


def test_sparse_equalities_only_have_second_derivatives_even_if_repeated():
    P, A = BCOO.fromdense(BASE.P), scipy.sparse.csr_array(BASE.A[[0, 0, 1]])
    hessian = jax.jit(jax.hessian(lambda b: solve_qp(P, BASE.q, A=A, b=b).objective))
    curvature = np.linalg.inv(BASE.A @ np.linalg.solve(BASE.P, BASE.A.T))
    # A repeated row that moves alone is met halfway.
    average = np.array([[0.5, 0.5, 0], [0, 0, 1]])
    expected = average.T @ curvature @ average
    np.testing.assert_allclose(hessian(BASE.b[[0, 0, 1]]), expected, atol=1e-3)


def test_a_warm_start_saves_steps_and_a_failure_raises():
    rng = np.random.default_rng(0)
    # Far more rows than variables: a polygon round the unit circle.
    angles = np.linspace(0, 2 * np.pi, 200, endpoint=False)
    G, q = np.stack([np.cos(angles), np.sin(angles)], axis=1), rng.normal(size=2)
    origin = Point(np.zeros(2), np.zeros(200), np.zeros(200))

    cold = solve_qp(0, q, G, 1.0, init=origin)
    expected = scipy.optimize.linprog(q, G, np.ones(200), bounds=(None, None))
    np.testing.assert_allclose(cold.x, expected.x, atol=1e-8)
    assert solve_qp(0, q, G, 1.0, init=cold).steps == 0
    warm = solve_qp(0, 2 * q, G, 1.1, init=cold)
    np.testing.assert_allclose(warm.x, 1.1 * expected.x, atol=1e-8)
    assert warm.steps == 1 < cold.steps
    with pytest.raises(Exception, match="infeasible"):
        solve_qp(0, q, G, -1.0, init=origin)


def test_smoothing_gives_a_linear_program_a_gradient_and_keeps_its_answer():
    """A batch of one, with its only row given as a vector."""

    def first(q):
        x = solve_qp(0, q, G=[1, 1], h=1, lb=0, smoothing=0.01).x
        return x[0], x

    gradient, x = jax.jit(jax.vmap(jax.grad(first, has_aux=True)))(np.array([[-2.0, -1.0]]))
    np.testing.assert_allclose(x, [[1, 0]], atol=1e-9)

    def stiffness(slack, dual):
        slope = (1 + (slack - dual) / np.hypot(slack - dual, 0.2)) / 2
        return 1 / slope - 1

    hessian = np.diag([stiffness(1, 0), stiffness(0, 1)]) + stiffness(0, 2)
    np.testing.assert_allclose(gradient[0], -np.linalg.inv(hessian)[0], rtol=1e-7)


def test_a_hard_public_problem_is_solved_to_its_gap(shared_data):
    program = Program(**np.load(shared_data / "qp" / "QSHARE2B.npz"))
    answer = solve_qp(*program, atol=1e-9, rtol=0)
    assert optimality_error(program, answer) <= 1e-9


def test_a_gap_at_the_level_of_rounding_is_reached(shared_data):
    arrays = scipy.io.loadmat(shared_data / "sparse_qp" / "STADAT1.mat", spmatrix=False)
    program = Program._make(
        scipy.sparse.csc_array(arrays[name], dtype=float)
        if name.isupper()
        else np.ravel(arrays[name]).astype(float)
        for name in Program._fields
    )
    # The objective is 6e7. Costs that differ in their last digits show that it is no lucky draw.
    for share in 1 + 1e-9 * np.arange(8):
        nearby = program._replace(q=share * program.q)
        assert optimality_error(nearby, solve_qp(*nearby, atol=1e-6, rtol=0)) <= 1e-6


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"P": np.ones((5, 4))}, r"P must be square, but has shape \(5, 4\)"),
        ({"P": np.ones((2, 5, 5))}, "P must be a matrix.*vmap"),
        ({"q": np.ones(4)}, r"q has shape \(4,\), but a row of P has shape \(5,\)"),
        ({"q": np.ones((2, 5))}, "q must be a vector.*vmap"),
        ({"G": np.ones((4, 3))}, "G has 3 columns, but q has 5 entries"),
        ({"h": None}, "G is given, but h is not"),
        ({"A": None}, "b is given, but A is not"),
        ({"b": np.ones(3)}, r"b has shape \(3,\), but A x has shape \(2,\)"),
        ({"lb": np.ones(3)}, r"lb has shape \(3,\), but q has shape \(5,\)"),
        ({"smoothing": -1.0}, "smoothing must be a non-negative number"),
    ],
)
def test_a_mistake_names_its_argument(arguments, message):
    with pytest.raises(ValueError, match=message):
        solve_qp(**BASE._asdict() | arguments)
