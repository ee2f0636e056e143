"""Solves that differ only in their arrays share a compilation, and no others do."""

import functools
import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import adgd_jax
from adgd_jax import minimize
from adgd_jax.solver import compilation
from adgd_jax.solver.fingerprint import Fingerprint
from tests.registry import each


def tracing_bowl():
    def bowl(x, target):
        bowl.traces += 1
        return jnp.sum((x - target) ** 2)

    bowl.traces = 0
    return bowl


@each(
    {
        "default": lambda: None,
        "adgd": lambda: adgd_jax.adgd(alpha=0.4),
        "osgm": lambda: adgd_jax.osgm(
            learner=optax.adagrad(0.3), init_preconditioner=np.full(2, 0.1)
        ),
        "adproxgd": lambda: adgd_jax.adproxgd(adgd_jax.prox.box(-9.0, np.full(2, 9.0))),
        "chain": lambda: optax.chain(optax.clip(9.0), optax.sgd(optax.constant_schedule(0.3))),
    }
)
def test_thirty_solves_trace_once_and_each_answers_its_own_data(factory):
    bowl, rng = tracing_bowl(), np.random.default_rng(0)
    for _ in range(30):
        x0, target = rng.normal(size=(2, 2)).astype(np.float32)
        options = {"tol": rng.uniform(1e-4, 1e-3), "max_steps": int(rng.integers(500, 900))}
        result = minimize(bowl, x0, factory(), args=(target,), **options)
        np.testing.assert_allclose(result.params, target, atol=1e-3)
    assert bowl.traces == 1


@pytest.mark.parametrize("wrap", [float, np.float32, jnp.asarray, optax.constant_schedule])
def test_methods_with_other_arguments_are_told_apart(wrap):
    bowl = tracing_bowl()
    for rate in (0.1, 0.2):
        result = minimize(bowl, 1.0, optax.sgd(wrap(rate)), args=(0.0,), max_steps=1, tol=0.0)
        assert result.params == pytest.approx(1 - 2 * rate)


def test_losses_that_close_over_other_data_are_told_apart():
    bowl, method = tracing_bowl(), optax.sgd(0.5)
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


@pytest.fixture
def checking_leaks():
    # The leak checker collects garbage often, which takes minutes with all that other tests left.
    gc.freeze()
    with jax.checking_leaks():
        yield
    gc.unfreeze()


def test_a_traced_hyperparameter_is_not_kept(checking_leaks):
    bowl = tracing_bowl()
    solve = jax.vmap(lambda r: minimize(bowl, 1.0, optax.sgd(r), args=(0.0,), max_steps=1))
    np.testing.assert_allclose(solve(jnp.array([0.1, 0.2])).params, [0.8, 0.6])


@each()
def test_no_method_leaks_a_tracer(checking_leaks, factory):
    def solve(target):
        return minimize(tracing_bowl(), jnp.ones(2), factory(), args=(target,)).params

    assert jax.eval_shape(solve, jnp.zeros(2)).shape == (2,)


def test_old_programs_are_freed():
    def program(*, fun, x):
        return fun(x)

    def throwaway():
        return lambda x: x

    first = throwaway()
    compilation.call(program, {"fun": first}, {"x": 1.0})
    watched = weakref.ref(first)
    del first
    for _ in range(compilation._CACHE_SIZE):
        compilation.call(program, {"fun": throwaway()}, {"x": 1.0})
    gc.collect()
    assert watched() is None


def test_a_method_that_is_passed_again_is_not_examined_again(monkeypatch):
    method, seen, key = adgd_jax.osgm_lbfgs(), [], Fingerprint.key

    def call():
        return compilation.call(_identity, {"method": method}, {"x": 1.0})

    call()
    monkeypatch.setattr(Fingerprint, "key", lambda *args: seen.append(args) or key(*args))
    assert call() == 1
    assert not seen


def _identity(*, method, x):
    return x
