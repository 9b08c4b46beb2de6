"""Control flow that works unchanged under `vmap` and inside `shard_map`."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, PyTree

Carry = TypeVar("Carry")


def per_device(tree: Carry) -> Carry:
    """Inside `shard_map`, type every array as differing between devices; elsewhere do nothing.

    A loop's carry must keep its type, and one that starts as a constant would not.
    """
    axes = jax.sharding.get_abstract_mesh().manual_axes
    if not axes:
        return tree

    def mark(leaf: ArrayLike) -> Array:
        leaf = jnp.asarray(leaf)
        varying = jax.typeof(leaf).manual_axis_type.varying
        missing = tuple(axis for axis in axes if axis not in varying)
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(mark, tree)


def while_loop(
    proceed: Callable[[Carry], ArrayLike], body: Callable[[Carry], Carry], start: Carry
) -> Carry:
    return lax.while_loop(proceed, lambda carry: per_device(body(carry)), per_device(start))


def fori_loop(
    lower: ArrayLike, upper: ArrayLike, body: Callable[[Array, Carry], Carry], start: Carry
) -> Carry:
    return lax.fori_loop(
        lower, upper, lambda index, carry: per_device(body(index, carry)), per_device(start)
    )


def scan(body: Callable[[Carry], tuple[Carry, Any]], start: Carry, steps: int) -> tuple[Carry, Any]:
    return lax.scan(lambda carry, _: per_device(body(carry)), per_device(start), length=steps)


def when(flag: ArrayLike, update: Callable[[Carry], Carry], value: Carry) -> Carry:
    """`update(value)` if `flag`, else `value`.

    Under `vmap`, `lax.cond` always runs both branches. This runs `update` only if some member of
    the batch needs it.
    """
    flag, value = jnp.asarray(flag, bool), per_device(value)

    def chosen(value: Carry) -> Carry:
        return per_device(jax.tree.map(functools.partial(jnp.where, flag), update(value), value))

    return lax.cond(_any_member(flag), chosen, lambda value: value, value)


@jax.custom_batching.custom_vmap
def _any_member(flag: Array) -> Array:
    return flag


@_any_member.def_vmap
def _any_member_of_batch(_size: int, _batched: Any, flags: Array) -> tuple[Array, bool]:
    return _any_member(jnp.any(flags)), False


def after(earlier: PyTree, value: Carry) -> Carry:
    """`value`, but not before `earlier` is computed.

    On CPU, two batched LAPACK calls that run at once can wait for each other's threads for ever.
    Only a dependence through data orders them.
    """
    firsts = [leaf.ravel()[0] for leaf in jax.tree.leaves(earlier) if leaf.size]
    marks = [0 * jnp.where(jnp.isfinite(first), first, 0) for first in lax.stop_gradient(firsts)]
    return jax.tree.map(lambda leaf: sum(marks, leaf), value)
