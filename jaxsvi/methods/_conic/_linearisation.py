"""What the interior point method must mind where its form is only a callable's linearisation.

The form's units come from one point, where the callable may be far steeper than here. So no
verdict may rest on them alone.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ..._jax import _trees
from ..._jax._loops import while_loop
from ._embedding import Direction, Iterate
from ._form import Form
from .kkt import Solver

# A step is halved until the nonlinear terms would correct it by less than this fraction.
_LARGEST_CORRECTION, _MOST_HALVINGS = 0.5, 30
_ROUNDINGS = 100
# A sum along a ray counts as zero within this many roundings.
RAY_ROUNDINGS = 32
# A ray is tried this many times beyond where the linearisation expects its push to end.
_OVERSHOOT = 1e4
# A move of this share of the variables stays near them.
_NEAR = 0.1


class Linearisation(NamedTuple):
    form: Form
    at: Array
    # What the form leaves out at a point.
    nonlinear_part: Callable[[Array], Array]
    is_multiplier: Array

    @property
    def eps(self) -> float:
        return float(jnp.finfo(self.at.dtype).eps)

    def is_monotone_along(self, move: Array) -> Array:
        x = self.form.split(move)[0]
        terms = x * (self.form.matrix @ x)
        # Along a null vector the terms are themselves rounding errors.
        slack = self.eps**0.5 * jnp.abs(terms) + _ROUNDINGS * self.eps * x**2
        return ~(_trees.total(terms + slack) < 0)

    def damped(
        self, solver: Solver, direction: Direction, length: Array, counts: Array
    ) -> tuple[Array, Array]:
        """The length that passes Deuflhard's natural monotonicity test, and its nonlinear part."""
        rounding, shortest = self.eps**0.5 * _trees.norm(self.at), 0.5**_MOST_HALVINGS

        def halve(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            move = direction.at(carry[0] / 2).w
            correction = solver(rest := self.nonlinear_part(self.at + move))
            allowed = _LARGEST_CORRECTION * _trees.norm(move) + rounding
            return carry[0] / 2, rest, ~(_trees.norm(correction) <= allowed) & (carry[0] > shortest)

        return while_loop(lambda carry: carry[2], halve, (2 * length, self.at, counts))[:2]

    def restrained(self, move: Iterate, rest: Array, runs_off: Array) -> Iterate:
        """`move`, whose nonlinear part is `rest`, with a secant step for its variables.

        Multipliers that run off raise the constraints' curvature within the step, so the variables
        would overshoot. A proof of infeasibility needs them at the weighted constraints' minimum.
        """
        own = jnp.where(self.is_multiplier, 0, move.w)
        bend, added = _trees.dots((own, self.form.linear_part(own)), (own, rest))
        is_cut = runs_off & ~self.is_multiplier & (added > 0) & (bend > 0)
        share = jnp.where(is_cut, bend / (bend + added), 1)
        return move._replace(w=share * move.w, slack=share[None, self.form.bounded] * move.slack)

    def is_left(self, w: Array) -> Array:
        """Whether the variables of `w` are elsewhere."""
        sides = jnp.where(self.is_multiplier, 0, jnp.stack([w - self.at, self.at]))
        move, size = jax.vmap(_trees.magnitude)(sides)
        return move > _NEAR * size

    def summands(self, ray: Array) -> Array:
        """The size of the terms of a ray's slope."""
        return abs(jax.tree.map(abs, self.form).transposed_part(abs(ray)))

    def radii(self, is_own: Array, slope: Array, typical: Array, factors: np.ndarray) -> Array:
        """How far a ray of multipliers must exclude solutions, for a proof and for a hint.

        That follows the point, and Newton's step on the weighted constraints. The more those bend,
        the less far a hint need reach, since their slope then vanishes only at one exact point.
        But the curvature is that of the point's own multipliers. Any other ray's slope must cancel.
        """
        is_variable = (np.arange(slope.size) < self.form.rows.shape[1]) & ~self.is_multiplier
        curvature = self.summands(is_variable.astype(slope.dtype))
        newton = jnp.where(is_own, jnp.where(curvature > 0, abs(slope) / curvature, 0), jnp.inf)
        near = jnp.maximum(typical, abs(self.at))
        own = jnp.stack([near, near / jnp.sqrt(curvature.clip(1, factors[1]))])
        return jnp.where(is_variable, jnp.maximum(own, newton[None]), typical) * factors[:, None]

    def goes_on(self, ray: Array, radii: Array) -> Array:
        """Whether, far out on a ray of variables, the operator pushes and no constraint bends."""
        form, ray, eps = self.form, ray / _trees.magnitude(ray), self.eps

        def pushes(start: Array, radius: Array, roundings: ArrayLike) -> Array:
            rest = self.nonlinear_part(far := start + radius * ray)
            terms = ray * (form.operator(far) + rest) + roundings * eps * radius * abs(ray)
            is_straight = _trees.max_norm(self.is_multiplier * rest) < eps**0.5 * radius
            return (_trees.total(terms) < 0) & is_straight

        values = form.operator(self.at), form.linear_part(ray), self.summands(ray) * jnp.sign(ray)
        push, bend, summands = _trees.dots(*((ray, value) for value in values))
        starts = jnp.stack([*[form.clip(jnp.zeros_like(ray))] * 2, self.at])
        # At the first radius rounding hides a gentle push, so there it need only not resist.
        roundings = np.array([-RAY_ROUNDINGS, 4, 0], ray.dtype)
        radii = jnp.append(radii, _OVERSHOOT * abs(push) / bend)
        far, near, beyond = jax.vmap(pushes)(starts, radii, roundings)
        return far & near & (beyond | (bend <= RAY_ROUNDINGS * eps * summands))
