"""Methods that take turns: something quick, and then something sure."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .._jax import _trees
from .._jax._loops import when
from .._problem._problem import Point, Problem
from .._problem._results import RESULTS, ends_chain
from .._problem._stopping import judge
from .._problem._tolerance import Tolerance
from ._method import AbstractMethod, AbstractWithTolerance, passing_level


class State(NamedTuple):
    point: Point
    states: tuple[Any, ...]
    # The link that takes the next step, and how many it has taken.
    turn: Array
    steps: Array
    tolerance: Tolerance


class AbstractChain(AbstractWithTolerance):
    """`solve` runs the `_links` itself, to compile each only if needed, with the same steps."""

    def start(self, problem: Problem) -> Point:
        return self._links(problem)[0].start(problem)

    def step_limit(self, problem: Problem) -> int:
        return sum(link.step_limit(problem) for link in self._links(problem))

    def init(self, problem: Problem, point: Point) -> Any:
        states = tuple(link.init(problem, point) for link in self._tuned_links(problem))
        if len(states) == 1:
            return states[0]
        return State(point, states, jnp.int32(0), jnp.int32(0), self._tolerance_for(problem))

    def step(self, problem: Problem, state: Any) -> Any:
        links = self._tuned_links(problem)
        if len(links) == 1:
            return links[0].step(problem, state)
        turn = state.turn
        for index in range(len(links)):
            state = when(turn == index, lambda s, i=index: _take_turn(problem, links, i, s), state)
        return state

    def accepts(self, problem: Problem, state: Any) -> ArrayLike:
        return self._ask_current_link("accepts", problem, state)

    def diagnose(self, problem: Problem, state: Any) -> RESULTS:
        return self._ask_current_link("diagnose", problem, state)

    def _tuned_links(self, problem: Problem) -> list[AbstractMethod]:
        return [link.with_tolerance(self._tolerance_for(problem)) for link in self._links(problem)]

    def _ask_current_link(self, question: str, problem: Problem, state: Any) -> Any:
        first, *others = (getattr(link, question) for link in self._tuned_links(problem))
        answer = first(problem, state.states[0] if others else state)
        for index, ask in enumerate(others, 1):
            answer = _trees.where(state.turn == index, ask(problem, state.states[index]), answer)
        return answer


class Chain(AbstractChain):
    """Run each method in turn, until one succeeds or proves that there is no solution.

    A method hands over when it gives up, fails or has taken its own default number of steps. The
    next starts where it left off. `max_steps` counts the steps of all. Outside `jit`, a method is
    compiled only if its turn comes.

    >>> import jaxsvi as svi
    >>> chain = Chain(svi.methods.ActiveSet(), svi.methods.InteriorPoint())
    >>> svi.solve_qp([[2, 0], [0, 2]], [-2, -4], G=[1, 1], h=2, method=chain).x.round(4).tolist()
    [0.5, 1.5]
    """

    methods: tuple[AbstractMethod, ...] = ()

    def __init__(self, *methods: AbstractMethod) -> None:
        if not methods:
            raise ValueError("Chain needs at least one method.")
        for method in methods:
            if not isinstance(method, AbstractMethod):
                raise TypeError(f"Chain takes instances from jaxsvi.methods, but got {method!r}.")
        self.methods, self._tolerance = methods, None

    def _links(self, problem: Problem) -> tuple[AbstractMethod, ...]:
        return tuple(link for method in self.methods for link in method._links(problem))


def is_spent(link: AbstractMethod, problem: Problem, state: Any, steps: Array) -> Array:
    """Whether a link that is not the last has had its chance, after `steps` steps of its own."""
    return (steps >= link.step_limit(problem)) | link._gives_up(problem, state)


def is_unsettled(
    link: AbstractMethod, tolerance: Tolerance, excess: Array, failure: RESULTS
) -> Array:
    """Whether a link that has ended so leaves the problem to the next."""
    return ~(excess <= passing_level(link, tolerance)) & ~ends_chain(failure)


def next_start(link: AbstractMethod, problem: Problem, state: Any, fallback: Point) -> Point:
    point = link._hand_over(problem, state)
    return _trees.where(_trees.all_finite(point), point, fallback)


def _take_turn(problem: Problem, links: list[AbstractMethod], index: int, chain: State) -> State:
    def holding(chain: State, index: int, state: Any) -> State:
        return chain._replace(states=(*chain.states[:index], state, *chain.states[index + 1 :]))

    link = links[index]
    state = link.step(problem, chain.states[index])
    chain = holding(chain, index, state)._replace(point=state.point, steps=chain.steps + 1)
    if index + 1 == len(links):
        return chain

    def hand_over(chain: State) -> State:
        start = next_start(link, problem, state, links[index + 1].start(problem))
        chain = holding(chain, index + 1, links[index + 1].init(problem, start))
        return chain._replace(turn=chain.turn + 1, steps=jnp.int32(0))

    residual, excess = judge(problem, state.point, chain.tolerance)
    excess = jnp.where(link.accepts(problem, state), excess, jnp.inf)
    failure = link.diagnose(problem, state)
    ended = is_spent(link, problem, state, chain.steps) | (failure != RESULTS.successful)
    ended |= residual == jnp.inf
    return when(ended & is_unsettled(link, chain.tolerance, excess, failure), hand_over, chain)
