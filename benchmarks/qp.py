"""Batches of random quadratic programs, against the other QP layers for JAX.

    python benchmarks/qp.py [--sizes 10 50] [--dtypes float64] [--peers MPAX Moreau cvxpylayers]

The peers run at their default tolerances, most of them looser than ours. The gradient is that of a
random linear loss, for all six arrays. Errors are against a NumPy solve on the active set that
PIQP finds: the largest in x, and the relative one of the gradient for q.
"""

import argparse
import dataclasses
import functools
import os
import time
from typing import NamedTuple

# With fewer threads, two of qpax's batched LAPACK calls can wait for each other for ever.
os.environ.setdefault("PJRT_NPROC", str(max(4, os.cpu_count() or 1)))
# JAX already spreads a batch over the cores. More threads slow both qpax and jaxsvi.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import jax.numpy as jnp
import numpy as np
import piqp
from _measure import best_in_turns, print_setting, print_table, verdict

import jaxsvi as svi

# For each number of variables: the batch, the inequalities and the equalities.
SIZES = {10: (128, 10, 2), 50: (128, 50, 10), 200: (32, 200, 40)}
SPEEDUPS = {"qpax": 3, "JAXopt": 10}
# Above the smallest size, the other peers solve this share of the batch, and their time is scaled.
SHARE = 8


def random_batch(n, seed):
    batch, inequalities, equalities = SIZES[n]
    rng = np.random.default_rng(seed)
    L, G, A = (rng.normal(0, n**-0.5, (batch, rows, n)) for rows in (n, inequalities, equalities))
    q, inside, loss = rng.normal(size=(3, batch, n))
    h = np.einsum("bij,bj->bi", G, inside) + rng.random((batch, inequalities))
    return (L @ L.mT + 0.1 * np.eye(n), q, G, h, A, np.einsum("bij,bj->bi", A, inside)), loss


def exact(P, q, G, h, A, b, loss):
    """The solution, and the loss's gradient for q."""
    solver = piqp.DenseSolver()
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = 1e-12
    solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = 0
    P, G, A = map(np.asfortranarray, (P, G, A))
    solver.setup(P, q, A, b, G, None, h)
    solver.solve()
    active = solver.result.z_u > h - G @ solver.result.x
    rows, side = np.vstack([G[active], A]), np.concatenate([h[active], b])
    kkt = np.block([[P, rows.T], [rows, np.zeros((len(rows), len(rows)))]])
    sides = np.stack([np.concatenate([-q, side]), np.concatenate([-loss, 0 * side])], axis=1)
    return np.linalg.solve(kkt, sides)[: len(q)].T


def jaxsvi_layer(n, dtype):
    return jax.vmap(lambda *data: svi.solve_qp(*data).x)


def qpax_layer(n, dtype):
    import qpax

    # In float32 some member never meets even 1e-3, and the batch would take all 30 steps. It needs
    # no more than ten in float64.
    settings = {} if dtype == "float64" else {"solver_tol": 1e-3, "max_iter": 10}
    return jax.vmap(lambda P, q, G, h, A, b: qpax.solve_qp_primal(P, q, A, b, G, h, **settings))


def jaxopt_layer(n, dtype):
    import jaxopt

    def solve(P, q, G, h, A, b):
        solver = jaxopt.OSQP(eq_qp_solve="cg")
        return solver.run(params_obj=(P, q), params_eq=(A, b), params_ineq=(G, h)).params.primal

    return jax.vmap(solve)


def mpax_layer(n, dtype):
    import mpax

    def solve(P, q, G, h, A, b):
        free = jnp.full_like(q, jnp.inf)
        problem = mpax.create_qp(P, q, A, b, -G, -h, -free, free, use_sparse_matrix=False)
        # It tests P for zero and branches on that, which a traced P does not allow.
        problem = dataclasses.replace(problem, is_lp=False)
        return mpax.raPDHG(iteration_limit=5000).optimize(problem).primal_solution

    return jax.vmap(solve)


def moreau_layer(n, dtype):
    import moreau
    import moreau.jax

    _, inequalities, equalities = SIZES[n]
    m = inequalities + equalities
    patterns = [(n * np.arange(rows + 1), np.tile(np.arange(n), rows)) for rows in (n, m)]
    cones = moreau.Cones(num_zero_cones=equalities, num_nonneg_cones=inequalities)
    solver = moreau.jax.Solver(n, m, *patterns[0], *patterns[1], cones)

    def solve(P, q, G, h, A, b):
        return solver.solve(P.ravel(), jnp.vstack([A, G]).ravel(), q, jnp.concatenate([b, h])).x

    return jax.vmap(solve)


def cvxpylayers_layer(n, dtype):
    import cvxpy as cp
    from cvxpylayers.jax import CvxpyLayer

    _, m, p = SIZES[n]
    x = cp.Variable(n)
    root, q, G, h, A, b = parameters = list(map(cp.Parameter, [(n, n), n, (m, n), m, (p, n), p]))
    cost = cp.sum_squares(root @ x) / 2 + q @ x
    layer = CvxpyLayer(cp.Problem(cp.Minimize(cost), [G @ x <= h, A @ x == b]), parameters, [x])
    return lambda P, *rest: layer(jnp.linalg.cholesky(P).mT, *rest)[0]


LAYERS = {
    "jaxsvi": jaxsvi_layer,
    "qpax": qpax_layer,
    "JAXopt": jaxopt_layer,
    "MPAX": mpax_layer,
    "Moreau": moreau_layer,
    "cvxpylayers": cvxpylayers_layer,
}


class Figures(NamedTuple):
    seconds: float
    error: float
    compilation: float


def prepare(name, n, dtype, with_gradient, data, loss):
    """The call, the seconds that it took to compile, and the share of the batch that it solves."""
    share = 1 if name in ("jaxsvi", *SPEEDUPS) or n == min(SIZES) else SHARE
    *data, loss = (jnp.asarray(array[: len(loss) // share], dtype) for array in (*data, loss))
    layer = LAYERS[name](n, dtype)
    forward = lambda data: layer(*data)
    function = jax.grad(lambda data: jnp.vdot(loss, forward(data))) if with_gradient else forward
    start = time.perf_counter()
    # cvxpylayers calls its solver from Python.
    if name != "cvxpylayers":
        function = jax.jit(function)
        function.lower(data).compile()
    compilation = time.perf_counter() - start
    jax.block_until_ready(function(data))
    return functools.partial(function, data), compilation, share


def error_of(answer, with_gradient, truth):
    if not with_gradient:
        return float(np.abs(answer - truth[: len(answer), 0]).max())
    gradient = truth[: len(answer[1]), 1]
    return float(np.linalg.norm(answer[1] - gradient) / np.linalg.norm(gradient))


def compare(n, dtype, with_gradient, peers, data, loss, truth):
    """A row of the table for each layer, and one for each target."""
    case = n, dtype, "gradient" if with_gradient else "forward"
    rows, targets, ready = [], [], {}
    jax.clear_caches()
    for name in ("jaxsvi", *peers):
        try:
            ready[name] = prepare(name, n, dtype, with_gradient, data, loss)
        except Exception as error:
            if name in ("jaxsvi", *SPEEDUPS):
                raise
            rows.append((*case, name, f"does not run ({type(error).__name__})", "", "", ""))
    timings = best_in_turns(*(call for call, _, _ in ready.values()), rounds=4, budget=0.25)
    results = [
        Figures(share * seconds, error_of(answer, with_gradient, truth), compilation)
        for (seconds, answer), (_, compilation, share) in zip(timings, ready.values(), strict=True)
    ]
    ours = results[0]
    for name, theirs in zip(ready, results, strict=True):
        ratio = theirs.seconds / ours.seconds
        figures = f"{1e3 * theirs.seconds:.1f}", f"{ratio:.1f}", f"{theirs.error:.0e}"
        rows.append((*case, name, *figures, f"{theirs.compilation:.1f}"))
        if name in SPEEDUPS:
            met = ratio >= SPEEDUPS[name] and not ours.error > theirs.error and ours.error < np.inf
            target = f"{SPEEDUPS[name]} times {name}, error no larger"
            targets.append((*case, target, f"{ratio:.1f}", verdict(met)))
        if name == "qpax":
            times = f"{ours.compilation:.1f} s against {theirs.compilation:.1f} s"
            met = ours.compilation <= theirs.compilation
            targets.append((*case, "compiles as fast as qpax", times, verdict(met)))
    return rows, targets


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    dtypes = ["float64", "float32"]
    parser.add_argument("--sizes", nargs="+", type=int, choices=SIZES, default=list(SIZES))
    parser.add_argument("--dtypes", nargs="+", choices=dtypes, default=dtypes)
    parser.add_argument("--peers", nargs="*", choices=list(LAYERS)[1:], default=list(SPEEDUPS))
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    print_setting("piqp", *map(str.lower, options.peers))

    targets, case = [], ["n", "dtype", "pass"]
    for n in options.sizes:
        data, loss = random_batch(n, options.seed)
        truth = np.array([exact(*member) for member in zip(*data, loss, strict=True)])
        rows = []
        for dtype in options.dtypes:
            jax.config.update("jax_enable_x64", dtype == "float64")
            for with_gradient in (False, True):
                found = compare(n, dtype, with_gradient, options.peers, data, loss, truth)
                rows += found[0]
                targets += found[1]
        print_table([*case, "layer", "ms", "times ours", "error", "compilation, s"], rows)
    print_table([*case, "target", "measured", "verdict"], targets)


if __name__ == "__main__":
    main()
