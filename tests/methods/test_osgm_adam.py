"""`osgm_adam`: its formula, and training on minibatches in the settings that Adam is used in."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import adgd_jax

STEPS, BATCH, SEEDS = 1000, 16, 16
COSINE = optax.cosine_decay_schedule(1.0, STEPS)
WARM_UP = optax.warmup_cosine_decay_schedule(0.0, 1.0, STEPS // 10, STEPS)


def regression(seed, scale=1.0):
    """Noisy data, whose weights are of the size ``scale``, and the rows of each step's batch."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(256, 6)) * rng.uniform(0.3, 3, size=6)
    y = scale * (x @ rng.normal(size=6) + rng.normal() + rng.normal(size=256))
    return x, y, rng.integers(256, size=(STEPS, BATCH))


def loss(params, x, y):
    return jnp.mean((x @ params["w"].astype(x.dtype) + params["b"].astype(x.dtype) - y) ** 2) / 2


def train(optimizer, x, y, rows, dtype="float32"):
    """The params and the state after each step from zeros, stacked."""

    def step(carry, chosen):
        params, state = carry
        grads = jax.grad(loss)(params, jnp.asarray(x)[chosen], jnp.asarray(y)[chosen])
        updates, state = optimizer.update(grads, state, params)
        return ((optax.apply_updates(params, updates), state),) * 2

    start = {"b": jnp.zeros((), dtype), "w": jnp.zeros(6, dtype)}
    return jax.lax.scan(step, (start, optimizer.init(start)), rows)[1]


def over_least_squares(optimizer, problems, dtype="float32"):
    """Each problem's final loss over the least possible, and the states of its run."""
    stacked = map(np.stack, zip(*problems, strict=True))
    params, states = jax.jit(jax.vmap(functools.partial(train, optimizer, dtype=dtype)))(*stacked)
    chex.assert_tree_all_finite(states)
    found = np.column_stack([np.float64(params["w"][:, -1]), np.float64(params["b"][:, -1])])
    ratios = []
    for (x, y, _), weights in zip(problems, found, strict=True):
        design = np.column_stack([x, np.ones(len(x))])
        ratios.append(np.sum((design @ weights - y) ** 2) / np.linalg.lstsq(design, y)[1][0])
    return np.array(ratios), states


def transcription(x, y, rows, factors, decay, nesterov):
    """The docstring's rule in NumPy, with entry 0 the bias and the rest the decayed weights."""
    design, leaf = np.column_stack([np.ones(len(x)), x]), np.array([0, 1, 1, 1, 1, 1, 1])
    w, m, v = np.zeros((3, 7))
    eta, squares, r, d = np.full(2, 1e-6), np.zeros(2), 0.0, 1e-6
    for t, (chosen, phi) in enumerate(zip(rows, factors, strict=True), start=1):
        g = design[chosen].T @ (design[chosen] @ w - y[chosen]) / len(chosen)
        m, v = 0.9 * m + 0.1 * g, 0.99 * v + 0.01 * g**2
        root = np.sqrt(v / (1 - 0.99**t))
        if t % 5 == 0:
            slope = np.bincount(leaf, (g + decay * leaf * root * w) * w)
            s = np.bincount(leaf, root * np.abs(w))
            squares = 0.9 * squares + 0.1 * (slope / s) ** 2
            rms = np.sqrt(squares / (1 - 0.9 ** (t // 5)))
            r -= 4 * phi * eta @ slope
            eta = eta * np.exp(2 * phi**2 * (0.7 - slope / s / rms) / np.sqrt(t))
            growth = max(1, r / s.sum() / d)
            d *= growth
            eta = np.where(eta < d, np.minimum(growth * eta, d), eta)
            size = np.sqrt(np.bincount(leaf, w**2) / [1, 6])
            eta = np.clip(eta, d / 100, np.maximum(d, size / (2 * np.sqrt(t + 100))))
        ahead = 0.9 * m / (1 - 0.9 ** (t + 1)) + 0.1 * g / (1 - 0.9**t)
        u = (ahead if nesterov else m / (1 - 0.9**t)) / (root + 1e-8)
        w = w - phi * eta[leaf] * (u + decay * leaf * w)
        yield np.r_[w, eta]


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(("decay", "nesterov"), [(0.0, True), (0.3, False)])
def test_it_follows_its_formula(decay, nesterov):
    def schedule(count):
        return 1 - jnp.float64(count) / 400

    mask = {"b": False, "w": True}
    optimizer = adgd_jax.osgm_adam(schedule, weight_decay=decay, mask=mask, nesterov=nesterov)
    run = jax.jit(functools.partial(train, optimizer, dtype="float64"))
    for seed in range(8):
        x, y, rows = regression(seed)
        params, states = run(x, y, rows[:300])
        rates = optax.tree.get(states, "step_sizes")
        actual = np.column_stack([params["b"], params["w"], rates["b"], rates["w"]])
        expected = transcription(x, y, rows[:300], 1 - np.arange(300) / 400, decay, nesterov)
        np.testing.assert_allclose(actual, list(expected), rtol=1e-6)


@pytest.mark.parametrize("schedule", [COSINE, WARM_UP], ids=["cosine", "warm-up from 0"])
def test_it_finds_weights_of_any_size(schedule):
    scales = np.geomspace(1e-3, 1e3, SEEDS)
    problems = [regression(seed, scale) for seed, scale in enumerate(scales)]
    assert over_least_squares(adgd_jax.osgm_adam(schedule), problems)[0].max() < 1.02


@pytest.mark.parametrize(
    ("optimizer", "dtype", "limit"),
    [
        (adgd_jax.osgm_adam(COSINE), "bfloat16", 1.05),
        (optax.chain(optax.clip_by_global_norm(0.1), adgd_jax.osgm_adam(COSINE)), "float32", 1.02),
        (optax.chain(adgd_jax.osgm_adam(), optax.scale_by_schedule(COSINE)), "float32", 1.02),
    ],
    ids=["bfloat16", "clipped", "schedule in a later link"],
)
def test_it_trains_where_adam_does(optimizer, dtype, limit):
    ratios, _ = over_least_squares(optimizer, list(map(regression, range(SEEDS))), dtype)
    assert ratios.max() < limit


def test_with_no_schedule_a_long_run_stays_near_the_solution():
    problems = [(x, y, np.tile(rows, (30, 1))) for x, y, rows in map(regression, range(4))]
    ratios, states = over_least_squares(adgd_jax.osgm_adam(), problems)
    assert ratios.max() < 2
    distances = states.learner.distance
    np.testing.assert_array_less(distances[:, -1], 1.5 * distances[:, STEPS])


def test_multi_steps_over_half_batches_takes_the_steps_of_whole_ones():
    x, y, rows = regression(0)
    whole, _ = train(adgd_jax.osgm_adam(COSINE), x, y, rows[:100])
    accumulating = optax.MultiSteps(adgd_jax.osgm_adam(COSINE), 2)
    halves, _ = train(accumulating, x, y, rows[:100].reshape(200, -1))
    np.testing.assert_allclose(halves["w"][1::2], whole["w"], rtol=1e-3, atol=1e-4)
    assert np.abs(whole["w"][-1]).max() > 0.1


def test_bfloat16_weights_move_though_the_first_steps_are_lost_to_rounding():
    optimizer = adgd_jax.osgm_adam(COSINE)

    def step(carry, _):
        x, state = carry
        updates, state = optimizer.update(x - 1.5, state, x)
        return (x + updates, state), None

    x = jnp.ones(3, "bfloat16")
    (x, state), _ = jax.lax.scan(step, (x, optimizer.init(x)), length=STEPS)
    np.testing.assert_allclose(np.float32(x), 1.5, atol=0.02)
    assert state.nu.dtype == "float32"  # In bfloat16, 0.99 v + 0.01 g² loses most of its change.


@pytest.mark.parametrize(
    "mask", [{"b": False, "w": True}, lambda params: jax.tree.map(lambda x: x.ndim > 0, params)]
)
def test_weight_decay_is_decoupled_and_masked(mask):
    optimizer = adgd_jax.osgm_adam(0.5, weight_decay=0.1, mask=mask, init_step_size=0.01)
    params = {"b": jnp.float32(3), "w": jnp.array([2.0, -4.0])}
    updates, _ = optimizer.update(optax.tree.zeros_like(params), optimizer.init(params), params)
    assert updates["b"] == 0
    np.testing.assert_allclose(updates["w"], [-0.001, 0.002], rtol=1e-6)


def test_the_pull_against_weight_decay_does_not_raise_the_rates_for_ever():
    problems = [(x, y, np.tile(rows, (10, 1))) for x, y, rows in map(regression, range(4))]
    _, states = over_least_squares(adgd_jax.osgm_adam(weight_decay=1.0), problems)
    distances = states.learner.distance
    np.testing.assert_array_less(distances[:, -1], 1.5 * distances[:, STEPS])


@pytest.mark.parametrize(
    ("name", "bad"), [("weight_decay", -1), ("b1", 1), ("b2", 1), ("eps", 0), ("nesterov", 1)]
)
def test_a_bad_argument_is_named(name, bad):
    with pytest.raises((ValueError, TypeError), match=name):
        adgd_jax.osgm_adam(**{name: bad})


def test_a_rate_that_was_meant_for_adam_gets_a_warning():
    with pytest.warns(UserWarning, match="peaks at 1"):
        adgd_jax.osgm_adam(1e-3)
