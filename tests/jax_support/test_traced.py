"""Users' callables: their precision, what they compile, and their derivative rules."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import sparse

from jaxsvi._jax._precision import from_words, in_float64, to_words
from jaxsvi._jax._traced import Traced
from tests.support import count_compilations

X = np.array([0.3, -0.7, 1.1], np.float32)
call = eqx.filter_jit(lambda traced, x: (traced(x), jax.jacfwd(traced)(x)))


@pytest.fixture(autouse=True)
def float32():
    with jax.enable_x64(False):
        yield


def with_jvp(slope):
    @jax.custom_jvp
    def function(x):
        return jnp.sin(x)

    function.defjvp(lambda xs, ts: (function(*xs), slope * jnp.cos(xs[0]) * ts[0]))
    return function


def with_vjp(slope):
    @jax.custom_vjp
    def function(x, count):
        return jnp.cumsum(jnp.sin(x)), count + 1

    def backward(x, cotangents):
        return slope * jnp.cos(x) * jnp.cumsum(cotangents[0][::-1])[::-1], None

    function.defvjp(lambda x, count: (function(x, count), x), backward)
    return lambda x: function(x, 1)[0]


def on_host(function, x):
    return jax.pure_callback(function, x, x, vmap_method="sequential")


# Each makes a function from an array and a float.
LIFTED = {
    "plain": lambda c, a: lambda x: a * jnp.exp(x) - c,
    "relu": lambda c, a: lambda x: jax.nn.relu(x - c) * a + jax.nn.softplus(x),
    "jit": lambda c, a: lambda x: jax.jit(lambda x: jax.jit(lambda x: a * x**3 - c)(x))(x),
    "cond": lambda c, a: lambda x: lax.cond(x[0] > 0, lambda: a / x + c, lambda: x),
    "fori_loop": lambda c, a: lambda x: lax.fori_loop(0, 3, lambda _, y: a * jnp.sin(y) + c, x),
    "scan": lambda c, a: (
        lambda x: lax.scan(lambda s, y: (s * a + y, s * y), x[0], x * c, reverse=True)[1]
    ),
    "while": lambda c, a: (
        lambda x: lax.while_loop(lambda y: y[0] < 9, jax.jit(lambda y: y * 1.5 + a * c), x)
    ),
    "solve": lambda c, a: lambda x: jnp.linalg.solve(jnp.diag(c) + a * jnp.outer(x, x), x),
    "index": lambda c, a: lambda x: jnp.sort(x).at[np.array([0, 0])].add(a * x[1] * c[:2]),
    "spectra": lambda c, a: (
        lambda x: jnp.linalg.eigvalsh(jnp.diag(x) + a) + jnp.fft.fft(x * c).real / 3
    ),
}
COMPILED_IN = {
    "checkpoint": lambda c, a: jax.checkpoint(lambda x: a * jnp.sin(x) * c),
    "custom_jvp": lambda c, a: with_jvp(a * c),
    "custom_vjp": lambda c, a: with_vjp(a * c),
    "sparse": lambda c, a: (
        lambda x: sparse.BCOO((c * a, jnp.array([[0, 1], [1, 1], [2, 0]])), shape=(3, 3)) @ x
    ),
}
FIRST, SECOND = (np.float32([1, 2, 3]), 0.75), (np.float32([3, 0.5, 2]), 1.0)


def jacobian(name, function):
    return (jax.jacrev if name == "custom_vjp" else jax.jacfwd)(function)


@pytest.mark.parametrize("name", LIFTED | COMPILED_IN)
def test_new_values_give_the_new_answer_and_equal_ones_compile_nothing(name):
    make = (LIFTED | COMPILED_IN)[name]
    call(Traced(make(*FIRST), X), X)
    with count_compilations() as events:
        call(Traced(make(*FIRST), X), X)
        assert events == []
        value, slope = call(Traced(make(*SECOND), X), X)
        assert events == [] or name in COMPILED_IN
    function = make(*SECOND)
    np.testing.assert_allclose(value, jax.jit(function)(X), 1e-5)
    np.testing.assert_allclose(slope, jax.jit(jacobian(name, function))(X), 1e-5, 1e-6)


@pytest.mark.parametrize("name", LIFTED | COMPILED_IN)
def test_it_computes_in_the_precision_of_its_argument(name):
    make = (LIFTED | COMPILED_IN)[name]
    traced = Traced(make(*FIRST), X)
    assert traced.widens
    words = in_float64(lambda traced, x: to_words(call(traced, x)), traced, X)
    with jax.enable_x64(True):
        function, x = make(FIRST[0].astype(float), FIRST[1]), X.astype(float)
        value, slope = from_words(words)
        np.testing.assert_allclose(value, jax.jit(function)(x), 1e-13)
        np.testing.assert_allclose(slope, jax.jit(jacobian(name, function))(x), 1e-12, 1e-14)


def test_a_rule_inside_a_rule_is_compared_too():
    def make(slope):
        function = jax.custom_jvp(lambda x: -jnp.cos(x))
        function.defjvps(lambda tangent, _, x: with_jvp(slope)(x) * tangent)
        return Traced(function, X)

    curvature = eqx.filter_jit(lambda f: jnp.diag(jax.hessian(lambda x: f(x).sum())(X)))
    for slope in (1.0, 2.0):
        np.testing.assert_allclose(curvature(make(slope)), slope * np.cos(X), 1e-6)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: on_host(np.negative, x),
        lambda x: lax.fori_loop(0, 1, lambda _, x: on_host(np.negative, x), x),
        lambda x: -lax.bitcast_convert_type(lax.bitcast_convert_type(x, jnp.int32), jnp.float32),
        lambda x: in_float64(jnp.negative, x),
    ],
)
def test_steps_with_fixed_types_stay_as_they_were_traced(function):
    traced = Traced(function, X)
    assert not traced.widens
    np.testing.assert_array_equal(in_float64(lambda f, x: f(x), traced, X), -X)


def test_random_numbers_do_not_keep_it_narrow():
    def noisy(x):
        return x + jax.random.normal(jax.random.key(0), (3,))

    traced = Traced(noisy, X)
    assert traced.widens
    np.testing.assert_allclose(in_float64(lambda f, x: f(x), traced, X), noisy(X), 1e-5)


def test_a_custom_vjp_that_runs_on_the_host_works_in_both_modes():
    function = jax.custom_vjp(lambda x: on_host(np.cumsum, x))
    transposed = lambda _, t: (on_host(lambda t: np.cumsum(t[::-1])[::-1], t),)
    function.defvjp(lambda x: (function(x), None), transposed)
    for mode in (jax.jacfwd, jax.jacrev):
        np.testing.assert_array_equal(mode(Traced(function, X))(X), np.tri(3))


def test_a_custom_vjp_has_second_derivatives():
    found = jax.hessian(lambda x: Traced(with_vjp(2.0), X)(x)[-1])(X)
    np.testing.assert_allclose(found, np.diag(-2 * np.sin(X)), 1e-6)


def test_a_rule_that_ignores_a_perturbed_closure_is_refused():
    def value(scale):
        function = jax.custom_jvp(lambda x: scale * x)
        function.defjvps(lambda tangent, *_: scale * tangent)
        return Traced(function, X)(X).sum()

    np.testing.assert_allclose(jax.jit(value)(2.0), 2 * X.sum(), 1e-6)
    with pytest.raises(TypeError, match="Pass the value to it as an argument"):
        jax.grad(value)(2.0)


def test_products_are_traced_in_full_precision():
    traced = Traced(lambda x: jax.jit(jnp.matmul)(np.eye(3), x), X)
    assert "precision = [HIGHEST, HIGHEST]" in jax.jit(lambda x: traced(x)).lower(X).as_text()


def test_wrapping_again_does_not_trace_again():
    traced = Traced(LIFTED["plain"](*FIRST), X)
    assert Traced(traced, X).program is traced.program
