"""Pick the matrix out of what NumPy, SAS and SPSS write around it."""

import re

from ..._io._cells import is_value, is_word, normalise, printable
from ._rows import Row, rebuilt, skipped

# The columns that may come before the entries: an index, a group, a name and a statistic.
LABEL_COLUMNS = 4

_CORRELATION = re.compile(
    r"^(r|rho|cor)$|\bcorr\b|[ck]orr?[eé]l|коррел|相[关關関]|상관|pearson|spearman|kendall"
)
_COVARIANCE = re.compile(r"\bcov\b|[ck]o[vw]ar|ковар|协方差|共分散|공분산")


def statistic_pattern(covariance: bool) -> re.Pattern[str]:
    """What the normalised title of a covariance, or of a correlation, contains."""
    return _COVARIANCE if covariance else _CORRELATION


def uncommented(rows: list[Row], notes: list[str]) -> tuple[list[Row], bool]:
    """The rows without the `#` before their header, and whether it names just the columns."""
    count = next((at for at, row in enumerate(rows) if not _is_comment(row)), 0)
    if not count:
        return rows, False
    last, body = rows[count - 1], rows[count:]
    footer = [row for row in body[1:] if row.cell(row.start) == "#"]
    body = [row for row in body if row not in footer]
    if any(row.cell(row.start) == last.cell(last.start) for row in body):
        return rows, False
    cells = last.written()
    cells[last.start] = last.cell(last.start)[1:].strip()
    header = rebuilt([(last, cells)])
    names = header[0].filled() if header else []
    is_bare = all(all(map(is_value, row.filled())) for row in body[:2])
    if is_bare and len(names) == len(body):
        notes += map(skipped, rows[: count - 1] + footer)
        return [Row.of(last.line, [""] * body[0].start + names), *body], True
    if is_bare and last.cell(last.start) == "#":
        notes += map(skipped, rows[:count] + footer)
        return body, False
    if any(map(is_word, names[:1])) and sum(map(is_value, names)) == len(body) + count:
        return rows, False  # A variable, such as "# of children".
    if last.cell(last.start) == "#" or not names:
        return rows, False
    return [*rows[: count - 1], *header, *rows[count:]], False


def _is_comment(row: Row) -> bool:
    first = row.cell(row.start)
    return first == "#" or first.startswith("# ")


def one_statistic(rows: list[Row], covariance: bool, notes: list[str]) -> list[Row]:
    """Where a column says which statistic each row holds: the rows of the one that is wanted."""
    left = min((row.start for row in rows), default=0)
    leading = [[cell.strip() for cell in row.cells(left, left + LABEL_COLUMNS)] for row in rows]
    for pattern in map(statistic_pattern, (covariance, not covariance)):
        for at in reversed(range(LABEL_COLUMNS)):
            statistics = (
                cells[at]
                for row, cells in zip(rows, leading, strict=True)
                if pattern.search(normalise(cells[at])) and _has_entries(row, left + at + 1)
            )
            statistic = next(statistics, None)
            kept = _rows_of(statistic, leading, at) if statistic else {}
            if statistic and len(kept) > 1 and _has_names(kept, at):
                first = min(kept)
                notes.append(f"Read only the {len(kept)} rows marked '{printable(statistic)}'.")
                # Above them, only the header is of use: it holds no numbers beside a statistic.
                above = {
                    index: leading[index]
                    for index in range(first)
                    if not (leading[index][at] and _has_entries(rows[index], left + at + 1))
                }
                return rebuilt(
                    (rows[index], _without(rows[index], left, labels, at))
                    for index, labels in (above | kept).items()
                )
    return rows


def _rows_of(statistic: str, leading: list[list[str]], at: int) -> dict[int, list[str]]:
    """The leading cells of the rows of one statistic. An empty cell repeats the one above it."""
    kept, above = {}, [""] * LABEL_COLUMNS
    for index, cells in enumerate(leading):
        if any(cells[at : at + 2]):
            above = [cell or other for cell, other in zip(cells[: at + 1], above, strict=False)]
            # A footnote has nothing after its first cell.
            if normalise(above[at]) == normalise(statistic) and (at or any(cells[1:])):
                kept[index] = above + cells[at + 1 :]
    return kept


def _has_names(kept: dict[int, list[str]], at: int) -> bool:
    """Whether a neighbouring column tells these rows apart, as their variables' names do."""
    for other in (at - 1, at + 1):
        names = [cells[other] for cells in kept.values()] if 0 <= other < LABEL_COLUMNS else []
        if len(set(names)) == len(kept) and all(map(is_word if other > at else bool, names)):
            return True
    return False


def _has_entries(row: Row, start: int) -> bool:
    return any(map(is_value, row.cells(start, max(start, row.stop))))


def _without(row: Row, left: int, leading: list[str], at: int) -> list[str]:
    """The row's cells with these `leading` ones, less the statistic's."""
    cells = (leading + row.written()[left + LABEL_COLUMNS :])[: max(row.length - left, at + 1)]
    return cells[:at] + cells[at + 1 :]
