"""`jaxsvi nearest-correlation`: repair the correlation matrix in a table."""

import argparse
import dataclasses
import sys
from typing import Any

import numpy as np

import jaxsvi as svi

from . import _options, _status
from ._correlation_report import describe_input, describe_repair, show_matrix
from ._output import atomic_output, check_output
from ._progress import Progress
from ._tables import LABEL_CHOICES, MAX_BYTES, MAX_SIZE, Table, read_table, write_table

# A small solve is over at once, and without a callback JAX can keep its compiled program.
_MOST_SILENT_ROWS = 200


class NotSolvedError(Exception):
    """The solver stopped without an answer."""


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "nearest-correlation",
        help="find the nearest valid correlation matrix",
        description="Find the valid correlation matrix nearest to a table in the Frobenius norm. "
        "The table may have labels, and may hold one triangle only. An empty cell is an unknown "
        "entry. An asymmetric matrix is symmetrised.",
        epilog=f"Limits: {MAX_SIZE} by {MAX_SIZE} entries, in a file of {MAX_BYTES // 2**20} MiB.",
    )
    parser.set_defaults(run=run)
    parser.add_argument("input", metavar="IN.csv", help="the table, as a spreadsheet saves it")
    parser.add_argument("-o", "--output", metavar="OUT.csv", help="where to write the answer")
    _add_solver_options(parser.add_argument_group("solver"))
    _add_file_options(parser.add_argument_group("files"))


def _add_solver_options(group: Any) -> None:
    group.add_argument(
        "--min-eigenvalue",
        type=_options.below_one,
        default=0.0,
        metavar="FLOOR",
        help="the smallest eigenvalue allowed; Cholesky needs one above 0 (default: 0)",
    )
    group.add_argument(
        "--tolerance",
        type=_options.positive_number,
        metavar="TOL",
        help="the absolute and relative tolerance on the residual (default: the solver's)",
    )
    group.add_argument(
        "--max-steps", type=_options.positive_integer, metavar="N", help="give up after N steps"
    )


def _add_file_options(group: Any) -> None:
    group.add_argument(
        "--labels",
        choices=LABEL_CHOICES,
        default="auto",
        help="which sides of the table have labels (default: auto)",
    )
    group.add_argument(
        "--unknown",
        action="append",
        default=[],
        metavar="TEXT",
        help="read cells that hold TEXT, such as NaN, as empty; may be repeated",
    )
    group.add_argument(
        "--encoding", help="the input's encoding, if not UTF-8, UTF-16 or Windows-1252"
    )
    group.add_argument(
        "--same-format",
        action="store_true",
        help="write with the input's separator and decimal mark, and a byte-order mark for Excel",
    )


def run(arguments: argparse.Namespace) -> int:
    if arguments.output is not None:
        check_output(arguments.output)
    with Progress("reading"):
        table = read_table(
            arguments.input,
            labels=arguments.labels,
            unknown=arguments.unknown,
            encoding=arguments.encoding,
        )
    size = len(table.values)
    print(f"Read a {size} by {size} matrix.", *describe_input(table), sep="\n", flush=True)

    try:
        repaired, report = repair(
            table,
            min_eigenvalue=arguments.min_eigenvalue,
            atol=arguments.tolerance,
            rtol=arguments.tolerance,
            max_steps=arguments.max_steps,
        )
    except NotSolvedError as error:
        print(f"jaxsvi: {error}", file=sys.stderr)
        return _status.NOT_SOLVED

    if arguments.output is None:
        report += ["Nearest correlation matrix (pass -o to save it):", *show_matrix(repaired)]
    else:
        _save(repaired, arguments.output, same_format=arguments.same_format)
        report.append(f"Wrote {arguments.output}")
    print(*report, sep="\n")
    return _status.SOLVED


def repair(table: Table, **options: Any) -> tuple[Table, list[str]]:
    """The table with the nearest correlation matrix in it, and the lines of a report."""
    C, unknown = _complete(table.values)
    with Progress("solving") as progress:

        def show(steps: Any, residual: Any) -> None:
            progress.update(f"solving: step {int(steps)}, residual {float(residual):.1e}")

        solution = svi.nearest_correlation(
            C,
            weights=np.where(unknown, 0.0, 1.0) if unknown.any() else None,
            throw=False,
            progress=show if len(C) > _MOST_SILENT_ROWS else None,
            **options,
        )
        effort = f"steps: {int(solution.steps)}, residual: {float(solution.residual):.1e}"
        if not solution.success:
            raise NotSolvedError(
                f"not solved ({effort}), and nothing was written. {svi.RESULTS[solution.result]} "
                "The options are --max-steps and --tolerance."
            )
        progress.update("computing eigenvalues for the report")
        X = np.asarray(solution.x)
        report = [f"Solved ({effort}).", *describe_repair(table, C, X, unknown)]
    return dataclasses.replace(table, values=X), report


def _complete(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The symmetric matrix that the cells give, and the mask of the entries they leave open."""
    mirrored = np.where(np.isnan(values), values.T, values)
    np.fill_diagonal(mirrored, np.nan_to_num(np.diagonal(values), nan=1.0))
    return np.nan_to_num((mirrored + mirrored.T) / 2, copy=False), np.isnan(mirrored)


def _save(table: Table, path: str, *, same_format: bool) -> None:
    if not same_format:
        table = dataclasses.replace(table, separator=",", decimal_mark=".")
    encoding = "utf-8-sig" if same_format else "utf-8"
    with Progress("writing"), atomic_output(path, encoding=encoding) as file:
        write_table(table, file)
