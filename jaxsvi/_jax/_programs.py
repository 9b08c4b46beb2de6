"""A jaxpr as a value: programs that compare equal compute the same, and share a compilation.

The arrays and floats of the user's own code are lifted out, at any depth of `jit` and control flow.
Whatever stays in, JAX's own constants and those of derivative rules, is compared by value.
"""

import contextvars
import dataclasses
import functools
import os
from collections.abc import Iterable
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental import sparse
from jax.extend import core
from jax.extend.core import Jaxpr, Literal, Primitive, primitives

from ._tangents import CUSTOM_CALLS, trace_tangents

# JAX 0.12 has one class for both, and this name is an alias that type checkers take for private.
ClosedJaxpr: Any = core.ClosedJaxpr  # pyright: ignore[reportPrivateImportUsage]
_JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep

# The primitives that compute the same thing in any precision.
_PUBLIC = {
    value.name
    for module in (lax, lax.linalg, primitives, sparse)
    for value in vars(module).values()
    if isinstance(value, Primitive)
}
_UNLISTED = {"geqp3", "geqrf", "psum_invariant", "pvary", "reshard", "select_if_vmap", "spsolve"}
_ANY_PRECISION = (_PUBLIC | _UNLISTED) - {"bitcast_convert_type", "custom_lin", "nextafter"}

# The functions whose derivative rules are being read. A rule mostly calls its own function.
_open_rules = contextvars.ContextVar("open_rules", default=frozenset())


@dataclasses.dataclass(frozen=True)
class Lifted:
    """An operand that is given when the program is run: one of the "arrays" or "numbers"."""

    kind: str
    index: int


@dataclasses.dataclass(frozen=True)
class Constant:
    """An operand that is part of the program."""

    fingerprint: Any
    value: Any = dataclasses.field(compare=False)

    @classmethod
    def of(cls, value: Any, aval: Any) -> "Constant":
        if isinstance(value, jax.core.Tracer) or jnp.issubdtype(aval.dtype, jax.dtypes.extended):
            return cls(object(), value)
        array = np.asarray(value, aval.dtype)
        return cls((array.dtype, array.shape, array.tobytes()), array)


# An integer counts through a program's inputs, and then through its equations' results.
Operand = int | Lifted | Constant


@dataclasses.dataclass(frozen=True)
class Equation:
    """One primitive. Its `params` hold a `Program` in the place of each jaxpr."""

    primitive: Primitive
    operands: tuple[Operand, ...]
    params: tuple[tuple[str, Any], ...]
    context: Any
    lifts: bool
    """Whether the programs in `params` may have lifted operands."""
    source: Any = dataclasses.field(compare=False)

    @property
    def has_fixed_types(self) -> bool:
        return self.primitive.name not in _ANY_PRECISION


@dataclasses.dataclass(frozen=True)
class Program:
    inputs: tuple[Any, ...]
    equations: tuple[Equation, ...]
    outputs: tuple[Operand, ...]
    widens: bool
    """Whether no float passes through a primitive with fixed types."""

    @functools.cached_property
    def _hash(self) -> int:
        return hash((self.inputs, tuple(equation.primitive for equation in self.equations)))

    def __hash__(self) -> int:
        return self._hash


class Rule:
    """The derivative rule of a `custom_jvp` or `custom_vjp` call, traced as it is needed."""

    def __init__(self, equation: Any) -> None:
        self._equation = equation
        self._x64 = jax.config.read("jax_enable_x64")
        self._programs: dict[tuple[bool, ...], Program] = {}
        self.differentiable = tuple(
            index >= equation.params["num_consts"] and jnp.issubdtype(atom.aval.dtype, jnp.inexact)
            for index, atom in enumerate(equation.invars)
        )
        self._place = equation.params["call_jaxpr"].jaxpr.debug_info.func_src_info
        self._fingerprint: Any = self._place
        self.widens = True
        if self._place not in _open_rules.get() and any(self.differentiable):
            try:
                self._fingerprint = self.program(self.differentiable)
                self.widens = self._fingerprint.widens
            except Exception:
                # A rule may refuse, which matters only if it is used. It then equals no other.
                self._fingerprint = object()

    def program(self, perturbed: tuple[bool, ...]) -> Program:
        """From the operands and the tangents of some, to the results and their tangents."""
        if perturbed not in self._programs:
            token = _open_rules.set(_open_rules.get() | {self._place})
            try:
                with jax.enable_x64(self._x64), jax.default_matmul_precision("highest"):
                    self._programs[perturbed] = read(trace_tangents(self._equation, perturbed))
            finally:
                _open_rules.reset(token)
        return self._programs[perturbed]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Rule) and self._fingerprint == other._fingerprint

    def __hash__(self) -> int:
        return hash(self._fingerprint)


class Closure:
    """What has been lifted out of a program that was traced in `dtype`."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        self.arrays: list[Any] = []
        self.types: list[Any] = []
        self.numbers: list[np.ndarray] = []

    def lift(self, value: Any, aval: Any) -> Operand:
        if aval.shape or isinstance(value, jax.core.Tracer | jax.Array):
            self.arrays.append(value)
            self.types.append(aval)
            return Lifted("arrays", len(self.arrays) - 1)
        if aval.dtype != self.dtype:
            return Constant.of(value, aval)
        self.numbers.append(np.asarray(value, self.dtype))
        return Lifted("numbers", len(self.numbers) - 1)


def read(traced: Any, closure: Closure | None = None) -> Program:
    """A jaxpr, open or closed, as a program. Without a `closure`, nothing is lifted."""
    jaxpr = traced.jaxpr if isinstance(traced, ClosedJaxpr) else traced
    constant = Constant.of if closure is None else closure.lift
    values = zip(jaxpr.constvars, getattr(traced, "consts", ()), strict=True)
    known: dict[Any, Operand] = {name: constant(value, name.aval) for name, value in values}
    names = [*jaxpr.invars, *(name for equation in jaxpr.eqns for name in equation.outvars)]
    known |= {name: index for index, name in enumerate(names)}

    def operands(atoms: Iterable[Any]) -> tuple[Operand, ...]:
        return tuple(
            constant(atom.val, atom.aval) if isinstance(atom, Literal) else known[atom]
            for atom in atoms
        )

    equations = tuple(_read_equation(each, operands(each.invars), closure) for each in jaxpr.eqns)
    inputs = tuple(name.aval for name in jaxpr.invars)
    return Program(inputs, equations, operands(jaxpr.outvars), all(map(_widens, equations)))


# JAX keeps the jaxprs of its own functions, so they come again.
_read_once = functools.lru_cache(maxsize=1024)(read)


def _read_equation(source: Any, operands: tuple[Operand, ...], closure: Closure | None) -> Equation:
    name, params = source.primitive.name, source.params
    lifts = closure is not None and _lifts_from(name, params)
    if name in CUSTOM_CALLS:
        params = {"body": read(params["call_jaxpr"]), "rule": Rule(source)}
    elif name == "custom_vmap_call":
        # Its rule is a new object each time, and promises to compute what the call does.
        params = {"call": read(params["call"])}
    elif name == "jit" and _is_from_jax(params["jaxpr"]) and not _open_rules.get():
        params = params | {"jaxpr": _read_once(params["jaxpr"])}
    elif name != "float64_region":
        inner = functools.partial(read, closure=closure if lifts else None)
        params = {
            key: map_nested(inner, value, Jaxpr | ClosedJaxpr) for key, value in params.items()
        }
    return Equation(source.primitive, operands, tuple(params.items()), source.ctx, lifts, source)


def map_nested(function: Any, param: Any, kind: Any, *others: Any) -> Any:
    """`param`, with `function` applied to each `kind` that it is, or that its tuples hold."""
    if isinstance(param, kind):
        return function(param, *others)
    if isinstance(param, tuple) and any(isinstance(entry, kind) for entry in param):
        entries = [
            map_nested(function, entry, kind, *rest)
            for entry, *rest in zip(param, *others, strict=True)
        ]
        return type(param)(*entries) if hasattr(param, "_fields") else tuple(entries)
    return param


def is_plain_call(name: str, params: dict[str, Any]) -> bool:
    """Whether this is a `jit` that says nothing about sharding."""
    return name == "jit" and not any(
        isinstance(sharding, jax.sharding.Sharding)
        for sharding in (*params["in_shardings"], *params["out_shardings"])
    )


def _is_from_jax(traced: Any) -> bool:
    return (traced.jaxpr.debug_info.func_filename or "").startswith(_JAX_FOLDER)


def _lifts_from(name: str, params: dict[str, Any]) -> bool:
    if is_plain_call(name, params):
        # JAX's own constants never change, and compile to faster code where they are.
        return not _is_from_jax(params["jaxpr"])
    return name in ("scan", "while") or (name == "cond" and "branches_platforms" not in params)


def _widens(equation: Equation) -> bool:
    source = equation.source
    if equation.has_fixed_types:
        floats = [atom for atom in source.invars if jnp.issubdtype(atom.aval.dtype, jnp.inexact)]
        return not (floats and source.outvars)
    parts = [
        part
        for _, param in equation.params
        for part in (param if isinstance(param, tuple) else (param,))
    ]
    return all(part.widens for part in parts if isinstance(part, Program | Rule))
