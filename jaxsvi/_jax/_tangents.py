"""The forward derivative of a call that has a `custom_jvp` or a `custom_vjp`."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

CUSTOM_CALLS = ("custom_jvp_call", "custom_vjp_call")


def trace_tangents(equation: Any, perturbed: Sequence[bool]) -> Any:
    """A jaxpr from the operands and the `perturbed` ones' tangents, to the results and theirs.

    Only floats have tangents.
    """
    primitive, avals = equation.primitive, [atom.aval for atom in equation.invars]

    def push(jvp: Callable[..., Any], operands: list[Array], tangents: list[Array]) -> list[Array]:
        def call(moving: list[Array]) -> tuple[list[Array], list[Array]]:
            rest = iter(moving)
            whole = [next(rest) if flag else x for flag, x in zip(perturbed, operands, strict=True)]
            results = primitive.bind(*whole, **primitive.get_bind_params(equation.params))
            return list(filter(eqx.is_inexact_array, results)), results

        results, pushed = jvp(call, list(itertools.compress(operands, perturbed)), tangents)
        return [*results, *pushed]

    def trace(jvp: Callable[..., Any]) -> Any:
        tangents = [aval.to_tangent_aval() for aval in itertools.compress(avals, perturbed)]
        with equation.ctx.manager:
            return jax.make_jaxpr(functools.partial(push, jvp))(avals, tangents)

    if primitive.name == "custom_jvp_call":
        return trace(_by_its_rule)
    try:
        return trace(_by_transposition)
    except (ValueError, NotImplementedError):
        return trace(_row_by_row)


def _by_its_rule(call: Callable[..., Any], moving: list[Array], tangents: list[Array]) -> Any:
    _, pushed, results = jax.jvp(call, (moving,), (tangents,), has_aux=True)
    return results, pushed


def _by_transposition(call: Callable[..., Any], moving: list[Array], tangents: list[Array]) -> Any:
    """The VJP is linear in the cotangent, so its own VJP is the JVP."""
    floats, pull_back, results = jax.vjp(call, moving, has_aux=True)
    _, transposed = jax.vjp(pull_back, list(map(jnp.zeros_like, floats)))
    return results, transposed((tangents,))[0]


def _row_by_row(call: Callable[..., Any], moving: list[Array], tangents: list[Array]) -> Any:
    """For a VJP that JAX cannot differentiate, one with a callback or a loop: the Jacobian."""
    floats, pull_back, results = jax.vjp(call, moving, has_aux=True)
    flat, unflatten = ravel_pytree(floats)
    units = jnp.eye(flat.size, dtype=flat.dtype)
    jacobian = lax.map(lambda unit: ravel_pytree(pull_back(unflatten(unit)))[0], units)
    return results, unflatten(jacobian @ ravel_pytree(tangents)[0])
