"""The rows of a text file, of a workbook's sheet, or of standard input."""

import contextlib
import dataclasses
import os
from collections.abc import Iterator
from dataclasses import dataclass

from ..._io._cells import printable
from ..._io._text import InputError, decode_lines, open_input
from ..._io._workbook import is_workbook, open_sheet
from ._reading import Reading
from ._rows import MAX_BYTES, Row, collect_rows, split_rows


@dataclass(frozen=True)
class Source:
    """`other_sheets` are those with numbers, if the user chose none of a workbook's."""

    rows: list[Row]
    separator: str
    notes: list[str]
    other_sheets: str = ""


@contextlib.contextmanager
def open_source(path: str | os.PathLike[str], reading: Reading) -> Iterator[Source]:
    """An `InputError` in the block gets the name of the file, and of the sheet, in front."""
    with open_input(path) as file:
        if not is_workbook(file):
            if reading.sheet is not None:
                raise InputError("is no workbook, so it has no sheets.")
            notes: list[str] = []
            lines = decode_lines(file, MAX_BYTES, reading.encoding, notes.append)
            yield Source(*split_rows(lines), notes)
            return
        with open_sheet(file, reading.sheet) as (numbered, titles):
            title, *others = (f"'{printable(title)}'" for title in titles)
            names = ", ".join(others)
            advice = f" Pass --sheet to read another: {names}." if others else ""
            try:
                rows = _of_one_length(collect_rows(numbered))
                yield Source(rows, ",", [f"Read the sheet {title}.{advice}"], names)
            except InputError as error:
                advice = f" Other sheets with numbers: {names}." if others else ""
                raise InputError(f"sheet {title}: {error}{advice}") from None


def _of_one_length(rows: list[Row]) -> list[Row]:
    """A sheet does not store the empty cells at a row's end, so no row of it was cut off."""
    length = max((row.stop for row in rows), default=0)
    return [dataclasses.replace(row, length=length) for row in rows]
