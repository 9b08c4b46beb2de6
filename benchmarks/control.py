"""A controller's warm starts against cold ones, and batches of power flows against HiGHS.

    python benchmarks/control.py [mpc] [power] [--grids 30x128 118x32] [--repeats 3]

Both run in float64 at the default tolerances. Times are warm, and each call has data of its own.
"""

import argparse
import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.sparse
from _measure import print_setting, print_table, timed

import jaxsvi as svi

STATES, INPUTS, HORIZON, PERIODS = 12, 3, 12, 50


def shifted(point):
    """The plan one stage on, with the last stage repeated."""
    stages = jax.tree.map(lambda part: part.reshape(HORIZON, -1), point)
    return jax.tree.map(lambda part: jnp.vstack([part[1:], part[-1]]).ravel(), stages)


STARTS = {"cold": lambda point: None, "last plan": lambda point: point, "shifted": shifted}


def closed_loop(start_from, method, gusts):
    """Six masses on springs, three of them pushed. Each stage holds an input and the next state."""
    springs = np.eye(6, k=1) + np.eye(6, k=-1) - 2 * np.eye(6)
    drift = np.eye(STATES) + 0.2 * np.block([[0.2 * springs, np.eye(6)], [springs, 0 * springs]])
    push = 0.2 * np.eye(STATES)[:, 6::2]
    A = np.kron(np.eye(HORIZON), np.c_[-push, np.eye(STATES)])
    A -= np.kron(np.eye(HORIZON, k=-1), np.c_[0 * push, drift])
    P = np.diag(np.tile(np.repeat([0.1, 1.0], [INPUTS, STATES]), HORIZON))
    limit = np.tile(np.repeat([0.5, 4.0], [INPUTS, STATES]), HORIZON)

    def plan(state, init):
        b = jnp.pad(drift @ state, (0, len(A) - STATES))
        return svi.solve_qp(P, 0.0 * limit, A=A, b=b, lb=-limit, ub=limit, method=method, init=init)

    def period(carry, gust):
        found = plan(carry[0], start_from(carry[1]))
        state = drift @ carry[0] + push @ found.x[:INPUTS] + gust
        return (state, found.point), (state, found.steps)

    start = jnp.zeros(STATES).at[:6].set(jnp.array([1.5, -1, 1, -1, 1, 1.5])) + gusts[0]
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: plan(start, None).point))
    return jax.lax.scan(period, (start, zeros), gusts)[1]


def best_on_each(functions, cases):
    """Each function's least time, without the first case, and its answer to the last."""
    runs = [[timed(function, case) for function in functions] for case in cases]
    return np.min([[s for s, _ in run] for run in runs[1:]], axis=0), [a for _, a in runs[-1]]


def mpc(options):
    rows, rng = [], np.random.default_rng(0)
    gusts = rng.normal(0, 0.02, (options.repeats + 1, PERIODS, STATES))
    for name, method in (("default", None), ("InteriorPoint()", svi.methods.InteriorPoint())):
        loops = [jax.jit(functools.partial(closed_loop, s, method)) for s in STARTS.values()]
        seconds, runs = best_on_each(loops, gusts)
        for start, own, (states, steps) in zip(STARTS, seconds, runs, strict=True):
            figures = map("{:.2f}".format, (1e3 * own / PERIODS, own / seconds[0], steps.mean()))
            rows.append([name, start, *figures, f"{abs(states - runs[0][0]).max():.0e}"])
    header = ["start", "ms a period", "times cold", "steps", "states differ by"]
    print_table([f"{HORIZON * (STATES + INPUTS)} variables", *header], rows)


def dispatch(buses, rng):
    """A ring with chords. The variables are outputs, unserved loads and all angles but one."""
    tails = np.r_[np.arange(buses), rng.choice(buses, buses // 2, replace=False)]
    heads = (tails + np.r_[np.ones(buses, int), rng.integers(2, 8, buses // 2)]) % buses
    ends = np.eye(buses)[tails] - np.eye(buses)[heads]
    flows = rng.uniform(400, 4000, (len(ends), 1)) * ends[:, :-1]
    sites = np.eye(buses)[:, ::2]
    counts = sites.shape[1], buses, buses - 1
    A = np.hstack([sites, np.eye(buses), -ends.T @ flows])
    G = np.kron([[1], [-1]], np.hstack([np.zeros((len(ends), sum(counts[:2]))), flows]))
    q, lb, ub = (np.repeat(v, counts) for v in ([0.0, 1e3, 0], [0, 0, -np.inf], [np.inf] * 3))
    q[: counts[0]], ub[: counts[0]] = rng.uniform([[15], [60]], [[70], [220]], (2, counts[0]))
    return q, G, np.tile(rng.uniform(40, 150, len(ends)), 2), A, lb, ub


def power_row(buses, batch, repeats):
    rng = np.random.default_rng(0)
    q, G, h, A, lb, ub = dispatch(buses, rng)
    loads = rng.uniform(15, 65, buses) * rng.uniform(0.75, 1.25, (repeats + 1, batch, buses))
    ours = jax.jit(jax.vmap(lambda b: -svi.solve_qp(0, q, G, h, A, b, lb, ub).eq_dual))
    lp = q, scipy.sparse.csr_array(G), h, scipy.sparse.csr_array(A)

    def highs(loads):
        return [scipy.optimize.linprog(*lp, b, np.c_[lb, ub]).eqlin.marginals for b in loads]

    seconds, (prices, theirs) = best_on_each([ours, highs], loads)
    figures = map("{:.2f}".format, (*seconds, seconds[1] / seconds[0]))
    return buses, batch, *figures, f"{abs(prices - np.array(theirs)).max():.0e}"


def power(options):
    header = ["buses", "loads", "our s", "loop over HiGHS, s", "times faster", "prices differ by"]
    print_table(header, [power_row(*size, options.repeats) for size in options.grids])


def grid(text):
    buses, batch = map(int, text.split("x"))
    return buses, batch


def main():
    parts = {"mpc": mpc, "power": power}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="|".join(parts))
    parser.add_argument("--grids", nargs="+", type=grid, default=[(30, 128), (118, 32)])
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"unknown parts {sorted(unknown)}: choose from {list(parts)}")
    jax.config.update("jax_enable_x64", True)
    print_setting("scipy")
    for name in options.parts or parts:
        parts[name](options)


if __name__ == "__main__":
    main()
