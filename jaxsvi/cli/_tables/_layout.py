"""Tell a matrix from what surrounds it: titles, a header, row labels and footnotes."""

import re
from dataclasses import dataclass

from ..._io._cells import is_value, is_word, normalise, parse_number
from ..._io._delimited import MAX_TITLE_ROWS
from ..._io._text import InputError
from ._rows import Row

LABEL_CHOICES = ("auto", "both", "rows", "columns", "none")

_FOOTNOTE = re.compile(r"[*†#]|(notes?|source)\b", re.IGNORECASE)


@dataclass(frozen=True)
class Layout:
    """`body` has a row for each variable, with its numbers from column `first` on."""

    header: Row | None
    body: list[Row]
    first: int
    label_column: int | None


def find_layout(rows: list[Row], labels: str) -> Layout:
    """Locate the matrix. `labels` says which sides have labels, or is "auto" to find out."""
    if not any(map(_has_values, rows)):
        raise InputError("holds no numbers. Expected a square table of them.")
    top = None if labels in ("rows", "none") else _find_header(rows)
    header = None if top is None else rows[top]
    body = _trim(rows if top is None else rows[top + 1 :], header)
    numbered = labels in ("both", "columns") or (labels == "auto" and _starts_with_numbering(body))
    if header is None and len(body) > 1 and numbered:
        header, body = body[0], body[1:]
    left = min(row.start for row in body)
    if labels == "auto":
        has_row_labels = _has_row_labels(body, left, header)
    else:
        has_row_labels = labels in ("both", "rows")
    if has_row_labels:
        return Layout(header, body, left + 1, left)
    if header is None:
        return Layout(None, body, left, None)
    right = max(row.stop for row in body) - 1
    ends = [row.cell(right) for row in body]
    labels_on_the_right = any(map(is_word, ends)) and set(ends) <= set(header.filled())
    return Layout(header, body, min(left, header.start), right if labels_on_the_right else None)


def _find_header(rows: list[Row]) -> int | None:
    """The index of the row that best names the rows below it, or else the columns."""
    last = next(index for index in reversed(range(len(rows))) if _has_values(rows[index]))
    leading = [normalise(row.cell(row.start)) for row in rows]
    scores: dict[int, tuple[int, int]] = {}
    for index, row in enumerate(rows[: min(last, MAX_TITLE_ROWS)]):
        cells = row.filled()
        names = set(map(normalise, cells))
        below = [name for name in leading[index + 1 :] if name in names]
        if _is_mostly_words(row):
            spans_the_matrix = len(cells) >= max(_count_values(rows[i]) for i in (index + 1, last))
            if spans_the_matrix or any(map(is_word, below)):
                scores[index] = (len(set(below)), len(names))
        elif _numbers_the_rows_below(row, rows[index + 1 : last + 1]):
            return index
        elif _count_values(row) > 1:
            break
    return max(scores, key=scores.__getitem__, default=None)


def _numbers_the_rows_below(row: Row, below: list[Row]) -> bool:
    """Whether this is a header of mostly numbers, such as years or maturities.

    Any symmetric matrix repeats its first row in its first column, so that alone is no evidence.
    """
    left = min(other.start for other in below)
    names = [normalise(cell) for cell in row.cells(left + 1, row.stop)]
    labels = [normalise(other.cell(left)) for other in below]
    shared = set(names) & set(labels)
    # A triangle without its diagonal has one label on each side that the other lacks.
    is_shifted = bool(shared) and (names[1:] == labels[:-1] or names[:-1] == labels[1:])
    if len(shared) <= max(len(names), len(labels)) / 2 and not is_shifted:
        return False
    corner = row.cell(left)
    if is_value(corner):
        return False
    if any(map(is_word, shared)) or _are_identifiers(names):
        return True
    # Otherwise the corner could be a cell of the diagonal, as it is if all of that is left out.
    is_hollow = all(other.cell(left + 1 + at) == corner for at, other in enumerate(below))
    is_hollow &= bool(below[0].cell(left + 2) and below[-1].cell(left + 1))
    return is_word(corner) or (_are_maturities(names) and not is_hollow)


def _are_maturities(cells: list[str]) -> bool:
    """Whether these are distinct numbers that would be an odd row of correlations."""
    numbers = [number for number in map(parse_number, cells) if number is not None]
    if not len(cells) == len(set(numbers)) > 1:
        return False
    return numbers == sorted(numbers) or 1 in numbers or (len(numbers) > 2 and min(numbers) >= 0)


def _starts_with_numbering(body: list[Row]) -> bool:
    """Whether one row too many is explained by a header such as 0, 1, 2."""
    names = body[0].filled()
    return (
        len(names) == len(body) - 1
        and _are_identifiers(names)
        and _is_matrix(body[1:], body[0].start)
    )


def _has_row_labels(body: list[Row], left: int, header: Row | None) -> bool:
    cells = [row.cell(left) for row in body]
    if sum(map(is_word, cells)) > sum(map(is_value, cells)):
        return True
    if max(row.stop for row in body) - left <= len(body):
        return header is not None and header.stop - left > len(body) and header.start > left
    if header is not None:
        unnamed = set(cells) - set(header.filled())
        if not unnamed or (len(unnamed) == 1 < len(cells) and not is_value(header.cell(left))):
            return True
    return _are_identifiers(cells) and _is_matrix(body, left + 1)


def _trim(rows: list[Row], header: Row | None) -> list[Row]:
    """Drop the rows of text above and below the matrix, but for those that the header names."""
    names = set(map(normalise, header.filled())) if header else set()

    def belongs(row: Row) -> bool:
        is_named = normalise(row.cell(row.start)) in names
        if not is_named and is_footnote(row):
            return False
        return is_named or _has_values(row) or not any(map(is_word, row.filled()))

    def is_title(row: Row) -> bool:
        is_named = normalise(row.cell(row.start)) in names
        is_text = _is_mostly_words(row) and any(map(is_word, row.filled()))
        return is_text and not is_named

    stop = next((index for index in range(len(rows), 0, -1) if belongs(rows[index - 1])), 1)
    start = next((index for index in range(stop) if not is_title(rows[index])), 0)
    body = rows[start:stop]

    # Lines such as "Year, 2024" look like data, but are too short and make the matrix too tall.
    width = max(_count_values(body[-1]), _count_values(body[min(len(body) - 1, 1)]))
    surplus = body[: max(len(body) - width, 0)]
    if header is None and width > 1 and all(map(_is_key_and_value, surplus)):
        return body[len(surplus) :]
    return body


def is_footnote(row: Row) -> bool:
    """Whether this begins as a note does, and goes on in words. It may hold numbers too."""
    return bool(_FOOTNOTE.match(row.cell(row.start))) and sum(map(is_word, row.filled())) > 1


def _is_key_and_value(row: Row) -> bool:
    cells = row.filled()
    return len(cells) <= 2 and is_word(cells[0]) and parse_number(cells[-1]) != 1


def _are_identifiers(cells: list[str]) -> bool:
    """Whether these cells are distinct, and not what a row of correlations would hold."""
    numbers = [parse_number(cell) for cell in cells]
    unlike_correlations = (
        numbers in ([0], [0, 1])
        or any(number is not None and abs(number) > 1 for number in numbers)
        or any(map(is_word, cells))
    )
    return unlike_correlations and len(set(cells)) == len(cells)


def _is_matrix(body: list[Row], left: int) -> bool:
    """Whether the cells from `left` on have a unit diagonal, or begin symmetrically."""
    if all(parse_number(row.cell(left + index)) == 1 for index, row in enumerate(body)):
        return True
    across = list(map(parse_number, body[0].cells(left, left + len(body))))
    down = [parse_number(row.cell(left)) for row in body]
    return len(body) > 1 and None not in down and across == down


def _is_mostly_words(row: Row) -> bool:
    """Whether this is no row of data, which may begin with its label or its diagonal entry."""
    first, *others = row.filled()
    return parse_number(first) != 1 and _count_values(row) <= sum(map(is_word, others))


def _has_values(row: Row) -> bool:
    return any(map(is_value, row.filled()))


def _count_values(row: Row) -> int:
    return sum(map(is_value, row.filled()))
