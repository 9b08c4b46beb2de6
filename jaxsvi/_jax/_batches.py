"""Under `vmap` on a CPU, work through a large batch in chunks.

A chunk stays in the cache, reuses memory that the system has already mapped, and waits only for its
own slowest member.
"""

import os
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from ._loops import fori_loop, when

Result = TypeVar("Result")

# A solve's work arrays are about eight times its data, and glibc maps over 32 MB afresh each call.
_CHUNK_BYTES = 1_600_000
# Longer chunks vectorise no better, and XLA would pass their reductions between threads.
_LONGEST_CHUNK = 64
# A group has at least these bytes, or its calls would outweigh its work. A batch makes this many.
_GROUP_BYTES, _FEWEST_GROUPS, _MOST_GROUPS = 20_000, 3, 8


def in_chunks(
    function: Callable[[Any, Any], Result], member_bytes: int, data: PyTree, sides: PyTree = None
) -> Result:
    """`function(data, sides)`, which is never differentiated and closes over no traced value.

    `member_bytes` is the size of the matrices that it makes of `data`. A batch of `sides` alone
    shares those, and stays whole.
    """
    if not member_bytes or not runs_on_one_cpu():
        return function(data, sides)
    whole, leaves = _on_leaves(function, data, sides)
    call = jax.custom_batching.custom_vmap(whole)

    @call.def_vmap
    def batch(size: int, batched: list[list[bool]], *arrays: list[Array]) -> tuple[Result, PyTree]:
        many = jax.vmap(whole, tuple([0 if flag else None for flag in part] for part in batched))
        if not any(batched[0]):
            result = in_chunks(many, member_bytes, *arrays)
        elif (length := _chunk_length(size, member_bytes)) is None:
            known = isinstance(size, int)
            result = in_chunks(many, size * member_bytes if known else 0, *arrays)
        else:
            result = map_chunks(many, arrays, tuple(batched), size, length)
        return result, jax.tree.map(lambda _: True, result)

    return call(*leaves)


def where_needed(
    needed: Array,
    function: Callable[[Any, Result], Result],
    data: PyTree,
    value: Result,
    member_bytes: int | None = None,
) -> Result:
    """`function(data, value)` if `needed`, else `value`. Its terms are those of `in_chunks`.

    Under `vmap`, only the members that need it pay for it, one by one: `function` then compiles
    sooner. With `member_bytes` they go in groups, and `function` must itself leave the `value` of
    the others alone. A batch that shares its `data` stays whole.
    """

    def guarded(needed: Array, update: Callable[[Any], Any], value: Any) -> Any:
        return when(needed, update, value) if member_bytes is None else update(value)

    if not runs_on_one_cpu():
        return guarded(needed, lambda value: function(data, value), value)
    whole, leaves = _on_leaves(function, data, value)

    def one(needed: Array, data: list[Array], value: list[Array]) -> list[Array]:
        return guarded(needed, lambda value: jax.tree.leaves(whole(data, value)), value)

    call = jax.custom_batching.custom_vmap(one)

    @call.def_vmap
    def batch(size: int, batched: list, *arguments: Any) -> tuple[list[Array], list[bool]]:
        axes = tuple(jax.tree.map(lambda flag: 0 if flag else None, batched))
        length = _group_length(size, member_bytes) if batched[0] and any(batched[1]) else None
        if length is None:
            values = jax.vmap(one, axes)(*arguments)
        else:
            values = _in_groups(whole, axes, length, *arguments)
        return values, [True] * len(values)

    return jax.tree.structure(value).unflatten(call(needed, *leaves))


def _group_length(size: Any, member_bytes: int | None) -> int | None:
    if not (isinstance(size, int) and size):
        return None
    if member_bytes is None:
        return 1
    count = min(size, size * member_bytes // _GROUP_BYTES, _MOST_GROUPS)
    # A power of two fills the processor's vectors.
    return 2 ** (-(-size // count) - 1).bit_length() if count >= _FEWEST_GROUPS else None


def _in_groups(
    function: Callable[..., Any],
    axes: tuple,
    length: int,
    needed: Array,
    data: list[Array],
    old: list[Array],
) -> list[Array]:
    # The last group is filled with members whose results are dropped.
    size = len(needed)
    order = jnp.sort(jnp.where(needed, jnp.arange(size, dtype=jnp.uint32), size))
    order = jnp.pad(order, (0, -size % length), constant_values=size)
    if length > 1:
        order, function = order.reshape(-1, length), jax.vmap(function, (axes[1], 0))

    def update(place: Array, values: list[Array]) -> list[Array]:
        def members(array: Array, axis: int | None = 0) -> Array:
            return array if axis is None else jnp.take(array, order[place], 0, mode="clip")

        def stored(whole: Array, part: Array) -> Array:
            if length == 1:
                return lax.dynamic_update_index_in_dim(whole, part, order[place], 0)
            return whole.at[order[place]].set(part, mode="drop")

        new = function(list(map(members, data, axes[1])), list(map(members, values)))
        return list(map(stored, values, jax.tree.leaves(new)))

    spread = jax.vmap(lambda values: values, (axes[2],), axis_size=size)(old)
    return fori_loop(0, -(-jnp.sum(needed) // length), update, spread)


def _on_leaves(
    function: Callable[..., Result], *arguments: PyTree
) -> tuple[Callable[..., Result], tuple[list[Array], ...]]:
    """`function` of a plain list of arrays for each argument, and those lists.

    `vmap` cannot match axes to every pytree, a sparse matrix for one.
    """
    arrays, rest = eqx.partition(arguments, eqx.is_array)
    leaves, structures = zip(*map(jax.tree.flatten, arrays), strict=True)

    # As one equation, it costs nothing to replay.
    @jax.jit
    def run(*leaves: list[Array]) -> Result:
        return function(*eqx.combine(tuple(map(jax.tree.unflatten, structures, leaves)), rest))

    # A batching rule runs later, and a second trace would miss the solve's settings.
    traced, shapes = jax.make_jaxpr(run, return_shape=True)(*leaves)

    def replay(*leaves: list[Array]) -> Result:
        outputs = jax.core.eval_jaxpr(traced.jaxpr, traced.consts, *jax.tree.leaves(leaves))
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return replay, leaves


def runs_on_one_cpu() -> bool:
    """An accelerator wants the whole batch, and slicing a sharded one would gather it."""
    return jax.default_backend() == "cpu" and jax.device_count() == 1


def _chunk_length(size: Any, member_bytes: int) -> int | None:
    """The length of even chunks, with a member for each core; `None` if one chunk is enough."""
    longest = max(min(_CHUNK_BYTES // member_bytes, _LONGEST_CHUNK), os.cpu_count() or 1)
    if not isinstance(size, int) or size <= longest:
        return None
    count = -(-size // longest)
    return -(-size // count)


def map_chunks(
    many: Callable[..., Result], arrays: tuple, batched: tuple, size: int, length: int
) -> Result:
    """`many(*arrays)` for a batch of `size`, taken `length` members at a time."""

    @jax.jit
    def solve_chunk(start: Array | int) -> Result:
        def part(array: Array, sliced: bool) -> Array:
            return lax.dynamic_slice_in_dim(array, start, length) if sliced else array

        return many(*jax.tree.map(part, arrays, batched))

    def store(index: Array, results: Result) -> Result:
        # Slices are clamped to the array, so the last chunk may overlap the one before.
        start = jnp.int32(index * length)
        return jax.tree.map(
            lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, start, 0),
            results,
            solve_chunk(start),
        )

    shapes = solve_chunk.eval_shape(jnp.int32(0))
    blank = jax.tree.map(lambda part: jnp.zeros((size, *part.shape[1:]), part.dtype), shapes)
    return fori_loop(0, -(-size // length), store, blank)
