"""A network from a table of links and a table of trips."""

import itertools
import re
from contextlib import closing

import numpy as np

from .._io._delimited import MAX_TITLE_ROWS, QuoteError, Rows, read_rows
from .._io._text import InputError, read_lines
from ._files import MAX_BYTES, Columns, Path, build_network, error_at, parse_number
from ._network import LIMITS, Network

# Each column with its other titles, compared without case, spaces, punctuation or (units).
_LINK_TITLES = {
    "tail": ("from", "fromnode", "fromnodeid", "initnode", "anode"),
    "head": ("to", "tonode", "tonodeid", "termnode", "bnode"),
    "free_flow_time": ("fftt",),
    "capacity": (),
    "b": ("alpha",),
    "power": ("beta",),
    "fixed_cost": (),
    "toll": (),
    "length": (),
}
_TRIP_TITLES = {
    "origin": ("o", "from", "ozoneid"),
    "destination": ("d", "to", "dzoneid"),
    "demand": ("trips", "flow", "volume"),
}
_OPTIONAL = {"b", "power", "fixed_cost", "toll", "length"}
_MAX_TITLE_LENGTH = 10_000
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}([.,]\d{3})")

Titles = dict[str, tuple[str, ...]]


def read_csv(
    links_path: Path,
    trips_path: Path,
    toll_weight: float = 0.0,
    distance_weight: float = 0.0,
    *,
    first_thru_node: int = 0,
) -> Network:
    """Read a network and its trips from two tables with titles. Links keep the file's order.

    Args:
        links_path: the columns `tail`, `head`, `free_flow_time` and `capacity`, and any of `b`,
            `power`, `fixed_cost`, `toll` and `length`. Other columns are ignored.
        trips_path: the columns `origin`, `destination` and `demand`.
        toll_weight, distance_weight: the cost of one unit of the toll and length columns.
        first_thru_node: no route passes through a node with a lower number.

    Raises:
        ValueError: with the file and line, if a file is faulty or past the size limit.

    Example:
        >>> import pathlib, tempfile
        >>> from jaxsvi import traffic
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     links, trips = pathlib.Path(folder, "links"), pathlib.Path(folder, "trips")
        ...     _ = links.write_text("tail,head,free_flow_time,capacity\\n1,2,4,900")
        ...     _ = trips.write_text("origin,destination,demand\\n1,2,600")
        ...     traffic.read_csv(links, trips).capacity
        array([900.])
    """
    links = _read_table(links_path, _LINK_TITLES, LIMITS["links"])
    trips = _read_table(trips_path, _TRIP_TITLES, LIMITS["zones"] ** 2)
    return build_network(links, trips, toll_weight, distance_weight, first_thru_node)


def _read_table(path: Path, titles: Titles, max_rows: int) -> Columns:
    known = {_plain(title): name for name, others in titles.items() for title in (name, *others)}

    def count_titles(sample: list[list[str]]) -> int:
        return max((sum(_plain(cell) in known for cell in row) for row in sample), default=0)

    numbers, rows = [], []
    with closing(text for text in read_lines(path, max_bytes=MAX_BYTES)) as lines:
        numbered, separator = read_rows(
            lines, count_titles, sample_length=_MAX_TITLE_LENGTH, strict=True
        )
        try:
            first, width, places = _read_titles(path, numbered, titles, known)
            for line, cells in numbered:
                cells = [cell.strip() for cell in cells]
                if not cells[0].startswith("#"):
                    if any(cells[width:]) or len(cells) <= max(places.values()):
                        cause = f"has {len(cells)} cells, but there are {width} titles."
                        raise error_at(path, line, f"{cause} Is it cut off, or a number split?")
                    numbers.append(line)
                    rows.append([cells[place] for place in places.values()])
                if len(rows) > max_rows:
                    raise error_at(path, line, f"has more rows than the limit of {max_rows:,}.")
        except QuoteError as error:
            raise error_at(path, error.line, "has a quotation mark without its partner.") from None
    if not rows:
        raise error_at(path, first, "the titles have no rows under them. Is the file cut off?")
    values = _parse_rows(path, numbers, rows, list(places), separator)
    return Columns(path, np.array(numbers), dict(zip(places, values.T, strict=True)))


def _read_titles(
    path: Path, rows: Rows, titles: Titles, known: dict[str, str]
) -> tuple[int, int, dict[str, int]]:
    """The line of titles, its width, and the place of each known column."""
    missing = needed = [name for name in titles if name not in _OPTIONAL]
    for line, cells in itertools.islice(rows, MAX_TITLE_ROWS):
        names = [known.get(_plain(cell)) for cell in cells]
        lacking = [name for name in needed if name not in names]
        missing = min(missing, lacking, key=len)
        if lacking:
            continue
        if twice := [name for name in titles if names.count(name) > 1]:
            raise error_at(path, line, f"more than one column could be {twice[0]}.")
        width = max(place for place, cell in enumerate(cells, start=1) if cell.strip())
        return line, width, {name: k for k, name in enumerate(names) if name}
    raise InputError(
        f"{path}: needs a line of titles with {', '.join(needed)}, but lacks "
        f"{' and '.join(missing)}. The links file comes first, then the trips file."
    )


def _plain(title: str) -> str:
    return re.sub(r"[\W_]", "", re.split(r"[(\[]", title)[0]).casefold()


def _parse_rows(
    path: Path, lines: list[int], rows: list[list[str]], names: list[str], separator: str
) -> np.ndarray:
    """The cells as numbers. 1,250 is read only if other cells show what the comma means."""
    decimal_comma = any(
        "," in cell and not _THOUSANDS.fullmatch(cell) for row in rows for cell in row
    )
    decimal_point = any(
        "." in cell and not _THOUSANDS.fullmatch(cell) for row in rows for cell in row
    )
    # Semicolons come from places where 1.250 is a thousand and more.
    marks = "," if decimal_comma and not decimal_point else "."
    if separator == ";" and not decimal_comma and not decimal_point:
        marks = ""

    def parse(cell: str, name: str, line: int) -> float:
        if (grouped := _THOUSANDS.fullmatch(cell)) and grouped[1][0] not in marks:
            cause = f"{name} is {cell}, which may have a thousands separator."
            raise error_at(path, line, f"{cause} Write it without, or with more decimals.")
        return parse_number(cell.replace(",", ".") if marks == "," else cell, name, path, line)

    return np.array(
        [
            [parse(cell, name, line) for cell, name in zip(row, names, strict=True)]
            for line, row in zip(lines, rows, strict=True)
        ]
    )
