"""From the tables that a user names to the matrix, weights, bounds and mask of the solver."""

import argparse
import dataclasses
import os
from collections.abc import Collection
from typing import Any

import numpy as np

from .._io._cells import parse_number
from .._io._text import STANDARD_STREAM, InputError, input_name
from ._tables import Reading, Table, read_entries

_OPTIONS = ("weights", "fixed", "fixed_values", "lower", "upper")
_NO_BOUND = {"lower": ("-inf", "-infinity"), "upper": ("inf", "+inf", "infinity")}


def completed(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The symmetric matrix that the cells give, and the mask of the entries they leave open."""
    mirrored = _mirrored(values)
    np.fill_diagonal(mirrored, np.nan_to_num(np.diagonal(values), nan=1.0))
    return np.nan_to_num((mirrored + mirrored.T) / 2, copy=False), np.isnan(mirrored)


def read_request(
    arguments: argparse.Namespace, matrix: Table, reading: Reading
) -> tuple[dict[str, Any], list[str]]:
    """The keywords that the further tables give, and the lines of a report."""
    paths = {option: getattr(arguments, option) for option in _OPTIONS}
    if [arguments.input, *paths.values()].count(STANDARD_STREAM) > 1:
        raise InputError("only one table can come from standard input.")
    if all(path is None for path in paths.values()):
        return {}, []
    tables = _Tables(matrix, reading)
    request: dict[str, Any] = {}
    if paths["weights"] is not None:
        request["weights"] = tables.weights(paths["weights"])
    lower, upper = tables.bound("lower", paths["lower"]), tables.bound("upper", paths["upper"])
    tables.refuse(lower > upper, "--lower is above --upper")

    # An entry is fixed by two equal bounds, so that its distance is still from the table's value.
    for values in (tables.kept(paths["fixed"]), tables.values(paths["fixed_values"])):
        tables.refuse((values < lower) | (values > upper), "a fixed entry is outside its bounds")
        lower, upper = np.fmax(lower, values), np.fmin(upper, values)
    for side, bound, default in (("lower", lower, -np.inf), ("upper", upper, np.inf)):
        if not np.isnan(bound).all():
            request[side] = np.where(np.isnan(bound), default, bound)
    return request, tables.notes


class _Tables:
    """Reads each table into a matrix that is NaN where it is silent, and notes what it holds."""

    def __init__(self, matrix: Table, reading: Reading) -> None:
        self.notes: list[str] = []
        self._matrix, self._reading = matrix, reading
        self._silent = np.full(matrix.values.shape, np.nan)

    def weights(self, path: str) -> np.ndarray:
        weights = self._read("--weights", path)
        negative = np.diag(weights < 0) if weights.ndim == 1 else weights < 0
        self.refuse(negative | negative.T, f"{input_name(path)}: a weight is negative")
        if weights.ndim == 2:
            self._note_count("--weights", weights, "; the others have weight 1")
            return np.nan_to_num(_mirrored(weights), nan=1.0)
        count = np.count_nonzero(~np.isnan(weights))
        self.notes.append(
            f"--weights: for {count} of {len(weights)} variables, and 1 for any other. "
            "An entry's weight is the product of its variables'."
        )
        weights = np.nan_to_num(weights, nan=1.0)
        return np.outer(weights, weights)

    def bound(self, side: str, text: str | None) -> np.ndarray:
        if text is None or text.lower() in _NO_BOUND[side]:
            return self._silent
        number = None if os.path.exists(text) else parse_number(text)
        if number is not None:
            return _off_diagonal(np.full_like(self._silent, number))
        bounds = _off_diagonal(self._read(f"--{side}", text, unknown=_NO_BOUND[side]))
        self._note_count(f"--{side}", bounds)
        return (np.fmax if side == "lower" else np.fmin)(bounds, bounds.T)

    def kept(self, path: str | None) -> np.ndarray:
        """The matrix's own entries where the table marks them."""
        if path is None:
            return self._silent
        marks = _off_diagonal(self._read("--fixed", path, flags=True))
        if not np.isin(marks[~np.isnan(marks)], (0, 1)).all():
            self.notes.append("--fixed: not only marks, so read as the values that entries take.")
            return self._as_values("--fixed", marks)
        marked = (marks == 1) | (marks.T == 1)
        if not marked.any():
            raise InputError(
                f"{input_name(path)}: marks no entry off the diagonal with 1, x or TRUE. "
                "If its zeros are values that entries must take, pass it to --fixed-values."
            )
        C, unknown = completed(self._matrix.values)
        self.refuse(marked & unknown, "--fixed marks an entry that is unknown")
        kept = np.where(marked, C, np.nan)
        self._note_count("--fixed", kept, ", kept as in the matrix (to set them, --fixed-values)")
        return kept

    def values(self, path: str | None) -> np.ndarray:
        if path is None:
            return self._silent
        return self._as_values("--fixed-values", _off_diagonal(self._read("--fixed-values", path)))

    def refuse(self, mask: np.ndarray, fault: str) -> None:
        """If there is any entry in the symmetric `mask`."""
        if mask.any():
            raise InputError(f"{fault}: {self._matrix.some(np.triu(mask))}.")

    def _as_values(self, option: str, values: np.ndarray) -> np.ndarray:
        self.refuse(np.abs(values - values.T) > 0, f"{option} gives an entry two values")
        self._note_count(option, values)
        return _mirrored(values)

    def _read(
        self, option: str, path: str, *, flags: bool = False, unknown: Collection[str] = ()
    ) -> np.ndarray:
        reading = dataclasses.replace(self._reading, unknown=(*self._reading.unknown, *unknown))
        entries = read_entries(path, self._matrix, reading, flags=flags)
        self.notes += [f"{option}: {note}" for note in entries.notes]
        if entries.values.ndim == 1 and option != "--weights":
            raise InputError(
                f"{input_name(path)}: has a value for each variable, but {option} is for entries. "
                "Label rows and columns, or name two variables on each line."
            )
        if option != "--weights" and not self._reading.covariance:
            # Marks are never above one, so whatever is so is meant as a correlation.
            beyond = _off_diagonal(np.abs(entries.values)) > 1
            if beyond.any():
                where = self._matrix.some(beyond)
                self.notes.append(f"{option}: outside [-1, 1], and not read as percent: {where}.")
        return entries.values

    def _note_count(self, option: str, values: np.ndarray, remark: str = "") -> None:
        given = np.triu(~np.isnan(_mirrored(values)), 1)
        names = f": {self._matrix.some(given)}" if given.any() else ""
        pairs = len(values) * (len(values) - 1) // 2
        self.notes.append(
            f"{option}: for {np.count_nonzero(given)} of {pairs} pairs{names}{remark}."
        )


def _mirrored(values: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(values), values.T, values)


def _off_diagonal(values: np.ndarray) -> np.ndarray:
    return np.where(np.eye(len(values), dtype=bool), np.nan, values)
