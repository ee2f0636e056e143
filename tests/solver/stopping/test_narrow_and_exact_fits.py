"""Where rounding is hard to tell from shape: narrow features far from zero, and exact fits."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import adgd_jax
from adgd_jax import minimize
from experiments.benchmarks.reliability.runs import run as run_family

COUNT, GRID = 200, np.linspace(-5, 5, 60)


def peak(p, t, exp=jnp.exp):
    return p[0] * exp(-0.5 * ((t - p[1]) / p[2]) ** 2)


def misfit(p, t, y):
    return jnp.sum((peak(p, t) - y) ** 2)


def narrow_peaks(dtype):
    """Starts, times and data for peaks narrower than √ε of their centres; and the least losses."""
    rng, rows = np.random.default_rng(0), []
    for centre in 10 ** rng.uniform(2, 9, COUNT):
        width = centre * np.finfo(dtype).eps ** rng.uniform(0.5, 0.7)
        t = (centre + width * GRID).astype(dtype)
        u = (t.astype(float) - centre) / width
        y = peak([1, 0, 1], u, np.exp) + 0.03 * rng.normal(size=len(u))
        best = scipy.optimize.least_squares(lambda p, u=u, y=y: peak(p, u, np.exp) - y, [1, 0, 1])
        start = 0.7, centre + rng.uniform(-0.8, 0.8) * width, 1.4 * width
        rows.append((start, t, y, 2 * best.cost))
    return [np.array(column, dtype) for column in zip(*rows, strict=True)]


def solve_each(fun, starts, *data, **options):
    """Each problem in turn, with one compilation."""
    rows = zip(starts, *data, strict=True)
    runs = [minimize(fun, x0, args=tuple(args), max_steps=500, **options) for x0, *args in rows]
    names = "params", "value", "success"
    return (np.array([getattr(run, name) for run in runs]) for name in names)


@pytest.mark.slow
def test_the_default_method_stays_in_a_narrow_well_and_finds_its_bottom(dtype):
    *problems, least = narrow_peaks(dtype)
    _, values, success = solve_each(misfit, *problems)
    np.testing.assert_allclose(values, least, rtol=0.02)
    assert success.mean() > (0.93 if dtype == "float32" else 0.99)


@pytest.mark.slow
def test_a_method_that_leaps_out_of_a_narrow_well_never_succeeds_above_its_start():
    starts, t, y, _ = narrow_peaks(np.float32)
    method = adgd_jax.barzilai_borwein()
    values = jax.vmap(
        lambda x0, *args: minimize(misfit, x0, method, args=args, max_steps=500).value
    )(starts, t, y)
    assert np.all(values <= 1.01 * jax.vmap(misfit)(starts, t, y))


@pytest.mark.slow
def test_a_loss_whose_terms_cancel_is_minimised_beyond_what_its_values_show(dtype):
    rng = np.random.default_rng(0)
    features = np.concatenate([np.ones((COUNT, 40, 1)), rng.normal(size=(COUNT, 40, 3))], axis=-1)
    truth = rng.uniform([3, 0.3, 0.3, 0.3], [3, 1, 1, 1], (COUNT, 4))
    counts = np.exp(np.einsum("rij,rj->ri", features, truth))

    def deviance(w, X, y):
        return jnp.sum(y * jnp.log(y) - y * (X @ w) - y + jnp.exp(X @ w))

    params, _, _ = solve_each(deviance, np.zeros((COUNT, 4)), features, counts, tol=0.0)
    errors = np.max(np.abs(params / truth - 1), axis=1)
    assert np.median(errors) < 0.1 * np.finfo(dtype).eps ** 0.5


@pytest.mark.slow
def test_an_exact_fit_with_parameters_at_zero_converges_in_any_units(dtype):
    rng = np.random.default_rng(0)
    truth = rng.uniform([1, 0, 2, 0], [3, 0, 4, 0], (COUNT, 4))
    units, t = 10 ** rng.uniform(-3, 3, truth.shape), GRID / 5
    starts, y = truth + 0.2 * rng.normal(size=truth.shape), truth[:, :1] * np.sin(truth[:, 2:3] * t)

    def wave(p, units, y):
        height, phase, frequency, offset = p * units
        return jnp.sum((height * jnp.sin(frequency * t + phase) + offset - y) ** 2)

    params, _, success = solve_each(wave, starts / units, units, y)
    np.testing.assert_allclose(params * units, truth, atol=10 * np.finfo(dtype).eps ** 0.75)
    assert success.mean() > 0.98


@pytest.mark.slow
def test_a_parameter_that_runs_off_a_faint_well_is_not_taken_for_an_unused_one(dtype):
    rng = np.random.default_rng(0)
    depths = np.finfo(dtype).eps ** rng.uniform(0, 2.2, 3 * COUNT)
    widths = 10 ** rng.uniform(-3, 3, len(depths))
    centres = widths * rng.choice([1, 30, 1000], len(depths))
    starts = np.stack([0 * widths, centres + widths * rng.uniform(-2, 2, len(depths))], axis=1)

    def loss(p, depth, centre, width):
        return (p[0] - 1.3) ** 2 + depth * (1 - jnp.exp(-(((p[1] - centre) / width) ** 2)))

    params, _, success = solve_each(loss, starts, depths, centres, widths)
    np.testing.assert_allclose(params[success, 1], centres[success], rtol=0.03)
    assert success.mean() > 0.97


@pytest.mark.slow
def test_the_rounding_of_an_exact_fit_is_not_blamed_on_its_gradient(dtype):
    found = run_family("exact_decay", np.dtype(dtype).name, range(25))
    assert {run.verdict for run in found} == {"right"}
