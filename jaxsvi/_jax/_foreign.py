"""NumPy code as a target of XLA's foreign function interface on the CPU.

Unlike a callback, it copies no argument and is known by name, so that JAX's persistent cache can
keep the program. The structures are the leading fields of those in `xla/ffi/api/c_api.h`.
"""

import ctypes
import functools
import math
from collections.abc import Callable, Hashable
from ctypes import POINTER, c_int, c_int64, c_void_p
from typing import Any

import jax
import numpy as np

_VERSION, _UNKNOWN_ERROR = (0, 1), 2
_DTYPES = {4: np.dtype(np.int32), 11: np.dtype(np.float32), 12: np.dtype(np.float64)}


def _structure(**fields: Any) -> Any:
    fields = {"size": ctypes.c_size_t} | fields
    return type("Structure", (ctypes.Structure,), {"_fields_": list(fields.items())})


_Version = _structure(extension=c_void_p, numbers=c_int * 2)
_Query = _structure(kind=c_int, next=c_void_p, metadata=POINTER(_structure(version=_Version)))
_Error = _structure(extension=c_void_p, message=ctypes.c_char_p, code=c_int)
_Api = _structure(
    extension=c_void_p,
    version=_Version,
    internal=c_void_p,
    create_error=ctypes.CFUNCTYPE(c_void_p, POINTER(_Error)),
)
_Buffer = _structure(
    extension=c_void_p, dtype=c_int, data=c_void_p, rank=c_int64, shape=POINTER(c_int64)
)
_Buffers = _structure(
    extension=c_void_p, count=c_int64, kinds=c_void_p, items=POINTER(POINTER(_Buffer))
)
_Frame = _structure(
    query=POINTER(_Query),
    api=POINTER(_Api),
    context=c_void_p,
    stage=c_int,
    arguments=_Buffers,
    results=_Buffers,
)
_METADATA_QUERY = 1


def target_name(function: Callable[..., np.ndarray], *options: Hashable) -> str:
    """That of `function(*options, *arrays)`, for `jax.ffi.ffi_call`."""
    return _registered(function, options)[0]


# The cache also keeps the handler alive.
@functools.cache
def _registered(function: Callable[..., np.ndarray], options: tuple) -> tuple[str, Any]:
    @ctypes.CFUNCTYPE(c_void_p, POINTER(_Frame))
    def handler(pointer: Any) -> int | None:
        frame = pointer[0]
        if frame.query and frame.query[0].kind == _METADATA_QUERY:
            frame.query[0].metadata[0].version.numbers[:] = _VERSION
            return None
        try:
            _arrays(frame.results)[0][...] = function(*options, *_arrays(frame.arguments))
        except BaseException as error:
            # ctypes would only print it, and the program would go on with no result.
            report = _Error(ctypes.sizeof(_Error), None, repr(error).encode(), _UNKNOWN_ERROR)
            return frame.api[0].create_error(report)

    name = ".".join(map(str, (function.__module__, function.__name__, *options)))
    jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(handler), platform="cpu")
    return name, handler


def _arrays(buffers: Any) -> list[np.ndarray]:
    """Views, which are good only until the call returns."""
    arrays = []
    for pointer in buffers.items[: buffers.count]:
        buffer = pointer[0]
        shape, dtype = buffer.shape[: buffer.rank], _DTYPES[buffer.dtype]
        memory = (ctypes.c_char * (math.prod(shape) * dtype.itemsize)).from_address(
            buffer.data or 0
        )
        arrays.append(np.ndarray(shape, dtype, memory))
    return arrays
