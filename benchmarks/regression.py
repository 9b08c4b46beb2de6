"""Warm times of this checkout beside those of an earlier commit, taken in turns.

python benchmarks/regression.py COMMIT [--cases NAME ...]
"""

import argparse
import concurrent.futures
import functools
import multiprocessing
import pathlib
import subprocess
import sys
import tempfile

ROOT = pathlib.Path(__file__).resolve().parents[1]
ROUNDS = 4


def programs(index, dtype):
    import jax
    import qp

    data, loss = qp.random_batch(qp.SHAPES[index])
    layer = qp.jaxsvi_layer(qp.SHAPES[index], dtype)
    gradient = jax.grad(lambda data: jax.numpy.vdot(loss.astype(dtype), layer(*data)))
    return gradient, [array.astype(dtype) for array in data]


def nearest(kind, n):
    import matrices

    return lambda C: matrices.ours(kind, C).x, matrices.instance(kind, n)


def complementarity(nonlinear, n, condition):
    """A problem on the orthant, at whose solution a quarter of the bounds hold.

    The cubic term multiplies the curvature along each eigenvector u by 1 + (u . x)^2.
    """
    import equilibria
    import numpy as np

    import jaxsvi as svi

    def operator(matrix, offset, curvatures, basis):
        if not nonlinear:
            return svi.operators.Affine(matrix, offset)
        return lambda x: matrix @ x + offset + basis @ (curvatures * (x @ basis) ** 3 / 3)

    def solve(data):
        found = svi.solve_vi(operator(*data), svi.sets.Orthant(n), **equilibria.ACCURACY)
        return found.steps, found.x

    rng = np.random.default_rng(0)
    matrix = equilibria.monotone_matrix(rng, n, condition)
    spectrum, bound = np.linalg.eigh((matrix + matrix.T) / 2), rng.permutation(n) < n // 4
    solution = np.where(bound, 0, rng.exponential(size=n))
    slack = np.where(bound, rng.exponential(size=n), 0) * np.mean(np.diagonal(matrix))
    return solve, (matrix, slack - operator(matrix, 0.0, *spectrum)(solution), *spectrum)


def game():
    import equilibria

    game = equilibria.random_game(4, 5, 0.5)
    return lambda data: game.solve(*data), (game.q, game.h)


def sparse(n):
    import equilibria

    return lambda data: equilibria.large_loss(*data), equilibria.large_problem(n)


CASES = {
    "qp 10": (programs, 2, "float64"),
    "qp 50": (programs, 7, "float64"),
    "qp 50 float32": (programs, 7, "float32"),
    "qp 200": (programs, 11, "float64"),
    "correlation 300": (nearest, "correlation", 300),
    "psd_box 100": (nearest, "psd_box", 100),
    "affine 10": (complementarity, False, 10, 1e4),
    "nonlinear 100": (complementarity, True, 100, 1e4),
    "affine 1000 easy": (complementarity, False, 1000, 10),
    "affine 1000": (complementarity, False, 1000, 1e4),
    "game 20": (game,),
    "sparse 100000": (sparse, 100_000),
}


def use(folder):
    """In a worker: import jaxsvi from `folder`."""
    sys.path.insert(0, str(folder))
    import jax
    import qp

    assert qp.svi.__file__.startswith(str(folder))
    jax.config.update("jax_enable_x64", True)


@functools.cache
def compiled(name):
    import jax

    build, *arguments = CASES[name]
    function, data = build(*arguments)
    return functools.partial(jax.jit(function), jax.device_put(data))


def seconds(name):
    from _measure import best_in_turns

    return best_in_turns(compiled(name), rounds=1)[0][0]


def main():
    from _measure import print_setting, print_table

    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("commit")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    options = parser.parse_args()
    print_setting()
    rows, spawn = [], multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", options.commit, "jaxsvi"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        workers = [
            concurrent.futures.ProcessPoolExecutor(1, spawn, use, (path,))
            for path in (folder, ROOT)
        ]
        for name in options.cases:
            # Both compile at once, and are then timed one at a time.
            concurrent.futures.wait([worker.submit(seconds, name) for worker in workers])
            turns = [[w.submit(seconds, name).result() for w in workers] for _ in range(ROUNDS)]
            old, new = map(min, zip(*turns, strict=True))
            rows.append([name, f"{1e3 * old:.3g}", f"{1e3 * new:.3g}", f"{new / old:.2f}"])
            print(*rows[-1], file=sys.stderr)
        for worker in workers:
            worker.shutdown()
    print_table(["case", f"{options.commit}, ms", "this checkout, ms", "ratio"], rows)


if __name__ == "__main__":
    main()
