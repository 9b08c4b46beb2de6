"""One round of an assignment: add the shortest routes, solve on those known, measure the gap."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from .._problem._results import RESULTS
from .._solve._solve import as_settings
from ._choices import find_choices
from ._cost import Links
from ._model import Loading, split_trips
from ._network import Network
from ._pool import Pool
from ._shortest import Graph, Trees

_STEPS_PER_ROUND = 12
# Unused routes that are kept for `equilibrium`, beside those that nearly tie.
_SPARE_ROUTES = 2000
_ROUNDING = 1e-14
# Above this gap, a rise is only the sign of routes that are still missing.
_SETTLED = 0.1
# Relative to the largest flow, how far a link with a limit toll may be from its limit.
_OVERFLOW = 1e-9


class State(NamedTuple):
    pool: Pool
    flow: np.ndarray
    cost: np.ndarray
    limit_toll: np.ndarray
    trees: Trees
    gap: float
    # The last solve's verdict on the routes that it had, and their padded number.
    result: RESULTS = RESULTS.max_steps_reached
    size: int = 0
    # Whether some round has raised the gap. Leaving unused routes out may then go in circles.
    wary: bool = False

    @property
    def price(self) -> np.ndarray:
        return self.cost + self.limit_toll


class Search:
    """The search for a network's equilibrium, in float64."""

    def __init__(self, network: Network, links: Links) -> None:
        self._links, self._graph = links, Graph(network)
        self._demand, self._limit = np.asarray(network.demand), np.asarray(links.limit)
        if not (self._limit >= 0).all():
            raise ValueError(f"flow_limit must be zero or more, but holds {self._limit.min()}.")

    def start(self) -> State:
        """Every trip on the route that is shortest in an empty network."""
        self._graph.check_reachable()
        zero, pairs = np.zeros(self._limit.size), np.arange(self._demand.size)
        trees = self._shortest(np.array(_link_costs(self._links, zero)))
        return self._evaluate(Pool(pairs, trees.routes(pairs), self._demand), zero)

    def resume(self, pool: Pool, limit_toll: Any) -> State:
        """Each pair's trips split as they are in `pool`."""
        weight = np.where(np.bincount(pool.pair, pool.flow)[pool.pair] > 0, pool.flow, 1)
        flow = weight * (self._demand / np.bincount(pool.pair, weight))[pool.pair]
        return self._evaluate(
            pool._replace(flow=flow), np.where(self._limit < np.inf, limit_toll, 0)
        )

    def verdict(self, state: State, gap: float) -> RESULTS | None:
        """How the search has ended, if it has."""
        if not np.isfinite(state.gap):
            return RESULTS.nonfinite
        if state.gap <= gap and self._overflow(state) <= _OVERFLOW:
            return RESULTS.successful
        if state.result == RESULTS.infeasible:
            # The solve's proof, now against all routes.
            toll = state.limit_toll
            paid = self._demand @ self._graph.search(toll).pair_costs()
            if paid > toll @ np.where(toll > 0, self._limit, 0) * (1 + _OVERFLOW):
                return RESULTS.infeasible
        return None

    def advance(self, state: State) -> State:
        pool, shortest = self.prune(state), state.trees.pair_costs()
        best = pool.least(pool.links @ state.price)
        beaten = np.flatnonzero(best > shortest + _ROUNDING * np.abs(shortest))
        pool = pool.extend(beaten, state.trees.routes(beaten))
        rows = np.flatnonzero(_promising(pool, state)[0] | state.wary)
        working = pool.take(rows)

        options, option, group, (link, pair) = find_choices(working, state.size)
        loading = Loading(
            _sums(group, self._demand, options.group_count),
            _sums(link, self._demand[pair], self._limit.size),
            _sums(option, working.flow, options.group.size),
            # Where the routes cannot hold the trips, only far higher tolls show if others can.
            state.limit_toll * (2 if state.result == RESULTS.infeasible else 1),
        )
        # Early rounds lack routes, so solving them accurately would be wasted.
        error = max(state.gap, self._overflow(state))
        rtol = np.clip(0.03 * error, _ROUNDING, 0.03)
        settings = as_settings(atol=0, rtol=rtol, max_steps=_STEPS_PER_ROUND, throw=False)
        split = jax.device_get(split_trips(options, self._links, loading, settings))

        flow = np.zeros(pool.pair.size)
        flow[rows] = split.share[option] * self._demand[working.pair]
        new = self._evaluate(pool._replace(flow=flow), split.limit_toll)
        wary = state.wary or (new.gap > state.gap and state.gap < _SETTLED)
        return new._replace(result=split.result, size=options.group.size, wary=wary)

    def prune(self, state: State) -> Pool:
        """The routes that are used or nearly the cheapest, and the best of the others."""
        kept, excess = _promising(state.pool, state)
        spare = np.flatnonzero(~kept)
        kept[spare[np.argsort(excess[spare])[:_SPARE_ROUTES]]] = True
        return state.pool.take(np.flatnonzero(kept))

    def _evaluate(self, pool: Pool, limit_toll: np.ndarray) -> State:
        flow = pool.links.T @ pool.flow
        cost = np.array(_link_costs(self._links, flow))
        price = cost + limit_toll
        trees = self._shortest(price)
        # Summed route by route, where the difference of two totals would cancel.
        excess = np.maximum(pool.links @ price - trees.pair_costs()[pool.pair], 0)
        with np.errstate(invalid="ignore", over="ignore"):
            total = flow @ np.abs(price)
            gap = pool.flow @ excess / (total or 1) if np.isfinite(total) else np.nan
        return State(pool, flow, cost, limit_toll, trees, float(gap))

    def _shortest(self, price: np.ndarray) -> Trees:
        # Any trees will do for costs that are not finite: the gap is then NaN, and the search ends.
        return self._graph.search(np.where(np.isfinite(price), price, 0))

    def _overflow(self, state: State) -> float:
        over = state.flow - self._limit
        return np.where(state.limit_toll > 0, np.abs(over), over).max() / (state.flow.max() or 1)


def _promising(pool: Pool, state: State) -> tuple[np.ndarray, np.ndarray]:
    """Whether each route is used or may soon be, and its cost above its pair's cheapest."""
    cost = pool.links @ state.price
    least = pool.least(cost)[pool.pair]
    margin = max(2 * state.gap, _ROUNDING) * np.abs(least)
    return (pool.flow > 0) | (cost <= least + margin), cost - least


def _sums(index: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
    # Of no values at all, `bincount` makes integers, which would compile again.
    return np.bincount(index, values, size).astype(float)


@eqx.filter_jit
def _link_costs(links: Links, flow: Any) -> Any:
    return links(flow)
