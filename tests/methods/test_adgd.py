"""AdGD against plain transcriptions of its formulas, its theory, and its authors' figures."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import adgd_jax
from tests.methods.reference import SMOOTHNESS, X0, assert_follows, fun, grad, norm
from tests.registry import trajectory

pytestmark = pytest.mark.usefixtures("x64")


def over(a, b):
    return a / b if b > 0 else np.inf


def root(a):
    return np.sqrt(max(a, 0))


def numpy_adgd(rule, step, theta=np.inf, steps=25):
    x_prev, g_prev = X0, grad(X0)
    xs, sizes = [X0 - step * g_prev], [step]
    for _ in range(steps - 1):
        x, g = xs[-1], grad(xs[-1])
        new = rule(step, theta, norm(g - g_prev) / norm(x - x_prev), norm(x - x_prev), g, g_prev)
        theta, step, x_prev, g_prev = new / step, new, x, g
        xs.append(x - step * g)
        sizes.append(step)
    return np.array(xs), np.array(sizes)


VARIANTS = {
    "algorithm 1": ({}, lambda s, t, L, *_: min(root(1 + t) * s, 1 / (2 * L))),
    "alpha": ({"alpha": 0.3}, lambda s, t, L, *_: min(root(2 * 0.7 + t) * s, 0.3 / L)),
    "growth": ({"growth": 0.5}, lambda s, t, L, *_: min(root(1 + t / 2) * s, 1 / (2 * L))),
    "cap": ({"max_step_size": 0.9}, lambda s, t, L, *_: min(root(1 + t) * s, 1 / (2 * L), 0.9)),
    "smoothness": (
        {"smoothness": SMOOTHNESS},
        lambda s, t, L, *_: min(root(1 + t) * s, 1 / (s * SMOOTHNESS**2) + 1 / (2 * L)),
    ),
    "relaxed": (
        {"rule": "relaxed"},
        lambda s, t, L, *_: min(root(2 / 3 + t) * s, over(s, root(2 * s**2 * L**2 - 1))),
    ),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_each_variant_follows_its_formula(name):
    options, rule = VARIANTS[name]
    first = None if name == "smoothness" else 0.01
    xs, sizes = numpy_adgd(rule, first or 1 / SMOOTHNESS, 1 / 3 if name == "relaxed" else np.inf)
    states = assert_follows(adgd_jax.adgd(first, **options), xs)
    np.testing.assert_allclose(optax.tree.get(states, "step_size"), sizes, rtol=1e-7)


@pytest.mark.parametrize("first", [0.01, 8.0])
def test_the_tight_rule_follows_its_formula(first):
    def rule(step, theta, curvature, s_norm, g, g_prev):
        size = min(root(1 + theta) * step, over(s_norm, root(3 * g @ g - 4 * g @ g_prev)))
        return size if size < np.inf else 1 / (2 * curvature)

    assert_follows(adgd_jax.adgd(first, rule="tight"), numpy_adgd(rule, first, steps=15)[0])


def test_the_accelerated_method_follows_algorithm_2():
    step, convexity, theta, big_theta = 0.01, 1.0, np.inf, np.inf
    x_prev, g_prev = X0, grad(X0)
    z = X0 - step * g_prev
    xs = [z]
    for _ in range(25):
        x, g = xs[-1], grad(xs[-1])
        curvature = norm(g - g_prev) / norm(x - x_prev)
        new_step = min(root(1 + theta / 2) * step, 1 / (2 * curvature))
        new_convexity = min(root(1 + big_theta / 2) * convexity, curvature / 2)
        theta, big_theta = new_step / step, new_convexity / convexity
        if len(xs) == 1:
            big_theta = np.inf  # Λ_0 → 0: the library asks for no first guess.
        step, convexity = new_step, new_convexity
        beta = (1 - root(step * convexity)) / (1 + root(step * convexity))
        z, z_prev, x_prev, g_prev = x - step * g, z, x, g
        xs.append(z + beta * (z - z_prev))
    assert_follows(adgd_jax.adgd_accel(0.01), xs)


def test_scale_by_adgd_is_adgd_without_the_sign():
    xs, _ = numpy_adgd(VARIANTS["alpha"][1], 0.01)
    assert_follows(optax.chain(adgd_jax.scale_by_adgd(0.01, alpha=0.3), optax.scale(-1)), xs)


def test_the_state_is_two_copies_of_the_params_and_the_update_allocates_no_third():
    method, x = adgd_jax.adgd(), jnp.ones(2**18, "float32")

    def step(x, state, g):
        updates, state = method.update(g, state, x)
        return optax.apply_updates(x, updates), state

    state = method.init(x)
    assert sum(leaf.size for leaf in jax.tree.leaves(state)) // x.size == 2
    compiled = jax.jit(step, donate_argnums=(0, 1)).lower(x, state, x).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < x.nbytes / 10


@pytest.mark.parametrize(
    "options",
    [{"alpha": 1.0}, {"rule": "loose"}, {"rule": "tight", "alpha": 0.3}, {"smoothness": 0.0}],
)
def test_options_out_of_range_or_at_odds_are_refused(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        adgd_jax.adgd(**options)


def convex(x, matrix, solution, kind):
    """Convex functions with f* = 0. The last two are not globally smooth."""
    r = matrix @ (x - solution)
    values = [r @ r, jnp.sum(jnp.sqrt(1 + r**2) - 1), jnp.sum(r**4), jnp.sum(jnp.cosh(r) - 1)]
    return jnp.stack(values)[kind]


@jax.jit
def convex_run(x0, first, *problem):
    loss = lambda x: convex(x, *problem)  # noqa: E731
    params, states = trajectory(adgd_jax.adgd(first, average=True), loss, x0, 40)
    xs, average = jnp.concatenate([x0[None], params]), adgd_jax.averaged_params(states)
    return xs, states.step_size, jax.vmap(loss)(xs), average, jax.vmap(loss)(average)


@settings(deadline=None, derandomize=True, max_examples=60, database=None)
@given(seed=st.integers(0, 2**16), kind=st.integers(0, 3), first=st.floats(1e-6, 1e-3))
@pytest.mark.slow
def test_energy_never_rises_and_the_average_meets_theorem_1(seed, kind, first):
    rng = np.random.default_rng(seed)
    matrix, solution, x0 = rng.normal(size=(6, 5)) / 2, rng.normal(size=5), rng.normal(size=5)
    xs, step, gap, average, average_gap = map(
        np.asarray, convex_run(x0, first, matrix, solution, kind)
    )
    k = np.arange(1, 40)
    theta = step[k] / step[k - 1]
    distances = norm(xs[1:] - solution, axis=1) ** 2 + norm(np.diff(xs, axis=0), axis=1) ** 2 / 2
    energy = distances[k] + 2 * step[k] * (1 + theta) * gap[k]
    assert np.all(np.diff(energy) <= 1e-12 * energy[0])

    start = distances[0] + 2 * step[1] * theta[0] * gap[0]
    totals = np.cumsum(step[k]) + step[1] * theta[0]
    assert np.all(average_gap[k] <= start / (2 * totals) * (1 + 1e-12))
    weights = step[k] * (1 + theta) - np.append(step[k[1:]] * theta[1:], 0)
    np.testing.assert_allclose(average[-1], weights @ xs[k] / totals[-1], rtol=1e-8, atol=1e-10)


def test_the_average_after_a_default_first_step_leaves_the_start():
    params, states = trajectory(adgd_jax.adgd(average=True), fun, jnp.asarray(X0), 300)
    error = norm(adgd_jax.averaged_params(states)[-1] - params[-1])
    assert error < 0.05 * norm(X0 - params[-1])
    with pytest.raises(ValueError, match="average=True"):
        adgd_jax.averaged_params(adgd_jax.adgd().init(params))


@pytest.mark.slow
def test_the_authors_figures_on_mushrooms(dataset):
    data = dataset("mushrooms")
    smoothness, optimum = 2.586214233904431, 0.0058259884967148505
    l2 = smoothness / (10 * len(data.labels))
    problem = adgd_jax.problems.logistic(data.features, data.labels, l2)

    def history(method):
        options = {"args": problem.args, "tol": 0.0, "max_steps": 900, "history": True}
        return adgd_jax.minimize(problem.fun, problem.x0, method, **options).history

    plain, accelerated = history(adgd_jax.adgd(1e-3)), history(adgd_jax.adgd_accel(1e-3))
    published = [0.8386695775, 0.8856922311, 0.8223696598, 0.7604734453, 1.05504127, 1.630149024]
    np.testing.assert_allclose(plain.step_size[1:7], published, rtol=1e-8)
    for run, gradients in [(plain, 710), (accelerated, 381)]:
        assert run.grad_evals[np.argmax(run.value - optimum < 1e-8)] == pytest.approx(
            gradients, rel=0.2
        )
