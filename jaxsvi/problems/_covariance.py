"""The nearest covariance matrix with the same variances, found through its correlations."""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._jax import _trees
from .._problem._problem import Point, Problem
from .._problem._results import RESULTS, name_of
from .._problem._solution import Solution
from .._solve._solve import solve_formulation
from ..sets._semidefinite import diagonal, symmetrise
from ._matrices import NearestMatrix, _box, _Nearest, _prepared, _Request

# The relative error, in roundings, of scaling an entry to a correlation and back.
_ROUNDINGS = 3
# Stands for a covariance other than zero beside a variance of zero: no correlation reaches it.
_IMPOSSIBLE = 2.0


def nearest_covariance(
    S: Any,
    lower: Any = None,
    upper: Any = None,
    weights: Any = None,
    fixed: Any = None,
    min_eigenvalue: Any = 0.0,
    **options: Any,
) -> NearestMatrix:
    """The covariance matrix `X` with the variances of `S` whose correlations are nearest.

    With `v = diag(S)`, it minimises `sum(weights * (X - S)**2 / outer(v, v))`, so the units of the
    variables do not matter. `weights=v` gives the plain Frobenius distance. The variances come back
    exactly. A variance of zero gets covariances of zero, and a negative one is a failure.

    Args:
        S: a square matrix. One that is not symmetric is symmetrised.
        lower, upper: bounds on the entries off the diagonal, in the units of `S`.
        weights, fixed: as in `nearest_psd`.
        min_eigenvalue: the floor of the eigenvalues of the correlation matrix, from 0 to 1.
        options: the keywords of `solve`.

    >>> nearest_covariance([[4, 9], [9, 9]]).x.round(4).tolist()
    [[4.0, 6.0], [6.0, 9.0]]
    """
    request = _Request.of(S, lower, upper, weights, fixed, min_eigenvalue, called="S")
    return solve_formulation(_NearestCovariance.of(request, True, options), **options)


class _NearestCovariance(_Nearest):
    """The request is in the units of the covariances; the solver sees correlations."""

    def problem(self) -> Problem:
        return self._correlations().problem()

    def start(self) -> Point | None:
        return self._correlations().start()

    def answer(self, problem: Problem, solution: Solution) -> NearestMatrix:
        found = self._correlations().answer(problem, solution)
        request = _trees.frozen_unless(solution.success, _prepared(self.request)[0])
        x = found.x * _deviation_products(request.C)
        exact = _snapped(*lax.stop_gradient((x, request)), float(jnp.finfo(self.given_dtype).eps))
        x = jnp.where(jnp.eye(len(x), dtype=bool), request.C, exact + (x - lax.stop_gradient(x)))
        outcome = found.result, found.steps, found.residual
        return NearestMatrix(*outcome, x, found.distance, found.point)

    def message(self, result: RESULTS) -> str:
        if name_of(result) != "nonfinite":
            return RESULTS[result]
        return (
            "nonfinite: a variance on the diagonal of S is negative, or the data holds NaN or "
            "infinity. For a covariance that is unknown, leave the NaN and pass weights=0 there: "
            "weights=~jnp.isnan(S)."
        )

    def _correlations(self) -> _Nearest:
        request, _ = _prepared(self.request)
        S, lower, upper, weights, fixed, floor = request
        products = _deviation_products(S)
        varies = products > 0

        def scaled(entries: Array, without_variance: Any) -> Array:
            # An infinite bound must not reach the derivative of the variances.
            finite = jnp.isfinite(entries)
            ratios = jnp.where(finite, entries, 0) / jnp.where(varies, products, 1)
            return jnp.where(finite, jnp.where(varies, ratios, without_variance), entries)

        kept = 0.0 if fixed is None else jnp.where((fixed != 0) & (S != 0), _IMPOSSIBLE, 0.0)
        C = jnp.where(jnp.eye(len(S), dtype=bool), 1, scaled(S, kept))
        if lower is not None:
            lower = scaled(lower, jnp.where(lower > 0, _IMPOSSIBLE, -jnp.inf))
        if upper is not None:
            upper = scaled(upper, jnp.where(upper < 0, -_IMPOSSIBLE, jnp.inf))
        # Unlike an entry, the floor makes the solve fail whatever the weights are.
        variances = diagonal(self.request.C)
        is_valid = jnp.all((variances >= 0) & (variances < jnp.inf))
        correlations = _Request(
            C, lower, upper, weights, fixed, jnp.where(is_valid, floor, jnp.nan)
        )
        return _Nearest(
            _trees.frozen_unless(is_valid, correlations), True, self.warm, self.given_dtype
        )


def _deviation_products(S: Array) -> Array:
    """What turns correlations into covariances. Roots come first, so that nothing overflows."""
    variances = diagonal(S)
    deviations = jnp.where(variances > 0, jnp.sqrt(jnp.where(variances > 0, variances, 1)), 0)
    return deviations[:, None] * deviations[None, :]


def _snapped(x: Array, request: _Request, eps: float) -> Array:
    """`x`, with each entry that only rounding parts from a bound or from `S` put back there."""
    box = _box(request, unit_diagonal=False)
    snapped = x
    for target in (box.lower, box.upper, box.project(symmetrise(request.C))):
        snapped = jnp.where(jnp.abs(x - target) <= _ROUNDINGS * eps * jnp.abs(x), target, snapped)
    return snapped
