"""The main paths and their derivatives lower for CUDA, which needs no GPU to check."""

import functools

import jax
import numpy as np
import pytest

from tests.devices import problems


@pytest.mark.parametrize(
    ("solution", "q"),
    [
        (problems.correlation, problems.BATCH),
        (problems.bounded_matrix, problems.BATCH),
        (problems.quadratic_program, problems.BATCH),
        (problems.general, problems.BATCH),
        (problems.matrix_free, problems.LARGE[None]),
    ],
)
@pytest.mark.parametrize("use_float64", [True, False])
def test_a_batch_and_its_gradient_lower_for_cuda_in_float32(solution, q, use_float64):
    # Raising an error calls back into Python, which an exported program cannot do.
    solution = functools.partial(solution, throw=False, use_float64=use_float64)
    function = problems.with_gradients(problems.batched(solution))
    with jax.enable_x64(False):
        exported = jax.export.export(function, platforms=["cuda"])(np.float32(q), np.float32(1))
    program = exported.mlir_module()
    assert "stablehlo.while" in program
    assert "@lapack" not in program and ("xf64>" in program) == use_float64
