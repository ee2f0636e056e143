"""`osgm_adam`: its formula, and training on minibatches in the settings that Adam is used in."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import adgd_jax
from adgd_jax.methods.osgm_adam import Learner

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
    eta, squares = np.full(2, 1e-4), np.zeros(2)
    for t, (chosen, phi) in enumerate(zip(rows, factors, strict=True), start=1):
        g = design[chosen].T @ (design[chosen] @ w - y[chosen]) / len(chosen)
        tau, kept = phi**2 * t, np.ones(2)
        if t * (5**0.5 - 1) / 2 % 1 < 0.2:
            root = np.sqrt(v / (1 - 0.99 ** (t - 1))) + 1e-8
            pulled, total = g + root * decay * leaf * w, functools.partial(np.bincount, leaf)
            r = np.maximum(0, total(root * m * w))
            h = (total(pulled * w) - r) / (total(abs(pulled * w)) + r)
            squares = 0.9 * squares + 0.1 * h**2
            rms = np.sqrt(squares / (1 - 0.9 ** (t / 5)))
            walk, z = 0.25 / (tau + 250) ** 0.5, np.sqrt(total(w**2) / [1, 6])
            target = np.clip(0.3 + np.log(walk / 2 / eta) / 2, 0, 0.9)
            eta = eta * np.exp(2 * (target - h / rms) / np.sqrt(t))
            eta = np.clip(eta, z / t, np.maximum(walk, z / 2 / (tau + 1) ** 0.5))
            slope = np.maximum(total(pulled * w), total(root * m * w))
            steady = slope < -0.7 * total(abs(pulled * w))
            kept = np.where(steady, np.clip(total((g / root) ** 2) / [1, 6], 0.5, 1), 1)
        v = kept[leaf] * 0.99 * v + 0.01 * g**2
        u = g / (np.sqrt(v / (1 - 0.99**t)) + 1e-8) + decay * leaf * w
        c = 1 / (1 + 9 * max(1, tau / 50)) if nesterov else 0.1
        m = m + np.maximum(np.clip(m**2, c, 0.1), 1 / t) * (u - m)
        w = w - phi * eta[leaf] * (m + nesterov * np.sqrt(c * (2 - c)) * (u - m))
        yield np.r_[w, phi * eta]


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(("decay", "nesterov"), [(0.0, True), (0.3, False)])
def test_it_follows_its_formula(decay, nesterov):
    def schedule(count):
        return 1 - jnp.float64(count) / 2000

    mask = {"b": False, "w": True}
    optimizer = adgd_jax.osgm_adam(schedule, weight_decay=decay, mask=mask, nesterov=nesterov)
    run = jax.jit(functools.partial(train, optimizer, dtype="float64"))
    for seed in range(8):
        x, y, rows = regression(seed)
        params, states = run(x, y, rows[:300])
        rates = adgd_jax.learned_rates(states)
        actual = np.column_stack([params["b"], params["w"], rates["b"], rates["w"]])
        expected = transcription(x, y, rows[:300], 1 - np.arange(300) / 2000, decay, nesterov)
        np.testing.assert_allclose(actual, list(expected), rtol=1e-6)


@pytest.mark.parametrize("schedule", [1.0, COSINE, WARM_UP], ids=["none", "cosine", "warm-up"])
@pytest.mark.slow
def test_it_finds_weights_of_any_size(schedule):
    scales = np.geomspace(1e-3, 1e3, SEEDS)
    problems = [regression(seed, scale) for seed, scale in enumerate(scales)]
    ratios, _ = over_least_squares(adgd_jax.osgm_adam(schedule), problems)
    # Each leaf finds its own scale, so the ends of the range take longer, most so with no decay.
    assert ratios[(scales > 0.1) & (scales < 500)].max() < 1.025
    assert ratios.max() < (1.25 if schedule == 1 else 1.1)


@pytest.mark.parametrize(
    ("optimizer", "dtype", "limit"),
    [
        (adgd_jax.osgm_adam(COSINE), "bfloat16", 1.05),
        (adgd_jax.osgm_adam(mu_dtype="bfloat16"), "float32", 1.1),
        (optax.chain(optax.clip_by_global_norm(0.1), adgd_jax.osgm_adam(COSINE)), "float32", 1.02),
        (optax.chain(adgd_jax.osgm_adam(), optax.scale_by_schedule(COSINE)), "float32", 1.02),
    ],
    ids=["bfloat16", "bfloat16 momentum", "clipped", "schedule in a later link"],
)
@pytest.mark.slow
def test_it_trains_where_adam_does(optimizer, dtype, limit):
    ratios, _ = over_least_squares(optimizer, list(map(regression, range(SEEDS))), dtype)
    assert ratios.max() < limit


def test_with_no_schedule_a_long_run_converges():
    problems = [
        (x, y, np.random.default_rng(0).integers(256, size=(20 * STEPS, BATCH)))
        for x, y, _ in map(regression, range(4))
    ]
    assert over_least_squares(adgd_jax.osgm_adam(), problems)[0].max() < 1.005


def descend(optimizer, gradient, start, steps, state=None):
    """The params and the state after each step, where ``gradient`` takes the params and t."""

    def step(carry, t):
        params, state = carry
        updates, state = optimizer.update(gradient(params, t), state, params)
        return ((optax.apply_updates(params, updates), state),) * 2

    state = optimizer.init(start) if state is None else state
    return jax.lax.scan(step, (start, state), jnp.arange(steps))[1]


def noise(t, shape=()):
    return jax.random.normal(jax.random.fold_in(jax.random.key(0), t), shape)


def test_how_far_one_leaf_travels_changes_no_step_of_another():
    def run(goal):
        def gradient(params, t):
            return {"near": params["near"] - 1 + noise(t, (5,)), "far": params["far"] - goal}

        start = {"near": jnp.zeros(5), "far": jnp.zeros(())}
        return descend(adgd_jax.osgm_adam(), gradient, start, STEPS)[0]

    goals = jnp.array([0, 3, 10, 100, -1e4])
    params = jax.vmap(run)(goals)
    np.testing.assert_allclose(params["far"][:, -1], goals, rtol=0.02)
    np.testing.assert_array_equal(params["near"], np.stack([params["near"][0]] * len(goals)))
    np.testing.assert_allclose(params["near"][0, -1], 1, atol=0.3)


def test_noise_alone_does_not_keep_raising_a_rate():
    _, states = descend(adgd_jax.osgm_adam(), lambda _, t: noise(t, (50,)), jnp.zeros(50), 10_000)
    assert states.step_sizes[-1] < states.step_sizes.max() / 3
    assert states.step_sizes.max() <= 0.025


@pytest.mark.slow
def test_a_leaf_that_sees_only_noise_keeps_near_the_rate_of_its_size_and_width():
    start = {
        "small": jnp.full((8, 8), 0.005),
        "usual": jnp.full((8, 8), 0.1),
        "wide": jnp.full((2, 120, 240), 0.1),
    }

    def gradient(params, t):
        return jax.tree.map(lambda x: noise(t, x.shape), params)

    _, states = descend(adgd_jax.osgm_adam(), gradient, start, 200)
    for name, size in {"small": 0.005, "usual": 0.1, "wide": 0.1 * 48 / 240}.items():
        assert 1 / 3 < states.step_sizes[name][-1] / (1.25 * size / 450**0.5) < 4


@pytest.mark.slow
def test_a_mean_goes_on_travelling_while_a_learned_noise_shrinks_its_gradient():
    def run(seed, goal):
        def loss(params, t):
            errors = goal * (1 + noise(4000 * seed + t, (16,)) / 10) - params["mean"]
            return jnp.mean((errors / jnp.exp(params["log_noise"])) ** 2) / 2 + params["log_noise"]

        start = {"mean": jnp.zeros(()), "log_noise": jnp.zeros(())}
        return descend(adgd_jax.osgm_adam(), jax.grad(loss), start, 4000)[0]["mean"][-1]

    goals = jnp.geomspace(1, 1e5, 200)
    np.testing.assert_allclose(jax.vmap(run)(jnp.arange(200), goals), goals, rtol=0.05)


def test_a_leaf_that_has_gone_far_comes_back():
    def gradient(x, t):
        return x - jnp.where(t < 500, 5.0, 1.0) + noise(t, (50,))

    params, _ = descend(adgd_jax.osgm_adam(), gradient, jnp.zeros(50), 2 * STEPS)
    np.testing.assert_allclose(params[np.array([499, -1])].mean(axis=1), [5, 1], atol=0.1)


def test_a_late_shift_of_the_data_is_followed():
    def gradient(x, t):
        return x - jnp.where(t < 10_000, 1.0, -1.0) + noise(t, (50,))

    params, _ = descend(adgd_jax.osgm_adam(), gradient, jnp.zeros(50), 12_500)
    np.testing.assert_allclose(params[np.array([9999, -1])].mean(axis=1), [1, -1], atol=0.1)


def test_a_leaf_that_is_not_yet_in_use_keeps_its_first_rate():
    _, states = descend(adgd_jax.osgm_adam(), lambda x, t: x * (t > 200), jnp.ones(3), 300)
    np.testing.assert_array_equal(states.step_sizes[:200], np.float32(1e-4))
    assert states.step_sizes[-1] > 2e-4


def test_one_wild_label_is_forgotten_at_whichever_step_it_comes():
    def run(spike):
        def gradient(x, t):
            return x - 1 + noise(t, (20,)) - 1e9 * (t == spike)

        return descend(adgd_jax.osgm_adam(), gradient, jnp.zeros(20), 10_000)[0][-1]

    errors = jax.vmap(run)(jnp.r_[-1, 100:110]) - 1
    squares = np.mean(errors**2, axis=1)
    assert squares.max() < 3 * squares[0] < 0.01


def test_max_step_size_bounds_every_rate():
    optimizer = adgd_jax.osgm_adam(max_step_size=5e-5)
    params, states = descend(optimizer, lambda x, _: x - 100, jnp.zeros(2), 200)
    np.testing.assert_array_equal(states.step_sizes, np.float32(5e-5))
    np.testing.assert_allclose(params[-1], 200 * 5e-5, rtol=1e-3)


def test_init_may_come_before_the_weights_are_loaded():
    optimizer, loaded = adgd_jax.osgm_adam(), jnp.array([30.0, -20.0])

    def run(first):
        state = optimizer.init(first)
        return descend(optimizer, lambda x, t: x - loaded + noise(t, (2,)), loaded, 50, state)

    np.testing.assert_array_equal(*jax.vmap(run)(jnp.stack([jnp.ones(2), loaded]))[0])


def test_a_state_of_0_2_0_resumes_whatever_the_units_of_its_momentum():
    optimizer, x = adgd_jax.osgm_adam(), jnp.ones(20)
    state = optimizer.init(0 * x)._replace(
        count=jnp.int32(5000), step_sizes=jnp.float32(0.01), mu=300 * x, nu=1e6 * x
    )
    state = state._replace(learner=Learner(*jnp.float32([3, 0.01]), jnp.float32([1e20])))
    params, _ = descend(optimizer, lambda x, t: 1e3 * (x - 1 + noise(t, (20,))), x, STEPS, state)
    np.testing.assert_allclose(params, 1, atol=0.2)


def test_the_rates_of_a_partition_are_logged_with_their_schedules():
    params = {"head": {"w": jnp.ones(2)}, "body": jnp.ones(2), "frozen": jnp.ones(2)}
    parts = {
        "head": adgd_jax.osgm_adam(init_step_size=0.01),
        "body": adgd_jax.osgm_adam(optax.constant_schedule(0.5)),
        "frozen": optax.set_to_zero(),
    }
    optimizer = optax.partition(parts, {name: name for name in parts})
    updates, state = optimizer.update(params, optimizer.init(params), params)
    # A first step is the rate times the gradient's sign.
    expected = {"head/w": -float(updates["head"]["w"][0]), "body": -float(updates["body"][0])}
    assert adgd_jax.learned_rates(state) == pytest.approx(expected, rel=1e-5)
    assert expected == pytest.approx({"head/w": 0.01, "body": 5e-5}, rel=1e-5)
    with pytest.raises(ValueError, match="Two optimisers have a leaf 'body'"):
        adgd_jax.learned_rates([state, state])
    with pytest.raises(ValueError, match="holds no state of osgm_adam"):
        adgd_jax.learned_rates(optax.adam(1.0).init(params))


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
