"""Compile time follows the number of fused kernels, so that must not creep up."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsvi as svi
from jaxsvi import methods
from jaxsvi._solve import _stages

pytestmark = pytest.mark.skipif(
    jax.__version_info__[:2] != (0, 10), reason="each version of XLA fuses in its own way"
)

THIRD_LINK = "a callable's default chain has three links, and is over its budget"
N = 10
DATA = [
    np.float32(part)
    for part in (np.eye(N), np.ones(N), np.eye(N), np.ones(N), np.ones((2, N)), np.ones(2))
]


def quadratic(*data):
    return svi.solve_qp(*data).x


def interior_point(*data):
    return svi.solve_qp(*data, method=methods.InteriorPoint()).x


def nonlinear(P, q, *constraints, method=None):
    F = lambda x: P @ x + q + jnp.tanh(x)
    return svi.solve_vi(F, svi.sets.Orthant(N), *constraints, method=method).x


def nonlinear_in_two_links(*data):
    return nonlinear(*data, method=methods.Chain(methods.ActiveSet(), methods.ProximalNewton()))


def cone_program(P, q, count):
    A = jnp.tile(P[:3], (count, 1))
    return svi.solve_conic(P, q, A, jnp.ones(len(A)), {"q": [3] * count}).x


def kernels(lowered):
    # The count is settled before the code is generated, which need not be good here.
    return lowered.compile({"xla_backend_optimization_level": 0}).as_text().count(" fusion(")


@pytest.mark.parametrize(("layer", "most"), [(quadratic, 199), (nonlinear, 215)])
def test_outside_jit(layer, most, monkeypatch):
    counts = []

    def counted(piece):
        def run(*arguments):
            counts.append(kernels(eqx.filter_jit(piece).lower(*arguments).lowered))
            return piece(*arguments)

        return run

    for name in ("advance", "finish"):
        monkeypatch.setattr(_stages, name, counted(getattr(_stages, name)))
    layer(*DATA)
    assert len(counts) == 2 and sum(counts) <= most


@pytest.mark.parametrize(
    ("layer", "most"),
    [
        (quadratic, 525),
        (interior_point, 335),
        pytest.param(nonlinear, 677, marks=pytest.mark.xfail(reason=THIRD_LINK, strict=True)),
        (nonlinear_in_two_links, 677),
    ],
)
def test_the_gradient_of_a_batch(layer, most):
    batch = [np.stack([part] * 32) for part in DATA]
    gradient = jax.vmap(jax.grad(lambda data: jnp.sum(layer(*data) ** 2)))
    assert kernels(jax.jit(gradient).lower(batch)) <= most


def test_more_cones_take_no_more_kernels():
    solve = jax.jit(cone_program, static_argnums=2)
    few, many = (kernels(solve.lower(*DATA[:2], count)) for count in (40, 160))
    assert many <= 1.05 * few
