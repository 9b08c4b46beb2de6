"""The second-order cone, with the scaling of Nesterov and Todd (Math. Oper. Res. 22, 1997).

A frame is a unit vector of the base. Its first two directions are the rays above and opposite that
vector, and the rest come from a Householder reflection.
"""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array

from ....sets import SecondOrderCone
from ....sets._rows import with_head
from ._cone import AbstractCone, Face, Members, Scaling

_HALF_ROOT = 0.5**0.5
# XLA's reduction over an axis this short is slower than a sum of its slices.
_NARROW = 8


class SecondOrder(AbstractCone):
    is_dear: ClassVar[bool] = False

    @property
    def degree(self) -> int:
        return self.shape[0]

    @property
    def distinct(self) -> int:
        return 2

    def as_set(self) -> SecondOrderCone:
        return SecondOrderCone(self.shape)

    def scaling(self, s: Members, z: Members) -> Scaling:
        s_size, z_size = jnp.sqrt(_determinant(jnp.stack([s, z])))
        point = s / s_size + _mirrored(z) / z_size
        point /= jnp.sqrt(2 + 2 * _dot(s, z) / (s_size * z_size))
        axis, length = _polar(point)
        stretch, ratio = (point[:, :1] + length) ** 2, z_size / s_size
        return Scaling(axis, ratio * self._each(1 / stretch, stretch, 1), (point, s_size, z_size))

    def corrector(
        self, scaling: Scaling, s: Members, z: Members, ds: Members, dz: Members, mu: Array
    ) -> Members:
        point, s_size, z_size = scaling.factors
        # The scaled z, dz and ds, but for factors that cancel.
        scaled, u, v = _boost(point[None], jnp.stack([z, dz, _mirrored(ds)]))
        v = _mirrored(v)
        head, tail = _dot(u, v) - mu, u[:, :1] * v[:, 1:] + v[:, :1] * u[:, 1:]
        head = (scaled[:, :1] * head - _dot(scaled[:, 1:], tail)) / z_size**2
        quotient = jnp.concatenate([head, (tail - head * scaled[:, 1:]) / scaled[:, :1]], axis=1)
        return z + z_size / s_size * _boost(_mirrored(point), quotient)

    def decay(self, scaling: Scaling, s: Members, z: Members, ds: Members, dz: Members) -> Array:
        # In the coordinates in which the point is the unit, this is the move's least eigenvalue.
        sizes = jnp.stack(scaling.factors[1:])
        moves = _boost(_mirrored(jnp.stack([s, z])) / sizes, jnp.stack([ds, dz])) / sizes
        return jnp.sqrt(_dot(moves[..., 1:], moves[..., 1:])) - moves[..., :1]

    def face(self, v: Members) -> Face:
        (axis, length), head, square = _polar(v), v[:, :1], _dot(v[:, 1:], v[:, 1:])
        on_surface = self._each(0 * head, jnp.inf, jnp.abs((length - head) / (length + head)))
        # Ties fall as they do in the projection.
        stiffness = jnp.where(square <= head**2, jnp.where(head > 0, 0, jnp.inf), on_surface)
        return Face(self.as_set().project(v), axis, stiffness)

    def into(self, frame: Array, v: Members) -> Members:
        return _mixed(jnp.concatenate([v[:, :1], _reflected(frame, v[:, 1:], False)], axis=1))

    def out_of(self, frame: Array, coordinates: Members) -> Members:
        v = _mixed(coordinates)
        return jnp.concatenate([v[:, :1], _reflected(frame, v[:, 1:], True)], axis=1)

    def _each(self, first: Array, second: Array | float, rest: Array | float) -> Members:
        column = jnp.arange(self.shape[1])[None]
        return jnp.where(column == 0, first, jnp.where(column == 1, second, rest))


def _dot(u: Array, v: Array) -> Array:
    return jnp.sum(u * v, axis=-1, keepdims=True)


def _mirrored(v: Array) -> Array:
    return jnp.where(jnp.arange(v.shape[-1]) == 0, v, -v)


def _determinant(v: Array) -> Array:
    length = jnp.sqrt(_dot(v[..., 1:], v[..., 1:]))
    return (v[..., :1] - length) * (v[..., :1] + length)


def _polar(v: Members) -> tuple[Array, Array]:
    """The direction of the base, and its length."""
    length = jnp.sqrt(_dot(v[:, 1:], v[:, 1:]))
    return jnp.where(length > 0, v[:, 1:] / length, with_head(0 * v[:, 2:], 1)), length


def _boost(point: Array, v: Array) -> Array:
    """The hyperbolic rotation that takes the unit to `point`."""
    head, inner = point[..., :1], _dot(point[..., 1:], v[..., 1:])
    tail = v[..., 1:] + (v[..., :1] + inner / (1 + head)) * point[..., 1:]
    return jnp.concatenate([head * v[..., :1] + inner, tail], axis=-1)


def _reflected(axis: Array, base: Array, back: bool) -> Array:
    """An orthogonal map that takes `axis` to the first coordinate, or its inverse."""
    sign, is_first = jnp.where(axis[:, :1] < 0, -1, 1), jnp.arange(axis.shape[1])[None] == 0
    normal, signs = jnp.where(is_first, axis + sign, axis), jnp.where(is_first, -sign, 1)
    base = signs * base if back else base
    width = axis.shape[1]
    inner = sum(jnp.split(normal * base, width, 1)) if width <= _NARROW else _dot(normal, base)
    base -= normal * (inner * (1 / (1 + jnp.abs(axis[:, :1]))))
    return base if back else signs * base


def _mixed(v: Members) -> Members:
    """The sum and the difference of the first two entries, at their length."""
    pair = _HALF_ROOT * (v[:, :1] + v[:, 1:2]), _HALF_ROOT * (v[:, :1] - v[:, 1:2])
    return jnp.concatenate([*pair, v[:, 2:]], axis=1)
