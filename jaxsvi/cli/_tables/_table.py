"""A square matrix with its labels."""

from dataclasses import dataclass

import numpy as np

from ..._io._cells import printable


@dataclass(frozen=True)
class Table:
    """`values` is NaN at an empty cell. `notes` says what the reader skipped or assumed."""

    values: np.ndarray
    row_labels: tuple[str, ...] = ()
    column_labels: tuple[str, ...] = ()
    corner: str = ""
    separator: str = ","
    decimal_mark: str = "."
    notes: tuple[str, ...] = ()

    def name(self, index: int) -> str:
        """What a report calls this variable: its label, or its position counted from 1."""
        labels = self.row_labels or self.column_labels
        return printable(labels[index]) if labels and labels[index] else str(index + 1)

    def entry_name(self, row: int, column: int) -> str:
        return f"({self.name(row)}, {self.name(column)})"

    def some(self, mask: np.ndarray) -> str:
        """The names of the first few entries in `mask`, and how many more there are."""
        entries = np.argwhere(mask)
        names = ", ".join(self.entry_name(row, column) for row, column in entries[:3])
        return names if len(entries) <= 3 else f"{names} and {len(entries) - 3} more"
