"""Write a table that reads back exactly, and whose labels no spreadsheet will evaluate."""

import unicodedata
from collections.abc import Iterator
from typing import IO

from ._table import Table

_FORMULA_STARTS = ("=", "+", "-", "@")

# Every separator, since a spreadsheet splits at that of its locale, whichever the file uses.
_NEEDS_QUOTES = frozenset(',;\t|"\n')


def write_table(table: Table, file: IO[str]) -> None:
    """Write the labels that the table has, and every digit of its numbers."""
    separator = table.separator
    if table.column_labels:
        file.write(separator.join(_as_text(label, separator) for label in _header(table)) + "\n")
    for index, row in enumerate(table.values):
        cells = list(map(repr, row.tolist()))
        if table.decimal_mark != ".":
            cells = [_quote(cell.replace(".", table.decimal_mark), separator) for cell in cells]
        if table.row_labels:
            cells.insert(0, _as_text(table.row_labels[index], separator))
        file.write(separator.join(cells) + "\n")


def sheet_rows(table: Table) -> Iterator[list[str | float]]:
    """The labels as text and the entries as numbers, for a workbook."""
    if table.column_labels:
        yield [*_header(table)]
    for index, row in enumerate(table.values):
        yield [*table.row_labels[index : index + 1], *row.tolist()]


def _header(table: Table) -> tuple[str, ...]:
    return (table.corner, *table.column_labels) if table.row_labels else table.column_labels


def _as_text(label: str, separator: str) -> str:
    if unicodedata.normalize("NFKC", label).lstrip().startswith(_FORMULA_STARTS):
        label = "'" + label
    if separator in label or _NEEDS_QUOTES.intersection(label):
        return '"' + label.replace('"', '""') + '"'
    return label


def _quote(number: str, separator: str) -> str:
    return f'"{number}"' if separator in number else number
