"""``jac=``: forward mode, and the user's own gradient."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import adgd_jax
from adgd_jax import minimize
from adgd_jax.solver.inputs import gradients


def exp(x):
    """A series of unknown length, which reverse mode cannot differentiate."""

    def add(carry):
        k, term, total = carry
        return k + 1, term * x / k, total + term

    return jax.lax.while_loop(lambda c: (c[0] < 4) | (abs(c[1]) > 1e-9), add, (1, 1.0, 0.0))[2]


def loss(x, c, exp=jnp.exp):
    """Least at log c, with the value c − c log c."""
    return exp(x) - c * x, {"square": x**2, "count": 3}


def gradient(x, c):
    return jnp.exp(x) - c


KINDS = {
    "forward": (lambda x, c: loss(x, c, exp), "forward"),
    "function": (loss, gradient),
    "pair": (lambda x, c: (loss(x, c), gradient(x, c)), True),
}


@pytest.mark.parametrize(("fun", "jac"), KINDS.values(), ids=KINDS)
def test_the_solution_and_its_derivatives_are_right(fun, jac):
    def solve(c):
        result = minimize(fun, 0.0, optax.sgd(0.3), args=(c,), jac=jac, has_aux=True, tol=1e-5)
        outputs = jnp.stack([result.params, result.value, result.aux["square"]])
        return outputs, outputs

    derivatives, outputs = jax.jit(jax.jacrev(solve, has_aux=True))(3.0)
    x = np.log(3)
    np.testing.assert_allclose(outputs, [x, 3 - 3 * x, x**2], rtol=1e-4)
    np.testing.assert_allclose(derivatives, [1 / 3, -x, 2 * x / 3], rtol=1e-4)


@pytest.mark.parametrize("paired", [False, True])
def test_numpy_code_runs_once_an_evaluation(paired):
    calls = {"value": 0, "gradient": 0}

    def on_host(name, function):
        def counted(x):
            calls[name] += 1
            return function(np.asarray(x))

        return lambda x: jax.pure_callback(counted, jax.ShapeDtypeStruct((), x.dtype), x)

    value = on_host("value", lambda x: np.exp(x) - 3 * x)
    grad = on_host("gradient", lambda x: np.exp(x) - 3)
    fun, jac = (lambda x: (value(x), grad(x)), True) if paired else (value, grad)
    result = minimize(fun, 0.0, adgd_jax.armijo(), jac=jac, tol=1e-2)
    assert result.params == pytest.approx(np.log(3), abs=1e-2)
    assert calls["value"] == result.value_evals
    assert result.grad_evals <= calls["gradient"] <= result.value_evals


@pytest.mark.parametrize("kind", ["forward", "function"])
def test_any_tree_gets_the_gradient_of_reverse_mode(kind):
    def fun(p):
        return jnp.sum(abs(p["z"] - 1j) ** 2 * p["w"][0]) + jnp.sum(p["half"] ** 2)

    params = {"z": jnp.array([1 + 2j, -1j]), "w": jnp.ones((1, 2)), "half": jnp.float16(3)}
    custom = gradients.with_jac(fun, "forward" if kind == "forward" else jax.grad(fun), False)
    got, expected = (jax.jit(jax.grad(f))(params) for f in (custom, fun))
    for name in params:
        np.testing.assert_allclose(got[name], expected[name], rtol=1e-5, strict=True)


def test_what_jax_cannot_differentiate_is_an_error_or_nan():
    def fun(x, c):
        return jax.pure_callback(np.square, jax.ShapeDtypeStruct((), x.dtype), x - c)

    def solve(c):
        return minimize(fun, 0.0, optax.sgd(0.5), args=(c,), jac=lambda x, c: 2 * (x - c)).params

    with pytest.raises(ValueError, match="jac alone is not enough"):
        jax.eval_shape(jax.grad(solve), 1.0)
    with_aux = gradients.with_jac(lambda x: (fun(x, 0), fun(x, 1)), lambda x: 2 * x, True)
    assert jax.grad(with_aux, has_aux=True)(3.0)[0] == 6
    assert np.isnan(jax.grad(lambda x: with_aux(x)[1])(3.0))


def test_a_sweep_takes_jac():
    grid = {"learning_rate": [0.25, 0.5]}
    runs = adgd_jax.sweep(jnp.sin, 0.0, optax.sgd, grid, jac=jnp.cos, max_steps=1, tol=0.0)
    assert runs.results.params.tolist() == [-0.25, -0.5]


@pytest.mark.parametrize(
    ("jac", "message"),
    [
        (lambda x: x[:1], r"shapes of the parameters, \(2,\), got \(1,\)"),
        (lambda x: {"x": x}, "structure"),
        (lambda x: np.exp(x), "jac passed a traced array to NumPy"),
        (True, r"pair \(value, gradient\)"),
        ("2-point", "scipy_method"),
    ],
)
def test_a_wrong_gradient_is_named(jac, message):
    with pytest.raises((TypeError, ValueError), match=message):
        minimize(jnp.sum, jnp.zeros(2), jac=jac)
