"""Linear and cone programs from netlib, CBLIB and SDPLIB, against Clarabel and SCS.

    python benchmarks/cones.py [--folder DIR] [--problems lp_afiro] [--solvers jaxsvi] [--cap 20]

Each solver has its default settings, with tolerances of 1e-7. An answer is right if its verdict is
that of `answers.csv`, and its objective is within 1e-4, relatively. Any other verdict is false,
unless the solver hedges it as inaccurate. Each solve has a process of its own, which imports JAX,
and one runs at a time. The peers' times leave out their set-up. Ours is that of a second call.
"""

import csv
import json
import os
import sys
from typing import NamedTuple

import jax
import numpy as np
import scipy.io
import scipy.sparse
from _measure import SHARED, peak_gigabytes, print_setting, print_table, timed
from _suite import CLOCK, Worker, chosen_paths, names, parser_for, shifted_mean

import jaxsvi as svi

TOLERANCE, OBJECTIVE_TOLERANCE = 1e-7, 1e-4
# The seconds that each solver gets for one problem, and those that our first call gets on top.
CAP, COMPILATION = 20.0, 120.0
VERDICTS = "solved", "infeasible", "unbounded"


def load(path):
    arrays = scipy.io.loadmat(path, spmatrix=False)
    q, b = (np.ravel(arrays[name]).astype(float) for name in "qb")
    return q, scipy.sparse.csc_matrix(arrays["A"], dtype=float), b, json.loads(arrays["cones"][0])


def run_jaxsvi(q, A, b, cones):
    """The verdict if there is one, whether it is hedged, and x."""
    answer = svi.solve_conic(None, q, A, b, cones, atol=TOLERANCE, rtol=TOLERANCE, throw=False)
    results = svi.RESULTS.successful, svi.RESULTS.infeasible, svi.RESULTS.unbounded
    found = (
        name for name, result in zip(VERDICTS, results, strict=True) if answer.result == result
    )
    return next(found, None), False, answer.x


def clarabel_order(cones, count):
    """SCS lists a lower triangle by columns, and Clarabel by rows."""
    rows, start = np.arange(count), cones.get("z", 0) + cones.get("l", 0) + sum(cones.get("q", ()))
    for order in cones.get("s", ()):
        places = np.lexsort(np.triu_indices(order))
        rows[start : start + len(places)] = start + places
        start += len(places)
    return rows


def run_clarabel(q, A, b, cones):
    import clarabel

    if cones.get("ed") or min(cones.get("p") or [0]) < 0:
        # It has no dual exponential or dual power cones.
        return None, False, np.zeros_like(q)
    blocks = [
        clarabel.ZeroConeT(cones.get("z", 0)),
        clarabel.NonnegativeConeT(cones.get("l", 0)),
        *map(clarabel.SecondOrderConeT, cones.get("q", ())),
        *map(clarabel.PSDTriangleConeT, cones.get("s", ())),
        *(clarabel.ExponentialConeT() for _ in range(cones.get("ep", 0))),
        *map(clarabel.PowerConeT, cones.get("p", ())),
    ]
    settings, rows = clarabel.DefaultSettings(), clarabel_order(cones, len(b))
    settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = TOLERANCE
    settings.verbose = False
    P = scipy.sparse.csc_matrix((len(q), len(q)))
    solver = clarabel.DefaultSolver(P, q, A[rows].sorted_indices(), b[rows], blocks, settings)
    CLOCK.restart()
    result = solver.solve()
    verdicts = dict(zip(("Solved", "PrimalInfeasible", "DualInfeasible"), VERDICTS, strict=True))
    status = str(result.status)
    return verdicts.get(status.removeprefix("Almost")), status not in verdicts, result.x


def run_scs(q, A, b, cones):
    import scs

    settings = {"eps_abs": TOLERANCE, "eps_rel": TOLERANCE, "verbose": False}
    solver = scs.SCS({"A": A, "b": b, "c": q}, cones, **settings)
    CLOCK.restart()
    result = solver.solve()
    status = result["info"]["status"]
    verdict = next(filter(status.startswith, VERDICTS), None)
    return verdict, status != verdict, result["x"]


SOLVERS = {"jaxsvi": run_jaxsvi, "Clarabel": run_clarabel, "SCS": run_scs}


class Attempt(NamedTuple):
    verdict: str | None
    hedged: bool
    objective: float
    seconds: float
    gigabytes: float


def first_call(path):
    return timed(run_jaxsvi, *load(path))[0]


def attempt(name, path):
    program = load(path)
    CLOCK.restart()
    verdict, hedged, x = jax.block_until_ready(SOLVERS[name](*program))
    seconds = CLOCK.seconds()
    return Attempt(verdict, hedged, float(program[0] @ np.asarray(x)), seconds, peak_gigabytes())


def measure(name, path, cap):
    """The attempt, and the seconds of our first call; each is `None` if it was cut off."""
    with Worker() as worker:
        if name != "jaxsvi":
            return worker.call(attempt, name, path, cap=cap), None
        first = worker.call(first_call, path, cap=cap + COMPILATION)
        return first and worker.call(attempt, name, path, cap=cap), first


def describe(outcome, answer):
    if outcome is None:
        return "cut off"
    if answer in VERDICTS or outcome.verdict != "solved":
        right = outcome.verdict == answer
    else:
        right = abs(outcome.objective - float(answer)) <= OBJECTIVE_TOLERANCE * abs(float(answer))
    if right:
        return "right, hedged" if outcome.hedged else "right"
    return "false" if outcome.verdict and not outcome.hedged else "no answer"


def cell(outcome, answer):
    figures = f", {outcome.seconds:.3f} s, {outcome.gigabytes:.1f} GB" if outcome else ""
    return describe(outcome, answer) + figures


def summary(outcomes, answers, cap):
    found = list(map(describe, outcomes, answers))
    kinds = "right", "right, hedged", "false", "cut off"
    peak = max((outcome.gigabytes for outcome in outcomes if outcome), default=np.nan)
    counts = (sum(text.startswith(kind) for text in found) for kind in kinds)
    return *counts, f"{shifted_mean(outcomes, cap):.3f}", f"{peak:.1f}"


def main():
    parser = parser_for(__doc__, SHARED / "conic", SOLVERS, CAP)
    options = parser.parse_args()
    paths, solvers = chosen_paths(parser, options), options.solvers or list(SOLVERS)
    with open(options.folder / "answers.csv") as file:
        known = {row["problem"]: row["answer"] for row in csv.DictReader(file)}
    answers = [known[name] for name in names(paths)]
    print_setting(*("qdldl" if name == "jaxsvi" else name.lower() for name in solvers))
    print("Seconds for one problem:", options.cap)

    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    rows, firsts, results = [], [], {name: [] for name in solvers}
    for path, answer in zip(paths, answers, strict=True):
        outcomes, first = zip(*(measure(name, path, options.cap) for name in solvers), strict=True)
        for name, outcome in zip(solvers, outcomes, strict=True):
            results[name].append(outcome)
        firsts += (own := list(filter(None, first)))
        cells = [cell(outcome, answer) for outcome in outcomes]
        rows.append([path.stem, *cells, f"{own[0]:.1f}" if own else ""])
        print(*rows[-1], sep=" | ", file=sys.stderr)
    print_table(["problem", *solvers, "our first call, s"], rows)
    header = [
        "right",
        "of which hedged",
        "false",
        "cut off",
        "shifted geometric mean, s",
        "peak GB",
    ]
    sums = [(name, *summary(results[name], answers, options.cap)) for name in solvers]
    print_table([f"of {len(paths)}", *header], sums)
    if firsts:
        print(
            f"Our first call: {np.median(firsts):.1f} s in the median, {max(firsts):.1f} s at most"
        )


if __name__ == "__main__":
    main()
