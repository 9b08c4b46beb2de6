"""Read a file into a square matrix."""

import contextlib
import os
from collections.abc import Collection

import numpy as np

from ..._io._text import InputError, read_lines
from ._cells import is_unknown, normalise, parse_number, printable
from ._columns import find_columns
from ._layout import Layout, find_layout
from ._rows import MAX_BYTES, MAX_SIZE, Row, TableError, split_rows, too_large
from ._table import Table

# Sums of squares of anything below this are far from overflow.
_LARGEST_ENTRY = 1e100


def read_table(
    path: str | os.PathLike[str],
    *,
    labels: str = "auto",
    unknown: Collection[str] = (),
    encoding: str | None = None,
) -> Table:
    """Read a square table, or raise `InputError` with the line and the cause.

    Args:
        path: a text file.
        labels: the sides that have labels, one of `LABEL_CHOICES`.
        unknown: more texts that stand for an empty cell.
        encoding: as for `read_lines`.
    """
    notes: list[str] = []
    lines = read_lines(path, max_bytes=MAX_BYTES, encoding=encoding, notify=notes.append)
    try:
        rows, separator = split_rows(lines)
        layout = find_layout(rows, labels)
        body = layout.body
        if len(body) > MAX_SIZE:
            raise too_large()
        at = layout.label_column
        row_labels = () if at is None else tuple(row.cell(at) for row in body)
        columns = find_columns(layout, row_labels)
        values = _parse_matrix(body, columns.positions, set(map(normalise, unknown)))
        _check_ones_are_on_the_diagonal(values)
    except TableError as error:
        raise InputError(f"{path}: {error}") from None
    start, stop = min(columns.positions), max(columns.positions) + 1
    sample = body[:: len(body) // 10 + 1] + body[-1:]
    has_commas = any("," in cell for row in sample for cell in row.cells(start, stop))
    return Table(
        values,
        row_labels,
        columns.labels,
        columns.corner,
        separator,
        decimal_mark="," if has_commas else ".",
        notes=(*notes, *_skipped(rows, layout), *columns.notes),
    )


def _parse_matrix(body: list[Row], positions: list[int], unknown: set[str]) -> np.ndarray:
    size = len(body)
    in_file_order = sorted(positions)
    values = np.empty((size, size))
    for index, row in enumerate(body):
        values[index] = _parse_row(row, in_file_order, unknown)

    if positions != in_file_order:
        _check_lengths(body, [in_file_order[-1] + 1] * size)
        return values[:, np.searchsorted(in_file_order, positions)]
    if _is_upper_triangle_pushed_left(values):
        for index in range(size):
            values[index] = np.roll(values[index], index)
    elif np.isnan(values[np.triu(np.ones((size, size), bool), 1)]).all():
        _check_lengths(body, in_file_order)
        _check_triangle_has_diagonal(values)
    else:
        _check_lengths(body, [in_file_order[-1] + 1] * size)
    return values


def _parse_row(row: Row, positions: list[int], unknown: set[str]) -> np.ndarray:
    cells = row.cells(0, positions[-1] + 1)
    cells = [cells[position] for position in positions]

    # Most rows are plain, and `float` reads them many times faster. It also reads 1_0 and NaN,
    # which must be refused, so those go the slow way.
    text = "\0".join(cells).replace(",", ".")
    if not any(letter in text for letter in "_nN") and unknown.isdisjoint(map(str.strip, cells)):
        with contextlib.suppress(ValueError):
            values = np.array([float(cell) if cell else np.nan for cell in text.split("\0")])
            if not (np.abs(values) > _LARGEST_ENTRY).any():
                return values

    parsed: dict[str, float] = {}
    for position, cell in zip(positions, cells, strict=True):
        if cell not in parsed:
            parsed[cell] = _parse_cell(cell, unknown, row.line, position + 1)
    return np.array([parsed[cell] for cell in cells])


def _parse_cell(cell: str, unknown: set[str], line: int, column: int) -> float:
    if is_unknown(cell) or normalise(cell) in unknown:
        return np.nan
    number = parse_number(cell)
    if number is not None and abs(number) <= _LARGEST_ENTRY:
        return number
    cause = "is not a number" if number is None else "is too large"
    raise TableError(
        f"line {line}, column {column}: '{printable(cell.strip())}' {cause}. If the entry is "
        "unknown, leave the cell empty or pass its text to --unknown."
    )


def _is_upper_triangle_pushed_left(values: np.ndarray) -> bool:
    """Whether each row starts at its diagonal entry, as when spaces align the columns."""
    size = len(values)
    return bool((values[:, 0] == 1).all()) and all(
        np.isnan(values[index, size - index :]).all() for index in range(size)
    )


def _check_lengths(body: list[Row], lengths: list[int]) -> None:
    """A row that stops early was cut off: an empty cell would have left its separator."""
    for row, length in zip(body, lengths, strict=True):
        if row.length < length:
            raise TableError(
                f"line {row.line} has {row.length} cells, but needs {length}. "
                "Write an unknown entry as an empty cell between separators."
            )


def _check_triangle_has_diagonal(values: np.ndarray) -> None:
    if len(values) > 1 and (np.abs(np.diagonal(values)) < 1).all():
        raise TableError("no row of the triangle ends in 1. Add its diagonal of ones.")


def _check_ones_are_on_the_diagonal(values: np.ndarray) -> None:
    """Refuse a matrix whose rows or columns alone were sorted: averaging would scramble it."""
    ones = values == 1
    is_permutation = (ones.sum(axis=0) == 1).all() and (ones.sum(axis=1) == 1).all()
    if is_permutation and not ones.diagonal().all():
        restored = values[:, ones.argmax(axis=1)]
        if _is_symmetric(restored) and not _is_symmetric(values):
            raise TableError(
                "the ones are off the diagonal, so rows and columns are in different orders. "
                "Sort them alike, or label both."
            )


def _is_symmetric(values: np.ndarray) -> bool:
    return not (np.abs(values - values.T) > 1e-9).any()


def _skipped(rows: list[Row], layout: Layout) -> list[str]:
    first, last = layout.body[0].line, layout.body[-1].line
    return [
        f"Skipped line {row.line}: {printable(' '.join(row.filled()))}"
        for row in rows
        if row is not layout.header and not first <= row.line <= last
    ]
