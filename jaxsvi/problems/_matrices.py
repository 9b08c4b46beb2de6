"""The nearest semidefinite matrix, and the nearest correlation matrix."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._jax import _trees
from .._jax._arrays import as_float, cast, common_dtype
from .._problem._problem import Point, Problem
from .._problem._results import RESULTS, name_of
from .._problem._solution import Outcome, Solution
from .._solve._formulation import AbstractFormulation
from .._solve._solve import solve_formulation
from ..operators import Diagonal
from ..operators._maps import DiagonalMap
from ..sets import Box, PSDCone
from ..sets._semidefinite import symmetrise
from ._valid_matrix import make_valid


class NearestMatrix(Outcome):
    """The answer of `nearest_psd`, `nearest_correlation` and `nearest_covariance`.

    Attributes:
        x: the nearest matrix.
        distance: `sqrt(sum(weights * (x - C)**2))`; for a covariance, that of its correlations.
        point: the solver's own variables, from which `init` starts.
        success, result, steps, residual: as in `Solution`.

    >>> round(float(nearest_psd([[1, 2], [2, 1]]).distance), 4)
    1.0
    """

    x: Array
    distance: Array
    point: Point


def nearest_psd(
    C: Any,
    lower: Any = None,
    upper: Any = None,
    weights: Any = None,
    fixed: Any = None,
    min_eigenvalue: Any = 0.0,
    **options: Any,
) -> NearestMatrix:
    """The semidefinite `X` that minimises `sum(weights * (X - C)**2)`.

    The answer is exactly symmetric, and has no eigenvalue below the floor beyond rounding. If the
    floor is positive, its Cholesky factorisation succeeds. Bounds and fixed entries hold exactly
    where that keeps it so, and otherwise to the tolerance. A valid `C` comes back unchanged.

    Args:
        C: a square matrix. One that is not symmetric is symmetrised.
        lower, upper: bounds on the entries, as scalars or matrices. They may be infinite.
        weights: a non-negative weight for each entry. Where it is zero, `C` may hold NaN. A vector
            `w` weights the variables: entry `(i, j)` gets `w[i] * w[j]`.
        fixed: a boolean mask of the entries to keep as they are in `C`.
        min_eigenvalue: the floor of the eigenvalues.
        options: the keywords of `solve`.

    >>> nearest_psd([[1, 2], [2, 1]]).x.round(4).tolist()
    [[1.5, 1.5], [1.5, 1.5]]
    """
    request = _Request.of(C, lower, upper, weights, fixed, min_eigenvalue)
    return solve_formulation(_Nearest.of(request, False, options), **options)


def nearest_correlation(
    C: Any,
    lower: Any = None,
    upper: Any = None,
    weights: Any = None,
    fixed: Any = None,
    min_eigenvalue: Any = 0.0,
    **options: Any,
) -> NearestMatrix:
    """The correlation matrix `X` that minimises `sum(weights * (X - C)**2)`.

    As `nearest_psd`, with a diagonal of exactly one, to which `lower`, `upper` and `fixed` do not
    apply. A `C` that is not symmetric is symmetrised.

    N. J. Higham, Computing the nearest correlation matrix, IMA J. Numer. Anal. 22 (2002) 329.

    >>> nearest_correlation([[1, 1, 0], [1, 1, 1], [0, 1, 1]]).x[0].round(4).tolist()
    [1.0, 0.7607, 0.1573]
    """
    request = _Request.of(C, lower, upper, weights, fixed, min_eigenvalue)
    return solve_formulation(_Nearest.of(request, True, options), **options)


class _Request(NamedTuple):
    C: Array
    lower: Array | None
    upper: Array | None
    weights: Array | None
    fixed: Array | None
    floor: Array

    @classmethod
    def of(
        cls, C: Any, lower: Any, upper: Any, weights: Any, fixed: Any, floor: Any, called: str = "C"
    ) -> "_Request":
        C, floor = as_float(C, called), as_float(floor, "min_eigenvalue")
        if C.ndim != 2 or C.shape[0] != C.shape[1] or not C.size:
            advice = " Use jax.vmap for a batch." if C.ndim > 2 else ""
            raise ValueError(f"{called} must be a square matrix, but has shape {C.shape}.{advice}")
        if floor.ndim:
            raise ValueError(f"min_eigenvalue must be a scalar, but has shape {floor.shape}.")

        def entries(value: Any, name: str, *shapes: tuple[int, ...]) -> Array | None:
            array = None if value is None else as_float(value, name)
            if array is not None and array.shape not in ((), C.shape, *shapes):
                raise ValueError(
                    f"{name} has shape {array.shape}, but {called} has shape {C.shape}."
                )
            return array

        bounds = entries(lower, "lower"), entries(upper, "upper")
        weights = entries(weights, "weights", (len(C),))
        return cls(C, *bounds, weights, entries(fixed, "fixed"), floor)


class _Nearest(AbstractFormulation[NearestMatrix]):
    """The cone holds `X - floor * I`."""

    request: _Request
    unit_diagonal: bool = eqx.field(static=True)
    # Whether the solve has a start, and so may take no step.
    warm: bool = eqx.field(static=True)
    given_dtype: np.dtype = eqx.field(static=True)

    @classmethod
    def of(cls, request: _Request, unit_diagonal: bool, options: dict[str, Any]) -> "_Nearest":
        warm = options.get("init") is not None or request.weights is not None
        return cls(request, unit_diagonal, warm, common_dtype(request))

    def problem(self) -> Problem:
        request, weights = _prepared(self.request)
        C, floor = request.C, request.floor
        if self._is_plain:
            # The diagonal does not enter the objective, so `C` needs no shift.
            diagonal = jnp.broadcast_to(1 - floor, len(C))
            operator = Diagonal(1.0, -symmetrise(C))
            return Problem(operator, PSDCone(len(C)), A=DiagonalMap(), b=diagonal)
        largest = lax.stop_gradient(_trees.magnitude(weights))
        relative = weights / jnp.where(largest > 0, largest, 1)
        both = symmetrise(relative) if relative.ndim else relative
        operator, box = Diagonal(both, -symmetrise(relative * C)), _box(request, self.unit_diagonal)
        return Problem(Diagonal(0.0), PSDCone(len(C)), operator, box, 1, -1, -_lift(request))

    def start(self) -> Point | None:
        """Entries of weight zero are not in the problem, yet should stay put if they can."""
        if self.request.weights is None:
            return None
        clipped = self._clipped()
        return Point(clipped - _lift(_prepared(self.request)[0]), clipped, 0.0)

    def answer(self, problem: Problem, solution: Solution) -> NearestMatrix:
        request, weights = _prepared(self.request)
        # The matrix must be valid as it is returned, which may be in less precision.
        parts = self._clipped(), solution, request.floor, _box(request, self.unit_diagonal)
        parts = cast(lax.stop_gradient(parts), self.given_dtype)
        valid = make_valid(*parts, self.unit_diagonal, self._is_plain, self.warm)
        # The repair is within the tolerance, so the derivative is the solver's.
        on_diagonal = jnp.eye(len(valid), dtype=bool)
        in_box = jnp.where(on_diagonal, 1, solution.x) if self._is_plain else solution.y
        x = symmetrise(valid.astype(in_box.dtype) + (in_box - lax.stop_gradient(in_box)))
        square = jnp.sum(weights * (x - request.C) ** 2)
        distance = jnp.where(square == 0, 0, jnp.sqrt(jnp.where(square == 0, 1, square)))
        distance = _trees.frozen_unless(solution.success, distance)
        outcome = solution.result, solution.steps, solution.residual
        return NearestMatrix(*outcome, x, distance, solution.point)

    def message(self, result: RESULTS) -> str:
        if name_of(result) != "nonfinite":
            return RESULTS[result]
        return (
            "nonfinite: the data holds NaN or infinity. For an entry of C that is unknown, leave "
            "the NaN and pass weights=0 there: weights=~jnp.isnan(C)."
        )

    def entry_name(self, block: str, index: tuple[int, ...]) -> str:
        return f"entry {list(index * (3 - len(index)))}"

    @property
    def _is_plain(self) -> bool:
        return self.unit_diagonal and all(part is None for part in self.request[1:5])

    def _clipped(self) -> Array:
        """The answer if there were no cone."""
        request, weights = _prepared(self.request)
        return _box(request, self.unit_diagonal).project(_weighted_mean(request.C, weights))


def _lift(request: _Request) -> Array:
    return request.floor * jnp.eye(len(request.C), dtype=request.C.dtype)


def _prepared(request: _Request) -> tuple[_Request, Array]:
    """The request in one dtype with unknown entries at zero, and its weights."""
    request = cast(request, common_dtype(request))
    C = request.C
    weights = jnp.ones((), C.dtype) if request.weights is None else request.weights
    if weights.ndim == 1:
        # Two negative weights must not pass for a positive one.
        products = weights[:, None] * weights[None, :]
        weights = jnp.where(weights[:, None] < 0, -jnp.abs(products), products)
    if weights.ndim:
        needed = (weights != 0) | (False if request.fixed is None else request.fixed != 0)
        unknown = jnp.isnan(C) & ~needed
        C = jnp.where(unknown, jnp.where(unknown.T, 0, C.T), C)
    # A NaN must not reach the gradient of an argument that a batch shares.
    C, weights = _trees.frozen_unless(_trees.all_finite((C, weights)), (C, weights))
    return request._replace(C=C), weights


def _weighted_mean(C: Array, weights: Array) -> Array:
    """The nearest symmetric matrix, which is exactly `C` if that is symmetric."""
    if not weights.ndim:
        return symmetrise(C)
    both = weights + weights.T
    return C + jnp.where(both > 0, weights.T / both, 0.5) * (C.T - C)


def _box(request: _Request, unit_diagonal: bool) -> Box:
    """The bounds of each entry, which are those of its mirror image too."""
    C = request.C
    lower = jnp.asarray(-jnp.inf if request.lower is None else request.lower, C.dtype)
    upper = jnp.asarray(jnp.inf if request.upper is None else request.upper, C.dtype)
    lower, upper = jnp.maximum(lower, lower.T), jnp.minimum(upper, upper.T)
    if request.fixed is not None:
        fixed, kept = (request.fixed != 0) | (request.fixed.T != 0), symmetrise(C)
        # A fixed entry outside its bounds leaves the box empty.
        lower = jnp.where(fixed & (kept >= lower), kept, lower)
        upper = jnp.where(fixed & (kept <= upper), kept, upper)
    if unit_diagonal:
        diagonal = jnp.eye(len(C), dtype=bool)
        lower, upper = jnp.where(diagonal, 1, lower), jnp.where(diagonal, 1, upper)
    return Box(jnp.broadcast_to(lower, C.shape), upper)
