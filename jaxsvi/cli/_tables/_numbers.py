"""Turn the cells of a table into numbers, with one decimal mark for them all."""

import contextlib
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ..._io._cells import (
    find_decimal_mark,
    is_dash,
    is_unknown,
    normalise,
    other_mark,
    parse_number,
    printable,
)
from ..._io._text import InputError
from ._reading import Reading
from ._rows import Row

# What a dash is read as, until its place shows its meaning. No cell that is accepted gives this.
DASH = np.inf

# Sums of squares of anything below this are far from overflow.
_LARGEST_ENTRY = 1e100
_MARKS = {"point": ".", "comma": ","}


@dataclass(frozen=True)
class NumberFormat:
    """`thousands` is the mark that is not the decimal one, and `unknown` is normalised."""

    thousands: str | None
    unknown: frozenset[str]

    @classmethod
    def of(
        cls, cells: Iterable[str], reading: Reading, separator: str, notes: list[str]
    ) -> "NumberFormat":
        unknown = frozenset(map(normalise, reading.unknown))
        mark = _MARKS.get(reading.decimal)
        # No correlation is in the thousands, so there 1,000 and 1.000 are both one.
        if mark is None and reading.covariance:
            mark, doubtful = find_decimal_mark(cells)
            if doubtful is not None and "," in doubtful:
                raise InputError(f"{_both_readings(doubtful)} Pass --decimal comma or point.")
            if doubtful is not None and separator == ";":
                notes.append(f"{_both_readings(doubtful)} For the second, pass --decimal comma.")
        return cls(mark and other_mark(mark), unknown)

    def row(self, row: Row, positions: list[int]) -> np.ndarray:
        """The numbers at these ascending positions: NaN where unknown, and `DASH` for a dash."""
        cells = row.cells(0, positions[-1] + 1)
        cells = [cells[position] for position in positions]

        # Most rows are plain, and `float` reads them many times faster. It also reads 1_0 and NaN,
        # which must be refused, so those go the slow way.
        text = "\0".join(cells)
        is_plain = not any(letter in text for letter in "_nN" + (self.thousands or ""))
        if is_plain and self.unknown.isdisjoint(map(str.strip, cells)):
            with contextlib.suppress(ValueError):
                plain = text.replace(",", ".").split("\0")
                values = np.array([float(cell) if cell else np.nan for cell in plain])
                if not (np.abs(values) > _LARGEST_ENTRY).any():
                    return values

        parsed: dict[str, float] = {}
        for position, cell in zip(positions, cells, strict=True):
            if cell not in parsed:
                parsed[cell] = self.cell(cell, row.line, position)
        return np.array([parsed[cell] for cell in cells])

    def cell(self, cell: str, line: int, position: int) -> float:
        if self.unknown and normalise(cell) in self.unknown:
            return np.nan
        number = parse_number(cell, self.thousands)
        if number is not None and abs(number) <= _LARGEST_ENTRY:
            return number
        if is_unknown(cell):
            return DASH if is_dash(cell) else np.nan
        cause = "is not a number" if number is None else "is too large"
        raise InputError(
            f"line {line}, column {position + 1}: '{printable(cell.strip())}' {cause}. If the "
            "entry is unknown, leave the cell empty or pass its text to --unknown."
        )


def _both_readings(cell: str) -> str:
    decimal, grouped = parse_number(cell), parse_number(cell, "," if "," in cell else ".")
    return f"'{printable(cell)}' may be {decimal:g} or {grouped:g}."
