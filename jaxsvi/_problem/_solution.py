"""What `solve` and `trace` return."""

import collections
import dataclasses

import equinox as eqx
import jax
import jax.core
import numpy as np
from jaxtyping import Array, PyTree

from ._problem import Point
from ._results import RESULTS, name_of


class Outcome(eqx.Module):
    """How a solve went: what every front door's answer has in common."""

    result: RESULTS
    steps: Array
    residual: Array

    @property
    def success(self) -> Array:
        return self.result == RESULTS.successful  # pyright: ignore[reportReturnType]

    def __str__(self) -> str:
        """The verdict, and then the numbers."""
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(self)):
            return repr(self)
        lines = [f"{type(self).__name__}: {self._verdict()}"]
        names = [field.name for field in dataclasses.fields(self)][3:]
        shown = ["x"] * (hasattr(self, "x") and "x" not in names) + names
        for name in shown:
            value = getattr(self, name)
            if name != "point" and any(np.size(leaf) for leaf in jax.tree.leaves(value)):
                text = str(jax.tree.map(np.asarray, value))
                lines.append(f"  {name}: " + text.replace("\n", "\n" + " " * (len(name) + 4)))
        return "\n".join(lines)

    def _verdict(self) -> str:
        steps, residual = np.asarray(self.steps), np.max(np.asarray(self.residual), initial=0)
        (codes,), structure = jax.tree.flatten(self.result)
        counts = collections.Counter(np.asarray(codes).ravel())
        names = {name_of(structure.unflatten([np.asarray(c)])): n for c, n in counts.items()}
        if not steps.ndim:
            return (
                f"{[*names][0]} after {steps} step{'s' * int(steps != 1)}, residual {residual:.2g}"
            )
        tally = ", ".join(f"{count} {name}" for name, count in names.items()) or "an empty batch"
        return f"{tally}; at most {steps.max(initial=0)} steps, residual at most {residual:.2g}"


class Solution(Outcome):
    """The answer of `solve`.

    Attributes:
        x, y, lam: the solution, or the last iterate of a failed solve.
        success: whether the residual meets the tolerance.
        result: one of `RESULTS`.
        steps: the number of steps taken.
        residual: the max norm of the natural residual, on the unscaled problem.

    >>> import jaxsvi as svi
    >>> solution = svi.solve_lcp([[1, 2], [-2, 1]], [-1, 3])
    >>> bool(solution.success), solution.x.round(4).tolist()
    (True, [1.0, 0.0])
    """

    x: PyTree
    y: PyTree
    lam: PyTree

    @property
    def point(self) -> Point:
        """`x`, `y` and `lam` together."""
        return Point(self.x, self.y, self.lam)


class History(eqx.Module):
    """The answer of `trace`. Every array has a leading axis with one entry for each step.

    Attributes:
        point: the iterate after each step.
        predictor: the predictor of each step, for the papers' methods; otherwise `None`.
        residual: the max norm of the natural residual after each step.

    >>> import jaxsvi as svi
    >>> history = svi.trace(svi.Problem(f=lambda x: x - 1, X=svi.sets.Orthant(2)), steps=3)
    >>> history.point.x.shape, history.residual.shape
    ((3, 2), (3,))
    """

    point: Point
    predictor: Point | None
    residual: Array
