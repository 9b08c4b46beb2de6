"""Rows of cells, from lines or from a sheet, which stop as soon as there are too many."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from ..._io._cells import parse_number, printable
from ..._io._delimited import MAX_TITLE_ROWS, Rows, read_rows
from ..._io._text import InputError

MAX_SIZE = 5000
MAX_BYTES = 2**30
# The margin is for titles and labels; the exact size is checked once it is known.
MAX_ROWS = MAX_SIZE + MAX_TITLE_ROWS
MAX_PAIRS = 10**6
# The most cells in a row of a list of pairs: an index, two names, and some statistics.
MAX_PAIR_CELLS = 12

# A spreadsheet may pad its export to a whole sheet, which has about half as many lines.
_MAX_LINES = 2**21
_MAX_LINE_LENGTH = 2**22
_SAMPLE_LENGTH = 1000
_RULE = re.compile(r"[-=+:_]{3,}")


@dataclass(frozen=True)
class Row:
    """A row whose filled cells lie in `start:stop`, of the `length` that were written."""

    line: int
    start: int
    stop: int
    length: int
    # Joined by NUL, which no text holds: millions of separate strings would take gigabytes.
    packed: str

    @classmethod
    def of(cls, line: int, cells: list[str]) -> "Row":
        """At least one of the cells must be filled."""
        start = next(index for index, cell in enumerate(cells) if cell.strip())
        stop = next(index for index in range(len(cells), 0, -1) if cells[index - 1].strip())
        return cls(line, start, stop, len(cells), "\0".join(cells[:stop]))

    def written(self) -> list[str]:
        return self.cells(0, self.length)

    def cells(self, start: int, stop: int) -> list[str]:
        """The cells in these columns, empty beyond the row's end."""
        cells = self.packed.split("\0", stop)[start:stop]
        return cells + [""] * (stop - start - len(cells))

    def cell(self, column: int) -> str:
        return self.cells(column, column + 1)[0].strip()

    def filled(self) -> list[str]:
        return [cell.strip() for cell in self.cells(self.start, self.stop) if cell.strip()]


def split_rows(lines: Iterable[str]) -> tuple[list[Row], str]:
    """The rows that are not empty, and the separator of their cells."""
    numbered, separator = read_rows(
        _within_limits(lines), _digits_in_numbers, sample_length=_SAMPLE_LENGTH
    )
    if separator == " ":
        # Stata draws a bar after the labels.
        numbered = ((line, [cell for cell in cells if cell != "|"]) for line, cells in numbered)
    return collect_rows(row for row in numbered if not _is_rule(row[1])), separator


def collect_rows(numbered: Rows) -> list[Row]:
    rows: list[Row] = []
    for line, cells in numbered:
        rows.append(row := Row.of(line, cells))
        width = row.stop - row.start
        if width > MAX_ROWS or (len(rows) == MAX_ROWS and not _may_list_pairs(rows)):
            raise too_large()
        if len(rows) > MAX_PAIRS + MAX_TITLE_ROWS:
            raise InputError(f"the list is longer than the limit of {MAX_PAIRS} pairs.")
        if len(rows) > MAX_ROWS and width > MAX_PAIR_CELLS:
            raise too_large()
    return rows


def rebuilt(rows: Iterable[tuple[Row, list[str]]]) -> list[Row]:
    """Each row with other cells, unless none of them is filled."""
    return [Row.of(row.line, cells) for row, cells in rows if any(map(str.strip, cells))]


def skipped(row: Row) -> str:
    return f"Skipped line {row.line}: {printable(' '.join(row.filled()))}"


def _is_rule(cells: list[str]) -> bool:
    """Whether this is a line drawn across a table. One short dash may be a diagonal entry."""
    filled = filter(None, map(str.strip, cells))
    return all(map(_RULE.fullmatch, filled)) and "".join(cells).strip() != "---"


def _may_list_pairs(rows: list[Row]) -> bool:
    widths = [row.stop - row.start for row in rows[MAX_TITLE_ROWS:]]
    return min(widths) >= 2 and max(widths) <= MAX_PAIR_CELLS


def too_large() -> InputError:
    return InputError(f"the matrix is larger than the limit of {MAX_SIZE} by {MAX_SIZE}.")


def _within_limits(lines: Iterable[str]) -> Iterator[str]:
    for number, line in enumerate(lines, start=1):
        if number > _MAX_LINES or len(line) > _MAX_LINE_LENGTH:
            raise too_large()
        yield line


def _digits_in_numbers(sample: list[list[str]]) -> int:
    """The right separator leaves the most digits inside cells that are numbers."""
    if len(sample) > 2:
        sample = sample[1:]  # In a small table the year in a title could outvote the data.
    total, splits = 0, False
    for cells in sample:
        numbers = [cell for cell in cells if parse_number(cell) is not None]
        total += sum(letter.isdigit() for number in numbers for letter in number)
        splits |= bool(numbers) and len(cells) > 1
    return total if splits else 0
