"""On several virtual devices, and on two processes, the answers are those of one device."""

import contextlib
import functools
import ipaddress
import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import jaxsvi as svi
from jaxsvi import sets
from tests.devices import problems
from tests.devices.problems import BATCH, LARGE, SCALE, batched, shard, split_over, with_gradients
from tests.support import assert_trees_close

COLLECTIVE = re.compile(
    r" (all-reduce|all-gather|all-to-all|reduce-scatter|collective-\w+)(-start)?\("
)


@pytest.fixture(autouse=True)
def several_devices():
    if jax.device_count() == 1:
        pytest.skip("the accelerator in use is a single device")


@functools.cache
def on_one_device(solution):
    if solution is problems.matrix_free:
        return jax.device_get(with_gradients(solution)(LARGE, SCALE))
    return jax.device_get(with_gradients(batched(solution))(BATCH, SCALE))


def compile_and_run(solution, q):
    compiled = with_gradients(solution).lower(q, SCALE).compile()
    return compiled.as_text(), compiled(q, SCALE)


def assert_sharded_like(actual, expected, q):
    (gradient, _), x = actual
    assert x.sharding.shard_shape(x.shape)[0] == len(q) // jax.device_count()
    assert gradient.sharding.is_equivalent_to(q.sharding, q.ndim)
    assert_trees_close(jax.device_get(actual), expected, atol=1e-7)


@pytest.mark.parametrize(
    "solution",
    [problems.correlation, problems.bounded_matrix, problems.quadratic_program, problems.general],
)
def test_a_split_batch_communicates_only_outside_every_loop(solution):
    mesh = problems.default_mesh()
    q = shard(BATCH, mesh)
    program, actual = compile_and_run(split_over(mesh, solution), q)
    assert_sharded_like(actual, on_one_device(solution), q)

    # The body of a loop is a computation of its own, printed before the entry.
    inner, entry = program.split("\nENTRY ")
    assert " while(" in program and not COLLECTIVE.search(inner)
    assert COLLECTIVE.search(entry), "the shared parameter's gradient is a sum over the devices"


@pytest.mark.parametrize(
    ("solution", "context"),
    [(problems.correlation, contextlib.nullcontext), (problems.general, jax.set_mesh)],
)
def test_plain_jit_takes_a_sharded_batch(solution, context):
    mesh = problems.default_mesh()
    q = shard(BATCH, mesh)
    with context(mesh):
        actual = with_gradients(batched(solution))(q, SCALE)
    assert_sharded_like(actual, on_one_device(solution), q)


def test_each_device_stops_when_its_own_problem_is_done():
    taken = []

    def steps(q):
        problem = svi.Problem(f=lambda x: x + x**3 - q, X=sets.Reals(1))
        return svi.solve(problem, progress=lambda step, _: taken.append(step)).steps[None]

    mesh = problems.default_mesh()
    q = shard(np.logspace(-8, 8, mesh.size), mesh)
    split = jax.shard_map(steps, mesh=mesh, in_specs=jax.P("i"), out_specs=jax.P("i"))
    counts = np.asarray(jax.jit(split)(q))
    jax.effects_barrier()
    assert counts.min() < counts.max() and len(taken) == counts.sum()


def test_a_large_problem_keeps_its_variables_sharded():
    q = shard(LARGE, problems.automatic_mesh())
    program, actual = compile_and_run(problems.matrix_free, q)
    assert_sharded_like(actual, on_one_device(problems.matrix_free), q)

    shapes = re.findall(r"f64\[([\d,]+)\]", program)
    longest = max(int(length) for shape in shapes for length in shape.split(","))
    assert len(q) // jax.device_count() <= longest < len(q)


def free_address():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return "{}:{}".format(*server.getsockname())


@contextlib.contextmanager
def worker(address, rank, folder):
    command = [sys.executable, "-m", "tests.devices.worker", address, str(rank), folder / str(rank)]
    direct = {name: value for name, value in os.environ.items() if "_proxy" not in name.lower()}
    with subprocess.Popen(command, cwd=Path(__file__).parents[2], env=direct) as process:
        try:
            yield process
        finally:
            process.kill()


def test_a_batch_and_a_large_problem_span_two_processes(tmp_path):
    # JAX's collectives on the CPU listen at the host's own name, and have no setting for that.
    if not ipaddress.ip_address(socket.gethostbyname(socket.gethostname())).is_loopback:
        pytest.skip("the host's name is not a loopback address")
    address = free_address()
    with worker(address, 0, tmp_path) as first, worker(address, 1, tmp_path) as second:
        assert (first.wait(600), second.wait(600)) == (0, 0)

    for name, solution in [("batch", problems.correlation), ("large", problems.matrix_free)]:
        expected = ravel_pytree(on_one_device(solution))[0]
        for rank in (0, 1):
            with np.load(tmp_path / f"{rank}.npz") as answers:
                np.testing.assert_allclose(answers[name], expected, rtol=0, atol=1e-7)
