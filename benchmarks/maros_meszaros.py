"""The Maros-Meszaros problems, dense (.npz) or sparse (.mat), against other solvers.

    python benchmarks/maros_meszaros.py [--folder DIR] [--problems HS21 QCAPRI] [--solvers jaxsvi]
    python benchmarks/maros_meszaros.py --folder ../shared/data/sparse_qp [--cap 10] [--gradients]

Each solver gets the accuracy as its absolute tolerance, a relative one of zero, and its duality
gap test where it has one. A problem is solved if the primal residual, the dual residual and the
gap computed here all meet the accuracy, whatever the solver says. A success is false if they do
not. Two solvers run at a time, all with one cap. Times leave out compilation, set-up and the
ordering.
"""

import itertools
import os
import sys
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import numpy as np
import scipy.io
import scipy.sparse
from _measure import SHARED, best_time, peak_gigabytes, print_setting, print_table
from _suite import CLOCK, Worker, chosen_paths, configure, names, parser_for, shifted_mean

import jaxsvi as svi

ACCURACIES = 1e-6, 1e-9
# The seconds that each solver gets for one problem.
CAP = 10.0


class Program(NamedTuple):
    P: np.ndarray
    q: np.ndarray
    G: np.ndarray
    h: np.ndarray
    A: np.ndarray
    b: np.ndarray
    lb: np.ndarray
    ub: np.ndarray

    @classmethod
    def load(cls, path):
        if path.suffix == ".npz":
            with np.load(path) as arrays:
                return cls(**{field: arrays[field] for field in cls._fields})
        arrays = scipy.io.loadmat(path, spmatrix=False)
        return cls._make(
            scipy.sparse.csc_matrix(arrays[field], dtype=float)
            if field.isupper()
            else np.ravel(arrays[field]).astype(float)
            for field in cls._fields
        )

    @property
    def is_sparse(self):
        return scipy.sparse.issparse(self.P)

    def error(self, x, z, y, z_box):
        """The largest of the primal residual, the dual residual and the duality gap."""
        P, q, G, h, A, b, lb, ub = self
        primal = np.concatenate([G @ x - h, np.abs(A @ x - b), lb - x, x - ub, -z]).max()
        dual = np.abs(P @ x + q + G.T @ z + A.T @ y + z_box).max()
        h, lb, ub = (np.where(np.isfinite(side), side, 0) for side in (h, lb, ub))
        bounds = lb @ np.minimum(z_box, 0) + ub @ np.maximum(z_box, 0)
        return np.max([primal, dual, abs(x @ P @ x + q @ x + h @ z + b @ y + bounds)])


def run_jaxsvi(program, accuracy, steps=2000):
    answer = svi.solve_qp(*program, atol=accuracy, rtol=0, max_steps=steps, throw=False)
    return answer.success, answer.x, answer.ineq_dual, answer.eq_dual, answer.bound_dual


def run_proxqp(program, accuracy):
    from proxsuite import proxqp

    P, q, G, h, A, b, lb, ub = program
    bounded = np.isfinite(lb) | np.isfinite(ub)
    box = np.eye(len(q))[bounded]
    lower, upper = np.r_[np.full_like(h, -np.inf), lb[bounded]], np.r_[h, ub[bounded]]
    absolute = {"eps_abs": accuracy, "eps_duality_gap_abs": accuracy, "check_duality_gap": True}
    rows = np.vstack([G, box]), lower, upper
    result = proxqp.dense.solve(P, q, A, b, *rows, eps_rel=0, eps_duality_gap_rel=0, **absolute)
    solved = result.info.status == proxqp.PROXQP_SOLVED
    return solved, result.x, result.z[: len(h)], result.y, result.z[len(h) :] @ box


def run_piqp(program, accuracy):
    import piqp

    P, q, G, h, A, b, lb, ub = program if program.is_sparse else map(np.asfortranarray, program)
    solver = piqp.SparseSolver() if program.is_sparse else piqp.DenseSolver()
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = accuracy
    solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = 0
    solver.setup(P, q, A, b, G, None, h, lb, ub)
    CLOCK.restart()
    solved, result = solver.solve() == piqp.PIQP_SOLVED, solver.result
    return solved, *map(np.array, (result.x, result.z_u, result.y, result.z_bu - result.z_bl))


def run_osqp(program, accuracy):
    import osqp

    P, q, G, h, A, b, lb, ub = program
    P, G, A = map(scipy.sparse.csc_matrix, (P, G, A))
    rows = scipy.sparse.vstack([G, A, scipy.sparse.eye(len(q))], "csc")
    solver = osqp.OSQP()
    limits = {"eps_abs": accuracy, "eps_rel": 0, "max_iter": 10**9}
    lower, upper = np.r_[np.full_like(h, -np.inf), b, lb], np.r_[h, b, ub]
    solver.setup(P, q, rows, lower, upper, polishing=True, verbose=False, **limits)
    CLOCK.restart()
    result = solver.solve(raise_error=False)
    return result.info.status == "solved", result.x, *np.split(result.y, [len(h), -len(q)])


def run_clarabel(program, accuracy):
    import clarabel

    P, q, G, h, A, b, lb, ub = program
    identity, sides = scipy.sparse.eye(len(q)), np.r_[ub, -lb]
    box = scipy.sparse.vstack([identity, -identity], "csr")[np.isfinite(sides)]
    rows = scipy.sparse.vstack([scipy.sparse.csc_matrix(part) for part in (A, G, box)], "csc")
    settings = clarabel.DefaultSettings()
    settings.tol_feas = settings.tol_gap_abs = accuracy
    settings.tol_gap_rel, settings.verbose = 0, False
    cones = [clarabel.ZeroConeT(len(b)), clarabel.NonnegativeConeT(rows.shape[0] - len(b))]
    limits = np.r_[b, h, sides[np.isfinite(sides)]]
    solver = clarabel.DefaultSolver(
        scipy.sparse.triu(P, 0, "csc"), q, rows, limits, cones, settings
    )
    CLOCK.restart()
    result = solver.solve()
    y, z, z_box = np.split(np.array(result.z), [len(b), len(b) + len(h)])
    return result.status == clarabel.SolverStatus.Solved, result.x, z, y, z_box @ box


def run_qpax(program, accuracy, steps=100):
    import qpax

    P, q, G, h, A, b, lb, ub = program
    identity, sides = np.eye(len(q)), np.r_[ub, -lb]
    box = np.vstack([identity, -identity])[np.isfinite(sides)]
    rows = np.vstack([G, box]), np.r_[h, sides[np.isfinite(sides)]]
    solve = jax.jit(qpax.solve_qp)
    x, _, z, y, solved, _ = solve(P, q, A, b, *rows, solver_tol=accuracy, max_iter=steps)
    z = np.asarray(z)
    return solved, x, z[: len(h)], y, z[len(h) :] @ box


SOLVERS = {
    "jaxsvi": run_jaxsvi,
    "ProxQP": run_proxqp,
    "PIQP": run_piqp,
    "OSQP": run_osqp,
    "qpax": run_qpax,
    "Clarabel": run_clarabel,
}
DENSE_SOLVERS = "jaxsvi", "ProxQP", "PIQP", "OSQP", "qpax"
SPARSE_SOLVERS = "jaxsvi", "PIQP", "Clarabel", "OSQP"


class Attempt(NamedTuple):
    claimed: bool
    error: float
    seconds: float
    gigabytes: float


def warm_up(name, path):
    jax.clear_caches()
    program = Program.load(path)
    # Enough steps to reach the second link.
    jax.block_until_ready(SOLVERS[name](program, ACCURACIES[-1], 2 if program.is_sparse else 12))


def attempt(name, path, accuracy):
    program = Program.load(path)
    CLOCK.restart()
    claimed, *answer = jax.block_until_ready(SOLVERS[name](program, accuracy))
    seconds = CLOCK.seconds()
    with np.errstate(all="ignore"):
        error = program.error(*(np.asarray(part, float) for part in answer))
    return Attempt(bool(claimed), float(error), seconds, peak_gigabytes())


def attempt_all(name, paths, cap):
    """Each problem at each accuracy, in a process that can be stopped; `None` if it was."""
    attempts = dict.fromkeys(itertools.product(names(paths), ACCURACIES))
    with Worker() as worker:
        for path in paths:
            if name in ("jaxsvi", "qpax"):
                worker.call(warm_up, name, path)
            for accuracy in ACCURACIES:
                outcome = worker.call(attempt, name, path, accuracy, cap=cap)
                attempts[path.stem, accuracy] = outcome
                figures = (
                    describe(outcome, accuracy),
                    f"{outcome.seconds if outcome else cap:.3f} s",
                )
                print(name, path.stem, accuracy, *figures, file=sys.stderr)
                if outcome is None:
                    break
    return attempts


def describe(outcome, accuracy):
    if outcome is None:
        return "cut off"
    if outcome.error <= accuracy:
        return "solved" if outcome.claimed else "solved, unclaimed"
    return f"{'false' if outcome.claimed else 'no'} ({outcome.error:.0e})"


def report(results, problems, accuracy):
    cells = {
        name: [describe(attempts[problem, accuracy], accuracy) for problem in problems]
        for name, attempts in results.items()
    }
    print_table([f"at {accuracy:g}", *cells], zip(problems, *cells.values(), strict=True))
    kinds = "solved", "solved, unclaimed", "false", "cut off"
    counts = {
        name: [sum(cell.startswith(kind) for cell in column) for kind in kinds]
        for name, column in cells.items()
    }
    header = (
        f"of {len(problems)} at {accuracy:g}",
        "solved",
        "of which unclaimed",
        "false",
        "cut off",
    )
    rows = []
    for name, attempts in results.items():
        outcomes = filter(None, (attempts[problem, accuracy] for problem in problems))
        rows.append((name, *counts[name], f"{sum(outcome.seconds for outcome in outcomes):.0f}"))
    print_table([*header, "seconds"], rows)


def report_times(results, problems, cap):
    rows = []
    for accuracy in ACCURACIES:
        means = {
            name: shifted_mean((attempts[problem, accuracy] for problem in problems), cap)
            for name, attempts in results.items()
        }
        rows.append((f"{accuracy:g}", *(f"{mean:.2f}" for mean in means.values())))
        if {"jaxsvi", "PIQP"} <= means.keys():
            ratio = means["jaxsvi"] / means["PIQP"]
            print(f"At {accuracy:g}, {ratio:.1f} times PIQP's time")
    print_table(["shifted geometric mean, s", *results], rows)
    if outcomes := list(filter(None, results.get("jaxsvi", {}).values())):
        peak = max(outcome.gigabytes for outcome in outcomes)
        print(f"Peak memory {peak:.1f} GB")


def gradient_row(path, accuracy=ACCURACIES[0]):
    """What a gradient in `q` adds to a solve, and its error along a random direction."""
    P, q, *others = Program.load(path)
    weights, direction = np.random.default_rng(0).normal(size=(2, len(q)))

    def loss(q, accuracy=accuracy):
        # All solutions share P x, so this has a gradient even where x has none.
        found = svi.solve_qp(P, q, *others, atol=accuracy, rtol=accuracy, throw=False)
        return found.x @ (P @ weights)

    alone, both = (best_time(run, q, repeats=3) for run in (loss, jax.value_and_grad(loss)))
    move = 1e-6 * max(np.abs(q).max(), 1) * direction
    difference = (loss(q + move, 1e-11) - loss(q - move, 1e-11)) / 2
    error = abs(jax.grad(loss)(q, 1e-11) @ move / difference - 1)
    jax.clear_caches()
    return path.stem, f"{alone[0]:.3f}", f"{both[0] / alone[0] - 1:.2f}", f"{error:.0e}"


def main():
    parser = parser_for(__doc__, SHARED / "qp", SOLVERS, CAP)
    parser.add_argument("--gradients", action="store_true", help="time and check those instead")
    options = parser.parse_args()
    paths = chosen_paths(parser, options)
    sparse = paths[0].suffix == ".mat"
    solvers = options.solvers or (SPARSE_SOLVERS if sparse else DENSE_SOLVERS)
    packages = {"ProxQP": "proxsuite", "jaxsvi": "qdldl"}
    print_setting(*(packages.get(name, name.lower()) for name in solvers))
    if options.gradients:
        configure()
        header = ["problem", "solve, s", "gradient, in solves", "against differences"]
        return print_table(header, map(gradient_row, paths))
    print("Seconds for one problem:", options.cap)

    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    with ThreadPoolExecutor(2) as lanes:
        found = lanes.map(lambda name: attempt_all(name, paths, options.cap), solvers)
        results = dict(zip(solvers, found, strict=True))
    for accuracy in ACCURACIES:
        report(results, names(paths), accuracy)
    if sparse:
        report_times(results, names(paths), options.cap)


if __name__ == "__main__":
    main()
