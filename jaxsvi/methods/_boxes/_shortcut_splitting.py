"""Douglas-Rachford splitting with the true force, and the inverse of one shifted Jacobian."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._jax import _trees
from ..._jax._loops import fori_loop
from ..._linalg._lu import solve_once
from .._general._jacobian import linearised
from ._form import BoxForm, pack, unpack
from ._scaling import equilibrate
from ._shortcut_flat import Flat
from ._splitting import guess as guess_on_boxes

_RELAXATION = 1.3
_GUESS_PENALTY = 0.5
_GUESS_SWEEPS = 24


class Splitting(NamedTuple):
    """In `unit`s the Jacobian has ones on its diagonal. An entry with zero there has none."""

    unit: Array
    penalty: float
    # Its rounding does not move the fixed point, so float32 will do.
    inverse: Array

    @classmethod
    def of(cls, matrix: Array, penalty: float) -> "Splitting":
        unit, identity = lax.rsqrt(jnp.diagonal(matrix)), jnp.eye(len(matrix), dtype=jnp.float32)
        scaled = (matrix * unit[:, None] * unit[None, :]).astype(jnp.float32)
        return cls(unit, penalty, solve_once(scaled + penalty * identity, identity))

    def move(self, z: Array, w: Array, force: Array) -> Array:
        """The step from `z`, in units, whose projection is `w`."""
        pull = self.unit * force + self.penalty * (z - w / self.unit)
        return (self.inverse @ (-_RELAXATION * pull).astype(jnp.float32)).astype(z.dtype)


def guess(flat: Flat, w: Array) -> Array:
    """A trial point, whose entries lie beyond the bounds that seem to be active."""
    point = flat.unpack(w)
    if _trees.size(point.lam):
        model = linearised(flat.problem, point)
        form, units = equilibrate(BoxForm.of(model))
        trial = guess_on_boxes(form, pack(model, point) / units.point)
        return flat.pack(unpack(model, trial * units.point))
    splitting = Splitting.of(flat.matrix(w), _GUESS_PENALTY)

    def sweep(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        z = carry[0] + carry[1]
        w = flat.project(z * splitting.unit)
        return z, splitting.move(z, w, flat.force(w))

    z = w / splitting.unit
    first = splitting.move(z, w, flat.force(w))
    z, last = fori_loop(0, _GUESS_SWEEPS, sweep, (z, first))
    # Far from linear, the sweeps can diverge.
    return jnp.where(_trees.norm(last) < _trees.norm(first), (z + last) * splitting.unit, w)
