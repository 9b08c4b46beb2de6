"""Run a program, in the precision that it was traced in or in another."""

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from ._programs import (
    ClosedJaxpr,
    Constant,
    Equation,
    Lifted,
    Operand,
    Program,
    is_plain_call,
    map_nested,
)
from ._tangents import CUSTOM_CALLS

_CLOSED_OVER = (
    "A function with a custom_jvp or custom_vjp closes over a value that is being differentiated, "
    "and its rule gives no derivative for that. Pass the value to it as an argument."
)


@dataclasses.dataclass(frozen=True)
class Precision:
    """Floats that were `traced` in one dtype are to be computed in the `wanted` one."""

    traced: np.dtype
    wanted: np.dtype

    def of(self, dtype: Any) -> Any:
        if dtype == self.traced:
            return self.wanted
        if dtype == np.promote_types(self.traced, np.complex64):
            return np.promote_types(self.wanted, np.complex64)
        return dtype

    def cast(self, value: Any, traced: Any) -> Any:
        """`value`, which had the dtype `traced`."""
        return _as_dtype(value, self.of(traced))


@functools.partial(jax.jit, static_argnums=(0, 1))
def replay(
    program: Program, precision: Precision, lifted: dict[str, list[Array]], *inputs: Array
) -> list[Array]:
    """The outputs of `program`. `lifted` and `inputs` are in the wanted precision."""
    return _evaluate(program, precision, lifted, *inputs)


def _evaluate(
    program: Program, precision: Precision, lifted: dict[str, list[Array]], *inputs: Array
) -> list[Array]:
    values = list(inputs)

    def fetch(operand: Operand) -> Any:
        if isinstance(operand, Lifted):
            return lifted[operand.kind][operand.index]
        if isinstance(operand, Constant):
            return precision.cast(operand.value, operand.value.dtype)
        return values[operand]

    for equation in program.equations:
        with equation.context.manager:
            values += _apply(equation, precision, lifted, list(map(fetch, equation.operands)))
    return list(map(fetch, program.outputs))


def _apply(
    equation: Equation, precision: Precision, lifted: dict[str, list[Array]], operands: list[Array]
) -> Sequence[Array]:
    name, params, source = equation.primitive.name, dict(equation.params), equation.source

    def function(program: Program) -> Any:
        return functools.partial(_evaluate, program, precision, lifted)

    if equation.has_fixed_types:
        operands = [
            _as_dtype(x, v.aval.dtype) for x, v in zip(operands, source.invars, strict=True)
        ]
        results = _bind(equation, operands, source.params)
        return [precision.cast(result, getattr(result, "dtype", None)) for result in results]
    if name in CUSTOM_CALLS:
        return _with_rule(equation, precision, operands)
    if is_plain_call(name, params):
        return replay(params["jaxpr"], precision, lifted if equation.lifts else {}, *operands)
    if not equation.lifts:
        return _bind(equation, operands, _converted(params, source.params, precision))
    # These trace their bodies again, which then close over what was lifted.
    if name == "cond":
        return lax.switch(operands[0], list(map(function, params["branches"])), *operands[1:])
    if name == "while":
        first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        return lax.while_loop(
            lambda carry: function(params["cond_jaxpr"])(*operands[:first], *carry)[0],
            lambda carry: function(params["body_jaxpr"])(*operands[first:second], *carry),
            operands[second:],
        )
    return _scan(function(params["jaxpr"]), source, operands)


def _bind(equation: Equation, operands: list[Array], params: dict[str, Any]) -> Sequence[Array]:
    primitive = equation.primitive
    results = primitive.bind(*operands, **primitive.get_bind_params(params))
    return results if primitive.multiple_results else [results]


def _as_dtype(value: Any, dtype: Any) -> Any:
    return value.astype(dtype) if eqx.is_inexact_array(value) and value.dtype != dtype else value


def _converted(params: dict[str, Any], originals: dict[str, Any], precision: Precision) -> Any:
    """A primitive's parameters in the wanted precision, with jaxprs for programs."""

    def retrace(program: Program, original: Any) -> Any:
        inputs = [aval.update(dtype=precision.of(aval.dtype)) for aval in program.inputs]
        traced = jax.make_jaxpr(functools.partial(_evaluate, program, precision, {}))(*inputs)
        return traced if isinstance(original, ClosedJaxpr) else traced.jaxpr

    return {
        key: precision.of(value)
        if isinstance(value, np.dtype)
        else map_nested(retrace, value, Program, originals[key])
        for key, value in params.items()
    }


def _scan(body: Any, source: Any, operands: list[Array]) -> list[Array]:
    # Versions of JAX record the groups of operands differently. Scanned ones have one more axis.
    inner = source.params["jaxpr"].jaxpr

    def count_unscanned(outside: Sequence[Any], inside: Sequence[Any]) -> int:
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outside, inside, strict=True))

    carried = count_unscanned(source.outvars, inner.outvars)
    end = count_unscanned(source.invars, inner.invars)

    def step(carry: list[Array], slices: list[Array]) -> tuple[list[Array], list[Array]]:
        results = body(*operands[: end - carried], *carry, *slices)
        return results[:carried], results[carried:]

    options = {key: source.params[key] for key in ("length", "reverse", "unroll")}
    carry, stacked = lax.scan(step, operands[end - carried : end], operands[end:], **options)
    return [*carry, *stacked]


def _with_rule(equation: Equation, precision: Precision, operands: list[Array]) -> list[Array]:
    """A call with a custom rule of either kind, as a `custom_jvp`."""
    body, rule = (value for _, value in equation.params)
    call = jax.custom_jvp(lambda *operands: _evaluate(body, precision, {}, *operands))

    @functools.partial(call.defjvp, symbolic_zeros=True)
    def _(primals: Sequence[Array], tangents: Sequence[Any]) -> tuple[list[Array], list[Any]]:
        perturbed = tuple(
            eqx.is_inexact_array(primal) and not isinstance(tangent, SymbolicZero)
            for primal, tangent in zip(primals, tangents, strict=True)
        )
        if any(perturbed[: equation.source.params["num_consts"]]):
            raise TypeError(_CLOSED_OVER)
        if not equation.source.params["symbolic_zeros"]:
            perturbed = rule.differentiable
        given = [
            jnp.zeros_like(primal) if isinstance(tangent, SymbolicZero) else tangent
            for primal, tangent in itertools.compress(
                zip(primals, tangents, strict=True), perturbed
            )
        ]
        outputs = _evaluate(rule.program(perturbed), precision, {}, *primals, *given)
        results, pushed = outputs[: len(body.outputs)], iter(outputs[len(body.outputs) :])
        return results, [
            next(pushed) if eqx.is_inexact_array(x) else np.zeros(x.shape, jax.dtypes.float0)
            for x in results
        ]

    return call(*operands)
