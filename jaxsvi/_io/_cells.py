"""What the text of one cell means."""

import re
import unicodedata
from collections.abc import Iterable

_NOT_AVAILABLE = frozenset({"", "na", "n/a", "#n/a", "#nv", "<na>", "null", "."})
_DASHES = "-–—−‐―"
_SIGNIFICANCE_MARKS = "*∗†‡"
_CURRENCIES = "$€£¥"
_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?")
_FAILED_CALCULATION = re.compile(r"[+-]?(nan|inf|infinity)|#[\w/]+[!?]")
_PLAIN_SIGNS = str.maketrans({"−": "-", "–": "-"} | dict.fromkeys(_CURRENCIES))
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([,. '’])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d*)?")
_DECIMAL_OR_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_QUOTED_LENGTH = 40


def normalise(cell: str) -> str:
    """The form in which cells are compared: case, spacing and Unicode composition do not count."""
    return " ".join(unicodedata.normalize("NFKC", cell).casefold().split())


def parse_number(cell: str, thousands: str | None = None) -> float | None:
    """Read 0.5, 0,5, 5E-1, 50%, .5** or $1,234.5, and -0.5 also as (0.5) or 0.5-; or give None.

    The one mark in 1,234 or 1.234 is a decimal mark, unless it is `thousands`.
    """
    digits, divisor = _digits(cell)
    grouped = _GROUPED.fullmatch(digits)
    if grouped and (grouped[1] == thousands or not _DECIMAL_OR_GROUPED.fullmatch(digits)):
        digits = digits.replace(grouped[1], "")
    digits = digits.replace(",", ".")
    return float(digits) / divisor if _NUMBER.fullmatch(digits) else None


def find_decimal_mark(cells: Iterable[str]) -> tuple[str | None, str | None]:
    """The mark that the first telling number shows; failing that, a cell such as 1,234."""
    doubtful = None
    for cell in cells:
        if ("." not in cell and "," not in cell) or parse_number(cell) is None:
            continue
        digits = _digits(cell)[0]
        if _DECIMAL_OR_GROUPED.fullmatch(digits):
            doubtful = cell.strip() if doubtful is None or "," in cell else doubtful
        elif (grouped := _GROUPED.fullmatch(digits)) and grouped[1] in ".,":
            return other_mark(grouped[1]), None
        else:
            return ("," if "," in digits else "."), None
    return None, doubtful


def other_mark(mark: str) -> str:
    return "," if mark == "." else "."


def _digits(cell: str) -> tuple[str, int]:
    """A number's sign, digits and marks, and what a percent sign divides it by."""
    text = normalise(cell).translate(_PLAIN_SIGNS).rstrip(_SIGNIFICANCE_MARKS).strip()
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1].strip()
    elif text.endswith("-"):
        text = "-" + text[:-1]
    return text.removesuffix("%").rstrip(), 100 if text.endswith("%") else 1


def is_dash(cell: str) -> bool:
    """Whether the cell holds a dash, which is no value in a journal and zero in a ledger."""
    text = cell.strip().strip(_CURRENCIES).strip()
    return bool(text) and not text.strip(_DASHES)


def is_unknown(cell: str) -> bool:
    """Whether the cell is empty, or says that there is no value."""
    return normalise(cell) in _NOT_AVAILABLE or is_dash(cell)


def is_value(cell: str) -> bool:
    """Whether the cell holds a number, or what a failed calculation leaves in place of one."""
    return parse_number(cell) is not None or bool(_FAILED_CALCULATION.fullmatch(normalise(cell)))


def is_word(cell: str) -> bool:
    return not is_unknown(cell) and not is_value(cell)


def printable(text: str) -> str:
    """A user's text cut to fit in a message, with no character that would steer a terminal."""
    shown = text if len(text) <= _QUOTED_LENGTH else text[: _QUOTED_LENGTH - 3] + "..."
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in shown)
