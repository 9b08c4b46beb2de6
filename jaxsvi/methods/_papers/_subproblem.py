"""The monotone problem in one block that a predictor, or a projection in the G-norm, solves."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..._jax import _trees
from ..._jax._loops import after, per_device, when
from ..._jax._traced import Traced
from ..._jax._trees import Layout
from ..._linalg._dense import spectral
from ..._linalg._noise import noise
from ..._problem._problem import Operator
from ...operators import Diagonal
from ...sets import AbstractSet
from ...sets._product import is_whole_space
from ._cones import Cone
from ._metric import Metric
from ._normal_map import finite_part, solve_normal_map

_LARGEST_INVERTED = 4096


class Barrier(NamedTuple):
    """The logarithmic part of the LQP term, μR (xᵏ - (xᵏ)²/x)."""

    cone: Cone
    mu_R: Metric


class Subproblem(NamedTuple):
    """The variational inequality of F(x) = operator(x) + K (x - centre) + constant on `domain`.

    With a `barrier`, about xᵏ = `centre`, it is instead the equation F(x) + barrier(x) = 0.
    """

    operator: Operator
    K: Metric
    centre: PyTree
    constant: PyTree
    domain: AbstractSet
    barrier: Barrier | None = None

    def value(self, x: PyTree) -> PyTree:
        """F(x)."""
        proximal = self.K(_trees.subtract(x, self.centre))
        return _trees.add(_trees.add(self.operator(x), proximal), self.constant)

    def solve(self, guess: PyTree, size: Array, inverse: Array | None = None) -> PyTree:
        """The solution, in closed form if there is one.

        `guess` is in the set, `size` is the norm of the terms that cancel in the constant, and
        `inverse` is from `invert`.
        """
        layout = Layout.of(guess)
        if layout.size == 0:
            return guess
        if inverse is not None:
            move = inverse @ _trees.flatten(self.value(guess))
            return _trees.subtract(guess, layout.unflatten(move))
        if (weights := _fitting_weights(self.operator, self.K, self.domain)) is not None:
            return self._closed_form(guess, weights)
        return self._newton(guess, size)

    def _closed_form(self, guess: PyTree, weights: PyTree) -> PyTree:
        # Where F is constant, any step length has the same fixed points.
        slopes = jax.tree.map(lambda weight: jnp.where(weight > 0, weight, 1), weights)
        # Ending in a division makes XLA compute z once, and not again for a matrix's transpose.
        numerator = _trees.subtract(_trees.multiply(slopes, guess), self._smooth_part(guess))
        z = jax.tree.map(jnp.divide, numerator, slopes)
        if self.barrier is None:
            return self.domain._prox(z, jax.tree.map(jnp.reciprocal, slopes))
        return self.barrier.cone.root(z, self._anchor(slopes), self.centre)

    def _newton(self, guess: PyTree, size: Array) -> PyTree:
        layout, scale = Layout.of(guess), self._typical_slope(guess)

        def value(x: Array) -> Array:
            return _trees.flatten(self._smooth_part(layout.unflatten(x))) / scale

        def resolvent(flat: Array) -> tuple[Array, Callable[[Array], Array]]:
            z = layout.unflatten(flat)
            if self.barrier is None:
                x, slope = jax.linearize(lambda z: self.domain._prox(z, 1 / scale), z)
            else:
                anchor = self._anchor(jax.tree.map(lambda _: scale, z))
                x, slope = self.barrier.cone.root_and_slope(z, anchor)
            return _trees.flatten(x), lambda dz: _trees.flatten(slope(layout.unflatten(dz)))

        answer = solve_normal_map(value, resolvent, _trees.flatten(guess), size / scale)
        return layout.unflatten(answer)

    def _smooth_part(self, x: PyTree) -> PyTree:
        """Everything but the normal cone, or but the barrier's -μR (xᵏ)²/x."""
        if self.barrier is None:
            return self.value(x)
        return _trees.add(self.value(x), self.barrier.mu_R(self.centre))

    def _anchor(self, slopes: PyTree) -> PyTree:
        """The point whose square is μR (xᵏ)² / `slopes`."""
        assert self.barrier is not None
        return jax.tree.map(
            lambda weight, slope, centre: jnp.sqrt(weight / slope) * centre,
            self.barrier.mu_R.weights,
            slopes,
            self.centre,
        )

    def _typical_slope(self, x: PyTree) -> Array:
        def gain(move: PyTree, image: PyTree) -> Array:
            peak = _trees.magnitude(jax.tree.map(finite_part, image))
            return finite_part(peak / _trees.magnitude(move))

        direction = noise(x, 0)
        # In proportion to x, since the operator may be arbitrarily steep where x is near zero.
        move = _trees.multiply(direction, x)
        slope = gain(move, jax.jvp(self.operator, (x,), (move,))[1])
        slope += gain(direction, self.K(direction))
        return jnp.where(slope > 0, slope, 1)


def is_linear_system(operator: Operator, K: Metric, domain: AbstractSet, size: int) -> bool:
    """Whether the subproblem is a linear system that is worth factorising."""
    linear = is_whole_space(domain) and not isinstance(operator, Traced)
    diagonal = _fitting_weights(operator, K, domain) is not None
    return linear and not diagonal and 0 < size <= _LARGEST_INVERTED


def invert(operator: Operator, K: Metric, origin: PyTree, earlier: PyTree) -> Array:
    """The inverse of F', or a pseudo-inverse, computed after the factorisations `earlier`."""
    layout = Layout.of(origin)

    def value(flat: Array) -> Array:
        x = layout.unflatten(flat)
        return _trees.flatten(_trees.add(operator(x), K(x)))

    matrix = after(earlier, jax.jacfwd(value)(per_device(_trees.flatten(origin))))
    # A unit diagonal, so that a badly scaled matrix does not pass for a singular one.
    diagonal = jnp.diagonal(matrix)
    scales = jax.lax.rsqrt(jnp.where(diagonal > 0, diagonal, 1))
    scaling = jnp.outer(scales, scales)
    matrix, cutoff = matrix * scaling, 10 * jnp.finfo(matrix.dtype).eps
    inverse = spectral(jnp.linalg.inv, matrix)
    regular = cutoff * jnp.linalg.norm(matrix, 1) * jnp.linalg.norm(inverse, 1) < 1
    pseudo_inverse = functools.partial(jnp.linalg.pinv, rtol=cutoff)
    return scaling * when(~regular, lambda _: spectral(pseudo_inverse, matrix), inverse)


def _fitting_weights(operator: Operator, K: Metric, domain: AbstractSet) -> PyTree | None:
    """The diagonal of F', if that is all of it and one proximal map solves the subproblem."""
    if not isinstance(operator, Diagonal):
        return None
    slope = Metric.diagonal(operator.weights) + K
    return slope.weights if slope.fits(domain) else None
