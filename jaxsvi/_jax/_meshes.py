"""Solve on a mesh with explicit axes, which is what `jax.make_mesh` gives by default.

There JAX cannot batch a `while_loop`, nor join a sharded array to one that is not. So a solve
leaves sharding to the compiler, and only users' callables run as they were traced.
"""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def sharded_by_compiler(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`function`, run with the mesh's explicit axes made automatic."""

    @functools.wraps(function)
    def run(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        arrays, rest = eqx.partition((args, kwargs), eqx.is_array)
        mesh = _mesh_of(arrays)
        if not mesh.explicit_axes:
            return function(*args, **kwargs)

        def call(arrays: Any) -> Result:
            args, kwargs = eqx.combine(arrays, rest)
            return function(*args, **kwargs)  # pyright: ignore[reportCallIssue]

        with jax.sharding.use_abstract_mesh(mesh):
            automatic: Any = jax.sharding.auto_axes
            return automatic(call, axes=mesh.explicit_axes, out_sharding=jax.P())(arrays)

    return run


def may_be_sharded(data: Any) -> bool:
    """Whether `data` is on a mesh whose devices the compiler, and not `shard_map`, gives work."""
    mesh = _mesh_of(eqx.filter(data, eqx.is_array))
    return any(size > 1 and axis not in mesh.manual_axes for axis, size in mesh.shape.items())


def _mesh_of(arrays: Any) -> Any:
    meshes = [jax.sharding.get_abstract_mesh()]
    meshes += [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(arrays)]
    return next((mesh for mesh in meshes if not mesh.empty), meshes[0])


def as_traced(function: Callable[..., Result], avals: tuple) -> Callable[..., Result]:
    """`function`, with the axes explicit again that were so when it was traced on `avals`."""
    shardings = [aval.sharding for aval in jax.tree.leaves(avals)]
    explicit = {axis for sharding in shardings for axis in sharding.mesh.explicit_axes}
    if axes := tuple(explicit.intersection(jax.sharding.get_abstract_mesh().auto_axes)):
        specs = jax.tree.map(lambda aval: aval.sharding.spec, avals)
        restore: Any = jax.sharding.explicit_axes
        return restore(function, axes=axes, in_sharding=specs)
    return function
