"""Solves that differ only in their arrays share a compilation, and no others do."""

import functools
import gc
import weakref
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import adgd_jax
from adgd_jax import minimize
from adgd_jax.solver.inputs import programs, tracing
from tests.registry import each


def bowl(x, target):
    return jnp.sum((x - target) ** 2)


@each(
    {
        "default": lambda: None,
        "learner": lambda: adgd_jax.osgm(
            learner=optax.adagrad(0.3), init_preconditioner=np.full(2, 0.1)
        ),
        "box": lambda: adgd_jax.adproxgd(adgd_jax.prox.box(-9.0, np.full(2, 9.0))),
        "chain": lambda: optax.chain(optax.clip(9.0), optax.sgd(optax.constant_schedule(0.3))),
    }
)
def test_later_solves_compile_nothing_and_each_answers_its_own_data(factory, compilations):
    rng = np.random.default_rng(0)
    for index in range(4):
        x0, target = rng.normal(size=(2, 2)).astype(np.float32)
        options = {"tol": rng.uniform(1e-4, 1e-3), "max_steps": int(rng.integers(500, 900))}
        result = minimize(bowl, x0, factory(), args=(target,), **options)
        np.testing.assert_allclose(result.params, target, atol=1e-3)
        assert not (index and compilations)
        compilations.clear()


@pytest.mark.parametrize("wrap", [float, np.float32, jnp.asarray, optax.constant_schedule])
def test_methods_with_other_arguments_are_told_apart(wrap):
    for rate in (0.1, 0.2):
        result = minimize(bowl, 1.0, optax.sgd(wrap(rate)), args=(0.0,), max_steps=1, tol=0.0)
        assert result.params == pytest.approx(1 - 2 * rate)


def test_losses_that_close_over_other_data_are_told_apart():
    method = optax.sgd(0.5)
    for target in (1.0, 2.0):
        fun = functools.partial(bowl, target=np.array(target))
        assert minimize(fun, 0.0, method, tol=0.0).params == target
        assert minimize(lambda x, t=target: bowl(x, t), 0.0, method, tol=0.0).params == target


def test_args_may_hold_strings_and_functions():
    def fun(x, name, transform):
        return (transform(x) - {"one": 1.0, "two": 2.0}[name]) ** 2

    for name, expected in [("one", -1.0), ("two", -2.0)]:
        result = minimize(fun, 0.0, optax.sgd(0.5), args=(name, jnp.negative), tol=0.0)
        assert result.params == expected


@pytest.mark.parametrize("factory", [optax.sgd, adgd_jax.adgd, lambda r: adgd_jax.osgm_lbfgs(5, r)])
def test_no_tracer_of_the_data_or_of_a_hyperparameter_is_kept(factory):
    watched = []

    def solve(rate, target):
        watched.extend(map(weakref.ref, (rate, target)))
        fun = lambda x: bowl(jax.nn.softplus(x), target)  # noqa: E731
        return minimize(fun, 1.0, factory(rate), tol=0.0).params

    jax.eval_shape(jax.vmap(solve), jnp.ones(2), jnp.ones(2))
    gc.collect()
    assert [tracer() for tracer in watched] == [None, None]


def test_old_programs_are_freed(monkeypatch):
    def solve(power):
        data = np.ones(1, np.float32)
        minimize(lambda x: jnp.sum(data * x**power), 1.0, tol=0.0, max_steps=0)

    def program(power):
        return programs.stage(lambda x: x**power, 1.0).program

    monkeypatch.setattr(programs, "CACHE_SIZE", 4)
    watched = weakref.ref(program(101))
    assert watched() is program(101)
    for power in range(102, 106):
        solve(power)
    gc.collect()
    assert watched() is None


def test_a_first_solve_compiles_only_the_gradient_and_the_hessian_and_threads_share_them(
    compilations,
):
    def solve(target):
        return minimize(lambda x: jnp.sum((x - target) ** 2), np.zeros(17)).params

    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(solve, [1.0, 2.0, 3.0, 4.0]))
    assert len(compilations) == 2
    np.testing.assert_allclose(np.mean(found, axis=1), [1, 2, 3, 4], rtol=1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {"bounds": (0.0, 0.5)},
        {"prox": adgd_jax.prox.l1(0.5)},
        {"history": True},
        {"callback": print},
    ],
    ids=lambda options: next(iter(options)),
)
def test_options_compile_nothing_more(options, compilations):
    def fun(p):
        return bowl(p["a"], 1.0) + bowl(p["b"], 2.0)

    x0 = {"a": np.zeros(3), "b": 0.0}
    minimize(fun, x0)
    compilations.clear()
    assert minimize(fun, x0, **options).message == "Converged."
    assert not compilations


@pytest.mark.parametrize("function", [jax.nn.softplus, jax.nn.relu, jax.scipy.special.logit])
def test_a_loss_with_jaxs_own_custom_derivatives_compiles_once(function, compilations):
    for target in (1.0, 2.0):
        compilations.clear()
        minimize(lambda x, y: bowl(function(x), y), 0.5, args=(target,), max_steps=1)
    assert not compilations


def test_a_rule_that_is_new_at_each_trace_is_differentiated_once_if_it_does_the_same():
    def staged(slope):
        fun = jax.custom_jvp(lambda x: x)
        fun.defjvp(lambda primals, tangents: (primals[0], (slope * tangents[0]).sum()))
        return tracing.trace(fun, np.float32(1), "fun")

    for kind in float, np.atleast_1d:
        first, same, other = (staged(kind(slope)) for slope in (2.0, 2.0, 3.0))
        assert same.program is first.program
        assert [jax.grad(f.inline)(1.0) for f in (same, other)] == [2, 3]


def test_a_jitted_helper_is_traced_once(compilations):
    traces = []
    helper = jax.jit(lambda x: traces.append(x.shape) or jnp.sum(jnp.where(x > 0, x, 2 * x) ** 2))
    for target in (1.0, 2.0, 3.0):
        compilations.clear()
        assert minimize(lambda x, y: helper(x - y), 0.0, args=(target,)).params == pytest.approx(
            target
        )
    assert (len(traces), compilations) == (1, [])


@pytest.mark.slow
def test_a_model_that_calls_optimistix_compiles_once(x64, compilations):
    optimistix = pytest.importorskip("optimistix")
    solver, t = optimistix.LevenbergMarquardt(1e-10, 1e-10), np.linspace(0, 1, 5)

    def decay(t, rate):
        return optimistix.least_squares(lambda z, _: jnp.log(z) + rate * t, solver, t**0).value

    for rate in (0.5, 0.7):
        compilations.clear()
        assert adgd_jax.curve_fit(decay, t, np.exp(-rate * t)).params[0] == pytest.approx(rate)
    assert not compilations


def test_linear_solves_with_other_operators_are_told_apart():
    lineax = pytest.importorskip("lineax")

    def loss(x, power):
        operator = lineax.FunctionLinearOperator(lambda v: 2**power * v, jax.eval_shape(lambda: x))
        return jnp.sum((lineax.linear_solve(operator, x).value - 1) ** 2)

    for power in (1, 2):
        result = minimize(functools.partial(loss, power=power), np.ones(1, np.float32), tol=1e-5)
        assert result.params == pytest.approx(2**power, rel=1e-3)
