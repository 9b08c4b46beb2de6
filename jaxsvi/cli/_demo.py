"""`jaxsvi demo`: a solve, a batch and a gradient, on a matrix small enough to read."""

import argparse
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxsvi as svi

from . import _status
from ._matrix_report import show_matrix
from ._nearest_matrix import repair
from ._progress import Progress
from ._tables import Table

_ASSETS = ("Stocks", "Credit", "Bonds", "Gold")
_CORRELATIONS = (
    (1.0, 0.9, -0.6, 0.1),
    (0.9, 1.0, 0.3, 0.2),
    (-0.6, 0.3, 1.0, 0.4),
    (0.1, 0.2, 0.4, 1.0),
)
_SCENARIOS = (-0.9, -0.6, -0.3, 0.0, 0.3)


def add_parser(subparsers: Any) -> None:
    summary = "repair a small correlation matrix, then batch and differentiate the repair"
    subparsers.add_parser("demo", help=summary, description=summary).set_defaults(run=run)


def run(arguments: argparse.Namespace) -> int:
    table = Table(np.array(_CORRELATIONS), _ASSETS, _ASSETS)
    print("Made-up correlations that no four assets can have together:")
    print(*show_matrix(table), sep="\n", flush=True)

    repaired, report = repair(table)
    print("\nThe nearest correlation matrix:", *show_matrix(repaired), "", *report, sep="\n")

    print("\nOther correlations of Stocks and Bonds, through jax.vmap and jax.grad:", flush=True)
    with Progress("compiling the batch and its gradient"):
        scenarios = jax.jit(jax.vmap(jax.value_and_grad(_repaired_stocks_and_bonds)))
        values, slopes = jax.device_get(scenarios(jnp.array(_SCENARIOS)))
    print(f"  {'given':>6}  {'repaired':>8}  {'derivative':>10}")
    for given, value, slope in zip(_SCENARIOS, values, slopes, strict=True):
        print(f"  {given:6.2f}  {value:z8.4f}  {slope:10.4f}")
    return _status.SOLVED if np.isfinite([values, slopes]).all() else _status.NOT_SOLVED


def _repaired_stocks_and_bonds(correlation: jax.Array) -> jax.Array:
    C = jnp.array(_CORRELATIONS).at[0, 2].set(correlation).at[2, 0].set(correlation)
    # Raising an error takes a callback, and JAX keeps no program that has one.
    solution = svi.nearest_correlation(C, throw=False)
    return jnp.where(solution.success, solution.x[0, 2], jnp.nan)
