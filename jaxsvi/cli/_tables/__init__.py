"""Square tables of numbers, as spreadsheets and statistics packages save them."""

from ._entries import read_entries
from ._layout import LABEL_CHOICES
from ._read import read_table
from ._reading import Reading
from ._rows import MAX_BYTES, MAX_SIZE
from ._table import Table
from ._write import sheet_rows, write_table

__all__ = [
    "LABEL_CHOICES",
    "MAX_BYTES",
    "MAX_SIZE",
    "Reading",
    "Table",
    "read_entries",
    "read_table",
    "sheet_rows",
    "write_table",
]
