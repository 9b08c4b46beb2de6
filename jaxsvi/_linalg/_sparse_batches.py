"""The host's side of a sparse solve: a whole batch at once, in stacks that the cores share."""

import math
import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from ._sparse_cache import CACHE

# A stack of this size stays in the processor's cache, and outweighs the calls that it takes.
_STACK_BYTES = 4_000_000
_CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
_THREADS = ThreadPoolExecutor(_CORES, "jaxsvi")


def solve_batch(
    symmetric: bool,
    cheaply: bool,
    transposed: bool,
    rhs: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
) -> np.ndarray:
    """Right-hand sides that share a matrix share its factor."""
    matrices, order = np.broadcast_shapes(indices.shape[:-2], values.shape[:-1]), rhs.shape[-1]
    count, shared = math.prod(matrices), [axis for axis, n in enumerate(matrices) if n == 1]
    if not rhs.size:
        return rhs
    rhs = np.moveaxis(rhs, shared, range(len(shared))) if shared else rhs
    sides = rhs.reshape(-1, count, order)
    values = np.broadcast_to(values, (*matrices, values.shape[-1])).reshape(count, -1)
    if is_alike := math.prod(indices.shape[:-2]) == 1:
        patterns = [CACHE.pattern(indices.reshape(2, -1), order)] * count
    else:
        each = np.broadcast_to(indices, matrices + indices.shape[-2:]).reshape(count, 2, -1)
        patterns = [CACHE.pattern(own, order) for own in each]
    length, answer = 1, np.full(sides.shape, np.nan)
    if is_alike and symmetric and patterns[0].allows(cheaply):
        stacks = math.ceil(count * patterns[0].factor_bytes / _STACK_BYTES)
        length = math.ceil(count / stacks)

    def solve_stack(start: int) -> None:
        if patterns[start].allows(cheaply):
            own = slice(start, start + length)
            slot = CACHE.slot(patterns[start], symmetric, len(values[own]), start // length)
            answer[:, own] = slot.solve(values[own], sides[:, own], transposed)

    list((_THREADS.map if count > length else map)(solve_stack, range(0, count, length)))
    answer = answer.reshape(rhs.shape)
    return np.moveaxis(answer, range(len(shared)), shared) if shared else answer


def verdicts(order: int, cheaply: bool, like: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """Whether each pattern can be factorised."""
    allowed = np.empty(indices.shape[:-2])
    for member in np.ndindex(allowed.shape):
        allowed[member] = CACHE.pattern(indices[member], order).allows(cheaply)
    return np.broadcast_to(allowed, like.shape)
