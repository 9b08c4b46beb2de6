"""A canonicalised CVXPY problem at given values of its parameters, as the solver takes it."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import sparse
from jaxtyping import Array

from .._jax._traced import Traced
from .._problem._problem import Point, Problem
from .._problem._solution import Outcome, Solution
from .._solve._formulation import AbstractFormulation
from ..problems._cone_rows import Cones
from ..problems._conic import ConeProgram
from ._maps import AffineMap, Selection


class CvxpySolution(Outcome):
    """The answer of `CvxpyLayer.solve`. In a batch, every array has a leading axis.

    Attributes:
        variables: the values of the layer's variables, in their order.
        point: the solver's own variables, from which `init` starts.
        success, result, steps, residual: as in `Solution`.

    >>> import cvxpy as cp
    >>> from jaxsvi.cvxpy import CvxpyLayer
    >>> x = cp.Variable()
    >>> layer = CvxpyLayer(cp.Problem(cp.Minimize(x), [x >= 1, x <= 0]), [], [x])
    >>> bool(layer.solve(throw=False).success)
    False
    """

    variables: tuple[Array, ...]
    point: Point


@dataclasses.dataclass(frozen=True)
class Names:
    """Where each variable and constraint starts, with its name and shape. Only errors read it."""

    # Left out of comparisons, so that problems of one structure share a compilation.
    columns: list[tuple[int, str, tuple[int, ...]]] = dataclasses.field(compare=False)
    rows: list[tuple[int, str, tuple[int, ...]]] = dataclasses.field(compare=False)


class Model(eqx.Module):
    """What is kept of a CVXPY problem: the ways to its conic data, and back to its variables."""

    # The entries of P, q, A and b, from the parameters and then the logarithms of the `logged`.
    data: tuple[AffineMap, ...]
    # Those of P and A. A BCOO also tells the solve to keep XLA from folding these constants.
    patterns: tuple[sparse.BCOO, ...]
    outputs: tuple[Selection, ...]
    is_dual: tuple[bool, ...] = eqx.field(static=True)
    logged: tuple[int, ...] = eqx.field(static=True)
    cones: Cones = eqx.field(static=True)
    gp: bool = eqx.field(static=True)
    names: Names = eqx.field(static=True)

    def lifted(self, operator: Callable, dtype: np.dtype) -> Traced:
        """An operator on the layer's primal variables, as one on the cone program's."""
        if not callable(operator):
            raise TypeError(f"operator must be callable, but is a {type(operator).__name__}.")
        if self.gp:
            raise ValueError("operator cannot go with gp=True, which minimises in logarithms.")
        if all(self.is_dual):
            raise ValueError("operator acts on the layer's primal variables, but it has none.")
        reads = [read for read, dual in zip(self.outputs, self.is_dual, strict=True) if not dual]

        def on_columns(x: Array) -> Array:
            # Their weights are zeros and ones, and a callable with words could not be widened.
            def primal(x: Array) -> list[Array]:
                return [r.weights.rounded.reshape(r.places.shape) * x[r.places] for r in reads]

            variables, pull_back = jax.vjp(primal, x)
            values = operator(*variables)
            values = values if isinstance(values, tuple | list) else (values,)
            values = [jnp.asarray(value, x.dtype) for value in values]
            got, wanted = ([value.shape for value in part] for part in (values, variables))
            if got != wanted:
                raise ValueError(f"operator returns shapes {got}, but the variables have {wanted}.")
            return pull_back(values)[0]

        return Traced(on_columns, np.zeros(self.patterns[0].shape[0], dtype))


class LayerProgram(AbstractFormulation[CvxpySolution]):
    model: Model
    values: tuple[Array, ...]
    operator: Traced | None
    # This has the precision of the solve, even if there are no parameters.
    zero: Array

    @property
    def dtype(self) -> np.dtype:
        return self.zero.dtype

    def problem(self) -> Problem:
        inputs = [*self.values, *(jnp.log(self.values[place]) for place in self.model.logged)]
        P, q, A, b = (entries(inputs, self.dtype) for entries in self.model.data)
        P, A = (
            sparse.BCOO((entries, pattern.indices), shape=pattern.shape)
            for entries, pattern in zip((P, A), self.model.patterns, strict=True)
        )
        return ConeProgram.of(P, q, A, b, self.model.cones, self.operator).problem()

    def answer(self, problem: Problem, solution: Solution) -> CvxpySolution:
        model, variables = self.model, []
        dual = model.cones.dual(0 - solution.lam)
        for read, is_dual in zip(model.outputs, model.is_dual, strict=True):
            value = read(dual if is_dual else solution.x)
            variables.append(jnp.exp(value) if model.gp and not is_dual else value)
        outcome = solution.result, solution.steps, solution.residual
        return CvxpySolution(*outcome, tuple(variables), solution.point)

    def wanted(self, problem: Problem) -> Point:
        model, origin = self.model, problem.zeros()
        marks = [origin.x, jnp.zeros(model.cones.rows, problem.dtype)]
        for read, is_dual in zip(model.outputs, model.is_dual, strict=True):
            is_read = (read.weights.rounded != 0).astype(problem.dtype)
            marks[is_dual] = marks[is_dual].at[read.places.ravel()].max(is_read)
        return Point(marks[0], origin.y, model.cones.standard(marks[1]))

    def entry_name(self, block: str, index: tuple[int, ...]) -> str:
        (place,), model = index, self.model
        if block != "x":
            place = model.cones.source(place)
        spans = model.names.columns if block == "x" else model.names.rows
        start, name, shape = max(span for span in spans if span[0] <= place)
        if np.prod(shape) == 1:
            return name
        return f"entry {list(map(int, np.unravel_index(place - start, shape, 'F')))} of {name}"
