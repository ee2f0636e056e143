"""Sweeps, and the figures of solves and sweeps."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from matplotlib.figure import Figure

import adgd_jax
from adgd_jax import Status, minimize, plot, sweep

X0 = np.ones(2, np.float32)
RATES = [1e-4, 0.05, 0.2, 0.3, 5.0, np.nan]


def bowl(x, weight=3.0):
    return x[0] ** 2 + weight * x[1] ** 2


@pytest.fixture(scope="module")
def runs():
    return sweep(
        bowl, X0, optax.sgd, {"learning_rate": RATES}, tol=1e-4, max_steps=200, history=True
    )


def test_each_run_matches_its_solo_solve(runs):
    expected = ["MAX_STEPS", "CONVERGED", "CONVERGED", "CONVERGED", "NON_FINITE", "NON_FINITE"]
    assert [Status(code).name for code in runs.results.status.tolist()] == expected
    for row, rate in enumerate(RATES):
        solo = minimize(bowl, X0, optax.sgd(rate), tol=1e-4, max_steps=200)
        assert (runs.results.steps[row], runs.results.grad_evals[row]) == (
            solo.steps,
            solo.grad_evals,
        )
        np.testing.assert_allclose(runs.results.params[row], solo.params, rtol=1e-4, atol=1e-12)


def test_best_is_the_cheapest_converged_run(runs):
    hyperparams, result = runs.best()
    # The contraction factor is max(|1 − 2r|, |1 − 6r|), and the gradient starts at (2, 6).
    assert hyperparams == {"learning_rate": 0.2}
    assert result.steps == np.ceil(np.log(1e-4 / 2) / np.log(0.6))
    starred = [line for line in str(runs).splitlines() if line.startswith("*")]
    assert [line.split()[1:3] for line in starred] == [["0.2", "CONVERGED"]]


@pytest.mark.slow
def test_without_a_converged_run_best_is_the_lowest_finite_value():
    def fun(x):
        return bowl(x) + jnp.log(x[0])

    grid = {"learning_rate": [np.nan, 1e-4, 1e-2]}
    assert sweep(fun, X0, optax.sgd, grid, tol=0.0, max_steps=3).best()[0] == {
        "learning_rate": 1e-2
    }


@pytest.mark.parametrize("options", [{"batch_size": 4}, {"batch_size": 1, "devices": 4}])
@pytest.mark.slow
def test_the_first_key_varies_slowest_however_the_runs_are_batched(options):
    if "devices" in options:
        options = options | {"devices": jax.devices()}
    grid = {"momentum": [0.0, 0.5], "learning_rate": np.array([0.01, 0.02, 0.03])}
    runs = sweep(bowl, X0, optax.sgd, grid, args=(jnp.array(2.0),), tol=0.0, max_steps=2, **options)
    assert list(runs.hyperparams) == ["momentum", "learning_rate"]
    momentum, rate = np.repeat([0.0, 0.5], 3), np.tile([0.01, 0.02, 0.03], 2)
    np.testing.assert_array_equal(runs.hyperparams["momentum"], momentum)
    expected = (1 - 2 * rate) ** 2 - 2 * rate * momentum
    np.testing.assert_allclose(runs.results.params[:, 0], expected, rtol=1e-6)


@pytest.mark.slow
def test_devices_share_the_runs():
    grid = {"alpha": np.linspace(0.2, 0.8, 8)}
    results = sweep(bowl, X0, adgd_jax.adgd, grid, tol=1e-3, devices=jax.devices()).results
    assert np.all(results.success)
    assert {shard.data.shape for shard in results.params.addressable_shards} == {(2, 2)}


def test_sweeps_of_the_same_shape_compile_once(compilations):
    for weight in (1.0, 2.0):
        compilations.clear()
        factory = functools.partial(adgd_jax.adgd, growth=0.5)
        runs = sweep(bowl, X0, factory, {"alpha": [0.1 * weight, 0.5]}, args=(weight,), tol=1e-3)
        assert np.asarray(runs.results.success).all()
    assert not compilations


def test_a_long_sweep_prints_its_ends_and_its_best_run(runs):
    rows = np.zeros(100_000, int)
    rows[50_000] = 2
    lines = str(
        jax.tree.map(
            lambda x: np.asarray(x)[rows],
            runs._replace(results=runs.results._replace(history=None)),
        )
    ).splitlines()
    assert len(lines) == 43
    assert lines[21].split()[:3] == ["*", "0.2", "CONVERGED"]
    assert lines[-1] == "(99,959 of 100,000 runs are not shown)"


@pytest.mark.parametrize(
    ("factory", "grid", "message"),
    [
        (adgd_jax.adgd, {"learning_rate": [1.0]}, "adgd has no argument 'learning_rate'"),
        (adgd_jax.adgd, {"alpha": []}, "empty"),
        (adgd_jax.adgd, {}, "at least one"),
        (adgd_jax.adgd, {"alpha": 0.5}, "sequence"),
        (adgd_jax.adgd, {"rule": ["tight"]}, "'tight', which cannot be traced"),
        (adgd_jax.adgd, {"alpha": [0.5, 2.0]}, r"alpha must be in \(0, 1\)"),
        (adgd_jax.osgm, {"momentum": [True, False]}, "cannot be traced"),
        (adgd_jax.osgm_lbfgs, {"memory_size": [5, 10]}, "cannot be traced"),
        (optax.lbfgs, {"memory_size": [5, 10]}, "cannot be traced"),
        (adgd_jax.adgd(), {"alpha": [0.5]}, r"not adgd\(\)"),
    ],
)
def test_a_bad_grid_is_named(factory, grid, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sweep(bowl, X0, factory, grid)


def test_convergence_draws_the_history_up_to_the_last_step(runs):
    result = runs.best()[1]
    ax = plot.convergence(
        result, Figure().subplots(), x="grad_evals", optimal_value=0.0, label="GD"
    )
    steps = np.arange(result.steps + 1)
    np.testing.assert_array_equal(ax.lines[0].get_xdata(), steps + 1)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), 0.36**steps + 3 * 0.04**steps, rtol=1e-4)
    assert (ax.get_yscale(), ax.get_legend().texts[0].get_text()) == ("log", "GD")
    assert len(plot.convergence(runs.results, Figure().subplots()).lines) == len(RATES)


def test_step_sizes_draws_the_methods_steps(runs):
    result = minimize(lambda x: x @ x, X0, adgd_jax.adgd(0.1), history=True, max_steps=4)
    ax = plot.step_sizes(result, Figure().subplots())
    np.testing.assert_allclose(ax.lines[0].get_ydata(), [0.1, 0.25, 0.25, 0.25], rtol=1e-5)
    with pytest.raises(ValueError, match="no scalar step size"):
        plot.step_sizes(runs.best()[1], Figure().subplots())
    with pytest.raises(ValueError, match="history=True"):
        plot.step_sizes(result._replace(history=None), Figure().subplots())


def test_sensitivity_crosses_out_the_runs_that_failed(runs):
    ax = plot.sensitivity(runs, Figure().subplots(), y="steps")
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), runs.results.steps)
    np.testing.assert_array_equal(ax.collections[0].get_offsets()[:2, 0], [1e-4, 5.0])
    assert (ax.get_xscale(), ax.get_xlabel()) == ("log", "learning_rate")
