"""The way from a problem to its conic form, and back."""

import dataclasses
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..._jax import _trees
from ..._jax._trees import Layout
from ..._problem._linear_algebra import is_callable
from ..._problem._points import has_callable
from ..._problem._problem import Point, Problem, map_sets
from ..._problem._scaling import Scaling, power_of_two
from ...operators._affine import Diagonal, Symmetric
from ...sets._product import is_whole_space, map_factors
from ._blocks import Blocks, blocks_of, has_slacks
from ._form import Form
from ._storage import AbstractStorage


class Lowering(eqx.Module):
    """The form's `x` holds the variables, and then the heights of epigraphs.

    Its rows are the coupling's, and then those of the sets. Unless the problem's `y` is a slack it
    is among the variables, and the coupling's own slack is held at zero.
    """

    storage: AbstractStorage
    blocks: Blocks
    # What one unit of each entry is worth to the user; its reciprocal; and that of a value's.
    unit: Array
    per_unit: Array
    per_value: Array
    slacks: bool = eqx.field(static=True)
    # It scales both sides of constant matrices, which then stay shared across a batch.
    matrix_unit: Array | None = None

    @classmethod
    def of(cls, problem: Problem, storage: AbstractStorage, scaling: Scaling) -> Self:
        """The units are powers of two, so that scaling rounds nothing."""
        unit, size, shared = jax.tree.map(power_of_two, (*scaling[:2], scaling.matrix_unit))
        part = Layout.of(problem.zeros()).part
        units = _trees.scale(size, unit), jax.tree.map(lambda unit: size / unit, unit)
        own = cls.in_units(problem, storage, *map(part, units))
        if has_callable(problem):
            return own
        return dataclasses.replace(own, matrix_unit=own.pack(part(shared), 1))

    @classmethod
    def in_units(
        cls,
        problem: Problem,
        storage: AbstractStorage,
        unit: Point,
        value_unit: Point,
        whole: bool = True,
    ) -> Self:
        blocks, slacks = blocks_of(problem, unit, value_unit, whole), has_slacks(problem, whole)
        flat_unit, flat_value_unit = (_pack(blocks, slacks, part, 1) for part in (unit, value_unit))
        per_unit, per_value = 1 / jnp.stack([flat_unit, flat_value_unit])
        return cls(storage, blocks, flat_unit, per_unit, per_value, slacks)

    def pack(self, point: Point, added: float = 0) -> Array:
        """A point in the order of the form, with `added` for the entries that it lacks."""
        return _pack(self.blocks, self.slacks, point, added)

    def unpack(self, problem: Problem, w: Array) -> Point:
        origin = problem.zeros()
        parts = Layout.of(_arranged(self.blocks, self.slacks, origin, 0)).unflatten(w)
        return Point(parts[0], parts[3 if self.slacks else 1], parts[5])

    def point(self, problem: Problem, w: Array) -> Point:
        """In the user's units and inside the sets, since a callable may be defined nowhere else."""
        x, y, lam = self.unpack(problem, w * self.unit)
        # The form keeps a slack inside its cone, and a projection is dear.
        y = map_factors(
            lambda f, v: v if self.slacks and f._is_cone else f._retract(v), problem.Y, y
        )
        return Point(map_factors(lambda f, v: f._retract(v), problem.X, x), y, lam)

    def form(self, problem: Problem, at: Point) -> Form:
        """The problem, with any callable replaced by its linearisation `at` a point."""
        blocks, origin, storage = self.blocks, problem.zeros(), self.storage
        (added, order), count = blocks.rows.shape, _trees.size(origin.lam)
        first, nothing = _trees.size(at.x), _trees.flatten(origin.lam)
        f, A = storage.jacobian(problem, 0, at), storage.jacobian(problem, 2, at)
        diagonal, rows = [(0, 0, f)], [(0, 0, A)]
        if self.slacks:
            weights, slack = _trees.flatten(problem.g._diagonal()), nothing + problem.B.value  # pyright: ignore
        else:
            weights, slack = nothing, nothing + 1
            diagonal.append((first, first, storage.jacobian(problem, 1, at)))
            rows.append((0, first, storage.jacobian(problem, 3, at)))
        matrix, rows = (
            storage.joined((order, order), *diagonal),
            storage.joined((count, order), *rows),
        )

        values = _offset(problem.f, at.x), _offset(problem.g, at.y)
        offset = self.pack(Point(*values, _trees.scale(-1, problem.b)))
        if any(map(is_callable, (problem.f, problem.g))):
            offset -= jnp.pad(matrix @ self._centre(problem, at)[:order], (0, offset.size - order))
        cuts, shared = [order, order + count + added], self.matrix_unit
        sides = (self.per_value, self.unit) if shared is None else (shared, shared)
        (x_value, _, row_value), (x, _, _) = (jnp.split(side, cuts) for side in sides)
        matrix, rows = (
            storage.scaled(matrix, x_value, x),
            storage.scaled(rows, row_value[:count], x),
        )
        y, (_, y_value, row_value) = self.unit[slice(*cuts)], jnp.split(self.per_value, cuts)
        extras = blocks.cost, 0 * blocks.shift, blocks.shift
        return Form(
            matrix,
            jnp.pad(weights, (0, added)) * y_value * y,
            storage.joined((count + added, order), (0, 0, rows), (count, 0, blocks.rows)),
            jnp.pad(slack, (0, added), constant_values=-1) * row_value * y,
            offset * self.per_value + self._added(origin, *extras),
            *self._bounds(problem),
            blocks.cones,
            symmetric=is_symmetric(problem),
            free=is_whole_space(problem.X, *[problem.Y] * (not self.slacks)),
        )

    def linearisation_error(self, problem: Problem, form: Form, w: Array) -> Array:
        """What the callables at `w` differ by from their linearisation in `form`."""
        point = self.point(problem, w)
        x = form.split(self.pack(point) * self.per_unit)[0]
        value = self.pack(point._replace(x=problem.f(point.x), y=problem.g(point.y)))
        error = form.split(value * self.per_value - form.offset)[0] - form.matrix @ x
        variables = x.size - self.blocks.cost.size
        return jnp.pad(error[:variables], (0, w.size - variables))

    def _centre(self, problem: Problem, at: Point) -> Array:
        """Where the callables are linearised, and zero for the rest."""
        origin = problem.zeros()
        x, y = (at[i] if is_callable(problem._parts[i]) else origin[i] for i in range(2))
        return self.pack(Point(x, y, origin.lam))

    def _added(self, origin: Point, x: Array, y: Array, lam: Array) -> Array:
        """A vector that is zero but for what the sets add to each block."""
        parts = list(_arranged(self.blocks, self.slacks, origin, 0))
        parts[2::2] = x, y, lam
        return _trees.flatten(parts)

    def _bounds(self, problem: Problem) -> tuple[Array, Array]:
        origin, blocks = problem.zeros(), self.blocks

        def side(which: int, endless: float, of_rows: Array) -> Array:
            lam = jax.tree.map(lambda leaf: leaf + endless, origin.lam)
            own = map_sets(
                lambda f, _: f._bounds(problem.dtype)[which], problem, origin._replace(lam=lam)
            )
            heights, free = (jnp.full_like(part, endless) for part in (blocks.cost, of_rows))
            return self.pack(own) * self.per_unit + self._added(origin, heights, of_rows, free)

        return side(0, -jnp.inf, blocks.lower), side(1, jnp.inf, blocks.upper)


def is_symmetric(problem: Problem) -> bool:
    """Whether the types show the operators to be those of a quadratic program."""
    return all(isinstance(operator, Symmetric | Diagonal) for operator in (problem.f, problem.g))


def _offset(operator: Any, x: PyTree) -> PyTree:
    return operator(x) if is_callable(operator) else operator.offset


def _arranged(blocks: Blocks, slacks: bool, point: Point, added: float) -> tuple[Any, ...]:
    def filled(tree: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: jnp.full_like(leaf, added), tree)

    variables, slack = (None, point.y) if slacks else (point.y, filled(point.lam))
    rows = filled(blocks.shift)
    return point.x, variables, filled(blocks.cost), slack, rows, point.lam, rows


def _pack(blocks: Blocks, slacks: bool, point: Point, added: float) -> Array:
    return _trees.flatten(_arranged(blocks, slacks, point, added))
