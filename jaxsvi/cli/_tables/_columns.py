"""Pair each row of a matrix with its column, by label where there are labels."""

from dataclasses import dataclass

from ..._io._cells import is_value, is_word, normalise, printable
from ..._io._text import InputError
from ._layout import Layout


@dataclass(frozen=True)
class Columns:
    """Where in the file each variable's column is, and what the header calls it."""

    positions: list[int]
    labels: tuple[str, ...]
    corner: str
    notes: list[str]


def find_columns(layout: Layout, row_labels: tuple[str, ...]) -> Columns:
    """One column for each row of the body, in the order of the rows."""
    size = len(layout.body)
    first = layout.first
    corner, names = _header_names(layout)
    stop = max(first + len(names), *(row.stop for row in layout.body))
    if not names:
        # The last cells of a row may be empty, and still be written.
        stop = max(stop, min(first + size, max(row.length for row in layout.body)))
    name_at = dict.fromkeys(range(first, stop), "") | dict(enumerate(names, first))
    if layout.label_column is not None:
        name_at.pop(layout.label_column, None)

    notes = []
    if len(name_at) > size:
        for position in _without_numbers(layout, name_at):
            notes.append(f"Skipped column {position + 1}, which holds no numbers.")
            del name_at[position]
    if len(name_at) != size:
        raise InputError(_not_square(layout, name_at, row_labels))

    positions = list(name_at)
    if names and row_labels:
        positions = _in_order_of(row_labels, name_at, notes)
    labels = tuple(name_at[position] for position in positions) if names else ()
    return Columns(positions, labels, corner, notes)


def _header_names(layout: Layout) -> tuple[str, list[str]]:
    header, body, label_column = layout.header, layout.body, layout.label_column
    if header is None:
        return "", []
    left = layout.first if label_column is None else min(layout.first, label_column)
    names = [cell.strip() for cell in header.cells(left, max(left, header.stop))]
    if label_column is None or not names:
        return "", names
    if label_column > left:
        return header.cell(label_column), names
    # R leaves the corner out, and a table aligned with spaces cannot show it.
    is_shorter = header.stop < max(row.stop for row in body)
    lacks_corner = names[0] and len(names) == len(body)
    if lacks_corner and (is_shorter or names[0] == body[0].cell(left)):
        return "", names
    return names[0], names[1:]


def _without_numbers(layout: Layout, name_at: dict[int, str]) -> list[int]:
    """The columns of remarks and the spacers. An empty column with a name is a variable."""
    candidates, with_words = set(name_at), set()
    stop = max(name_at) + 1
    for row in layout.body:
        if not candidates:
            break
        cells = row.cells(0, stop)
        written = {position for position in candidates if cells[position]}
        candidates -= {position for position in written if is_value(cells[position])}
        with_words |= {position for position in written if is_word(cells[position])}
    return sorted(at for at in candidates if at in with_words or not name_at[at])


def _in_order_of(labels: tuple[str, ...], name_at: dict[int, str], notes: list[str]) -> list[int]:
    rows = [normalise(label) for label in labels]
    columns = [normalise(name) for name in name_at.values()]
    if rows == columns:
        return list(name_at)
    position_of = dict(zip(columns, name_at, strict=True))
    if len(position_of) == len(rows) and set(rows) == set(columns):
        notes.append("The columns were put in the order of the rows, by their labels.")
        return [position_of[row] for row in rows]
    for label, row, column in zip(labels, rows, columns, strict=True):
        if row and row != column and row in position_of:
            raise InputError(
                f"'{printable(label)}' has different places among the rows and the columns, and "
                "the labels do not pair up. Give rows and columns the same labels."
            )
    notes.append("Row and column labels differ, so rows and columns were paired by position.")
    return list(name_at)


def _not_square(layout: Layout, name_at: dict[int, str], row_labels: tuple[str, ...]) -> str:
    body = layout.body
    message = (
        f"the matrix must be square, but lines {body[0].line} to {body[-1].line} hold "
        f"{len(body)} rows and {len(name_at)} columns."
    )
    for row in body:
        if not any(map(is_value, row.filled())):
            return f"{message} Line {row.line} holds no numbers."
    if layout.header is not None and row_labels:
        if "" in row_labels:
            return f"{message} Line {body[row_labels.index('')].line} has no label."
        rows = {normalise(label): label for label in row_labels}
        columns = {normalise(name): name for name in name_at.values() if name}
        for key in [*rows, *columns] if rows.keys() & columns.keys() else []:
            if key not in columns:
                return f"{message} Row '{printable(rows[key])}' has no column."
            if key not in rows:
                return f"{message} Column '{printable(columns[key])}' has no row."
    shortest, longest = min(body, key=lambda row: row.length), max(body, key=lambda row: row.stop)
    if shortest.length < longest.stop:
        return (
            f"{message} Line {longest.line} has {longest.stop} cells, and line {shortest.line} "
            f"has {shortest.length}. Decimal commas need quotes, or semicolons between the cells."
        )
    return f"{message} If labels were mistaken for numbers or the reverse, pass --labels."
