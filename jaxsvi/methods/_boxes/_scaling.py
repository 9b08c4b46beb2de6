"""Units in which every row and column of a `BoxForm` has a size near one (Ruiz 2001)."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._jax import _trees
from ..._jax._loops import while_loop
from ._form import BoxForm

_PASSES = 10
_IMBALANCE = 4.0


class Units(NamedTuple):
    """What one unit of each entry of a point, and of the cost, is worth to the user.

    All are powers of two, so scaling rounds nothing.
    """

    point: Array
    cost: Array

    @property
    def force(self) -> Array:
        return self.cost / self.point


def equilibrate(form: BoxForm) -> tuple[BoxForm, Units]:
    x_unit, row_unit, curvature, _, _ = _balance(form)
    y_unit = _power_of_two(row_unit / _or_one(jnp.abs(form.link)))
    x_offset, y_offset, _ = form.split(form.offset)
    slope = _trees.magnitude(jnp.concatenate([x_offset * x_unit, y_offset * y_unit]))
    cost = _power_of_two(jnp.where(curvature > 0, curvature, _or_one(slope)))
    unit = jnp.concatenate([x_unit, y_unit, cost / row_unit])
    scaled = dataclasses.replace(
        form,
        matrix=form.matrix * (x_unit / cost)[:, None] * x_unit[None, :],
        weights=form.weights * y_unit * (y_unit / cost),
        rows=form.rows * (1 / row_unit)[:, None] * x_unit[None, :],
        link=form.link * y_unit / row_unit,
        offset=form.offset * (unit / cost),
        lower=form.lower / unit,
        upper=form.upper / unit,
    )
    return scaled, Units(unit, cost)


class _Balance(NamedTuple):
    x_unit: Array
    row_unit: Array
    # The largest entry of the operator's matrix, and of each column, in those units.
    curvature: Array
    columns: Array
    passes_left: Array


def _balance(form: BoxForm) -> _Balance:
    def rescale(last: _Balance) -> _Balance:
        x_unit = last.x_unit * _power_of_two(lax.rsqrt(last.columns))
        row_unit = _power_of_two(_or_one(_trees.peaks(form.rows * x_unit[None, :], axis=1)))
        if form.symmetric:
            # A semidefinite matrix peaks on its diagonal.
            curvatures = jnp.abs(jnp.diagonal(form.matrix)) * x_unit**2
        else:
            curvatures = _trees.peaks(form.matrix * x_unit[None, :], axis=1) * x_unit
        curvature = _trees.magnitude(curvatures)
        columns = _trees.peaks(form.rows / row_unit[:, None], axis=0) * x_unit
        columns = _or_one(jnp.maximum(columns, curvatures / _or_one(curvature)))
        passes_left = jnp.where(_trees.some(columns * _IMBALANCE < 1), last.passes_left - 1, 0)
        return _Balance(x_unit, row_unit, curvature, columns, passes_left)

    ones = jnp.ones_like(form.matrix[0])
    start = _Balance(ones, jnp.ones_like(form.link), ones[0], ones, jnp.asarray(_PASSES))
    return while_loop(lambda last: last.passes_left > 0, rescale, start)


def _or_one(size: Array) -> Array:
    return jnp.where(size > 0, size, 1)


def _power_of_two(value: Array) -> Array:
    return lax.reduce_precision(value, jnp.finfo(value.dtype).nexp, mantissa_bits=0)
