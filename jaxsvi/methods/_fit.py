"""The error for a method that does not fit a problem."""

from .._problem._problem import Problem
from ._boxes._active_set import ActiveSet
from ._boxes._interior_point import InteriorPoint
from ._method import AbstractMethod


def fitting_links(method: AbstractMethod, problem: Problem) -> tuple[AbstractMethod, ...]:
    """The links of `method`, if all of them fit."""
    links = method._links(problem)
    for link in links:
        if lack := link._lacks(problem):
            fitting = [
                type(m).__name__ for m in (ActiveSet(), InteriorPoint()) if not m._lacks(problem)
            ]
            raise ValueError(
                f"{type(link).__name__} does not fit this problem: it needs {lack}. These do: "
                f"{', '.join(['Default', *fitting])}, ProximalNewton, and the papers' methods with "
                "a quadratic term, such as ADM and Descent."
            )
    return links
