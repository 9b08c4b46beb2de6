"""The one place where a file's bytes become text, however the file was saved."""

import codecs
import contextlib
import io
import os
import re
import sys
from collections.abc import Callable, Iterator

STANDARD_STREAM = "-"
ZIP_SIGNATURE = b"PK\x03\x04"

_SNIFFED_BYTES = 4096

# What the "surrogateescape" handler puts in place of bytes that are not UTF-8.
_UNDECODED = re.compile("[\udc80-\udcff]+")

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}

_BINARY_SIGNATURES = {
    ZIP_SIGNATURE: "a workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook of the old .xls kind, or one with a password",
    b"\x1f\x8b": "a gzip archive",
    b"\x93NUMPY": "a NumPy array file",
    b"%PDF-": "a PDF document",
}


class InputError(ValueError):
    """A file or an option that the user must correct. The message names it and the cause."""


def read_lines(
    path: str | os.PathLike[str],
    *,
    max_bytes: int,
    encoding: str | None = None,
    notify: Callable[[str], object] | None = None,
) -> Iterator[str]:
    """Yield a text file's lines, with Unix line ends, reading no further than the caller does.

    Args:
        path: a file, a pipe, or "-" for standard input.
        max_bytes: a larger file is refused before it is read.
        encoding: for a file with no byte-order mark. The default recognises UTF-16 and UTF-8,
            and reads anything else as Windows-1252.
        notify: is told once if Windows-1252, which no file declares, had to be assumed.

    Raises:
        InputError: if the file is unreadable, too large, or not text.
    """
    with open_input(path) as file:
        yield from decode_lines(file, max_bytes, encoding, notify)


@contextlib.contextmanager
def open_input(path: str | os.PathLike[str]) -> Iterator[io.BufferedReader]:
    """Open a file or standard input. Any `InputError` in the block gets its name in front."""
    try:
        if path != STANDARD_STREAM:
            with open(path, "rb") as file:
                yield file
        elif sys.stdin is None:
            raise InputError("is closed.")
        else:
            file = io.BufferedReader(sys.stdin.buffer)  # pyright: ignore[reportArgumentType]
            try:
                yield file
            finally:
                file.detach()
    except InputError as error:
        raise InputError(f"{input_name(path)}: {error}") from None
    except OSError as error:
        raise InputError(f"{input_name(path)}: cannot be read: {error.strerror}.") from None


def input_name(path: str | os.PathLike[str]) -> str:
    return "standard input" if path == STANDARD_STREAM else os.fspath(path)


def decode_lines(
    file: io.BufferedReader,
    max_bytes: int,
    encoding: str | None,
    notify: Callable[[str], object] | None,
) -> Iterator[str]:
    """`read_lines` for a file that is open, and stays so."""
    try:
        for number, line in enumerate(_decode(file, max_bytes, encoding), start=1):
            if "\0" in line:
                raise InputError(f"line {number} holds binary data, not text.")
            if not line.isascii() and _UNDECODED.search(line):
                line = _UNDECODED.sub(_as_windows_1252, line)
                if notify is not None:
                    notify(f"Line {number} is not UTF-8, and was read as Windows-1252.")
                    notify = None
            # Joined files have marks in the middle, and DOS programs end theirs with Ctrl-Z.
            yield line.lstrip("\ufeff").rstrip("\x1a")
    except UnicodeError:
        expected = encoding or "UTF-8, UTF-16 or Windows-1252"
        raise InputError(f"is not valid {expected} text. Save it as UTF-8.") from None


def over_limit(max_bytes: int) -> InputError:
    return InputError(f"is larger than the limit of {max_bytes / 2**20:g} MiB.")


class _BorrowedText(io.TextIOWrapper):
    """Text from a file that its owner closes."""

    def close(self) -> None:
        pass


def _decode(file: io.BufferedReader, max_bytes: int, encoding: str | None) -> Iterator[str]:
    with contextlib.suppress(io.UnsupportedOperation):
        if os.fstat(file.fileno()).st_size > max_bytes:
            raise over_limit(max_bytes)
    encoding = _detect_encoding(file.peek(_SNIFFED_BYTES)[:_SNIFFED_BYTES], encoding)
    errors = "strict" if encoding else "surrogateescape"
    try:
        text = _BorrowedText(file, encoding or "utf-8", errors)
    except LookupError:
        raise InputError(f"{encoding!r} is not the name of a text encoding.") from None
    # A pipe has no size to ask for, so count as well.
    remaining = max_bytes
    while line := text.readline(remaining + 1):
        remaining -= len(line)
        if remaining < 0:
            raise over_limit(max_bytes)
        yield line


def _detect_encoding(head: bytes, requested: str | None) -> str | None:
    """The encoding that a file's start shows or the user names; None if there is neither."""
    for signature, kind in _BINARY_SIGNATURES.items():
        if head.startswith(signature):
            raise InputError(f"is {kind}, not text. Unpack it, or save it as a text file.")
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return encoding
    if requested is not None:
        return requested
    # In UTF-16 every digit and separator has a zero byte, always on the same side.
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    if even or odd:
        raise InputError("holds binary data, not text.")
    return None


def _as_windows_1252(undecoded: re.Match[str]) -> str:
    return undecoded[0].encode("utf-8", "surrogateescape").decode("cp1252")
