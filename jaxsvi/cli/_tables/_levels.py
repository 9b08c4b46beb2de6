"""Reduce several columns of labels, such as an index, a group and a name, to one."""

import itertools

from ..._io._cells import is_value, is_word, normalise
from ..._io._delimited import MAX_TITLE_ROWS
from ._printouts import LABEL_COLUMNS
from ._rows import Row, rebuilt


def one_label_column(rows: list[Row], notes: list[str]) -> list[Row]:
    """The rows from the column of labels that the header repeats, or from a column of them all."""
    left = min((row.start for row in rows), default=0)
    leading = [[cell.strip() for cell in row.cells(left, left + LABEL_COLUMNS)] for row in rows]
    for top, header in enumerate(rows[:MAX_TITLE_ROWS]):
        for at in range(LABEL_COLUMNS):
            start = left + at + 1
            names = [cell.strip() for cell in header.cells(start, max(start, header.stop))]
            if len(names) < 2 or not all(names):
                continue
            # A row under the header may give the titles of the levels, and nothing else.
            body = [
                index
                for index in range(top + 1, len(rows))
                if rows[index].stop > start or leading[index][at] in names
            ][: len(names)]
            labels = [leading[index][at] for index in body]
            if sorted(map(normalise, labels)) != sorted(map(normalise, names)):
                continue
            is_distinct = len(set(names)) == len(names)
            if is_distinct and at == 0:
                return rows
            has_corner = is_word(leading[top][at]) or not any(leading[top][: at + 1])
            if is_distinct and (has_corner or any(map(is_word, names))):
                notes.append(f"The labels are in column {start}; those before it were skipped.")
                return _from_column(rows, top, start - 1)
            if 0 < at <= top and any(map(is_word, names)):
                notes.append(f"The labels in columns {left + 1} to {start} were joined.")
                return _joined(rows[top - at : top + 1], [rows[i] for i in body], left, start)
    return _without_groups(rows, left, leading, notes)


def _from_column(rows: list[Row], top: int, column: int) -> list[Row]:
    """Titles stay as they are, to be reported, and the rest keeps its place."""
    return rows[:top] + rebuilt(
        (row, [""] * column + row.written()[column:] if row.stop > column else row.written())
        for row in rows[top:]
    )


def _joined(headers: list[Row], body: list[Row], left: int, start: int) -> list[Row]:
    names = _join([header.cells(start, headers[-1].stop) for header in headers])
    labels = _join([[row.cell(at) for row in body] for at in range(left, start)])
    margin = [""] * (start - 1)
    return rebuilt(
        [(headers[-1], [*margin, "", *names])]
        + [
            (row, [*margin, label, *row.written()[start:]])
            for row, label in zip(body, labels, strict=True)
        ]
    )


def _join(levels: list[list[str]]) -> list[str]:
    """A merged cell is saved as its text and then empty cells."""
    filled = [
        itertools.accumulate(level, lambda last, cell: cell.strip() or last) for level in levels
    ]
    return [" ".join(parts).strip() for parts in zip(*filled, strict=True)]


def _without_groups(
    rows: list[Row], left: int, leading: list[list[str]], notes: list[str]
) -> list[Row]:
    """With no header to go by, the names are the column in which no label is repeated."""
    body = [
        index
        for index, cells in enumerate(leading)
        if is_word(cells[1]) and any(map(is_value, cells[2:]))
    ]
    groups, names = ({leading[index][at] for index in body} for at in (0, 1))
    is_all = len(body) == sum(any(map(is_value, cells[1:])) for cells in leading)
    if is_all and len(names) == len(body) > len(groups) and any(map(is_word, groups)):
        notes.append(f"The labels are in column {left + 2}; those before it were skipped.")
        return _from_column(rows, max(body[0] - 1, 0), left + 1)
    return rows
