"""Excel workbooks, through openpyxl: a sheet as rows of text, and rows as a sheet."""

import contextlib
import datetime
import io
import itertools
import os
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from typing import IO, Any

from ._cells import is_value, normalise, printable
from ._delimited import MAX_TITLE_ROWS, Rows
from ._text import ZIP_SIGNATURE, InputError, over_limit

# Of the file, and of its parts once unpacked: about 2000 by 2000 numbers.
MAX_WORKBOOK_BYTES = 2**28

# Sheets pack by a factor of about ten. A large archive that packs far better holds no table.
_MAX_PACKING = 100
_SMALL_BYTES = 2**24
_MAX_SHEET_ROWS = 2**20
_OTHER_SUFFIXES = (".xls", ".xlsb", ".xlsm", ".ods", ".numbers")
_FORMULA = re.compile(rb"<(\w+:)?f[ >/]")
_NEVER_CALCULATED = re.compile(rb'fullCalcOnLoad="(1|true)"')


def is_workbook(file: io.BufferedReader) -> bool:
    """By its content: a name can mislead, and a pipe has none."""
    return file.peek(len(ZIP_SIGNATURE)).startswith(ZIP_SIGNATURE)


def names_workbook(path: str | os.PathLike[str]) -> bool:
    """Whether to write this file as a workbook. One that cannot be written is refused."""
    suffix = os.path.splitext(path)[1].lower()
    if suffix in _OTHER_SUFFIXES:
        raise InputError(f"{path}: cannot be written as {suffix}. Name it .xlsx or .csv.")
    return suffix == ".xlsx" and _library() is not None


@contextlib.contextmanager
def open_sheet(file: IO[bytes], name: str | None) -> Iterator[tuple[Rows, list[str]]]:
    """A sheet's rows, and the titles of that sheet and of the others that might have been meant.

    Without a name it is the first visible sheet that holds a number. A cell gives its value and
    not what its format shows, so 50% is 0.5 with every digit.
    """
    data = file.read(MAX_WORKBOOK_BYTES + 1)
    if len(data) > MAX_WORKBOOK_BYTES:
        raise over_limit(MAX_WORKBOOK_BYTES)
    with warnings.catch_warnings(), contextlib.ExitStack() as books:
        # openpyxl warns of the styles and extensions that it would drop on saving.
        warnings.simplefilter("ignore")

        def load(data_only: bool) -> Any:
            options = {"read_only": True, "data_only": data_only, "keep_links": False}
            book = _library().load_workbook(io.BytesIO(data), **options)
            return books.enter_context(contextlib.closing(book))

        with _damage_reported():
            has_formulas, is_calculated = _inspect(data)
            book = load(data_only=True)
            titles = _titles(book, name)
            formulas = load(data_only=False)[titles[0]] if has_formulas else None
        yield _rows(book[titles[0]], formulas, is_calculated), titles


def write_sheet(rows: Iterable[list[str | float]], file: IO[bytes]) -> None:
    """A workbook of one sheet, whose text stays text and whose numbers keep every digit."""
    openpyxl = _library()
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("Matrix")

    def cell(value: str | float) -> Any:
        is_text = isinstance(value, str)
        # XML has no control characters, and openpyxl would round a float to 16 digits.
        text = openpyxl.cell.cell.ILLEGAL_CHARACTERS_RE.sub(" ", value) if is_text else repr(value)
        written = openpyxl.cell.WriteOnlyCell(sheet, text)
        written.data_type = "s" if is_text else "n"
        if is_text:
            written.number_format = "@"
        return written

    for row in rows:
        sheet.append([None if value == "" else cell(value) for value in row])
    book.save(file)


def _library() -> Any:
    try:
        import openpyxl  # pyright: ignore[reportMissingModuleSource]
    except ImportError:
        raise InputError("workbooks need openpyxl: pip install 'jaxsvi[xlsx]'") from None
    return openpyxl


@contextlib.contextmanager
def _damage_reported() -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its parsers raise.
        raise InputError(f"is a damaged workbook: {printable(str(error))}") from None


def _inspect(data: bytes) -> tuple[bool, bool]:
    """Whether a workbook within the limits has formulas, and whether they were calculated."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        parts = archive.namelist()
        if "xl/workbook.xml" not in parts:
            raise InputError(
                "is a zip archive, or a workbook of another kind such as .ods or .xlsb. "
                "Unpack it, or save it as .xlsx or CSV."
            )
        size = sum(part.file_size for part in archive.infolist())
        limit = min(MAX_WORKBOOK_BYTES, max(_SMALL_BYTES, _MAX_PACKING * len(data)))
        if size > limit:
            raise InputError(f"unpacked, it {over_limit(limit)} Save the matrix as CSV.")
        sheets = (archive.read(part) for part in parts if "worksheets/" in part)
        is_calculated = not _NEVER_CALCULATED.search(archive.read("xl/workbook.xml"))
        return any(map(_FORMULA.search, sheets)), is_calculated


def _titles(book: Any, name: str | None) -> list[str]:
    sheets = book.worksheets
    if name is None:
        visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"] or sheets
        chosen = [sheet for sheet in visible if _has_numbers(sheet)] or visible[:1]
        return [sheet.title for sheet in chosen]
    for sheet in sheets:
        if normalise(sheet.title) == normalise(name):
            return [sheet.title]
    if name.isdecimal() and 1 <= int(name) <= len(sheets):
        return [sheets[int(name) - 1].title]
    titles = ", ".join(f"'{printable(sheet.title)}'" for sheet in sheets)
    raise InputError(f"has no sheet '{printable(name)}', only {titles}.")


def _has_numbers(sheet: Any) -> bool:
    top = itertools.islice(_rows(sheet, None, True), MAX_TITLE_ROWS + 2)
    return any(is_value(cell) for _, cells in top for cell in cells)


def _rows(sheet: Any, formulas: Any, is_calculated: bool) -> Rows:
    with _damage_reported():
        sources = itertools.repeat(()) if formulas is None else _cells(formulas)
        for line, (cells, source) in enumerate(zip(_cells(sheet), sources, strict=False), start=1):
            if line > _MAX_SHEET_ROWS:
                raise InputError(f"has more than the limit of {_MAX_SHEET_ROWS} rows.")
            for cell, written in zip(cells, source, strict=False):
                if written.data_type == "f":
                    _check_calculated(cell, is_calculated)
            texts = list(map(_text, cells))
            if any(map(str.strip, texts)):
                yield line, texts


def _cells(sheet: Any) -> Iterator[Any]:
    # Some programs declare a wrong size, at which openpyxl would cut the sheet.
    sheet.reset_dimensions()
    return sheet.iter_rows()


def _check_calculated(cell: Any, is_calculated: bool) -> None:
    """Libraries that write formulas store no result, or a zero that would pass for an entry."""
    if cell.data_type == "n" and (cell.value is None or (cell.value == 0 and not is_calculated)):
        raise InputError(
            f"cell {cell.coordinate} has a formula that was never calculated. "
            "Open the workbook in a spreadsheet program, and save it."
        )


def _text(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    if type(value) is int and not cell.number_format.strip("0"):
        return str(value).zfill(len(cell.number_format))
    return str(value)
