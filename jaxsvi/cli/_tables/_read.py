"""Read a file into a square matrix."""

import os
from typing import Any

import numpy as np

from ..._io._cells import is_value, parse_number
from ..._io._text import InputError
from ._columns import find_columns
from ._conventions import interpreted
from ._journal import every_variable, named_columns
from ._layout import find_layout
from ._levels import one_label_column
from ._numbers import NumberFormat
from ._pairs import read_pairs
from ._printouts import one_statistic, uncommented
from ._reading import Reading
from ._rows import MAX_ROWS, MAX_SIZE, Row, skipped, too_large
from ._source import Source, open_source
from ._table import Table


def read_table(path: str | os.PathLike[str], **options: Any) -> Table:
    """Read a square table, or raise `InputError` with the line and the cause.

    Args:
        path: a text file, a workbook, or "-" for standard input.
        options: the fields of `Reading`.
    """
    reading = Reading(**options)
    with open_source(path, reading) as source:
        return interpreted(read_pairs(source, reading) or _read_square(source, reading), reading)


def _read_square(source: Source, reading: Reading) -> Table:
    rows, notes, labels = source.rows, list(source.notes), reading.labels
    if len(rows) > MAX_ROWS:
        raise too_large()
    if labels in ("auto", "columns", "both"):
        rows, names_columns = uncommented(rows, notes)
        labels = "columns" if names_columns else labels
    if labels == "auto":
        rows = one_statistic(rows, reading.covariance, notes)
        rows = named_columns(one_label_column(rows, notes), source.separator, notes)
    layout = find_layout(rows, labels)
    first, last = layout.body[0].line, layout.body[-1].line
    notes += [
        skipped(row) for row in rows if row is not layout.header and not first <= row.line <= last
    ]
    layout = every_variable(layout, notes)
    body, at = layout.body, layout.label_column
    if len(body) > MAX_SIZE:
        raise too_large()
    row_labels = () if at is None else tuple(row.cell(at) for row in body)
    columns = find_columns(layout, row_labels)
    notes += columns.notes

    start, stop = min(columns.positions), max(columns.positions) + 1
    cells = (cell for row in body for cell in row.cells(start, stop))
    numbers = NumberFormat.of(cells, reading, source.separator, notes)
    values = _parse_matrix(body, columns.positions, numbers, notes)
    if not reading.covariance and _has_reliabilities(body, columns.positions):
        notes.append("The diagonal is in parentheses, as reliabilities are, and was skipped.")
        np.fill_diagonal(values, np.nan)
    if labels == "auto":
        notes += _doubts_about_labels(values, row_labels, columns.labels, columns.corner)
    sample = body[:: len(body) // 10 + 1] + body[-1:]
    has_commas = any("," in cell for row in sample for cell in row.cells(start, stop))
    mark = "," if has_commas and numbers.thousands != "," else "."
    return Table(
        values, row_labels, columns.labels, columns.corner, source.separator, mark, tuple(notes)
    )


def _parse_matrix(
    body: list[Row], positions: list[int], numbers: NumberFormat, notes: list[str]
) -> np.ndarray:
    size = len(body)
    in_file_order = sorted(positions)
    values = np.empty((size, size))
    for index, row in enumerate(body):
        values[index] = numbers.row(row, in_file_order)

    if positions != in_file_order:
        _check_lengths(body, [in_file_order[-1] + 1] * size)
        return values[:, np.searchsorted(in_file_order, positions)]
    if size > 1 and _is_upper_triangle_pushed_left(values):
        notes.append("Each row is one entry shorter, and was read as starting on the diagonal.")
        for index in range(size):
            values[index] = np.roll(values[index], index)
    elif not np.isfinite(values[~np.tri(size, dtype=bool)]).any():
        _check_lengths(body, in_file_order)
    else:
        _check_lengths(body, [in_file_order[-1] + 1] * size)
    return values


def _is_upper_triangle_pushed_left(values: np.ndarray) -> bool:
    """Whether each row starts at its diagonal entry, as when spaces align the columns."""
    written = np.tri(len(values), dtype=bool)[::-1]
    is_telling = (values[:, 0] == 1).all() or (
        len(values) > 2 and not np.isnan(values[written]).any()
    )
    return bool(is_telling and np.isnan(values[~written]).all())


def _check_lengths(body: list[Row], lengths: list[int]) -> None:
    """A row that stops early was cut off: an empty cell would have left its separator."""
    for row, length in zip(body, lengths, strict=True):
        if row.length < length:
            raise InputError(
                f"line {row.line} has {row.length} cells, but needs {length}. "
                "Write an unknown entry as an empty cell between separators."
            )


def _has_reliabilities(body: list[Row], positions: list[int]) -> bool:
    diagonal = [row.cell(at) for row, at in zip(body, positions, strict=True)]
    in_parentheses = [cell.startswith("(") and cell.endswith(")") for cell in diagonal]
    return 2 * sum(in_parentheses) > len(body)


def _doubts_about_labels(
    values: np.ndarray, rows: tuple[str, ...], columns: tuple[str, ...], corner: str
) -> list[str]:
    """Labels that are numbers look like one more row and column of a symmetric matrix."""
    size, diagonal = len(values), values.diagonal()
    if rows and columns and not corner:
        if all(abs(parse_number(label) or 0) <= 1 and is_value(label) for label in rows):
            return [
                "The first row and column were read as labels. If they are entries of a "
                f"{size + 1} by {size + 1} matrix, pass --labels none."
            ]
    elif not (rows or columns) and size > 2 and diagonal[0] != 1:
        rest, first_row = diagonal[1:], values[0, 1:]
        is_corner = np.isfinite(rest).all() and not 0 < diagonal[0] < np.inf
        is_hollow = not np.isfinite(diagonal).any() and (first_row[:-1] < first_row[1:]).all()
        if is_corner or is_hollow or (rest == 1).all():
            return [
                "The first row and column were read as entries. If they are the labels of a "
                f"{size - 1} by {size - 1} matrix, pass --labels both."
            ]
    return []
