"""What the TNTP and CSV readers share: numbers, and errors that name the file and line."""

import math
import os
import reprlib
from typing import NamedTuple

import numpy as np

from .._io._text import InputError
from ._network import Network, RowError

Path = str | os.PathLike[str]

MAX_BYTES = 512 * 2**20


class Columns(NamedTuple):
    """A file's numbers by column name, and the line of each row."""

    path: Path
    lines: np.ndarray
    values: dict[str, np.ndarray]


def error_at(path: Path, line: int, cause: object) -> InputError:
    return InputError(f"{path}, line {line}: {cause}")


def parse_number(text: str, what: str, path: Path, line: int) -> float:
    try:
        # Python alone reads 1_000 as a number.
        value = math.nan if "_" in text else float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        found = reprlib.repr(text) if text else "empty"
        raise error_at(path, line, f"{what} is {found}, but must be a number such as 1250.5.")
    return value


def build_network(
    links: Columns,
    trips: Columns,
    toll_weight: float,
    distance_weight: float,
    first_thru_node: int,
    zones: np.ndarray | None = None,
) -> Network:
    """The network of two files' columns. A faulty value is traced back to its line."""
    columns = dict(links.values)
    fixed_cost = columns.pop("fixed_cost", 0.0)
    travelled = trips.values["demand"] != 0
    pairs = {name: column[travelled] for name, column in trips.values.items()}
    trips = Columns(trips.path, trips.lines[travelled], pairs)
    weights = {"toll": ("toll_weight", toll_weight), "length": ("distance_weight", distance_weight)}
    for column, (name, weight) in weights.items():
        if not math.isfinite(weight):
            raise InputError(f"{name} is {weight}, but must be finite.")
        if weight and column not in columns:
            raise InputError(f"{links.path}: has no {column} column, but {name} is {weight}.")
        with np.errstate(over="ignore", invalid="ignore"):
            fixed_cost = fixed_cost + weight * columns.pop(column, 0.0)
    try:
        return Network(
            **columns,
            **trips.values,
            fixed_cost=fixed_cost,
            zones=zones,
            first_thru_node=first_thru_node,
        )
    except RowError as error:
        source = links if error.table == "link" else trips
        raise error_at(source.path, source.lines[error.index], error.cause) from None
    except InputError as error:
        raise InputError(f"{links.path} and {trips.path}: {error}") from None
