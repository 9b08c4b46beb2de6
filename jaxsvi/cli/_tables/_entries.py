"""Weights, bounds and fixed entries: a further table, matched to the matrix by its labels."""

import dataclasses
import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._io._cells import is_value, is_word, normalise, parse_number, printable
from ..._io._text import InputError
from ._conventions import empty_zero_triangle
from ._numbers import DASH, NumberFormat
from ._pairs import listed_again
from ._printouts import uncommented
from ._reading import Reading
from ._rows import Row, skipped
from ._source import open_source
from ._table import Table

_FLAGS = dict.fromkeys(["true", "yes", "x", "fixed", "wahr", "vrai"], "1")
_FLAGS |= dict.fromkeys(["false", "no", "falsch", "faux"], "0")


class _Run(NamedTuple):
    """Neighbouring cells from `start` on, for `variables` alone or paired with the one `first`."""

    row: Row
    start: int
    first: tuple[int, ...]
    variables: list[int]

    @property
    def stop(self) -> int:
        return self.start + len(self.variables)


@dataclass(frozen=True)
class Entries:
    """`values` is a matrix, or a vector for the variables. It is NaN where the table is silent."""

    values: np.ndarray
    notes: list[str]


def read_entries(path: str, matrix: Table, reading: Reading, *, flags: bool = False) -> Entries:
    """Read a grid, a list of pairs or a list of variables, in any order and for any subset.

    Args:
        path: as for `read_table`. `BOOK.xlsx#SHEET` names a sheet.
        matrix: gives the labels, or the positions from 1 if it has none.
        reading: how cells are read. What it says of the matrix's layout does not apply.
        flags: whether TRUE, x and the like are 1, as is a pair with no value.
    """
    sheet = None
    if "#" in path and not os.path.exists(path):
        path, _, sheet = path.rpartition("#")
    with open_source(path, dataclasses.replace(reading, sheet=sheet)) as source:
        if source.other_sheets:
            raise InputError(f"name the sheet that is meant, as in {path}#SHEET.")
        variables, notes = _Variables(matrix), list(source.notes)
        rows = _without_titles(uncommented(source.rows, notes)[0], variables, notes)
        runs = list(_runs(rows, variables, flags, notes))
        texts = (text for run in runs for text in run.row.cells(run.start, run.stop))
        # Weights may be in the thousands, whatever the matrix is.
        reading = dataclasses.replace(reading, covariance=True)
        numbers = NumberFormat.of(texts, reading, source.separator, notes)
        values = _scatter(runs, numbers, matrix, flags)
        dashes = values == DASH
        values[dashes] = 0.0 if reading.dash == "zero" else np.nan
        if reading.dash == "auto" and dashes.any():
            notes.append("A dash was read as an empty cell. To read it as 0, pass --dash zero.")
        may_be_triangle = values.ndim == 2 and not flags and reading.triangle != "both"
        if may_be_triangle and (filled := empty_zero_triangle(values)):
            notes.append(
                f"One triangle holds only zeros, so the {filled} one alone was read. "
                "If the zeros are meant, pass --triangle both."
            )
        return Entries(values, notes)


def _scatter(runs: list[_Run], numbers: NumberFormat, matrix: Table, flags: bool) -> np.ndarray:
    values = np.full((len(matrix.values),) * (len(runs[0].first) + 1), np.nan)
    for run in runs:
        row, at = run.row, (*run.first, run.variables)
        if flags:
            cells = row.written()
            meaning = {cell: _FLAGS.get(normalise(cell), cell) for cell in set(cells)}
            row = Row.of(row.line, [meaning[cell] for cell in cells])
        given, earlier = numbers.row(row, list(range(run.start, run.stop))), values[at]
        if ((given < earlier) | (given > earlier)).any():
            names = " and ".join(map(matrix.name, (*run.first, run.variables[0])))
            raise listed_again(row.line, names)
        values[at] = np.fmax(given, earlier)
    return values


class _Variables:
    """Finds a label as it is written; failing that, in another case, or as the same number."""

    def __init__(self, matrix: Table) -> None:
        self.count = len(matrix.values)
        self._labels = matrix.row_labels or matrix.column_labels
        self._places: dict[object, list[int]] = {}
        names = self._labels or [str(index + 1) for index in range(self.count)]
        for index, label in enumerate(names):
            for key in self._keys(label):
                self._places.setdefault(key, []).append(index)

    def __contains__(self, label: str) -> bool:
        return bool(self._find(label))

    def index(self, label: str, line: int) -> int:
        found = self._find(label)
        if len(found) == 1:
            return found[0]
        cause = "labels several variables of the matrix" if found else "is no label of the matrix"
        if not self._labels:
            cause += f", whose variables are numbered 1 to {self.count}"
        raise InputError(f"line {line}: '{printable(label)}' {cause}.")

    def indices(self, labels: Iterable[tuple[str, int]]) -> list[int]:
        """Of the labels on one side of a table, each with its line."""
        found: dict[int, None] = {}
        for label, line in labels:
            if (index := self.index(label, line)) in found:
                raise InputError(f"line {line}: the label '{printable(label)}' is repeated.")
            found[index] = None
        return list(found)

    def _find(self, label: str) -> list[int]:
        return next((self._places[key] for key in self._keys(label) if key in self._places), [])

    @staticmethod
    def _keys(label: str) -> Iterator[object]:
        yield label
        # The apostrophe is the one that keeps a written label from being a formula.
        yield (normalise(label).removeprefix("'"),)
        if (number := parse_number(label)) is not None:
            yield number


def _without_titles(rows: list[Row], variables: _Variables, notes: list[str]) -> list[Row]:
    def is_title(row: Row) -> bool:
        """A row of words that name no variable, and too few to be a header of other names."""
        cells = row.filled()
        is_text = all(is_word(cell) and normalise(cell) not in _FLAGS for cell in cells)
        return is_text and len(cells) == 1 and cells[0] not in variables

    kept = [index for index, row in enumerate(rows) if not is_title(row)]
    if not kept:
        raise InputError("holds no entries.")
    notes += map(skipped, rows[: kept[0]] + rows[kept[-1] + 1 :])
    return rows[kept[0] : kept[-1] + 1]


def _runs(rows: list[Row], variables: _Variables, flags: bool, notes: list[str]) -> Iterator[_Run]:
    left = min(row.start for row in rows)
    width = max(row.stop for row in rows) - left
    first, last = rows[0], rows[-1]

    def is_label(cell: str) -> bool:
        return is_word(cell) and (cell in variables or not _is_entry(cell))

    heads = [cell.strip() for cell in first.cells(left, first.stop)]
    # Two names and a title, as in "a,b,weight", head a list even if the names are labels too.
    is_list = width in (2, 3) and all(is_label(last.cell(left + at)) for at in range(2))
    if len(rows) > 1 and _is_header(heads, variables) and not (is_list and heads[0]):
        return _grid(first, rows[1:], left, variables)
    if len(rows) > 1 and width <= 3 and _titles_a_list(heads, width):
        if (
            width >= variables.count
            and is_value(last.cell(left))
            and last.cell(left) not in variables
        ):
            return _grid(first, rows[1:], left, variables)
        notes.append(skipped(first))
        rows = rows[1:]
    elif len(rows) > 1 and all(map(is_label, heads[1:])) and width > 3:
        return _grid(first, rows[1:], left, variables)
    elif len(rows) == width == variables.count and not is_label(last.cell(left)):
        _check_is_no_list(rows, left, variables)
        return _grid(None, rows, left, variables)

    if 1 in (width, len(rows)) and all(is_value(cell) for row in rows for cell in row.filled()):
        cells = [(row, at) for row in rows for at in range(left, left + width)]
        if len(cells) == variables.count:
            return (_Run(row, at, (), [index]) for index, (row, at) in enumerate(cells))
    if width == 3 and (is_list or all(row.cell(left + 1) in variables for row in rows)):
        return _listed(rows, left, 2, variables, flags)
    if width == 2:
        return _listed(rows, left, 2 if is_list else 1, variables, flags)
    if len(rows) == width - 1 and is_label(last.cell(left)):
        return _grid(None, rows, left, variables)
    raise InputError(
        f"expected labels on the rows and the columns, a line for each pair or each variable, or "
        f"{variables.count} by {variables.count} numbers; but has {len(rows)} by {width} cells."
    )


def _is_entry(cell: str) -> bool:
    return is_value(cell) or normalise(cell) in _FLAGS


def _is_header(heads: list[str], variables: _Variables) -> bool:
    """Whether these are labels of columns, after a corner or none. Entries are not all distinct."""
    names = heads[1:]
    if not any(name in variables for name in names):
        return False
    if not heads[0]:
        return all(names) and (any(map(is_word, names)) or all(n in variables for n in names))
    if any(is_word(name) and name in variables for name in names):
        return not any(_is_entry(name) and name not in variables for name in names)
    is_corner = is_word(heads[0]) and heads[0] not in variables
    return is_corner and len(names) > 1 and all(name in variables for name in names)


def _titles_a_list(heads: list[str], width: int) -> bool:
    """As "name,weight" does, or the ",0" of a pandas series."""
    is_titled = is_word(heads[-1]) and not _is_entry(heads[-1]) and len(heads) == width
    return (is_titled and width > 1) or (not any(heads[:-1]) and heads[-1] == "0" and width > 1)


def _check_is_no_list(rows: list[Row], left: int, variables: _Variables) -> None:
    """Two or three lines of numbers may be a list whose labels are numbers."""
    size = len(rows)
    labels = [tuple(row.cell(left + at) for at in range(size - 1)) for row in rows[:3]]
    is_list = size <= 3 and len(set(labels)) == size
    if is_list and all(label in variables for pair in labels for label in pair):
        square = [row.cells(left, left + size) for row in rows]
        if square != [list(column) for column in zip(*square, strict=True)]:
            raise InputError(
                f"may be a {size} by {size} matrix, or a list whose labels are numbers. Label the "
                "rows and columns of a matrix, or give a list a line of titles."
            )


def _listed(
    rows: list[Row], left: int, count: int, variables: _Variables, flags: bool
) -> Iterator[_Run]:
    """Each line has `count` labels and a value."""
    if count == 1:
        variables.indices((row.cell(left), row.line) for row in rows)
    has_values = any(row.cell(left + count) for row in rows)
    for row in rows:
        *first, last = (variables.index(row.cell(left + side), row.line) for side in range(count))
        if flags and not has_values:
            row = Row.of(row.line, [*row.cells(0, left + count), "1"])
        yield _Run(row, left + count, tuple(first), [last])


def _grid(header: Row | None, body: list[Row], left: int, variables: _Variables) -> Iterator[_Run]:
    """A side without labels follows the other side, or else the matrix."""
    heads = [cell.strip() for cell in header.cells(left, header.stop)] if header else []
    has_corner = bool(heads) and heads[0] not in variables and not is_value(heads[0])
    has_row_labels = any(is_word(row.cell(left)) and not _is_entry(row.cell(left)) for row in body)
    has_row_labels |= has_corner and (not heads[0] or body[0].cell(left) in variables)
    rows = columns = None
    if header is not None:
        # R leaves the corner out, so only a header as long as the rows has one.
        is_full = header.stop >= max(row.stop for row in body) and heads[0] in heads[1:]
        names = heads[1:] if has_row_labels and (has_corner or is_full) else heads
        columns = variables.indices((name, header.line) for name in names)
    if has_row_labels:
        rows = variables.indices((row.cell(left), row.line) for row in body)
    elif columns is not None and len(body) == 1:
        if body[0].stop > left + len(columns):
            raise _too_long(body[0])
        yield _Run(body[0], left, (), columns)
        return
    rows = rows or columns or list(range(variables.count))
    columns = columns or rows
    if len(body) != len(rows):
        raise InputError(f"has {len(rows)} columns but {len(body)} rows, so the rows need labels.")
    start = left + has_row_labels
    lengths = [row.length - start for row in body]
    is_lower_triangle = all(length >= at for at, length in enumerate(lengths, 1))
    for row, index in zip(body, rows, strict=True):
        if row.stop > start + len(columns):
            raise _too_long(row)
        if row.length < start + len(columns) and not (is_lower_triangle and rows == columns):
            raise InputError(f"line {row.line} stops early. Leave cells empty between separators.")
        yield _Run(row, start, (index,), columns)


def _too_long(row: Row) -> InputError:
    return InputError(f"line {row.line} has more entries than there are labels of columns.")
