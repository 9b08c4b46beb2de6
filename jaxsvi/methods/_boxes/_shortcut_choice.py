"""Which quick try suits a problem."""

from jaxtyping import Array

from ..._jax import _trees
from ..._problem._problem import Point, Problem
from ..._problem._residual import Tolerance
from .._general._jacobian import Space
from .._method import Shortcut
from ._form import is_boxed, is_symmetric
from ._shortcut_active_set import newton
from ._shortcut_flat import Flat
from ._shortcut_sweeps import sweeps

# Up to this many unknowns, a few more Newton steps cost less than a guess at the active bounds.
_LARGEST_UNGUIDED = 16
# Past this many, a hundred products cost less than the factorisations.
_LARGEST_FACTORISED = 256


def shortcut(
    problem: Problem, point: Point, warm: bool, tolerance: Tolerance, limit: Array
) -> Shortcut | None:
    """A try on a dense problem on boxes. A quadratic program's path begins with its own."""
    if not (is_boxed(problem) and Space(problem).dense) or is_symmetric(problem):
        return None
    flat, coupled = Flat(problem), _trees.size(point.lam) > 0
    w = flat.project(flat.pack(point))
    if len(w) > _LARGEST_FACTORISED:
        return None if coupled else sweeps(flat, w, tolerance, limit)
    guided = not warm and (coupled or len(w) > _LARGEST_UNGUIDED)
    return newton(flat, w, guided, tolerance.atol, limit)
