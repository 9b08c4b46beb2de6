"""Square tables of numbers, as spreadsheets and statistics packages save them."""

from ._layout import LABEL_CHOICES
from ._read import read_table
from ._rows import MAX_BYTES, MAX_SIZE
from ._table import Table
from ._write import write_table

__all__ = ["LABEL_CHOICES", "MAX_BYTES", "MAX_SIZE", "Table", "read_table", "write_table"]
