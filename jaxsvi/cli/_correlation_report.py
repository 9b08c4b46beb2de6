"""Say what was wrong with a correlation matrix, and what the repair changed."""

from collections.abc import Iterator

import numpy as np

from ._tables import Table

_LISTED_MOVES = 5
_LISTED_UNKNOWNS = 10
_PRINTED_SIZE = 12

# Differences below this come from the program that saved the file, not from its data.
_ROUNDING = 1e-12


def describe_input(table: Table) -> Iterator[str]:
    """The reader's notes, and whatever in the table is not as a correlation matrix has it."""
    yield from table.notes
    values = table.values
    empty = np.isnan(values)
    one_sided = empty & ~empty.T
    if one_sided.any() and not (np.triu(~empty, 1).any() and np.tril(~empty, -1).any()):
        yield "One triangle is empty, and was mirrored from the other."
    elif one_sided.any():
        yield f"Empty cells mirrored from across the diagonal: {_some(table, one_sided)}."
    if np.diagonal(empty).any():
        yield f"Empty diagonal cells, set to 1: {_some(table, np.diag(np.diagonal(empty)))}."

    asymmetry = np.nan_to_num(np.abs(values - values.T), copy=False)
    if asymmetry.max() > _ROUNDING:
        row, column = divmod(int(asymmetry.argmax()), len(values))
        yield (
            "The matrix is not symmetric, and was symmetrised by averaging with its transpose. "
            f"The largest difference is {asymmetry.max():.6g}, at {table.entry_name(row, column)}."
        )
    not_one = np.abs(np.diagonal(values) - 1) > _ROUNDING
    if not_one.any():
        yield (
            f"Diagonal entries that are not 1: {_some(table, np.diag(not_one))}. "
            "Scale a covariance matrix to correlations first."
        )
    outside = np.abs(values) > 1 + _ROUNDING
    np.fill_diagonal(outside, False)
    if outside.any():
        yield f"Entries outside [-1, 1]: {_some(table, np.triu(outside | outside.T))}."


def describe_repair(
    table: Table, before: np.ndarray, after: np.ndarray, unknown: np.ndarray
) -> Iterator[str]:
    """The distance, the smallest eigenvalues, the largest moves and the entries filled in."""
    moves = np.where(unknown, 0.0, after - before)
    over, filled = (" over the known entries", " (unknown entries as 0)")
    if not unknown.any():
        over = filled = ""
    yield f"Distance (Frobenius norm{over}): {np.linalg.norm(moves):.9g}"
    yield f"Smallest eigenvalue before{filled}: {np.linalg.eigvalsh(before)[0]:.6g}"
    yield f"Smallest eigenvalue after: {np.linalg.eigvalsh(after)[0]:.6g}"

    largest = _largest(np.abs(np.triu(moves)))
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


def show_matrix(table: Table) -> Iterator[str]:
    """The matrix to four decimals, if it fits a terminal."""
    size = len(table.values)
    if size > _PRINTED_SIZE:
        yield "The matrix is too large to show."
        return
    names = [table.name(index) for index in range(size)]
    rows = [[names[i], *(f"{value:.4f}" for value in table.values[i])] for i in range(size)]
    yield from _aligned([["", *names], *rows])


def _largest(sizes: np.ndarray) -> list[tuple[int, int]]:
    flat = sizes.ravel()
    count = min(_LISTED_MOVES, flat.size)
    indices = sorted(np.argpartition(-flat, count - 1)[:count], key=lambda at: (-flat[at], at))
    # Far smaller moves are the solver's tolerance, not part of the repair.
    return [divmod(int(at), len(sizes)) for at in indices if flat[at] > 1e-6 * flat[indices[0]]]


def _some(table: Table, mask: np.ndarray) -> str:
    entries = np.argwhere(mask)
    names = ", ".join(table.entry_name(row, column) for row, column in entries[:3])
    return names if len(entries) <= 3 else f"{names} and {len(entries) - 3} more"


def _aligned(rows: list[list[str]]) -> Iterator[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for name, *cells in rows:
        padded = [cell.rjust(width) for cell, width in zip(cells, widths[1:], strict=True)]
        yield "  ".join(["", name.ljust(widths[0]), *padded])
