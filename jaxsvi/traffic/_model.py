"""The equilibrium among fixed options, as a `Problem`."""

from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental.sparse import BCOO
from jaxtyping import Array

from .._jax import _trees
from .._jax._meshes import sharded_by_compiler
from .._problem._problem import Point, Problem
from .._problem._results import RESULTS
from .._problem._solution import Outcome
from .._solve._solve import solve
from ..methods._structures import Structure
from ..operators import Diagonal
from ..sets import Box
from ._choices import Options
from ._cost import BPR, Links
from ._derivative import RouteSystem
from ._newton import RouteNewton
from ._numbers import array_module
from ._simplices import Simplices

# Smaller networks are padded to this many links, and so share one compilation.
_FEW_LINKS = 32


class _RouteChoice(Problem):
    """A problem in the form that `_links.py` gives."""

    _structure: ClassVar[Structure] = Structure(RouteNewton(), RouteSystem)

    if TYPE_CHECKING:

        def __init__(self, **parts: Any) -> None: ...


class Split(Outcome):
    """Each option's share of its group, flow and price, and each link's flow, cost and limit toll.

    The links may be followed by padding.
    """

    share: Array
    option_flow: Array
    price: Array
    flow: Array
    cost: Array
    limit_toll: Array
    # Comparing `result` outside `jit` would compile.
    infeasible: Any


class Loading(NamedTuple):
    """Each group's trips, the link flows that no choice changes, class tolls, and a start."""

    totals: Any
    base_flow: Any
    option_toll: Any
    option_flow: Any
    limit_toll: Any


def split_trips(
    options: Options, links: Links, loading: Loading, settings: dict[str, Any]
) -> Split:
    """Solve for the options' flows. `settings` are `solve`'s keywords."""
    extra = _FEW_LINKS - links.toll.size
    if extra > 0 and isinstance(links.curve, BPR):

        def pad(column: Any, mode: str = "constant") -> Any:
            return array_module(column).pad(column, (0, extra), mode)

        # Copies of the last link, which no route uses.
        links = jax.tree.map(lambda column: pad(column, "edge"), links)
        loading = loading._replace(
            base_flow=pad(loading.base_flow), limit_toll=pad(loading.limit_toll)
        )
    return _split_trips(options, links, loading, settings)


@eqx.filter_jit
@sharded_by_compiler
def _split_trips(
    options: Options, links: Links, loading: Loading, settings: dict[str, Any]
) -> Split:
    dtype, link_count = links.toll.dtype, links.toll.size
    # The last group has nothing to choose.
    totals = jnp.asarray(loading.totals, dtype).at[-1].set(0)
    trips = Simplices(options.group, totals)
    start = _shares(trips, jnp.asarray(loading.option_flow, dtype)) * totals[options.group]
    flow = jnp.asarray(loading.base_flow, dtype)
    flow = flow.at[options.entries[:, 0]].add(start[options.entries[:, 1]], mode="drop")
    flow = jnp.minimum(flow, links.limit)
    price = links(flow) + loading.limit_toll

    # The residual subtracts costs from flows. In this unit both are of one size, so that neither
    # drowns in the other's rounding, whichever units the network is written in.
    toll = jnp.asarray(loading.option_toll, dtype)
    dearest = jnp.max((_prices(options, jnp.abs(price)) + jnp.abs(toll)) * (start > 0))
    ratio = jnp.max(totals) / dearest
    unit = lax.stop_gradient(jnp.where((ratio > 0) & (ratio < jnp.inf), jnp.sqrt(ratio), 1))
    weights = jnp.full(len(options.entries), -unit)

    problem = _RouteChoice(
        f=Diagonal(0.0, unit * toll),
        X=Simplices(options.group, totals / unit),
        g=links,
        Y=Box(-jnp.inf, links.limit),
        A=BCOO((weights, options.entries), shape=(link_count, options.group.size)),
        B=1.0,
        b=jnp.asarray(loading.base_flow, dtype),
    )
    found = solve(problem, init=Point(start / unit, flow, price), **settings)

    cost = _trees.frozen_unless(found.success, links)(found.y)
    surplus = found.lam - cost
    return Split(
        found.result,
        found.steps,
        found.residual,
        share=_shares(trips, found.x),
        option_flow=unit * found.x,
        price=_prices(options, found.lam) + toll,
        flow=found.y,
        cost=cost,
        limit_toll=jnp.where((found.y + surplus >= links.limit) & (surplus > 0), surplus, 0),
        infeasible=found.result == RESULTS.infeasible,
    )


def _shares(trips: Simplices, flow: Array) -> Array:
    """Each option's part of its group's flow; equal parts if there is none."""
    flow = jnp.where(trips.largest(flow) > 0, flow, 1)
    return (flow / trips.sums(flow)[trips.group]).at[-1].set(1)


def _prices(options: Options, link_price: Array) -> Array:
    link, option = options.entries.T
    return (
        jnp.zeros(options.group.size, link_price.dtype)
        .at[option]
        .add(link_price[link], mode="drop")
    )
