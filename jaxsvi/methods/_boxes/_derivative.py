"""The linearisation of a problem with affine operators on boxes, solved by one factorisation."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ..._jax import _trees
from ..._jax._batches import in_chunks
from ..._jax._loops import fori_loop, per_device, when, while_loop
from ..._linalg._refinement import refine
from ..._problem._problem import Point, Problem
from ..._problem._residual import value_at_solution
from ..._problem._scaling import equilibrate
from .._system import AbstractSystem
from . import _kkt
from ._form import BoxForm, Units, pack, unpack
from ._kkt import Solver
from ._sparse_form import SparseBoxForm

_REFINEMENTS = 30
_ATTEMPTS = 6
_ROUNDINGS = 8
# Rounding excuses at most this share of the right-hand side: an inconsistent system's solution is
# huge too.
_ROUNDING_CAP = 0.01
# Without pivoting, a smaller regularisation is lost where constraints are redundant.
_SPARSE_REGULARISATION = 1e-9


class _Attempt(NamedTuple):
    w: Array
    value: Array
    converged: Array


class ActiveSetSystem(AbstractSystem):
    """Each solve builds its own matrices, so that a large batch can go chunk by chunk."""

    problem: Problem
    point: Point
    rtol: Array
    _form: ClassVar[type[BoxForm]] = BoxForm

    def solve(self, rhs: Point) -> tuple[Point, Array]:
        return self._in_chunks(_Equations.solve, rhs)

    def solve_transposed(self, rhs: Point) -> tuple[Point, Array]:
        return self._in_chunks(_Equations.solve_transposed, rhs)

    def _in_chunks(self, solve: Callable[..., Any], rhs: Point) -> tuple[Point, Array]:
        return in_chunks(
            lambda data, rhs: solve(_Equations(self._form, *data), rhs),
            self._form.bytes_for(self.problem),
            (self.problem, self.point, self.rtol),
            rhs,
        )


class SparseActiveSetSystem(ActiveSetSystem):
    """The same with sparse matrices. Where those cannot be factorised, `otherwise` takes over."""

    otherwise: Callable[[Problem, Point, Array], AbstractSystem] | None = eqx.field(static=True)
    _form: ClassVar[type[BoxForm]] = SparseBoxForm

    def solve(self, rhs: Point) -> tuple[Point, Array]:
        return self._unless_refused(super().solve(rhs), lambda other: other.solve(rhs))

    def solve_transposed(self, rhs: Point) -> tuple[Point, Array]:
        found = super().solve_transposed(rhs)
        return self._unless_refused(found, lambda other: other.solve_transposed(rhs))

    def _unless_refused(self, found: tuple[Point, Array], solve: Callable[..., Any]) -> Any:
        if (otherwise := self.otherwise) is None:
            return found
        refused = ~found[1] & ~_trees.all_finite(found[0])
        return when(refused, lambda _: solve(otherwise(self.problem, self.point, self.rtol)), found)


class _Equations:
    """The projection's derivative is a diagonal `slope`: 0 on an active bound, 1 on none.

    Divided by it, J is the problem's own matrix plus the diagonal `(1 - slope) / slope`.
    """

    def __init__(self, kind: type[BoxForm], problem: Problem, point: Point, rtol: Array) -> None:
        trial = _trees.subtract(point, value_at_solution(problem, point))
        ones = per_device(jax.tree.map(jnp.ones_like, trial))
        slope = pack(problem, jax.jvp(problem.project, (trial,), (ones,))[1])
        self.slope, self.units = jnp.clip(slope, 0, 1), Units.of(problem, equilibrate(problem))
        self.form = kind.of(problem, self.units)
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

        def carefully(quick: _Attempt) -> _Attempt:
            solver = sure(form, jnp.where(active, jnp.inf, diagonal + regularisation))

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

        first: Any
        sure: Any
        regularisation = 2 * _kkt.pivoted_regularisation(rhs.dtype)
        if isinstance(form, SparseBoxForm):
            cheaply = self.problem._linear_algebra.solver is None
            first = sure = functools.partial(_kkt.sparse, cheaply=cheaply)
            least = _kkt.sparse_regularisation(rhs.dtype)
            regularisation = max(regularisation, _SPARSE_REGULARISATION)
        else:
            first, sure, least = _kkt.condensed, _kkt.pivoted, _kkt.condensed_regularisation(form)
        quick = attempt(first(form, jnp.where(active, jnp.inf, diagonal + least)), rhs, True)
        w, value, converged = when(~quick.converged, carefully, quick)
        return w * units.point, value * units.value, converged
