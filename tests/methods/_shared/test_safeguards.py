"""The invariants of the searches, on every step of seeded runs on hostile losses."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import adgd_jax
from tests.registry import EVALUATING, each, trajectory

RUNS, STEPS = 200, 40


def hostile(x, matrix, slopes, units):
    """Exponential walls, straight stretches and ripples, in mixed units."""
    z = matrix @ (x * units)
    return jnp.sum(jnp.exp(z) - slopes * z + jnp.hypot(1, z) + jnp.cos(3 * z))


def instances(dtype):
    rng = np.random.default_rng(0)
    units = 10 ** (rng.uniform(-3, 3, (RUNS, 3)) * (np.arange(RUNS) % 2)[:, None])
    x0 = rng.normal(size=(RUNS, 3)) * (np.arange(RUNS) % 3 > 0)[:, None] / units
    data = x0, rng.normal(size=(RUNS, 5, 3)), 10 ** rng.uniform(0, 2, (RUNS, 5)), units
    return [array.astype(dtype) for array in data]


def trials(method, dtype):
    """For each run and step: the start, the value and gradient there, and the step tried."""

    def run(x0, *data):
        def step(carry, _):
            x, state = carry
            tried = jax.new_ref(x)

            def fun(point):
                tried[...] = jax.lax.stop_gradient(point)
                return hostile(point, *data)

            value, grad = jax.value_and_grad(hostile)(x, *data)
            updates, state = method.update(grad, state, x, value=value, value_fn=fun)
            return (optax.apply_updates(x, updates), state), (x, value, grad, tried[...] - x)

        return jax.lax.scan(step, (x0, method.init(x0)), length=STEPS)[1]

    with jax.enable_x64(dtype == "float64"):
        return [np.asarray(z, float) for z in jax.lax.map(lambda z: run(*z), instances(dtype))]


def above_rounding(x, grad, s, dtype):
    """Whether rounding has changed a step's length and its slope by under a hundredth."""
    error = 100 * np.finfo(dtype).eps * np.abs(x)
    long = np.linalg.norm(s, axis=-1) > np.linalg.norm(error, axis=-1)
    return long & (np.abs(np.sum(grad * s, -1)) > np.sum(np.abs(grad) * error, -1))


ONE_TRIAL = {
    "osgm_lbfgs": adgd_jax.osgm_lbfgs,
    "ssbroyden": adgd_jax.ssbroyden,
    "bounded": lambda: adgd_jax.osgm_lbfgs(prox=adgd_jax.prox.box(-1e4, 1e4)),
}


@each(ONE_TRIAL)
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.slow
def test_every_trial_descends_and_rejected_ones_shrink(factory, dtype):
    x, values, grad, s = trials(factory(), dtype)
    slopes, lengths = np.sum(grad * s, axis=-1), np.linalg.norm(s, axis=-1)
    clear = above_rounding(x, grad, s, dtype)
    assert np.all(slopes[clear] < 0)
    rounding = 4 * np.finfo(dtype).eps ** 0.75 * (np.abs(values[:, 1:]) + 100)
    assert np.all(np.diff(values) <= rounding)

    after_rejection = np.all(x[:, 1:] == x[:, :-1], axis=-1) & clear[:, 1:] & clear[:, :-1]
    assert after_rejection.sum() > RUNS
    for size in (lengths, -slopes):
        assert np.all(size[:, 1:][after_rejection] <= 0.82 * size[:, :-1][after_rejection])


@each({name: EVALUATING[name] for name in ["osgm", "osgm_momentum", "osgm_ratio_full"]})
def test_osgm_never_repeats_a_rejected_trial(factory):
    x, _, grad, s = trials(factory(), "float64")
    stayed = np.all(x[:, 1:] == x[:, :-1], axis=-1) & above_rounding(x, grad, s, "float64")[:, 1:]
    assert stayed.sum() > RUNS
    assert not np.any(stayed & np.all(s[:, 1:] == s[:, :-1], axis=-1))


@each({name: EVALUATING[name] for name in ["armijo", "armijo_accel", "nesterov_linesearch"]})
def test_a_search_that_runs_out_of_trials_resumes_from_a_shorter_step(factory):
    method = factory(1e3, max_trials=1)

    def run(x0, *data):
        return trajectory(method, lambda x: hostile(x, *data), x0, STEPS)

    x, states = jax.vmap(run)(*(array[::2] for array in instances("float32")))
    sizes, first = np.asarray(states.step_size), np.all(x == x[:, :1], axis=-1)
    assert first[:, 1:].sum() > RUNS
    assert np.all(sizes[:, 1:][first[:, 1:]] <= 0.81 * sizes[:, :-1][first[:, 1:]])
