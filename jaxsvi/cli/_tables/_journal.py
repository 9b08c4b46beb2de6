"""Tables as journals print them: numbered variables, columns of means, and no diagonal."""

import dataclasses
import re

from ..._io._cells import is_unknown, is_value, is_word, normalise, parse_number, printable
from ..._io._delimited import MAX_TITLE_ROWS
from ._layout import Layout
from ._rows import Row, rebuilt, skipped

_NUMBERING = re.compile(r"[(\[]?(\d{1,4})(?:[.):\]]\s*|\s+|$)(.*)", re.DOTALL)
_SUMMARY = re.compile(
    r"(m|means?|mdn|median|s\.?d\.?|std?\.? ?(dev(iation)?\.?)?|standard deviations?|n|min|max"
    r"|range|skew(ness)?|kurtosis|(cronbach'?s )?(α|alpha)|ω|vol(atility)?)"
)


def named_columns(rows: list[Row], separator: str, notes: list[str]) -> list[Row]:
    """Where the header only numbers the variables: a plain table with their names on both sides."""
    for top, header in enumerate(rows[:MAX_TITLE_ROWS]):
        positions = _numbered_columns(header)
        if not positions:
            continue
        below = rows[top + 1 :]
        start = min(positions.values())
        body, names = _numbered_rows(below, start)
        if not body and len(header.filled()) > len(positions):
            body, names = _named_rows(below, start, header.stop, max(positions))
        size = len(body)
        # The first or the last column may be left out, since it holds only the diagonal.
        if size < 2 or max(positions) > size or len(positions) < size - 1:
            continue
        entries = [_entries(row, positions, size) for row in body]
        diagonal = [cells[index] for index, cells in enumerate(entries)]
        # Spaces cannot show an empty cell, so only the diagonal proves that the columns line up.
        if separator == " " and not all(is_unknown(d) or parse_number(d) == 1 for d in diagonal):
            continue
        others = [header.cell(at) for at in range(header.stop) if at not in positions.values()]
        lines = {header.line, *(row.line for row in body)}
        notes += [skipped(row) for row in rows if row.line not in lines]
        if summaries := [name for name in others if _SUMMARY.fullmatch(normalise(name))]:
            notes.append(f"Skipped the columns {printable(', '.join(summaries))}.")
        margin = [""] * (start - 1)
        return rebuilt(
            [(header, [*margin, "", *names])]
            + [
                (row, [*margin, name, *cells])
                for row, name, cells in zip(body, names, entries, strict=True)
            ]
        )
    return _without_numbering(rows)


def _without_numbering(rows: list[Row]) -> list[Row]:
    """Where only the rows are numbered, their labels as the header has them."""
    body, names = _numbered_rows(rows, max((row.stop for row in rows), default=0))
    if not body or not any(
        set(names) <= set(row.filled()) for row in rows[: min(rows.index(body[0]), MAX_TITLE_ROWS)]
    ):
        return rows
    name_at = {row.line: name for row, name in zip(body, names, strict=True)}

    def renamed(row: Row) -> Row:
        cells = row.written()
        cells[row.start] = name_at[row.line]
        return Row.of(row.line, cells)

    return [renamed(row) if row.line in name_at else row for row in rows]


def _numbered_columns(header: Row) -> dict[int, int]:
    """The position of each of the headings 1, 2, 3, ..., if the header holds no other number."""
    positions = {}
    for at, cell in enumerate(header.cells(0, header.stop)):
        match = _NUMBERING.fullmatch(cell.strip())
        if match and not match[2] and int(match[1]) not in positions:
            positions[int(match[1])] = at
        elif is_value(cell):
            return {}
    numbers = list(positions)
    is_run = len(numbers) > 1 and numbers == list(range(numbers[0], numbers[0] + len(numbers)))
    return positions if is_run and numbers[0] in (1, 2) else {}


def _numbered_rows(rows: list[Row], start: int) -> tuple[list[Row], list[str]]:
    """The rows that begin 1, 2, 3, ... and then a name, in the same cell or in the next."""
    body, names, labels = [], [], []
    for row in rows:
        label = row.cell(row.start)
        match = _NUMBERING.fullmatch(label)
        if match and row.start < start and int(match[1]) == len(body) + 1:
            name = match[2] or row.cell(row.start + 1)
            if not is_word(name) or (match[2] and is_value(label)):
                return [], []
            body.append(row)
            names.append(name)
            labels.append(label)
        elif match and row.start < start and is_word(match[2]):
            return [], []
    return body, names if len(set(names)) == len(names) else labels


def _named_rows(rows: list[Row], start: int, stop: int, count: int) -> tuple[list[Row], list[str]]:
    """The rows of variables that carry no number, without the summaries and notes below them."""
    body = list(rows)
    while len(body) > count and (
        _SUMMARY.fullmatch(normalise(body[-1].cell(body[-1].start))) or body[-1].stop <= start
    ):
        body.pop()
    names = [row.cell(row.start) for row in body]
    is_named = all(row.start < start and row.stop <= stop for row in body) and all(
        map(is_word, names)
    )
    return (body, names) if is_named else ([], [])


def _entries(row: Row, positions: dict[int, int], size: int) -> list[str]:
    cells = row.cells(0, max(positions.values()) + 1)
    return [
        cells[positions[number]] if number in positions else "" for number in range(1, size + 1)
    ]


def every_variable(layout: Layout, notes: list[str]) -> Layout:
    """The layout with a row and a column for each variable, and for nothing else."""
    # A triangle's first variable may be called N, so look for one before any summary is dropped.
    return _with_ends(_without_summaries(_with_ends(layout, notes), notes), notes)


def _without_summaries(layout: Layout, notes: list[str]) -> Layout:
    """Drop the means and the like that only the rows name, or only the columns."""
    header, at = layout.header, layout.label_column
    if header is None or at is None:
        return layout
    names = list(map(normalise, header.written()))
    labels = [normalise(row.cell(at)) for row in layout.body]
    shared = set(names) & set(labels) - {""}
    if not shared:
        return layout
    # Significance levels and counts come in rows of their own, with no label.
    is_complete = len(shared) > 1 and shared >= set(names[layout.first : header.stop])
    body = []
    for row, label in zip(layout.body, labels, strict=True):
        is_significance = not label and is_complete and any(map(is_value, row.filled()))
        if is_significance or (_SUMMARY.fullmatch(label) and label not in shared):
            notes.append(skipped(row))
        else:
            body.append(row)
    dropped = [
        position
        for position, name in enumerate(names)
        if position > at and name not in shared and _SUMMARY.fullmatch(name)
    ]
    # A header with no corner is one cell to the left of its columns.
    if dropped and names[at] not in shared:
        titles = ", ".join(map(header.cell, dropped))
        notes.append(f"Skipped the columns {printable(titles)}.")
        header, *body = rebuilt(
            (row, [cell for position, cell in enumerate(row.written()) if position not in dropped])
            for row in (header, *body)
        )
    return dataclasses.replace(layout, header=header, body=body)


def _with_ends(layout: Layout, notes: list[str]) -> Layout:
    """Restore the row and the column that a triangle without its diagonal leaves out."""
    header, body, at = layout.header, layout.body, layout.label_column
    if header is None or at is None or at >= layout.first:
        return layout
    labels = [row.cell(at) for row in body]
    columns, corner = header.filled(), ""
    # R leaves the corner out, so that its header is shorter than a full row.
    if header.cell(at) and header.stop >= max(row.stop for row in body):
        corner, *columns = columns
    for names, lower in ((columns[:1] + labels, True), (labels + columns[-1:], False)):
        every = list(dict.fromkeys(names))
        entries = _strict_triangle(body, at, labels, columns, every, lower)
        if entries is not None and not _is_summary({*labels} ^ {*columns}, entries):
            notes.append(f"Read a triangle of {len(every)} variables, short of a row or a column.")
            lines = {label: row.line for label, row in zip(labels, body, strict=True)}
            rows = [
                Row.of(lines.get(name, header.line), [*[""] * at, name, *cells])
                for name, cells in zip(every, entries, strict=True)
            ]
            header = Row.of(header.line, [*[""] * at, corner, *every])
            return dataclasses.replace(layout, header=header, body=rows)
    return layout


def _is_summary(names: set[str], entries: list[list[str]]) -> bool:
    """Whether one of these names is no variable's. For M or N, the entries' size decides."""
    summaries = [name for name in names if _SUMMARY.fullmatch(normalise(name))]
    numbers = (parse_number(cell) or 0 for cells in entries for cell in cells)
    return bool(summaries) and (max(map(len, summaries)) > 1 or max(map(abs, numbers)) > 1)


def _strict_triangle(
    body: list[Row], at: int, labels: list[str], columns: list[str], every: list[str], lower: bool
) -> list[list[str]] | None:
    """The cells of the square, if the labels and the cells are those of such a triangle."""
    size = len(every)
    short_rows, short_columns = (every[1:], every[:-1]) if lower else (every[:-1], every[1:])
    fits = labels in (every, short_rows) and columns in (every, short_columns)
    is_one_variable = len(body) == len(columns) == 1 and parse_number(body[0].cell(at + 1)) == 1
    if size < 2 or is_one_variable or not fits or labels == columns:
        return None
    offset = every.index(columns[0])
    entries = [[""] * size for _ in every]
    for index, row in enumerate(body, every.index(labels[0])):
        if row.stop > at + 1 + len(columns):
            return None
        cells = entries[index]
        cells[offset : offset + len(columns)] = row.cells(at + 1, at + 1 + len(columns))
        beyond = cells[index + 1 :] if lower else cells[:index]
        if not all(is_unknown(cell) or parse_number(cell) == 0 for cell in beyond):
            return None
        # A short row of an upper triangle was pushed left by spaces.
        if not lower and row.stop > at + 1 and row.length < at + 1 + len(columns):
            return None
        has_diagonal = parse_number(cells[index]) != 0
        kept = range(index + has_diagonal) if lower else range(index + 1 - has_diagonal, size)
        cells[:] = [cell if other in kept else "" for other, cell in enumerate(cells)]
    return entries
