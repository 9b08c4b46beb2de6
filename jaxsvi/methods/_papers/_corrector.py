"""The corrector: w⁺ = (1 - σ) w + σ P_G[w - γα (β₁ G⁻¹d + β₂ Δ)]."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..._jax import _trees
from ..._jax._arrays import cast
from ..._jax._loops import after
from ..._problem._problem import Point
from ...operators import Diagonal
from ...sets._product import is_whole_space
from ._block import Block
from ._metric import Metric
from ._predictor import Prediction
from ._subproblem import Subproblem


class Corrector(eqx.Module):
    """A step of the best proven length along a blend of two descent directions."""

    gamma: Array
    beta1: Array | float
    beta2: Array | float
    sigma: Array | float = 1.0
    projects: bool = eqx.field(static=True, default=True)

    def __call__(self, point: Point, prediction: Prediction) -> Point:
        dtype = jnp.result_type(*jax.tree.leaves(point))
        gamma, beta1, beta2, sigma = cast((self.gamma, self.beta1, self.beta2, self.sigma), dtype)
        (first, second), delta = prediction.blocks, prediction.delta
        square = _square(prediction, first.G, second.G)
        # If Δ vanishes in the G-norm, the predictor is a solution, and this length lands on it.
        alpha = jnp.where(square > 0, progress(prediction) / square, 1 / gamma) / (beta1 + beta2)
        along_d, along_delta = gamma * alpha * beta1, gamma * alpha * beta2

        def correct(block: Block, x: PyTree, x_new: PyTree, delta: PyTree) -> PyTree:
            if not self.projects or is_whole_space(block.X):
                # With no constraint, the predictor's equation says that G⁻¹d = Δ.
                return _trees.add_scaled(x, -(along_d + along_delta), delta)
            # The v that minimises ‖v - centre‖²_G / 2 + along_d (dᵀv + h(v)): no G⁻¹ is needed.
            centre = _trees.add_scaled(x, -along_delta, delta)
            constant = _trees.scale(along_d, direction(block, x_new, prediction))
            nothing = Diagonal(jax.tree.map(lambda _: jnp.zeros((), dtype), x))
            projection = Subproblem(nothing, block.G, centre, constant, block.X._times(along_d))
            return projection.solve(x_new, _trees.norm(block.A.transpose(point.lam)))

        x = correct(first, point.x, prediction.point.x, delta.x)
        y = correct(second, point.y, after(x, prediction.point.y), delta.y)
        target = Point(x, y, _trees.add_scaled(point.lam, -(along_d + along_delta), delta.lam))
        x, y, lam = _trees.add(_trees.scale(1 - sigma, point), _trees.scale(sigma, target))
        return Point(first.keep_inside(x), second.keep_inside(y), lam)


def direction(block: Block, x_new: PyTree, prediction: Prediction) -> PyTree:
    """A block of d: f(x̃) - Aᵀλ̃ + AᵀHe."""
    multiplier = _trees.subtract(prediction.point.lam, prediction.H(prediction.e))
    return _trees.subtract(block.f(x_new), block.A.transpose(multiplier))


def progress(prediction: Prediction) -> Array:
    """φ = ‖Δ‖²_M + Δλᵀc / τ."""
    first, second = prediction.blocks
    coupled = _trees.dot(prediction.delta.lam, prediction.c) / prediction.tau
    return _square(prediction, first.M, second.M) + coupled


def _square(prediction: Prediction, on_x: Metric, on_y: Metric) -> Array:
    """‖Δ‖² in the metric diag(on_x, on_y, H⁻¹/τ)."""
    x, y, lam = prediction.delta
    return on_x.square(x) + on_y.square(y) + _trees.dot(lam, prediction.violation)
