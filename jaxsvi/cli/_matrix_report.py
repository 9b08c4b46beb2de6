"""Say what was wrong with a correlation or covariance matrix, and what the repair changed."""

from collections.abc import Iterator

import numpy as np

from ._tables import Table

_LISTED_MOVES = 5
_LISTED_UNKNOWNS = 10
_PRINTED_SIZE = 12

# Differences below this come from the program that saved the file, not from its data.
_ROUNDING = 1e-12
# A diagonal further than this from one is not that of a rounded correlation matrix.
_NEAR_ONE = 0.01


def wrong_command(table: Table, covariance: bool) -> Iterator[str]:
    """A warning, if the diagonal is that of the other kind of matrix."""
    diagonal = table.values.diagonal()
    has_variances = (diagonal >= 0).all() and diagonal.any()
    if covariance and (diagonal == 1).all():
        yield "Every variance is 1, so this looks like a correlation matrix."
    elif not covariance and has_variances and (np.abs(diagonal - 1) > _NEAR_ONE).any():
        yield (
            "This looks like a covariance matrix, and its diagonal will be set to 1. "
            "To keep the variances, run jaxsvi nearest-covariance."
        )


def describe_input(table: Table, covariance: bool = False) -> Iterator[str]:
    """The reader's notes, and whatever in the table is not as its kind of matrix has it."""
    yield from table.notes
    values = table.values
    empty = np.isnan(values)
    one_sided = empty & ~empty.T
    if one_sided.any() and not (np.triu(~empty, 1).any() and np.tril(~empty, -1).any()):
        yield "One triangle is empty, and was mirrored from the other."
    elif one_sided.any():
        yield f"Empty cells mirrored from across the diagonal: {table.some(one_sided)}."
    if np.diagonal(empty).any():
        yield f"Empty diagonal cells, set to 1: {table.some(np.diag(np.diagonal(empty)))}."

    asymmetry = np.nan_to_num(np.abs(values - values.T), copy=False)
    units = _units(values, covariance)
    if (asymmetry > _ROUNDING * units).any():
        row, column = divmod(int((asymmetry / units).argmax()), len(values))
        yield (
            "The matrix is not symmetric, and was symmetrised by averaging with its transpose. "
            f"The largest difference is {asymmetry[row, column]:.6g}, "
            f"at {table.entry_name(row, column)}."
        )
    not_one = np.abs(np.diagonal(values) - 1) > _ROUNDING
    if not_one.any() and not covariance:
        yield f"Diagonal entries that are not 1: {table.some(np.diag(not_one))}."
    constant = np.diagonal(values) == 0
    if constant.any() and covariance:
        yield f"Variances of 0, whose covariances become 0: {table.some(np.diag(constant))}."
    outside = np.abs(values) > (1 + _ROUNDING) * units
    np.fill_diagonal(outside, False)
    if outside.any():
        entries = table.some(np.triu(outside | outside.T))
        if covariance:
            yield f"Entries that imply a correlation outside [-1, 1]: {entries}."
        else:
            yield f"Entries outside [-1, 1]: {entries}. For percentages, pass --percent yes."


def describe_repair(
    table: Table, before: np.ndarray, after: np.ndarray, unknown: np.ndarray, covariance: bool
) -> Iterator[str]:
    """The distance, the smallest eigenvalues, the largest moves and the entries filled in."""
    moves = np.where(unknown, 0.0, after - before)
    over, filled = (" over the known entries", " (unknown entries as 0)")
    if not unknown.any():
        over = filled = ""
    yield f"Distance (Frobenius norm{over}): {np.linalg.norm(moves):.9g}"
    units = _units(before, covariance)
    scale = " (of the correlations)" if covariance else ""
    if covariance:
        yield f"Distance between the correlations{over}: {np.linalg.norm(moves / units):.9g}"
    yield f"Smallest eigenvalue before{scale}{filled}: {np.linalg.eigvalsh(before / units)[0]:.6g}"
    yield f"Smallest eigenvalue after{scale}: {np.linalg.eigvalsh(after / units)[0]:.6g}"

    largest = _largest(np.abs(np.triu(moves / units)))
    yield "Entries that moved most:" if largest else "No entry moved."
    yield from _aligned(
        [
            [
                table.entry_name(*at),
                f"{before[at]:.6g}",
                "->",
                f"{after[at]:.6g}",
                f"({moves[at]:+.3g})",
            ]
            for at in largest
        ]
    )

    pairs = np.argwhere(np.triu(unknown))
    if len(pairs):
        yield f"Unknown entries (empty cells, given weight zero): {len(pairs)}, filled in as"
        listed = pairs[:_LISTED_UNKNOWNS]
        yield from _aligned([[table.entry_name(i, j), f"{after[i, j]:.6g}"] for i, j in listed])
        if len(pairs) > len(listed):
            yield f"  and {len(pairs) - len(listed)} more"


def show_matrix(table: Table, covariance: bool = False) -> Iterator[str]:
    """Correlations to four decimals or covariances to six digits, if they fit a terminal."""
    size = len(table.values)
    if size > _PRINTED_SIZE:
        yield "The matrix is too large to show."
        return
    names = [table.name(index) for index in range(size)]
    form = ".6g" if covariance else ".4f"
    rows = [[names[i], *(f"{value:{form}}" for value in table.values[i])] for i in range(size)]
    yield from _aligned([["", *names], *rows])


def _units(values: np.ndarray, covariance: bool) -> np.ndarray | float:
    """What a correlation of one is, in each entry."""
    if not covariance:
        return 1.0
    deviations = np.sqrt(np.where(values.diagonal() > 0, values.diagonal(), 1))
    return np.outer(deviations, deviations)


def _largest(sizes: np.ndarray) -> list[tuple[int, int]]:
    flat = sizes.ravel()
    count = min(_LISTED_MOVES, flat.size)
    indices = sorted(np.argpartition(-flat, count - 1)[:count], key=lambda at: (-flat[at], at))
    # Far smaller moves are the solver's tolerance, not part of the repair.
    return [divmod(int(at), len(sizes)) for at in indices if flat[at] > 1e-6 * flat[indices[0]]]


def _aligned(rows: list[list[str]]) -> Iterator[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for name, *cells in rows:
        padded = [cell.rjust(width) for cell, width in zip(cells, widths[1:], strict=True)]
        yield "  ".join(["", name.ljust(widths[0]), *padded])
