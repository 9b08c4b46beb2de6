"""The arguments of the two commands that repair a matrix."""

import argparse
import dataclasses
from typing import Any

from . import _options
from ._tables import LABEL_CHOICES, Reading

# Each settles a doubt that the reader would otherwise settle itself, or report.
_CHOICES = {
    "labels": (LABEL_CHOICES[1:], "which sides of the table have labels"),
    "triangle": (("lower", "upper", "both"), "read one triangle only, or both even if one is zero"),
    "dash": (("unknown", "zero"), "what a dash stands for"),
    "decimal": (("point", "comma"), "the decimal mark, for numbers such as 1,234"),
}
_CORRELATION_CHOICES = {
    "diagonal": (("present", "absent"), "whether a triangle without labels has its diagonal"),
    "percent": (("yes", "no"), "whether the entries are percentages"),
}


def add_arguments(parser: argparse.ArgumentParser, covariance: bool) -> None:
    parser.add_argument(
        "input", metavar="IN", help="the table: a text file, a workbook, or - for standard input"
    )
    parser.add_argument(
        "-o", "--output", metavar="OUT", help="where to write the answer: CSV, .xlsx, or -"
    )
    parser.add_argument(
        "--same-format",
        action="store_true",
        help="write with the input's separator and decimal mark, and a byte-order mark for Excel",
    )
    tables = parser.add_argument_group(
        "further tables",
        "Each is a grid, or a line for each pair, matched by label: any order, any subset. "
        "BOOK.xlsx#SHEET names a sheet.",
    )
    _add_table_options(tables)
    _add_solver_options(parser.add_argument_group("solver"), covariance)
    _add_reading_options(parser.add_argument_group("reading"), covariance)


def reading(arguments: argparse.Namespace) -> Reading:
    names = {field.name for field in dataclasses.fields(Reading)}
    return Reading(**{name: value for name, value in vars(arguments).items() if name in names})


def _add_table_options(group: Any) -> None:
    group.add_argument(
        "--weights", metavar="TABLE", help="for entries, or a column for the variables (default: 1)"
    )
    group.add_argument(
        "--fixed", metavar="TABLE", help="the entries to keep, marked 1, x or TRUE, or listed"
    )
    group.add_argument("--fixed-values", metavar="TABLE", help="values that entries must take")
    for side in ("lower", "upper"):
        group.add_argument(
            f"--{side}", metavar="NUMBER|TABLE", help=f"{side} bounds on entries off the diagonal"
        )


def _add_solver_options(group: Any, covariance: bool) -> None:
    group.add_argument(
        "--min-eigenvalue",
        type=_options.below_one,
        default=0.0,
        metavar="FLOOR",
        help=f"the smallest eigenvalue allowed{' to the correlations' * covariance}; "
        "Cholesky needs one above 0 (default: 0)",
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


def _add_reading_options(group: Any, covariance: bool) -> None:
    group.add_argument(
        "--sheet", help="a workbook's sheet, by title or position (default: the first with numbers)"
    )
    for name, (choices, text) in (_CHOICES | ({} if covariance else _CORRELATION_CHOICES)).items():
        group.add_argument(f"--{name}", choices=("auto", *choices), default="auto", help=text)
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
