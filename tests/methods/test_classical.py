"""The classical rules against plain transcriptions of their formulas."""

import jax.numpy as jnp
import numpy as np
import optax
import pytest

import adgd_jax
from tests.methods.reference import L2, SMOOTHNESS, X0, assert_follows, f, grad
from tests.registry import trajectory

pytestmark = pytest.mark.usefixtures("x64")


def second_step_size(variant, y):
    method, x = adgd_jax.barzilai_borwein(1.0, variant=variant), jnp.zeros(2)
    _, state = method.update(jnp.ones(2), method.init(x), x)
    return method.update(1 + jnp.array(y), state, x + 1)[1].step_size


@pytest.mark.parametrize(("variant", "expected"), [("long", 2 / 11), ("short", 11 / 101)])
def test_barzilai_borwein_on_a_worked_example(variant, expected):
    assert second_step_size(variant, [1.0, 10.0]) == pytest.approx(expected, rel=1e-14)


@pytest.mark.parametrize("variant", ["long", "short"])
def test_barzilai_borwein_falls_back_to_the_inverse_curvature(variant):
    assert second_step_size(variant, [-3.0, -4.0]) == pytest.approx(2**0.5 / 5, rel=1e-14)


@pytest.mark.parametrize("variant", ["long", "short"])
def test_barzilai_borwein_follows_its_formula(variant):
    xs = [X0, X0 - 0.1 * grad(X0)]
    for _ in range(12):
        s, y = xs[-1] - xs[-2], grad(xs[-1]) - grad(xs[-2])
        step = s @ s / (s @ y) if variant == "long" else s @ y / (y @ y)
        xs.append(xs[-1] - step * grad(xs[-1]))
    assert_follows(adgd_jax.barzilai_borwein(0.1, variant=variant), xs[1:])


def armijo_search(x, step, ample):
    g, trials = grad(x), 1
    while f(x - step * g) > f(x) - 0.5 * step * g @ g:
        step, trials = 0.8 * step, trials + 1
    grows = f(x) - f(x - step * g) >= ample * 0.5 * step * g @ g
    return x - step * g, step, step / 0.8**0.5 if grows else step, trials


@pytest.mark.parametrize("first", [0.05, 20.0])
def test_armijo_follows_algorithm_2(first):
    x, start, rows = X0, first, []
    for _ in range(30):
        x, step, start, trials = armijo_search(x, start, 0.8**-0.5)
        rows.append((x, step, trials))
    xs, steps, trials = zip(*rows, strict=True)
    states = assert_follows(adgd_jax.armijo(first), xs)
    np.testing.assert_allclose(states.step_size, steps)
    np.testing.assert_array_equal(states.value_evals, np.cumsum(trials))


def test_armijo_accel_follows_algorithm_3():
    x_prev, y_prev, y, start, gamma, ys = X0, X0, X0, 5.0, 0.0, []
    for _ in range(25):
        x, _, start, _ = armijo_search(y, start, 1 / 0.8)
        gamma = 0.8 * gamma + 0.2 * np.log(grad(y) @ grad(y) / (grad(y_prev) @ grad(y_prev)))
        y_prev, y, x_prev = y, x + min(1, np.exp(gamma)) * (x - x_prev), x
        ys.append(y)
    assert_follows(adgd_jax.armijo_accel(5.0), ys)


def test_a_search_is_bounded_and_the_next_goes_on_from_it():
    method = adgd_jax.armijo(1e3, max_trials=5)
    params, states = trajectory(method, lambda x: x @ x, jnp.ones(2), 12)
    np.testing.assert_array_equal(states.value_evals[:3], [5, 10, 15])
    np.testing.assert_allclose(states.step_size[:3], 1e3 * 0.8 ** np.array([4, 9, 14]))
    np.testing.assert_array_equal(params[2], 1)
    assert np.all(np.abs(params[-1]) < 0.1)


@pytest.mark.parametrize("mu", [0.0, L2])
def test_nesterov_follows_its_formula(mu):
    x, z, t, xs = X0, X0, 1.0, []
    for _ in range(25):
        t_next, kappa = (1 + np.sqrt(1 + 4 * t**2)) / 2, SMOOTHNESS / L2
        beta = (kappa**0.5 - 1) / (kappa**0.5 + 1) if mu else (t - 1) / t_next
        z, z_prev, t = x - grad(x) / SMOOTHNESS, z, t_next
        x = z + beta * (z - z_prev)
        xs.append(x)
    assert_follows(adgd_jax.nesterov(1 / SMOOTHNESS, strong_convexity=mu), xs)
    schedule = optax.constant_schedule(1 / SMOOTHNESS)
    assert_follows(adgd_jax.nesterov(schedule, strong_convexity=mu), xs)


def test_nesterov_linesearch_follows_its_formula_at_about_four_gradients_a_step():
    x, v, total, step, gradients, xs = X0, X0, 0.0, 0.1, 0, []
    for _ in range(25):
        step *= 4
        while True:
            step, gradients = step / 2, gradients + 2
            a = step + np.sqrt(step**2 + 2 * step * total)
            w = (total * x + a * v) / (total + a)
            new = w - step * grad(w)
            if grad(new) @ (w - new) >= step * grad(new) @ grad(new):
                break
        x, total, v = new, total + a, v - a * grad(new)
        xs.append(x)
    states = assert_follows(adgd_jax.nesterov_linesearch(0.1), xs)
    assert states.grad_evals[-1] == gradients
    assert 3.4 <= gradients / 25 <= 4.2


def test_nesterov_linesearch_leaves_a_concave_region():
    result = adgd_jax.minimize(
        lambda x: jnp.sum(jnp.cos(x)), jnp.array([0.1]), adgd_jax.nesterov_linesearch(0.1)
    )
    assert result.success
    assert result.value == pytest.approx(-1)
