"""The predictor: one subproblem for each block, then the multiplier."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..._jax import _trees
from ..._jax._arrays import cast
from ..._jax._loops import after, when
from ..._problem._problem import Point, Problem
from ._block import Block
from ._cones import Cone
from ._metric import Metric
from ._parameters import require, require_as_read
from ._penalty import Penalty
from ._subproblem import Barrier, invert, is_linear_system

# Power iteration approaches ‖AᵀHA‖ from below.
_NORM_MARGIN = 1.1


class Setup(NamedTuple):
    """What steps share. The pairs have an entry for each block, `None` where it needs none."""

    penalty: Penalty
    norms: tuple[Any, ...]  # ‖AᵀHA‖ and ‖BᵀHB‖
    inverses: tuple[Any, ...]
    stale: Array


class Prediction(NamedTuple):
    """The predictor w̃, with what the corrector needs of it."""

    point: Point
    normals: Point
    delta: Point  # w - w̃
    violation: PyTree  # A x̃ + B ỹ - b, which is also H⁻¹Δλ / τ
    c: PyTree
    e: PyTree
    tau: Array | float
    H: Metric
    blocks: tuple[Block, Block]


class Predictor(eqx.Module):
    """Sequential or parallel; with an LQP term if there is a `mu`, else with a quadratic one.

    A missing `r` is zero or, if `linearised`, just above ‖AᵀHA‖. Likewise `s`.
    """

    parallel: bool = eqx.field(static=True)
    h: PyTree
    r: PyTree = None
    s: PyTree = None
    mu: Array | None = None
    tau: Array | None = None
    linearised: bool = eqx.field(static=True, default=False)

    def __call__(self, problem: Problem, point: Point, guess: Point, setup: Setup) -> Prediction:
        (x, y, lam), A, B = point, problem.A, problem.B
        H, (first, second) = self._H(problem, setup.penalty), self.blocks(problem, setup)
        tau = 1.0 if self.tau is None else cast(self.tau, problem.dtype)

        def violation(x: PyTree, y: PyTree) -> PyTree:
            return _trees.subtract(_trees.add(A(x), B(y)), problem.b)

        x_new, x_normal = first.solve(x, _trees.subtract(lam, H(violation(x, y))), guess.x)
        x_hat = x if self.parallel else x_new
        multiplier = _trees.subtract(lam, H(violation(x_hat, y)))
        y_new, y_normal = second.solve(y, multiplier, after(x_new, guess.y))
        left = violation(x_new, y_new)
        lam_delta = _trees.scale(tau, H(left))

        predicted = Point(x_new, y_new, _trees.subtract(lam, lam_delta))
        delta = Point(_trees.subtract(x, x_new), _trees.subtract(y, y_new), lam_delta)
        c = _trees.add(A(delta.x), B(delta.y)) if self.parallel else B(delta.y)
        e = _trees.add_scaled(c, 1 - tau, left)
        normals = Point(x_normal, y_normal)
        return Prediction(predicted, normals, delta, left, c, e, tau, H, (first, second))

    def blocks(self, problem: Problem, setup: Setup) -> tuple[Block, Block]:
        return self._block(problem, setup, 0), self._block(problem, setup, 1)

    def prepare(self, problem: Problem) -> Setup:
        """The setup, with room for the factorisations that the first step makes."""
        penalty, origin = Penalty.unchanged(problem.dtype), problem.zeros()
        H = self._H(problem, penalty)
        norms = tuple(
            H.through(A, like).largest_eigenvalue(like) if self.linearised else None
            for A, like in ((problem.A, origin.x), (problem.B, origin.y))
        )
        setup = Setup(penalty, norms, (None, None), jnp.asarray(True))
        inverses = tuple(
            jnp.zeros((size, size), problem.dtype) if is_linear_system(f, K, X, size) else None
            for (f, X, _, K, *_), size in zip(
                self.blocks(problem, setup), map(_trees.size, origin[:2]), strict=True
            )
        )
        return setup._replace(inverses=inverses)

    def refresh(self, problem: Problem, setup: Setup) -> Setup:
        """The setup, with the factorisations that its penalty calls for."""

        def factorise(_: Any) -> tuple[Any, ...]:
            inverses = []
            for block, origin in zip(self.blocks(problem, setup), problem.zeros()[:2], strict=True):
                wanted = block.inverse is not None
                inverses.append(invert(block.f, block.K, origin, inverses) if wanted else None)
            return tuple(inverses)

        inverses = when(setup.stale, factorise, setup.inverses)
        return setup._replace(inverses=inverses, stale=jnp.asarray(False))

    def admit(self, problem: Problem, point: Point, setup: Setup) -> Point:
        """`point`, once the parameters have passed the checks that need the problem."""
        for name, weight, like in zip(
            "rsh", (self.r, self.s, self.h), problem.zeros(), strict=True
        ):
            point = require_as_read(point, weight, like, name, definite=name == "h")
        for name, A, weight, norm in zip("rs", "AB", (self.r, self.s), setup.norms, strict=True):
            if norm is not None and weight is not None:
                holds = weight >= (1 - 100 * jnp.finfo(problem.dtype).eps) * norm
                demand = f"With linearised=True, {name} must be at least the norm of {A}.T H {A}"
                point = require(point, holds, demand, f"{weight}, below {norm}")
        return point

    def _H(self, problem: Problem, penalty: Penalty) -> Metric:
        return Metric.of(cast(self.h, problem.dtype), problem.b, "h", "b") * penalty.factor

    def _block(self, problem: Problem, setup: Setup, index: int) -> Block:
        f, X, A, weight, name, set_name = (
            (problem.f, problem.X, problem.A, self.r, "r", "X"),
            (problem.g, problem.Y, problem.B, self.s, "s", "Y"),
        )[index]
        origin, factor = X.zeros(problem.dtype), setup.penalty.factor
        if weight is None:
            weight = _NORM_MARGIN * setup.norms[index] if self.linearised else jnp.zeros(())
        given = Metric.of(cast(weight, problem.dtype), origin, name, set_name)
        # R follows an adapted H down, since it would otherwise set the pace, but not up.
        R = given * jnp.minimum(factor, 1)
        # Linearised, R is instead rI - AᵀHA, and the AᵀHA cancels.
        K = (
            given * factor
            if self.linearised
            else R + self._H(problem, setup.penalty).through(A, origin)
        )
        if self.mu is None:
            return Block(f, X, A, K, K, None, setup.inverses[index])
        barrier = Barrier(Cone(X, set_name), R * cast(self.mu, problem.dtype))
        if not R.fits(X):
            raise ValueError(
                f"{name} has {_trees.Layout.of(weight)}, but an LQP term takes no matrix: it needs "
                "a scalar or a diagonal on an Orthant, and one scalar on each other cone."
            )
        M = R if index == 0 and not self.parallel else K
        return Block(f, X, A, K, M, barrier, None)
