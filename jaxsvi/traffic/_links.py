"""The linearisation of a choice among routes, for Newton steps and for derivatives.

`jaxsvi.traffic` alone builds this problem, in this form. Route flows x lie in `Simplices`, and f is
zero. Link flows y = b - A x have costs g(y) and upper bounds. So B is 1, and lam is each link's
price. A is a negative multiple of the incidence matrix, with out-of-range entries as padding.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from .._jax._loops import fori_loop
from .._problem._problem import Problem
from ..operators._maps import SparseMap
from ..sets._box import AbstractBox
from ._biconjugate_gradient import biconjugate_gradient
from ._simplices import Simplices

_BLOCK = 2048


def route_sets(problem: Problem) -> tuple[Simplices, Array]:
    """The simplices, and each link's limit."""
    assert isinstance(problem.X, Simplices) and isinstance(problem.Y, AbstractBox)
    return problem.X, problem.Y.bounds(problem.dtype)[1]


class Linearisation:
    """The link costs to first order at `flow`, and linear solves on a face of the simplices.

    A longer `reach` regularises less, and makes the limits stiffer.
    """

    def __init__(
        self, problem: Problem, flow: Array, reach: ArrayLike, transposed: bool = False
    ) -> None:
        assert isinstance(problem.A, SparseMap)
        self.simplices, self.limit = route_sets(problem)
        self._matrix = problem.A.matrix
        self._unit, self._indices = -self._matrix.data[0], tuple(self._matrix.indices.T)
        self._entry_count = jnp.sum(self._indices[0] < flow.size, dtype=jnp.int32)

        eps = jnp.finfo(flow.dtype).eps
        self.cost = problem.g(flow)
        # A root is so steep on an empty link that no step could leave zero.
        _, forward = jax.linearize(problem.g, jnp.maximum(flow, eps * jnp.max(flow)))
        backward = jax.linear_transpose(forward, flow)
        slopes: list[Callable[[Array], Array]] = [forward, lambda move: backward(move)[0]]
        self.slope, self._transposed_slope = slopes[::-1] if transposed else slopes
        # One irregular vector shows any asymmetry, and the slopes of costs without interactions.
        signs = np.random.default_rng(0).choice([-1, 1], flow.size)
        probe = jnp.asarray(signs * np.linspace(0.9, 1.1, flow.size), flow.dtype)
        ahead, behind = self.slope(probe), self._transposed_slope(probe)
        self.steepness = jnp.maximum(jnp.abs(ahead), jnp.abs(behind)) / jnp.abs(probe)
        self._symmetric = jnp.all(jnp.abs(ahead - behind) <= 64 * eps * self.steepness)

        typical = jnp.abs(self.cost) @ jnp.abs(flow) / (flow @ flow)
        self._typical = typical = jnp.where(typical > 0, typical, 1)
        # The toll for each unit of flow over a link's limit.
        self.penalty = jnp.clip(3 * jnp.sqrt(reach), 0.1, eps**-0.25) * (typical + self.steepness)

    def load(self, x: Array) -> Array:
        """The link flows of these route flows."""
        return self._product(x, along=1)

    def route_cost(self, link_cost: Array) -> Array:
        return self._product(link_cost, along=0)

    def metric(self, face: Array, capped: Array, least: ArrayLike) -> Array:
        """About how fast a route's cost rises with its flow.

        It is the same throughout a simplex, so that projections in it are Euclidean ones. A link
        counts for `least` times a typical slope, however flat it is.
        """
        links = self.steepness + jnp.where(capped, self.penalty, least * self._typical)
        routes = self._unit * self.route_cost(links)
        steepest = self.simplices.largest(jnp.where(face, routes, 1e-6 * routes))
        return jnp.where(steepest > 0, steepest, 1)

    def solve(
        self,
        face: Array,
        capped: Array,
        metric: Array,
        shift: Array | float,
        rhs: Array,
        is_large: Callable[[Array, Array], Array],
    ) -> Array:
        """The move along `face` that changes route costs by `rhs`, but for a constant per simplex.

        `shift * metric` is added to the diagonal. It goes on while `is_large(residual, first)`,
        with both residuals divided by the root of `metric`.
        """
        scale: Array = metric**-0.5

        def product(slope: Callable[[Array], Array]) -> Callable[[Array], Array]:
            def apply(move: Array) -> Array:
                flow = self.load(scale * move)
                price = slope(flow) + jnp.where(capped, self.penalty * flow, 0)
                return self.simplices.along(face, scale * self.route_cost(price) + move * shift)

            return apply

        whole = jnp.where(face, scale * rhs, 0)
        rhs = self.simplices.along(face, whole)
        rounding = (4 * jnp.finfo(rhs.dtype).eps) ** 2 * (whole @ whole)

        def unfinished(residual: Array) -> Array:
            return is_large(residual, rhs) & (residual @ residual > rounding)

        # The links bound the rank; rounding makes the recurrence need a few times as many steps.
        max_steps = 4 * self.cost.size + 20
        products = product(self.slope), product(self._transposed_slope)
        move = biconjugate_gradient(*products, self._symmetric, rhs, unfinished, max_steps)
        return scale * self.simplices.along(face, move)

    def _product(self, vector: Array, along: int) -> Array:
        """A product with the incidence matrix that stops where the padding begins."""
        matrix = self._matrix
        block = math.gcd(matrix.nse, _BLOCK)

        def add_block(index: Array, total: Array) -> Array:
            source, target = (
                lax.dynamic_slice_in_dim(indices, index * block, block)
                for indices in (self._indices[along], self._indices[1 - along])
            )
            return total.at[target].add(vector[source], mode="drop", wrap_negative_indices=False)

        zero = jnp.zeros(matrix.shape[1 - along], vector.dtype)
        return self._unit * fori_loop(0, -(-self._entry_count // block), add_block, zero)
