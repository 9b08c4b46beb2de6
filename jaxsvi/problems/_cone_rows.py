"""SCS's `cones` and its order of rows, and the way from those to a product of standard cones."""

import functools
import itertools
import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.experimental import sparse
from jaxtyping import Array

from ..sets import AbstractSet, Box, ExponentialCone, PowerCone, SecondOrderCone
from ..sets._packed import Packed
from ..sets._semidefinite import TriangleCone

_COUNTS, _SIZES = ("z", "l", "ep", "ed"), ("q", "s")
# Second-order cones share one array while zeros make up at most half of it, and this many entries.
_FREE_PADDING = 64


class Cones(NamedTuple):
    """`cones`, checked."""

    z: int = 0
    l: int = 0
    q: tuple[int, ...] = ()
    s: tuple[int, ...] = ()
    ep: int = 0
    ed: int = 0
    p: tuple[float, ...] = ()

    @classmethod
    def of(cls, cones: Any) -> "Cones":
        if not isinstance(cones, Mapping):
            raise TypeError(f"cones must be a dict such as {{'l': 2, 'q': [3]}}, but is {cones!r}.")
        found: dict[str, Any] = {}
        for key, value in cones.items():
            if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value)):
                raise TypeError(f"cones[{key!r}] is traced, but must be known: close over cones.")
            if value is None or np.size(value) == 0 or (np.ndim(value) == 0 and value == 0):
                continue
            # SCS once called the zero cone f.
            name = "z" if key == "f" and not cones.get("z") else key
            if name not in cls._fields:
                raise ValueError(f"cones has the key {key!r}, but takes {', '.join(cls._fields)}.")
            found[name] = _checked(name, value)
        return cls(**found)

    @property
    def rows(self) -> int:
        linear, triples = self.z + self.l, self.ep + self.ed + len(self.p)
        return linear + sum(self.q) + sum(map(triangle_size, self.s)) + 3 * triples

    def source(self, row: int) -> int:
        """A row of the user's that this standard row comes from."""
        return int(_row_map(self).sources[row])

    def domain(self, unbounded: Array) -> AbstractSet:
        """The product of standard cones. The linear rows that are `unbounded` hold nothing."""
        linear, *curved = _row_map(self).blocks
        is_equation = np.arange(linear.shape[0]) < self.z
        lower = jnp.where(unbounded[: len(is_equation)] & ~is_equation, -jnp.inf, 0.0)
        factors: list[AbstractSet] = [Box(lower, jnp.where(is_equation, 0.0, jnp.inf))]
        kinds = {"q": SecondOrderCone, "s": TriangleCone, "e": ExponentialCone}
        for kind, shape in curved:
            factors.append(PowerCone(np.abs(self.p)) if kind == "p" else kinds[kind](shape))
        return Packed(factors[not len(is_equation) and bool(curved) :])

    def standard(self, rows: Any) -> Any:
        """A vector or a matrix, with the rows of `domain`."""
        table = _row_map(self)
        if table.is_identity:
            return rows
        height, factors = len(table.sources), table.factors.astype(rows.dtype)
        if isinstance(rows, sparse.BCOO):
            row, column = rows.indices.T
            targets = jnp.take(table.targets, row, axis=1, fill_value=height)
            data = jnp.take(factors, row, axis=1, fill_value=0) * rows.data[None]
            indices = jnp.stack([targets.ravel(), jnp.tile(column, len(targets))], axis=1)
            return sparse.BCOO((data.ravel(), indices), shape=(height, rows.shape[1]))
        terms = factors.reshape(factors.shape + (1,) * (rows.ndim - 1)) * rows[None]
        return jnp.zeros((height, *rows.shape[1:]), rows.dtype).at[table.targets].add(terms)

    def dual(self, standard: Array) -> Array:
        table = _row_map(self)
        return jnp.sum(table.factors.astype(standard.dtype) * standard[table.targets], axis=0)

    def slack(self, standard: Array) -> Array:
        table = _row_map(self)
        return jnp.sum(table.inverse.astype(standard.dtype) * standard[table.back], axis=0)


def triangle_size(order: int) -> int:
    return order * (order + 1) // 2


class _Block(NamedTuple):
    kind: str
    shape: tuple[int, ...]


class _RowMap(NamedTuple):
    """Row i adds `factors[:, i]` of itself to the standard rows `targets[:, i]`."""

    blocks: list[_Block]
    targets: np.ndarray
    factors: np.ndarray
    # Row i is the sum of `inverse[:, i]` times the standard rows `back[:, i]`.
    back: np.ndarray
    inverse: np.ndarray
    # For each standard row, one that it comes from.
    sources: np.ndarray
    is_identity: bool


def _checked(name: str, value: Any) -> Any:
    values = np.asarray(value).ravel().tolist()
    if name == "p":
        if not all(isinstance(a, numbers.Real) and 0 < abs(float(a)) < 1 for a in values):
            raise ValueError(f"cones['p'] must hold exponents with 0 < |p| < 1, but is {value!r}.")
        return tuple(map(float, values))
    whole = all(isinstance(n, int | float) and n >= 0 and float(n).is_integer() for n in values)
    if not whole or (name in _COUNTS and np.ndim(value)):
        wanted = "a list of sizes" if name in _SIZES else "a count"
        raise ValueError(f"cones[{name!r}] must be {wanted}, but is {value!r}.")
    return tuple(int(n) for n in values if n) if name in _SIZES else int(values[0])


@functools.lru_cache(maxsize=8)
def _row_map(cones: Cones) -> _RowMap:
    sizes = [*cones.q, *map(triangle_size, cones.s)]
    starts = list(itertools.accumulate(sizes, initial=cones.z + cones.l))
    members = sorted(zip(sizes, range(len(sizes)), strict=True), key=lambda m: (-m[0], m[1]))
    # A cone of one entry is a half-line.
    linear = np.r_[: starts[0], sorted(starts[i] for size, i in members if size == 1)].astype(int)
    groups: list[tuple[str, int, list[int]]] = []
    for kind in "qs":
        filled = 0
        for size, i in members:
            if size == 1 or (i < len(cones.q)) != (kind == "q"):
                continue
            _, width, last = groups[-1] if filled else (kind, 0, [])
            fits = width * (len(last) + 1) <= 2 * (filled + size) + _FREE_PADDING
            if not filled or not (size == width or (kind == "q" and fits)):
                groups.append((kind, size, []))
                filled = 0
            groups[-1][2].append(i)
            filled += size

    targets, top = np.zeros((2, cones.rows), np.int32), len(linear)
    targets[:, linear], blocks = np.arange(top), [_Block("l", (top,))]
    for kind, width, group in groups:
        for i in sorted(group):
            targets[:, starts[i] : starts[i + 1]] = top + np.arange(sizes[i])
            top += width
        blocks.append(_Block(kind, (len(group), width)))
    triples = ("e", cones.ep + cones.ed), ("p", len(cones.p))
    blocks += [_Block(kind, (count, 3)) for kind, count in triples if count]
    targets[:, starts[-1] :] = top + np.arange(cones.rows - starts[-1])
    height, back = top + cones.rows - starts[-1], targets.copy()
    factors, inverse = (
        np.outer([1.0, 0], np.ones(cones.rows)),
        np.outer([1.0, 0], np.ones(cones.rows)),
    )

    # (u, v, w) is in the dual exponential cone if (u - v, -u, w) is in the primal one.
    u = starts[-1] + 3 * np.arange(cones.ep, cones.ep + cones.ed)
    first, second = targets[0, u], targets[0, u + 1]
    targets[1, u], factors[1, u], targets[0, u + 1], factors[0, u + 1] = second, -1, first, -1
    back[0, u], back[1, u + 1], inverse[0, u], inverse[:, u + 1] = second, first, -1, -1
    # And in the dual power cone if (u / p, v / (1 - p), w) is.
    p = np.array(cones.p)
    u = cones.rows - 3 * len(p) + 3 * np.flatnonzero(p < 0)
    inverse[0, u], inverse[0, u + 1] = -p[p < 0], 1 + p[p < 0]
    factors[0, np.r_[u, u + 1]] = 1 / inverse[0, np.r_[u, u + 1]]

    sources = np.zeros(height, int)
    sources[back[0]] = np.arange(cones.rows)
    terms = 2 if cones.ed else 1
    same = np.array_equal(targets[0], np.arange(height)) and bool(np.all(factors[0] == 1))
    tables = (table[:terms] for table in (targets, factors, back, inverse))
    return _RowMap(blocks, *tables, sources, same)  # pyright: ignore[reportCallIssue]
