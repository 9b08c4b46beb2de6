"""Nash equilibria of games with convex costs."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._jax._arrays import fill
from .._jax._trees import Layout, flatten
from .._solve._solve import as_start
from ..sets import AbstractSet, Box, Orthant, Product, Reals
from ._constraints import Constraints
from ._variational import Equilibrium, solve_constrained

Cost = Callable[[list[Any]], Any]


def nash(
    costs: Sequence[Cost],
    strategies: Sequence[AbstractSet],
    G: Any = None,
    h: Any = None,
    A: Any = None,
    b: Any = None,
    **options: Any,
) -> Equilibrium:
    """Find strategies from which no player gains by moving alone.

    Under shared constraints this is the variational equilibrium, in which all players pay the
    same prices, `ineq_dual`. The answer's `x` is the list of the players' strategies. It is
    differentiable in the constraints, the sets' parameters and whatever the costs close over.

    Args:
        costs: `costs[i](xs)` is what player `i` minimises, given the list of all strategies.
            It must be convex in `xs[i]`.
        strategies: each player's set, from `jaxsvi.sets`. Their shapes may differ.
        G, h, A, b: the shared constraints `G x <= h` and `A x = b`. A matrix acts on the
            strategies flattened and concatenated; a linear callable takes their list.
        **options: the keywords of `solve`.

    >>> from jaxsvi import sets
    >>> costs = [lambda q, i=i: -q[i] * (12 - q[0] - q[1]) for i in range(2)]
    >>> found = nash(costs, [sets.Orthant(()), sets.Orthant(())], G=[[1, 1]], h=[6])
    >>> [round(float(q), 3) for q in found.x], found.ineq_dual.round(3).tolist()
    ([3.0, 3.0], [3.0])

    Rosen, "Existence and uniqueness of equilibrium points for concave n-person games",
    Econometrica 33 (1965).
    """
    _check_players(costs, strategies)
    X, layout = Product(list(strategies)), None
    if all(isinstance(strategy, Orthant | Box | Reals) for strategy in strategies):
        # As one vector, the strategies take no longer to compile than one player's.
        X, layout = _joined(strategies), Layout.of(X.zeros(float))
        G, A = (_on_vector(rows, layout) if callable(rows) else rows for rows in (G, A))
        if (init := as_start(options.get("init"))) and init.x is not None:
            options["init"] = init._replace(x=flatten(fill(init.x, layout, "init.x", "strategies")))
    constraints = Constraints(X, G, h, A, b, set_name="strategies")
    found = solve_constrained(_OwnGradients(tuple(costs), layout), X, constraints, options)
    return found if layout is None else dataclasses.replace(found, x=layout.unflatten(found.x))


def _joined(boxes: Sequence[Any]) -> AbstractSet:
    """The boxes, flattened and end to end."""
    if all(isinstance(box, Orthant) for box in boxes):
        return Orthant(sum(math.prod(box.shape) for box in boxes))

    def as_box(box: Any) -> Box:
        lower = 0.0 if isinstance(box, Orthant) else -jnp.inf
        return box if isinstance(box, Box) else Box(jnp.full(box.shape, lower), jnp.inf)

    boxes = list(map(as_box, boxes))
    return Box(flatten([box.lower for box in boxes]), flatten([box.upper for box in boxes]))


def _on_vector(function: Callable[[Any], Any], layout: Layout) -> Callable[[Array], Any]:
    return lambda vector: function(layout.unflatten(vector))


class _OwnGradients(eqx.Module):
    """The gradient of each player's cost in that player's own strategy.

    With a `layout`, the strategies come and go as one vector.
    """

    costs: tuple[Cost, ...]
    layout: Layout | None = eqx.field(static=True)

    def __call__(self, x: PyTree) -> PyTree:
        xs = x if self.layout is None else self.layout.unflatten(x)
        gradients = [jax.grad(self._cost)(own, xs, player) for player, own in enumerate(xs)]
        return gradients if self.layout is None else flatten(gradients)

    def _cost(self, own: PyTree, xs: list[PyTree], player: int) -> Array:
        cost = self.costs[player]([*xs[:player], own, *xs[player + 1 :]])
        if not eqx.is_array_like(cost) or jnp.size(cost) != 1:
            raise ValueError(
                f"costs[{player}] must return a scalar, but returns {Layout.of(cost)}."
            )
        return jnp.reshape(cost, ()) * 1.0


def _check_players(costs: Any, strategies: Any) -> None:
    for name, entries in (("costs", costs), ("strategies", strategies)):
        if not isinstance(entries, Sequence):
            raise TypeError(
                f"{name} must be a list with one entry for each player, "
                f"but is a {type(entries).__name__}."
            )
    if len(costs) != len(strategies) or not costs:
        raise ValueError(
            f"costs has {len(costs)} entries and strategies has {len(strategies)}, but each "
            "needs one for every player, and a game needs a player."
        )
    for player, (cost, strategy) in enumerate(zip(costs, strategies, strict=True)):
        if not callable(cost):
            raise TypeError(f"costs[{player}] must be callable, but is a {type(cost).__name__}.")
        if not isinstance(strategy, AbstractSet):
            raise TypeError(
                f"strategies[{player}] must be a set from jaxsvi.sets, but is {strategy!r}."
            )
