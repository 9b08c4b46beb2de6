"""What a square of numbers means: its triangles, its dashes, its diagonal and its scale."""

import dataclasses

import numpy as np

from ..._io._text import InputError
from ._numbers import DASH
from ._reading import Reading
from ._table import Table

# A printed diagonal may be this far from one, or from a hundred, through rounding.
_ROUNDING = 0.005
# No slip of a correlation is this large.
_LEAST_PERCENTAGE = 2


def interpreted(table: Table, reading: Reading) -> Table:
    """The table as it was meant, with a note wherever it could have been meant otherwise."""
    notes = list(table.notes)
    values = table.values
    dashes = values == DASH
    values[dashes] = 0.0 if reading.dash == "zero" else np.nan
    if not reading.covariance:
        values[np.diag(dashes.diagonal())] = np.nan
    if reading.triangle in ("lower", "upper"):
        values[_other_triangle(len(values), reading.triangle)] = np.nan
    elif reading.triangle == "auto" and (filled := empty_zero_triangle(values)):
        notes.append(
            f"One triangle holds only zeros, and was read as empty: the {filled} one is the "
            "matrix. If the zeros are entries, to be averaged with it, pass --triangle both."
        )
    table = _with_diagonal(table, reading)
    if reading.dash == "auto" and len(table.values) == len(values):
        notes += _dash_notes(table, dashes)
    values = table.values
    if not reading.covariance:
        _check_ones_are_on_the_diagonal(values)
        if _is_in_percent(values, reading.percent, notes):
            values = values / 100
    return dataclasses.replace(table, values=values, notes=tuple(notes))


def empty_zero_triangle(values: np.ndarray) -> str | None:
    """Empty a triangle of zeros that faces other numbers, and name the one that stays."""
    for filled in ("lower", "upper"):
        other = _other_triangle(len(values), filled)
        zeros, facing = values[other] == 0, values.T[other]
        is_unknown = np.isnan(values[other]) & np.isnan(facing)
        if (zeros | is_unknown).all() and (np.abs(facing) > 0).any():
            values[other] = np.nan
            return filled
    return None


def _is_symmetric(values: np.ndarray) -> bool:
    return not (np.abs(values - values.T) > 1e-9).any()


def _other_triangle(size: int, triangle: str) -> np.ndarray:
    above = ~np.tri(size, dtype=bool)
    return above if triangle == "lower" else above.T


def _with_diagonal(table: Table, reading: Reading) -> Table:
    """A triangle that lacks its diagonal is one row and one column short."""
    values, size = table.values, len(table.values)
    sides = [
        side for side in ("lower", "upper") if np.isnan(values[_other_triangle(size, side)]).all()
    ]
    has_labels = bool(table.row_labels or table.column_labels)
    if reading.diagonal == "absent" and not np.isnan(values.diagonal()).all():
        if not sides or has_labels:
            raise InputError(
                "--diagonal absent is for one triangle without labels. A triangle with labels "
                "needs them on both its rows and its columns."
            )
        padding = ((1, 0), (0, 1)) if sides[0] == "lower" else ((0, 1), (1, 0))
        return dataclasses.replace(table, values=np.pad(values, padding, constant_values=np.nan))

    diagonal = values.diagonal()
    is_named = bool(table.row_labels) and table.row_labels == table.column_labels
    may_be_correlations = (np.abs(diagonal) <= 1).all() or (diagonal < 0).any()
    lacks_ones = 2 * np.count_nonzero(np.abs(diagonal - 1) <= _ROUNDING) <= size
    doubtful = reading.diagonal == "auto" and not reading.covariance and not is_named
    if doubtful and size > 1 and len(sides) == 1 and may_be_correlations and lacks_ones:
        raise InputError(
            f"the triangle has no diagonal of ones. It may be a {size + 1} by {size + 1} matrix "
            f"without its diagonal (pass --diagonal absent), or a {size} by {size} matrix with "
            "it, such as a covariance (pass --diagonal present, or use nearest-covariance)."
        )
    return table


def _dash_notes(table: Table, dashes: np.ndarray) -> list[str]:
    """A dash that faces a number or stands on the diagonal only fills a place."""
    empty = np.isnan(table.values)
    open_pairs = np.triu((dashes | dashes.T) & empty & empty.T, 1)
    if not open_pairs.any():
        return []
    return [
        f"A dash was read as an unknown entry, to be filled in: {table.some(open_pairs)}. "
        "Accounting formats show zero as a dash: to read it as 0, pass --dash zero."
    ]


def _is_in_percent(values: np.ndarray, choice: str, notes: list[str]) -> bool:
    if choice != "auto":
        return choice == "yes"
    diagonal = values.diagonal()[~np.isnan(values.diagonal())]
    if diagonal.size:
        in_percent = (np.abs(diagonal / 100 - 1) <= _ROUNDING).all()
    else:
        in_percent = _LEAST_PERCENTAGE <= np.abs(np.nan_to_num(values)).max() <= 100
    if in_percent:
        notes.append(
            "The entries were read as percentages, and divided by 100. "
            "To take them as they stand, pass --percent no."
        )
    return bool(in_percent)


def _check_ones_are_on_the_diagonal(values: np.ndarray) -> None:
    """Refuse a matrix whose rows or columns alone were sorted: averaging would scramble it."""
    for ones in (values == 1, values == 100):
        is_permutation = (ones.sum(axis=0) == 1).all() and (ones.sum(axis=1) == 1).all()
        if is_permutation and not ones.diagonal().all():
            restored = values[:, ones.argmax(axis=1)]
            if _is_symmetric(restored) and not _is_symmetric(values):
                raise InputError(
                    "the ones are off the diagonal, so rows and columns are in different orders. "
                    "Sort them alike, or label both."
                )
