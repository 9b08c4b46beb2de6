"""The linearisation of a problem with affine operators on boxes, solved by one factorisation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ..._jax import _trees
from ..._jax._batches import in_chunks
from ..._jax._loops import fori_loop, per_device, when, while_loop
from ..._linalg._refinement import refine
from ..._problem._problem import Point, Problem
from ..._problem._scaling import equilibrate
from .._system import AbstractSystem
from ._form import BoxForm, Units, pack, unpack
from ._kkt import Solver, condensed, condensed_regularisation, pivoted, pivoted_regularisation

_REFINEMENTS = 30
_ATTEMPTS = 6
_ROUNDINGS = 8
# Rounding excuses at most this share of the right-hand side: an inconsistent system's solution is
# huge too.
_ROUNDING_CAP = 0.01


class _Attempt(NamedTuple):
    w: Array
    value: Array
    converged: Array


class ActiveSetSystem(AbstractSystem):
    """Each solve builds its own matrices, so that a large batch can go chunk by chunk."""

    problem: Problem
    point: Point
    rtol: Array

    @staticmethod
    def applies(problem: Problem) -> bool:
        return BoxForm.is_stored(problem)

    def solve(self, rhs: Point) -> tuple[Point, Array]:
        return self._in_chunks(_Equations.solve, rhs)

    def solve_transposed(self, rhs: Point) -> tuple[Point, Array]:
        return self._in_chunks(_Equations.solve_transposed, rhs)

    def _in_chunks(self, solve: Callable[..., Any], rhs: Point) -> tuple[Point, Array]:
        return in_chunks(
            lambda data, rhs: solve(_Equations(*data), rhs),
            BoxForm.bytes_for(self.problem),
            (self.problem, self.point, self.rtol),
            rhs,
        )


class _Equations:
    """The projection's derivative is a diagonal `slope`: 0 on an active bound, 1 on none.

    Divided by it, J is the problem's own matrix plus the diagonal `(1 - slope) / slope`.
    """

    def __init__(self, problem: Problem, point: Point, rtol: Array) -> None:
        trial = _trees.subtract(point, problem.operator(point))
        ones = per_device(jax.tree.map(jnp.ones_like, trial))
        slope = pack(problem, jax.jvp(problem.project, (trial,), (ones,))[1])
        self.slope, self.units = jnp.clip(slope, 0, 1), Units.of(problem, equilibrate(problem))
        self.form = BoxForm.of(problem, self.units)
        self.problem, self.rtol = problem, rtol

    def solve(self, rhs: Point) -> tuple[Point, Array]:
        flat = pack(self.problem, rhs)
        # `rhs / slope = rhs + diagonal * rhs`, which keeps its meaning as the slope goes to zero.
        anchor = jnp.where(self.slope < 1, flat, 0)
        answer, _, converged = self._solve(self.form, jnp.where(self.slope > 0, flat, 0), anchor)
        return unpack(self.problem, answer), converged

    def solve_transposed(self, rhs: Point) -> tuple[Point, Array]:
        # With `lam` negated, the transpose has the form of J in the unknown `slope * answer`.
        sign = self.form.by_block(1, -1)
        flat = sign * pack(self.problem, rhs)
        part, value, converged = self._solve(self.form.transposed(), flat, jnp.zeros_like(flat))
        return unpack(self.problem, sign * part - jnp.where(self.slope < 1, value, 0)), converged

    def _solve(self, form: BoxForm, rhs: Array, anchor: Array) -> tuple[Array, Array, Array]:
        """Solve `linear_part(w) + diagonal * (w - anchor) = rhs`.

        Returns `w`, the value `linear_part(w) - rhs`, and whether that converged.
        """
        units, active = self.units, self.slope == 0
        diagonal = jnp.where(active, 0, 1 / self.slope - 1) * units.point / units.value
        rhs, anchor = rhs / units.value, anchor / units.point
        size = _trees.magnitude(jnp.abs(rhs) + jnp.abs(anchor))
        rounding = _ROUNDINGS * jnp.finfo(rhs.dtype).eps

        def attempt(solver: Solver, rhs: Array, wanted: ArrayLike) -> _Attempt:
            w, left, error, _ = refine(
                lambda left: jnp.where(active, 0, solver(jnp.where(active, 0, left))),
                lambda w: form.linear_part(w) + diagonal * (w - anchor) - rhs,
                anchor,
                jnp.maximum(self.rtol / 10, rounding) * size,
                jnp.where(wanted, _REFINEMENTS, 0),
                lambda left: _trees.max_norm(jnp.where(active, 0, left)),
            )
            excused = jnp.minimum(rounding * _trees.magnitude(w), _ROUNDING_CAP * size)
            return _Attempt(w, left - diagonal * (w - anchor), error <= self.rtol * size + excused)

        def with_pivoting(quick: _Attempt) -> _Attempt:
            regularisation = 2 * pivoted_regularisation(rhs.dtype)
            solver = pivoted(form, jnp.where(active, jnp.inf, diagonal + regularisation))

            def regularised_part(_: Array, rows: Array) -> Array:
                return form.by_block(0, regularisation * solver(rows))

            def again(carry: tuple) -> tuple:
                last, rhs, count = carry
                latest = attempt(solver, rhs, ~last.converged)
                # Redundant constraints that move apart conflict. Least squares forgives the
                # part of their violation that only the regularisation can answer.
                conflict = fori_loop(0, 2, regularised_part, form.by_block(0, latest.value))
                return latest, rhs + conflict, count + 1

            def unfinished(carry: tuple) -> Array:
                return ~carry[0].converged & (carry[2] < _ATTEMPTS)

            return while_loop(unfinished, again, (quick, rhs, 0))[0]

        regularised = jnp.where(active, jnp.inf, diagonal + condensed_regularisation(form))
        quick = attempt(condensed(form, regularised), rhs, True)
        w, value, converged = when(~quick.converged, with_pivoting, quick)
        return w * units.point, value * units.value, converged
