"""A call to NumPy code that keeps float64 whole, and leaves a program exportable."""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array

from ._foreign import target_name
from ._loops import per_device

HostFunction = Callable[..., np.ndarray]


def on_host(
    function: HostFunction, options: tuple[Hashable, ...], first: Array, *others: Array
) -> Array:
    """The pure `function(*options, first, *others)`, with the shape and the float dtype of `first`.

    Each `vmap` gives every argument a leading axis, of length one in `others` that it does not map.
    An exported program cannot call Python, and gets NaN.
    """
    return _call.bind(*per_device((first, *others)), function=function, options=options)


def _callback(*operands: Array, function: HostFunction, options: tuple) -> Array:
    """A callback may run with x64 off, and would round 64-bit arrays. So it gets their bits."""
    dtypes = [operand.dtype for operand in operands]

    def run(*words: Array) -> np.ndarray:
        arrays = (np.asarray(w).view(dtype)[..., 0] for w, dtype in zip(words, dtypes, strict=True))
        return np.asarray(function(*options, *arrays), dtypes[0], "C")[..., None].view(np.uint32)

    words = [
        lax.bitcast_convert_type(operand, jnp.uint32).reshape(*operand.shape, operand.itemsize // 4)
        for operand in operands
    ]
    result = jax.pure_callback(run, jax.ShapeDtypeStruct(words[0].shape, jnp.uint32), *words)
    return lax.bitcast_convert_type(result, dtypes[0]).reshape(operands[0].shape)


def _foreign_call(*operands: Array, function: HostFunction, options: tuple) -> Array:
    return jax.ffi.ffi_call(target_name(function, *options), operands[0])(*operands)  # pyright: ignore


def _lower(call: Callable[..., Array], context: Any, *operands: Any, **parameters: Any) -> Any:
    def lowered(*operands: Array) -> Array:
        if context.module_context.lowering_parameters.for_export:
            return jnp.full_like(operands[0], jnp.nan)
        return call(*operands, **parameters)

    return mlir.lower_fun(lowered, multiple_results=False)(context, *operands)


def _batch(operands: Sequence[Array], axes: Sequence[int | None], **parameters: Any) -> Any:
    first, *others = (
        operand[None] if axis is None else jnp.moveaxis(operand, axis, 0)
        for operand, axis in zip(operands, axes, strict=True)
    )
    batch = jnp.broadcast_shapes(*(operand.shape[:1] for operand in (first, *others)))
    return _call.bind(jnp.broadcast_to(first, batch + first.shape[1:]), *others, **parameters), 0


_call = Primitive("on_host")
_call.def_impl(_callback)
_call.def_abstract_eval(lambda first, *_, **__: first)
mlir.register_lowering(_call, functools.partial(_lower, _callback))
mlir.register_lowering(_call, functools.partial(_lower, _foreign_call), "cpu")
batching.primitive_batchers[_call] = _batch
