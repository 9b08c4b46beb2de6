"""Link costs as functions of link flows."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

LinkCost = Callable[[Array], Array]


class BPR(eqx.Module):
    """The Bureau of Public Roads' curve, as `base + delay * (root * flow / capacity)**power`.

    `root` is `b**(1 / power)`: real networks pair b = 1e-70 with a power of 17, and in float32
    neither b nor the power of the flow can be held alone.
    """

    base: Any
    delay: Any
    root: Any
    power: Any
    capacity: Any

    def __init__(
        self,
        free_flow_time: np.ndarray,
        b: np.ndarray,
        power: np.ndarray,
        capacity: np.ndarray,
        fixed_cost: np.ndarray,
    ) -> None:
        constant = (power == 0) | (b == 0) | (free_flow_time == 0)
        self.base = free_flow_time * (1 + np.where(constant, b, 0)) + fixed_cost
        self.power = np.where(constant, 1, power)
        # Below a power of 1 nothing overflows but the root itself, so b stays outside.
        steep = self.power > 1
        self.root = np.where(steep, b ** (1 / np.maximum(self.power, 1)), 1)
        self.delay = np.where(constant, 0, free_flow_time * np.where(steep, 1, b))
        self.capacity = capacity

    def with_capacity(self, capacity: Any) -> "BPR":
        return eqx.tree_at(lambda curve: curve.capacity, self, capacity)

    def integral(self, flow: np.ndarray) -> float:
        """The sum over the links, in NumPy so that it is in float64 whatever JAX's default is."""
        load = self.root * np.maximum(flow, 0) / np.where(self.delay > 0, self.capacity, 1)
        return float(flow @ (self.base + self.delay * load**self.power / (self.power + 1)))

    def in_numpy(self) -> Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]:
        """The curve and its slope at positive flows, with nothing to compile."""
        base, delay, power = map(np.asarray, (self.base, self.delay, self.power))
        scale = np.asarray(self.root) / np.where(delay > 0, self.capacity, 1)

        def evaluate(flow: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            extra = delay * (scale * flow) ** power
            return base + extra, power * extra / flow

        return evaluate

    @eqx.filter_jit
    def __call__(self, flow: ArrayLike) -> Array:
        load = self.root * flow / jnp.where(self.delay > 0, self.capacity, 1)
        # On an empty link the power's derivatives are NaN or infinite, except on a straight line.
        loaded = load > 0
        curve = jnp.where(loaded, jnp.where(loaded, load, 1) ** self.power, 0)
        return self.base + self.delay * jnp.where(self.power == 1, load, curve)


class Links(eqx.Module):
    """What the links cost, as a function of their flows, and the most that each may carry."""

    curve: LinkCost
    toll: Any
    limit: Any

    def __call__(self, flow: Array) -> Array:
        # A user's root or power has no slope at zero, and rounding can take a flow below it.
        least = jnp.finfo(flow.dtype).eps ** 2
        flow = jnp.where(flow > least, flow, least + (flow - lax.stop_gradient(flow)))
        # Iterates pass the limit, where a curve with a pole may not be defined.
        return self.curve(jnp.where(flow > self.limit, self.limit, flow)) + self.toll

    def in_numpy(self) -> Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]:
        """The costs and their slopes. A curve of the user's needs a small compilation."""
        if not isinstance(self.curve, BPR):
            return lambda flow: jax.device_get(_cost_and_slope(self, flow))
        curve, least = self.curve.in_numpy(), np.finfo(float).eps ** 2

        def evaluate(flow: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            cost, slope = curve(np.maximum(np.minimum(flow, self.limit), least))
            return cost + self.toll, slope

        return evaluate


def probe_vector(size: int) -> np.ndarray:
    """An irregular vector, whose image shows a Jacobian's asymmetry and the size of its rows."""
    return np.random.default_rng(0).choice([-1, 1], size) * np.linspace(0.9, 1.1, size)


@eqx.filter_jit
def _cost_and_slope(links: Links, flow: Any) -> tuple[Any, Any]:
    direction = probe_vector(flow.size)
    cost, change = jax.jvp(links, (flow,), (direction,))
    return cost, jnp.abs(change / direction)
