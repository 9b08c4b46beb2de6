"""A batch that shares its matrices scales them once, to what each member would have alone."""

import dataclasses

import jax
import numpy as np
import pytest

import jaxsvi as svi
from jaxsvi._problem._scaling import equilibrate
from jaxsvi.methods._conic._lowering import Lowering
from jaxsvi.methods._conic._storage import Arrays

RNG = np.random.default_rng(0)
A = RNG.normal(size=(3, 5)) * np.geomspace(1e-3, 1e3, 5) * (np.arange(5) > 0)
Q, B = (RNG.normal(size=(4, n)) * np.geomspace(1e-5, 1e7, 4)[:, None] ** n for n in (5, 3))


@pytest.mark.parametrize(
    "curvatures",
    [[0, 0, 0, 0, 0], [1e3, 0, 0, 0, 0], [7, 2e-4, 0, 3e5, 1]],
    ids=["none", "only outside the rows", "some"],
)
def test_the_scaled_matrices_have_no_batch_axis(curvatures):
    def matrices(q, b, shared):
        f = svi.operators.Affine(np.diag(np.array(curvatures, float)), q)
        problem = svi.Problem(f=f, X=svi.sets.Orthant(5), A=A, b=b)
        lowering = Lowering.of(problem, Arrays(), equilibrate(problem))
        if not shared:
            lowering = dataclasses.replace(lowering, matrix_unit=None)
        form = lowering.form(problem, problem.zeros())
        return form.matrix, form.rows

    once = jax.vmap(lambda *data: matrices(*data, True), out_axes=None)(Q, B)
    each = jax.vmap(lambda *data: matrices(*data, False))(Q, B)
    for shared, members in zip(once, each, strict=True):
        np.testing.assert_array_equal(members, np.broadcast_to(shared, members.shape))
