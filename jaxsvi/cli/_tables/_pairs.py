"""A matrix in long form: a line for each pair of variables, with their names and a value."""

import re

import numpy as np

from ..._io._cells import is_unknown, is_value, is_word, normalise, parse_number, printable
from ..._io._delimited import MAX_TITLE_ROWS
from ..._io._text import InputError
from ._layout import is_footnote
from ._numbers import NumberFormat
from ._printouts import statistic_pattern
from ._reading import Reading
from ._rows import MAX_PAIR_CELLS, MAX_SIZE, Row, skipped, too_large
from ._source import Source
from ._table import Table

_DECIMAL = re.compile(r"[.,]\d")
_VALUE_TITLE = re.compile(r"^(value|estimate|coef\w*|freq)$")


def read_pairs(source: Source, reading: Reading) -> Table | None:
    """The matrix that the rows list, or None if they are no such list."""
    rows = source.rows
    if reading.labels != "auto" or any(row.stop - row.start > MAX_PAIR_CELLS for row in rows[-2:]):
        return None
    first = next((at for at, row in enumerate(rows[:MAX_TITLE_ROWS]) if _may_be_entry(row)), None)
    if first is None:
        return None
    stop = next(at for at in range(len(rows), 0, -1) if _may_be_entry(rows[at - 1]))
    while first and _is_spoilt_entry(rows[first - 1], is_above=True):
        first -= 1
    while stop < len(rows) and _is_spoilt_entry(rows[stop], is_above=False):
        stop += 1
    first += _has_a_number_for_a_title(rows[first:stop])
    body = rows[first:stop]
    header = rows[first - 1] if first and len(rows[first - 1].filled()) > 2 else None
    left, right = min(row.start for row in body), max(row.stop for row in body)
    if right - left > MAX_PAIR_CELLS:
        return None
    columns = {at: [row.cell(at) for row in body] for at in range(left, right)}
    for at in range(left, min(left + 2, right - 1)):  # An index or the value may come first.
        later = set(columns.get(at + 2, ()))
        if any(map(is_word, later.intersection(columns[at + 1]))):
            continue  # The two names come after a date or a method.
        others = range(at + 2, right) or range(left, at)
        numeric = [other for other in others if any(map(is_value, columns[other]))]
        if at + 2 == right and not any(map(is_word, columns[at + 1])):
            break
        if numeric and _name_pairs(
            columns[at], columns[at + 1], [columns[c] for c in numeric], header
        ):
            position = _value_column(numeric, header, reading)
            notes = [*source.notes, *map(skipped, rows[:first] + rows[stop:])]
            notes.append(f"Read a list of {len(body)} pairs, with values in column {position + 1}.")
            numbers = NumberFormat.of(columns[position], reading, source.separator, notes)
            labels, values = _scatter(body, at, position, numbers)
            mark = "," if any("," in cell for cell in columns[position]) else "."
            return Table(values, labels, labels, "", source.separator, mark, tuple(notes))
    return None


def listed_again(line: int, name: str) -> InputError:
    return InputError(f"line {line}: {name} is listed again, with another value.")


def _may_be_entry(row: Row) -> bool:
    cells = row.filled()
    starts_with_value = len(cells) == 3 and is_value(cells[0]) and all(map(is_word, cells[1:]))
    return starts_with_value or any(map(is_value, cells[2:]))


def _has_a_number_for_a_title(rows: list[Row]) -> bool:
    """Whether the first row is a header such as pandas' "level_0,level_1,0"."""
    *titles, last = rows[0].filled()
    if len(rows) < 3 or not last.isdecimal() or last == "1" or not all(map(is_word, titles)):
        return False
    return not any(title in row.filled() for row in rows[1:] for title in titles) and (
        len(set(titles)) > 1
    )


def _is_spoilt_entry(row: Row, is_above: bool) -> bool:
    """Two names and no number, which must not pass for a header or a footnote."""
    cells = [cell.strip() for cell in row.cells(row.start, row.length)]
    if len(cells) < 3 or not cells[1]:
        return False
    if all(map(is_unknown, cells[2:])):
        return True
    return bool(_DECIMAL.search(cells[2])) if is_above else not is_footnote(row)


def _name_pairs(
    firsts: list[str], seconds: list[str], values: list[list[str]], header: Row | None
) -> bool:
    """Whether two columns name variables, and are neither entries nor two levels of labels."""
    names = {*firsts, *seconds}
    is_tall = len(firsts) > len(values) + 2
    if "" in names and not (is_tall and len(values) == 1):
        return False
    has_words = any(map(is_word, set(firsts))) and any(map(is_word, set(seconds)))
    if has_words and 2 * sum(map(is_word, names)) > len(names):
        across = {second for first, second in zip(firsts, seconds, strict=True) if first != second}
        has_entries = sum(map(is_value, across.difference(firsts))) > 1
        return not has_entries and (len(values) == 1 or not across.isdisjoint(firsts))
    # Names that are numbers look like entries, unless they run through every pair once.
    pairs, size = set(zip(firsts, seconds, strict=True)), len(names)
    unordered = {frozenset(pair) for pair in pairs if pair[0] != pair[1]}
    is_complete = len(pairs) == len(firsts) and len(unordered) == size * (size - 1) // 2
    if not is_complete or any(map(is_unknown, names)):
        return False
    if is_tall:
        return True
    if header is None or (len(firsts), len(values)) != (3, 1):
        return False
    square = np.array([list(map(parse_number, cells)) for cells in (firsts, seconds, *values)])
    return bool((square != square.T).any() and (square.diagonal() != 1).any())


def _value_column(numeric: list[int], header: Row | None, reading: Reading) -> int:
    if len(numeric) == 1:
        return numeric[0]
    for pattern in (statistic_pattern(reading.covariance), _VALUE_TITLE):
        titled = [at for at in numeric if header and pattern.search(normalise(header.cell(at)))]
        if len(titled) == 1:
            return titled[0]
    title = "covariance" if reading.covariance else "correlation"
    raise InputError(
        f"this list of pairs has numbers in columns {', '.join(str(at + 1) for at in numeric)}. "
        f"Give the title '{title}' to the one that holds the entries, and to no other."
    )


def _scatter(
    body: list[Row], left: int, position: int, numbers: NumberFormat
) -> tuple[tuple[str, ...], np.ndarray]:
    pairs = [(row.cell(left), row.cell(left + 1)) for row in body]
    labels = tuple(dict.fromkeys(name for pair in pairs for name in pair))
    if len(labels) > MAX_SIZE:
        raise too_large()
    index = {label: at for at, label in enumerate(labels)}
    values = np.full((len(labels),) * 2, np.nan)
    for row, (first, second) in zip(body, pairs, strict=True):
        if not (first and second):
            raise InputError(f"line {row.line}: a pair needs two names.")
        value = numbers.cell(row.cell(position), row.line, position)
        at = index[first], index[second]
        if value < values[at] or value > values[at]:
            raise listed_again(row.line, printable(f"({first}, {second})"))
        values[at] = np.fmax(value, values[at])
    _check_spelling(labels)
    return labels, values


def _check_spelling(labels: tuple[str, ...]) -> None:
    """Refuse a name in two spellings, which would become two variables."""
    spellings: dict[str, str] = {}
    for label in labels:
        other = spellings.setdefault(normalise(label), label)
        if other != label and len(label) > 1:
            raise InputError(
                f"'{printable(other)}' and '{printable(label)}' may be one variable or two. "
                "Spell them alike, or rename one."
            )
