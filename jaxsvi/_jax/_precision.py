"""Regions of float64 inside a program that runs with x64 off.

`jax.enable_x64` alone is not enough: JAX batches, differentiates and lowers a traced program later,
outside the context, and would truncate it. So a region is a primitive with 32-bit operands and
results, and each of its rules enters the context and makes a new region.
"""

import contextlib
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import stablehlo
from jax.interpreters import ad, batching, mlir, partial_eval
from jaxtyping import Array, PyTree

from ._errors import plainly
from ._programs import ClosedJaxpr
from ._trees import Layout

Result = TypeVar("Result")

_NARROWER = {"float64": "float32", "int64": "int32", "uint64": "uint32", "complex128": "complex64"}


def has_float64() -> bool:
    """Whether the default platform computes in float64."""
    return jax.default_backend().lower() not in ("tpu", "metal")


def in_float64(function: Callable[..., Result], *args: PyTree) -> Result:
    """`function(*args)`, computed in float64 and rounded to 32 bits. So are its derivatives.

    A host callback runs outside the region's context: it must take and return `to_words`.
    """
    return _as_region(function, args, _widen, _narrow, x64=True)


def undivided(function: Callable[..., Result], *args: PyTree) -> Result:
    """`function(*args)` as one operation.

    JAX 0.10 drops a custom derivative rule when it splits the body of a `scan`, so that second
    derivatives come out wrong. It never splits a region.
    """
    if jax.__version_info__ >= (0, 12):
        return function(*args)
    x64 = jnp.result_type(float) == jnp.float64
    return _as_region(function, args, lambda array: array, lambda array: array, x64)


def with_plain_error(message: str, function: Callable[..., Result], *args: PyTree) -> Result:
    """`function(*args)`, which is jitted, and whose derivatives may `raise_if` with `message`.

    Outside `jit`, a region and its derivatives are run from Python, which can tidy that error.
    """
    arrays, rest = eqx.partition(args, eqx.is_array)
    (leaves, structure), returned = jax.tree.flatten(arrays), []

    def call(*leaves: Array) -> list[Array]:
        outputs, others = eqx.partition(
            function(*eqx.combine(structure.unflatten(leaves), rest)), eqx.is_array
        )
        returned[:] = jax.tree.structure(outputs), others
        return jax.tree.leaves(outputs)

    outputs = _bind(
        call, list(map(jnp.asarray, leaves)), jnp.result_type(float) == jnp.float64, message
    )
    return eqx.combine(returned[0].unflatten(outputs), returned[1])


def _as_region(
    function: Callable[..., Result], args: PyTree, enter: Callable, leave: Callable, x64: bool
) -> Result:
    leaves, structure = jax.tree.flatten(args)
    is_array = [eqx.is_array(leaf) for leaf in leaves]
    others = [leaf for leaf in leaves if not eqx.is_array(leaf)]
    returned = []

    # One nested call, so that the rules below replay one equation and share JAX's caches.
    @jax.jit
    def float64_region(*arrays: Array) -> list[Array]:
        result = function(*structure.unflatten(_merge(is_array, list(map(enter, arrays)), others)))
        outputs, rest = eqx.partition(result, eqx.is_array)
        returned[:] = jax.tree.structure(outputs), rest
        return [leave(leaf) for leaf in jax.tree.leaves(outputs)]

    arrays = [jnp.asarray(leaf) for leaf in leaves if eqx.is_array(leaf)]
    outputs = _bind(float64_region, arrays, x64)
    return eqx.combine(returned[0].unflatten(outputs), returned[1])


class Words(eqx.Module):
    """The bits of a tree's float64 arrays, as pairs of uint32 along a last axis; and the rest."""

    bits: PyTree
    others: PyTree
    layout: Layout = eqx.field(static=True)


def to_words(tree: PyTree) -> Words:
    """Inside a region: `tree`, in a form that leaves it unrounded, and has no derivative."""
    wide, others = eqx.partition(tree, lambda leaf: eqx.is_array(leaf) and leaf.dtype == "float64")
    layout = Layout.of(wide)
    bits = jax.tree.map(lambda part: lax.bitcast_convert_type(part, jnp.uint32), layout.join(wide))
    return Words(bits, others, layout)


def from_words(words: PyTree) -> PyTree:
    """Inside a region: the tree that `to_words` was given. Any other tree stays as it is."""
    if not isinstance(words, Words):
        return words
    wide = jax.tree.map(lambda bits: lax.bitcast_convert_type(bits, jnp.float64), words.bits)
    return eqx.combine(words.layout.part(wide), words.others)


def _widen(array: Array) -> Array:
    floating = jnp.issubdtype(array.dtype, jnp.floating)
    return lax.convert_element_type(array, jnp.float64) if floating else array


def _narrow(array: Array) -> Array:
    narrower = _NARROWER.get(array.dtype.name)
    return array if narrower is None else lax.convert_element_type(array, narrower)


def _merge(flags: Sequence[bool], flagged: Sequence[Any], others: Sequence[Any]) -> list[Any]:
    sources = iter(others), iter(flagged)
    return [next(sources[flag]) for flag in flags]


def _split(flags: Sequence[bool], values: Sequence[Any]) -> tuple[list[Any], list[Any]]:
    others = [value for flag, value in zip(flags, values, strict=True) if not flag]
    return list(itertools.compress(values, flags)), others


@contextlib.contextmanager
def _context(x64: bool) -> Iterator[None]:
    with jax.enable_x64(x64), jax.default_matmul_precision("highest"):
        yield


_region = Primitive("float64_region")
_region.multiple_results = True


def _bind(
    function: Callable[..., Sequence[Array]], operands: Sequence[Any], x64: bool, error: str = ""
) -> list[Array]:
    """`function(*operands)` as a region. Traced values that it closes over become operands."""
    with _context(x64):
        program = jax.make_jaxpr(function)(*operands)
    is_traced = [isinstance(value, jax.core.Tracer) for value in program.consts]
    if not any(is_traced):
        return _region.bind(*operands, program=program, x64=x64, error=error)
    traced, constants = _split(is_traced, program.consts)

    def closed(*values: Array) -> list[Array]:
        closure = _merge(is_traced, values[: len(traced)], constants)
        return jax.core.eval_jaxpr(program.jaxpr, closure, *values[len(traced) :])

    return _bind(closed, [*traced, *operands], x64, error)


def _evaluate(*operands: Array, program: Any, x64: bool, error: str) -> list[Array]:
    with _context(x64), plainly(error):
        results = jaxpr_as_fun(program)(*operands)
        return jax.block_until_ready(results) if error else results


def _lower(context: Any, *operands: Any, program: Any, x64: bool, error: str) -> Any:
    if x64 and context.dim_var_values:
        # Exported functions take their symbolic sizes as integers whose width follows x64.
        int64 = ir.RankedTensorType.get([], ir.IntegerType.get_signless(64))
        context = context.replace(
            dim_var_values=[stablehlo.convert(int64, size) for size in context.dim_var_values],
            module_context=context.module_context.replace(
                lowering_cache={}, cached_primitive_lowerings={}
            ),
        )
    with _context(x64):
        return mlir.lower_fun(jaxpr_as_fun(program), multiple_results=True)(context, *operands)


def _batch(
    operands: Sequence[Array], axes: Sequence[int | None], *, program: Any, x64: bool, error: str
) -> Any:
    is_batched = [False] * len(program.out_avals)

    # The identity, whose rule is told which results depend on the batch.
    observe = jax.custom_batching.custom_vmap(lambda results: results)

    @observe.def_vmap
    def _(_size: int, batched: list[list[bool]], results: list[Array]) -> Any:
        is_batched[:] = batched[0]
        return results, batched[0]

    def member(*operands: Array) -> tuple[list[Array], list[Array]]:
        results = jaxpr_as_fun(program)(*operands)
        observe(results)
        return _split(is_batched, results)

    def batch(*operands: Array) -> list[Array]:
        return _merge(is_batched, *jax.vmap(member, tuple(axes), (0, None))(*operands))

    return _bind(batch, operands, x64, error), [0 if flag else None for flag in is_batched]


def _jvp(
    primals: Sequence[Array], tangents: Sequence[Any], *, program: Any, x64: bool, error: str
) -> Any:
    """The tangents get a region of their own, which recomputes the float64 values it needs."""
    results = _region.bind(*primals, program=program, x64=x64, error=error)
    zeros = [ad.Zero(aval.to_tangent_aval()) for aval in program.out_avals]
    perturbed = [
        not isinstance(tangent, ad.Zero) and eqx.is_inexact_array(primal)
        for primal, tangent in zip(primals, tangents, strict=True)
    ]
    if not any(perturbed) or not any(map(eqx.is_inexact_array, results)):
        return results, zeros
    responds = []

    def push_forward(*operands: Array) -> list[Array]:
        moving, fixed = _split(perturbed, operands[: len(primals)])

        def responses(*moving: Array) -> list[Array]:
            results = jaxpr_as_fun(program)(*_merge(perturbed, moving, fixed))
            responds[:] = map(_has_tangent, results)
            return _split(responds, results)[0]

        return jax.jvp(responses, tuple(moving), operands[len(primals) :])[1]

    pushed = _bind(push_forward, [*primals, *_split(perturbed, tangents)[0]], x64, error)
    return results, _merge(responds, pushed, _split(responds, zeros)[1])


def _has_tangent(value: Any) -> bool:
    traced = isinstance(value, ad.JVPTracer) and eqx.is_inexact_array(value)
    return traced and not isinstance(value.tangent, ad.Zero)


def _transpose(
    cotangents: Sequence[Any], *operands: Any, program: Any, x64: bool, error: str
) -> list[Array | None]:
    is_linear = [ad.is_undefined_primal(operand) for operand in operands]
    is_given = [not isinstance(cotangent, ad.Zero) for cotangent in cotangents]
    if not any(is_given):
        return [None] * len(operands)
    linear, fixed = _split(is_linear, operands)

    def pull_back(*values: Array) -> Sequence[Array]:
        def forward(*linear: Array) -> list[Array]:
            results = jaxpr_as_fun(program)(*_merge(is_linear, linear, values[: len(fixed)]))
            return _split(is_given, results)[0]

        transposed = jax.linear_transpose(forward, *(operand.aval for operand in linear))
        return transposed(list(values[len(fixed) :]))

    pulled = _bind(pull_back, [*fixed, *_split(is_given, cotangents)[0]], x64, error)
    return _merge(is_linear, pulled, [None] * len(fixed))


def _prune(used: list[bool], *arguments: Any) -> tuple[list[bool], Any]:
    """Dead code elimination, so that what a rule recomputes in vain is never lowered."""
    equation = arguments[-1]  # Newer versions of JAX pass one more argument before it.
    if not any(used) and not equation.effects:
        return [False] * len(equation.invars), None
    program = equation.params["program"]
    with _context(equation.params["x64"]):
        jaxpr, needed = partial_eval.dce_jaxpr(program.jaxpr, used)
        pruned = ClosedJaxpr(jaxpr, program.consts)
    return needed, equation.replace(
        invars=_split(needed, equation.invars)[0],
        outvars=_split(used, equation.outvars)[0],
        params=equation.params | {"program": pruned},
        effects=pruned.effects,
    )


_region.def_impl(_evaluate)
_region.def_effectful_abstract_eval(lambda *_, program, **__: (program.out_avals, program.effects))
mlir.register_lowering(_region, _lower)
batching.primitive_batchers[_region] = _batch
ad.primitive_jvps[_region] = _jvp
ad.primitive_transposes[_region] = _transpose
partial_eval.dce_rules[_region] = _prune
