"""Which entries of a function's result depend on which of its argument, read off its program.

The program that is read is that of the tangents, so custom derivative rules count, and only linear
primitives matter. A primitive that moves entries about shows how when it is run on their numbers.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.extend.core import Literal
from jaxtyping import Array

# A value is one of: the pattern of its tangent, with a row for each entry; a known array; `None`.
Pattern = scipy.sparse.csr_array

_MOST_ENTRIES_PER_ROW = 128
_MOST_TAPS = 128
# Float32 counts exactly up to here.
_MOST_LABELS = 2**24

_ELEMENTWISE = (
    "add add_any sub neg mul div select_n convert_element_type copy reduce_precision "
    "pvary pcast reshard sharding_constraint device_put name"
)
_MOVES = (
    "broadcast_in_dim concatenate dynamic_slice dynamic_update_slice gather pad reshape rev "
    "scatter slice split squeeze stack tile transpose unstack"
)
_CALLS = "jit", "closed_call", "custom_jvp_call", "remat2", "checkpoint"


class _Unknown(Exception):
    """The pattern is dense, or depends on values that are not known yet."""


def jacobian_pattern(function: Callable[..., Array], like: Any, *others: Any) -> Pattern | None:
    """Where the Jacobian of a map between vectors can be non-zero; `None` if that is not sparse.

    `others` are further arguments, of which only the types are known.
    """

    def tangent(move: Array, x: Array, *others: Array) -> Array:
        return jax.jvp(lambda x: function(x, *others), (x,), (move,))[1]

    traced, value = jax.make_jaxpr(tangent, return_shape=True)(like, like, *others)
    identity = scipy.sparse.eye_array(like.size, dtype=bool, format="csr")
    try:
        with jax.ensure_compile_time_eval():
            (found,) = _run(traced, [identity, None, *[None] * len(others)])
    except _Unknown:
        return None
    empty = Pattern((value.size, like.size), dtype=bool)
    return found if isinstance(found, Pattern) else empty


def _run(program: Any, arguments: Sequence[Any]) -> list[Any]:
    jaxpr, constants = getattr(program, "jaxpr", program), getattr(program, "consts", ())
    known = [None if isinstance(value, jax.core.Tracer) else value for value in constants]
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*known, *arguments], strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else values[atom]

    for equation in jaxpr.eqns:
        results = _apply(equation, list(map(read, equation.invars)))
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _apply(equation: Any, operands: list[Any]) -> list[Any]:
    name, params = equation.primitive.name, equation.params
    if name in _CALLS:
        return _run(params.get("jaxpr") or params["call_jaxpr"], operands)
    if not any(isinstance(operand, Pattern) for operand in operands):
        # Only indices are worth computing.
        wanted = not any(map(_is_float, equation.outvars)) and not equation.effects
        if wanted and all(operand is not None for operand in operands):
            return _bind(equation, *operands)
        return [None] * len(equation.outvars)
    if name == "cond":
        branches = (_run(branch, operands[1:]) for branch in params["branches"])
        return [_union(results) for results in zip(*branches, strict=True)]
    if name not in _RULES:
        raise _Unknown
    return _RULES[name](equation, operands)


def _elementwise(equation: Any, operands: list[Any]) -> list[Any]:
    shape = equation.outvars[0].aval.shape
    spread = [
        _take(operand, np.broadcast_to(_labels(atom), shape))
        for operand, atom in zip(operands, equation.invars, strict=True)
        if isinstance(operand, Pattern)
    ]
    return [_union(spread)]


def _move(equation: Any, operands: list[Any]) -> list[Any]:
    """Each entry of a result is a copy of at most one entry of the operands."""
    arguments, patterns = _zeros_and_indices(equation, operands), []
    for index, (operand, atom) in enumerate(zip(operands, equation.invars, strict=True)):
        if isinstance(operand, Pattern):
            arguments[index] = _labels(atom, sum(np.shape(part)[0] for part in patterns))
            patterns.append(operand)
    stacked: Any = scipy.sparse.vstack(patterns, format="csr")
    return [_take(stacked, labels) for labels in _bind(equation, *arguments)]


def _sum(equation: Any, operands: list[Any]) -> list[Any]:
    """Each entry of an operand is added to at most one entry of the result."""
    (result,) = equation.outvars
    pull_back = jax.vjp(functools.partial(_bind, equation), *_zeros_and_indices(equation, operands))
    targets = pull_back[1]([_labels(result)])
    parts = [
        _product(_selection(labels, result.aval.size).T, operand)
        for operand, labels in zip(operands, targets, strict=True)
        if isinstance(operand, Pattern)
    ]
    return [_union(parts)]


def _dot(equation: Any, operands: list[Any]) -> list[Any]:
    side = int(isinstance(operands[1], Pattern))
    contracted, batch = (list(pair[side]) for pair in equation.params["dimension_numbers"])
    atom, size = equation.invars[side], equation.outvars[0].aval.size
    free = [axis for axis in range(atom.aval.ndim) if axis not in contracted + batch]
    lengths = [math.prod(atom.aval.shape[axis] for axis in axes) for axes in (batch, free)]
    if size * math.prod(atom.aval.shape[axis] for axis in contracted) > _MOST_LABELS:
        raise _Unknown
    labels = _labels(atom).transpose(batch + free + contracted).reshape(*lengths, -1)
    repeated = np.expand_dims(labels, 2 - side).repeat(size // math.prod(lengths), 2 - side)
    terms = repeated.reshape(size, -1).astype(int)
    sums = np.ones(terms.size, bool), terms.ravel() - 1, np.arange(size + 1) * terms.shape[1]
    return [_product(Pattern(sums, (size, atom.aval.size)), operands[side])]


def _convolution(equation: Any, operands: list[Any]) -> list[Any]:
    """A sum of moves, one for each tap of the kernel."""
    image, kernel = equation.invars
    shape = list(kernel.aval.shape)
    shape[equation.params["dimension_numbers"].rhs_spec[0]] = 1
    if isinstance(operands[1], Pattern) or math.prod(shape) > _MOST_TAPS:
        raise _Unknown
    taps = np.eye(math.prod(shape), dtype=kernel.aval.dtype).reshape(-1, *shape)
    moved = (_bind(equation, _labels(image), np.broadcast_to(t, kernel.aval.shape)) for t in taps)
    return [_union([_take(operands[0], labels) for (labels,) in moved])]


def _sparse_dot(equation: Any, operands: list[Any]) -> list[Any]:
    """A `BCOO` matrix, or its transpose, times a vector."""
    values, indices, vector = operands
    ranks = [atom.aval.ndim for atom in (*equation.invars, *equation.outvars)]
    if isinstance(values, Pattern) or indices is None or ranks != [1, 2, 1, 1]:
        raise _Unknown
    shape, indices = equation.params["lhs_spinfo"].shape, np.asarray(indices)
    # JAX counts a negative index from the end, narrows it, and drops what is out of range.
    indices = np.where(indices < 0, indices + np.array(shape), indices).astype(np.int32)
    rows, columns = indices[np.all((indices >= 0) & (indices < shape), axis=1)].T
    matrix = Pattern((np.ones(len(rows), bool), (rows, columns)), shape)
    return [_product(matrix if equation.params["dimension_numbers"][0][0][0] else matrix.T, vector)]


_RULES: dict[str, Callable[[Any, list[Any]], list[Any]]] = {
    **dict.fromkeys(_ELEMENTWISE.split(), _elementwise),
    **dict.fromkeys(_MOVES.split(), _move),
    **dict.fromkeys(("reduce_sum", "scatter-add", "scatter-sub"), _sum),
    "dot_general": _dot,
    "conv_general_dilated": _convolution,
    "bcoo_dot_general": _sparse_dot,
}


def _bind(equation: Any, *operands: Any) -> list[Any]:
    primitive = equation.primitive
    typed = (jnp.asarray(x, v.aval.dtype) for x, v in zip(operands, equation.invars, strict=True))
    results = primitive.bind(*typed, **primitive.get_bind_params(equation.params))
    return results if primitive.multiple_results else [results]


def _is_float(atom: Any) -> bool:
    return jnp.issubdtype(atom.aval.dtype, jnp.inexact)


def _zeros_and_indices(equation: Any, operands: list[Any]) -> list[Any]:
    arguments = [
        np.zeros(atom.aval.shape, atom.aval.dtype) if _is_float(atom) else operand
        for operand, atom in zip(operands, equation.invars, strict=True)
    ]
    if any(argument is None for argument in arguments):
        raise _Unknown
    return arguments


def _labels(atom: Any, start: int = 0) -> np.ndarray:
    """The entries' numbers, from `start + 1`. Zero stands for no entry."""
    aval = atom.aval
    if start + aval.size > _MOST_LABELS or aval.dtype not in (np.float32, np.float64):
        raise _Unknown
    return (start + 1 + np.arange(aval.size)).astype(aval.dtype).reshape(aval.shape)


def _selection(labels: Any, count: int) -> Pattern:
    labels = np.rint(np.nan_to_num(np.ravel(labels))).astype(int)
    picked = labels[labels > 0] - 1
    starts = np.r_[0, np.cumsum(labels > 0)]
    return Pattern((np.ones(len(picked), bool), picked, starts), (len(labels), count))


def _take(pattern: Any, labels: Any) -> Pattern:
    return _product(_selection(labels, pattern.shape[0]), pattern)


def _product(left: Any, right: Any) -> Pattern:
    """Its size is bounded first, so that a dense pattern is never formed."""
    most = _MOST_ENTRIES_PER_ROW * max(left.shape[0], right.shape[1])
    if np.sum(left @ np.diff(right.indptr).astype(float)) > most:
        raise _Unknown
    return Pattern(left @ right)


def _union(values: Sequence[Any]) -> Pattern | None:
    patterns = [value for value in values if isinstance(value, Pattern)]
    return sum(patterns[1:], patterns[0]) if patterns else None
