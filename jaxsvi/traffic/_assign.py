"""The equilibrium over all routes: solve on those known, add the shortest, and repeat."""

import math
import numbers
from collections.abc import Callable

import equinox as eqx
import jax
import numpy as np
import numpy.typing as npt

from .._problem._results import RESULTS
from .._solve._solve import as_settings
from ._arguments import as_links, check_network, check_routes
from ._cost import LinkCost
from ._network import Network
from ._routes import Routes
from ._search import Search
from ._ties import add_ties


class Assignment(eqx.Module):
    """The answer of `assign`, in NumPy arrays of float64.

    Attributes:
        flow: the flow on each link.
        cost: the cost of each link at that flow, `toll` included.
        limit_toll: the further toll that holds each link to its `flow_limit`; zero below it.
        zone_cost: the least cost from each of `network.zones` to each, both tolls included;
            infinite where there is no route.
        routes: the routes and their flows.
        gap: the total cost, less that on true shortest paths, as a part of the total cost.
        success, result: whether the gap was reached, and one of `RESULTS`.
        steps: the number of rounds.
    """

    flow: np.ndarray
    cost: np.ndarray
    limit_toll: np.ndarray
    zone_cost: np.ndarray
    routes: Routes
    gap: float
    success: bool
    result: RESULTS
    steps: int

    @property
    def x(self) -> np.ndarray:
        """The flow on each route."""
        return self.routes.flow

    @property
    def residual(self) -> float:
        """The gap, under the name that every solution has."""
        return self.gap


def assign(
    network: Network,
    gap: float = 1e-8,
    *,
    toll: npt.ArrayLike | None = None,
    link_cost: LinkCost | None = None,
    flow_limit: npt.ArrayLike | None = None,
    init: Assignment | Routes | None = None,
    max_steps: int = 200,
    throw: bool = True,
    progress: Callable[[int, float], None] | None = None,
) -> Assignment:
    """Wardrop's (1952) equilibrium: no trip has a cheaper route than its own.

    Routes come from SciPy, so this runs outside `jit`, and in float64 whatever JAX's default is.
    For derivatives, pass the answer's `.routes` to `equilibrium`.

    Args:
        network: the links and the trips.
        gap: the relative gap to reach.
        toll, link_cost, flow_limit: as in `equilibrium`.
        init: an earlier assignment on the same links and pairs, or its routes, to start from.
        max_steps: the number of rounds after which to give up.
        throw: whether a failure raises a `RuntimeError`. If not, read `success` and `result`.
        progress: called after each round with the round's number and the gap.

    Raises:
        ValueError: if a pair has no route, or costs are negative around a loop.

    Example:
        >>> from jaxsvi import traffic
        >>> network = traffic.Network(
        ...     tail=[1, 1], head=[2, 2], free_flow_time=[1, 2], capacity=[1, 2], b=1, power=1,
        ...     origin=[1], destination=[2], demand=[5],
        ... )
        >>> traffic.assign(network).flow.round(4)
        array([3., 2.])
        >>> traffic.assign(network, flow_limit=[2, 9]).limit_toll.round(4)
        array([2., 0.])
    """
    check_network(network)
    if not isinstance(gap, numbers.Real) or not 0 < gap < math.inf:
        raise ValueError(f"gap must be a positive number, but is {gap!r}.")
    max_steps = int(as_settings(max_steps=max_steps)["max_steps"])
    with jax.enable_x64(True):
        search = Search(network, as_links(network, toll, None, link_cost, flow_limit))
        if init is None:
            state = search.start()
        else:
            routes = check_routes(getattr(init, "routes", init), network, "init")
            state = search.resume(routes._pool(network.tail.size), getattr(init, "limit_toll", 0.0))
        steps = 0
        while (result := search.verdict(state, gap)) is None and steps < max_steps:
            state, steps = search.advance(state), steps + 1
            if progress is not None:
                progress(steps, state.gap)
    result = RESULTS.max_steps_reached if result is None else result
    success = result is RESULTS.successful
    if throw and not success:
        raise RuntimeError(describe_failure(result, steps, state.gap))
    pool = add_ties(search.prune(state), state.trees, state.price) if success else state.pool
    return Assignment(
        flow=state.flow,
        cost=state.cost,
        limit_toll=state.limit_toll,
        zone_cost=state.trees.zone_costs(),
        routes=Routes(pool, network._key),
        gap=state.gap,
        success=success,
        result=result,
        steps=steps,
    )


def describe_failure(result: RESULTS, steps: int, gap: float) -> str:
    if result == RESULTS.infeasible:
        return (
            "The problem is infeasible: the trips do not fit within flow_limit. Raise the limits."
        )
    if result == RESULTS.nonfinite:
        return (
            "nonfinite: a link's cost is NaN or infinite. Check the tolls, and that the cost "
            "function is finite even with every trip on its shortest route."
        )
    return (
        f"max_steps_reached: the relative gap is {gap:.2g} after the maximum of {steps} rounds. "
        "Allow more rounds or a larger gap, and check that link costs rise with the flow."
    )
