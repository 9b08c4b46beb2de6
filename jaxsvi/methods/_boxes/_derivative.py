"""The linearisation of a problem with affine operators on boxes, solved by one factorisation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ..._jax import _trees
from ..._jax._batches import in_chunks
from ..._jax._loops import fori_loop, per_device, when, while_loop
from ..._problem._problem import Point, Problem
from .._system import AbstractSystem
from ._form import BoxForm, pack, unpack
from ._kkt import Solver, condensed, condensed_shift, pivoted, pivoted_shift, refine
from ._scaling import equilibrate

_REFINEMENTS = 30
_ATTEMPTS = 6


class _Attempt(NamedTuple):
    w: Array
    force: Array
    converged: Array


class ActiveSetSystem(AbstractSystem):
    """Each solve builds its own matrices, so that a large batch can go chunk by chunk."""

    problem: Problem
    point: Point
    rtol: Array

    @staticmethod
    def applies(problem: Problem) -> bool:
        return BoxForm.fits(problem)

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

    Divided by it, J is the problem's own matrix plus a stiffness of `(1 - slope) / slope`.
    """

    def __init__(self, problem: Problem, point: Point, rtol: Array) -> None:
        trial = _trees.subtract(point, problem.operator(point))
        ones = per_device(jax.tree.map(jnp.ones_like, trial))
        slope = pack(problem, jax.jvp(problem.project, (trial,), (ones,))[1])
        self.slope = jnp.clip(slope, 0, 1)
        self.form, self.units = equilibrate(BoxForm.of(problem))
        self.problem, self.rtol = problem, rtol

    def solve(self, rhs: Point) -> tuple[Point, Array]:
        flat = pack(self.problem, rhs)
        # `rhs / slope = rhs + stiffness * rhs`, which keeps its meaning as the slope goes to zero.
        anchor = jnp.where(self.slope < 1, flat, 0)
        answer, _, converged = self._solve(self.form, jnp.where(self.slope > 0, flat, 0), anchor)
        return unpack(self.problem, answer), converged

    def solve_transposed(self, rhs: Point) -> tuple[Point, Array]:
        # With `lam` negated, the transpose has the form of J in the unknown `slope * answer`.
        sign = self.form.by_block(1, -1)
        flat = sign * pack(self.problem, rhs)
        part, force, converged = self._solve(self.form.transposed(), flat, jnp.zeros_like(flat))
        return unpack(self.problem, sign * part - jnp.where(self.slope < 1, force, 0)), converged

    def _solve(self, form: BoxForm, rhs: Array, anchor: Array) -> tuple[Array, Array, Array]:
        """Solve `linear_part(w) + stiffness * (w - anchor) = rhs`.

        Returns `w`, the force `linear_part(w) - rhs`, and whether that converged.
        """
        units, pinned, eps = self.units, self.slope == 0, jnp.finfo(rhs.dtype).eps
        stiffness = jnp.where(pinned, 0, 1 / self.slope - 1) * units.point / units.force
        rhs, anchor = rhs / units.force, anchor / units.point
        size = _trees.magnitude(jnp.abs(rhs) + jnp.abs(anchor))
        goal = jnp.maximum(self.rtol / 10, 8 * eps) * size

        def attempt(solver: Solver, rhs: Array, wanted: ArrayLike) -> _Attempt:
            def residual(w: Array) -> Array:
                return form.linear_part(w) + stiffness * (w - anchor) - rhs

            rounds = jnp.where(wanted, _REFINEMENTS, 0)
            w, left, error = refine(solver, residual, anchor, pinned, goal, rounds)
            rounding = jnp.minimum(8 * eps * _trees.magnitude(w), size / 100)
            return _Attempt(
                w, left - stiffness * (w - anchor), error <= self.rtol * size + rounding
            )

        def carefully(quick: _Attempt) -> _Attempt:
            shift = 2 * pivoted_shift(rhs.dtype)
            solver = pivoted(form, jnp.where(pinned, jnp.inf, stiffness + shift))

            def shift_answers(_: Array, rows: Array) -> Array:
                return form.by_block(0, shift * solver(rows))

            def again(carry: tuple) -> tuple:
                last, rhs, count = carry
                latest = attempt(solver, rhs, ~last.converged)
                # Redundant constraints that move apart conflict. Least squares forgives the
                # part of their violation that only the shift can answer.
                conflict = fori_loop(0, 2, shift_answers, form.by_block(0, latest.force))
                return latest, rhs + conflict, count + 1

            def unfinished(carry: tuple) -> Array:
                return ~carry[0].converged & (carry[2] < _ATTEMPTS)

            return while_loop(unfinished, again, (quick, rhs, 0))[0]

        shifted = jnp.where(pinned, jnp.inf, stiffness + condensed_shift(rhs.dtype))
        quick = attempt(condensed(form, shifted), rhs, True)
        w, force, converged = when(~quick.converged, carefully, quick)
        return w * units.point, force * units.force, converged
