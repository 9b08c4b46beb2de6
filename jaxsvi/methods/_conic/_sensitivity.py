"""The derivative's linear solves by a KKT solver, for boxes and for cones on a slack."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._general._jacobian import Jacobian, Vector
from .._sensitivity import AbstractSensitivity, Solve
from ._lowering import Lowering
from ._storage import AbstractStorage
from .kkt import AbstractKKT


class KKTSensitivity(AbstractSensitivity):
    """In the cones' frames D is diagonal, and adds `1 / D - 1` to the problem's own matrix."""

    kkt: AbstractKKT
    storage: AbstractStorage
    matrix_entries: float

    @property
    def entries(self) -> float:
        return self.matrix_entries

    def solver(self, jacobian: Jacobian, sure: Array) -> Solve:
        problem, pack, unpack = jacobian.problem, jacobian.space.pack, jacobian.space.unpack
        unit = unpack(jacobian.scale)
        lowering = Lowering.in_units(
            problem, self.storage, unit, jax.tree.map(jnp.reciprocal, unit), False
        )
        form = lowering.form(problem, jacobian.point).assembled()
        slope = lowering.pack(unpack(jacobian.tangent(jax.tree.map(jnp.ones_like, jacobian.scale))))
        faces = form.faces(lowering.pack(unpack(jacobian.z)))
        diagonal = form.with_members(
            1 / jnp.clip(slope, 0, 1) - 1, [face.stiffness for face in faces]
        )
        on_rows = form.by_block(0, self.kkt.row_regularisation(problem.dtype))
        diagonal += jnp.where(sure, self.kkt.singular_regularisation(problem.dtype), on_rows)
        solver = self.kkt.factorise(form, diagonal, [face.frame for face in faces], sure)

        def solve(push: Vector, transposed: bool, target: Array) -> Vector:
            sign = form.by_block(1, -1) if transposed else 1
            move = sign * solver(sign * lowering.pack(unpack(push)), transposed)
            return pack(lowering.unpack(problem, move))

        return solve
