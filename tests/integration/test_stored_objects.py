"""Pickles and checkpoints of solves that each release wrote: they open, and go on to the answer."""

import functools
import pickle

import chex
import jax
import numpy as np
import pytest

import adgd_jax
from tests.integration import saved_runs
from tests.integration.stored_objects import (
    CENTRE,
    CURVATURES,
    POINT,
    SOLVES,
    START,
    line,
    loss,
    model_loss,
    stopped,
)

# The steps after which each release's solves were stopped.
STEPS = {"0.1.0": 4, "0.2.0": 3, "0.3.0": 3}
each_release = pytest.mark.parametrize("release", STEPS)


def stored(kind, suffix=""):
    """The pairs of a release and the name of a default solve that it stored in this way."""
    pairs = [(release, name) for name in SOLVES for release in STEPS]
    return [(r, n) for r, n in pairs if (saved_runs.FIXTURES / f"{r}-{kind}/{n}{suffix}").exists()]


@functools.cache
def load(release, name):
    path = saved_runs.FIXTURES / f"{release}-pickles" / f"{name}.pickle"
    return pickle.loads(path.read_bytes())


def assert_goes_on(release, result, name, method=None):
    options, answer = SOLVES[name]
    assert repr(result).startswith(f"MAX_STEPS after {STEPS[release]} steps")
    assert not np.allclose(result.params, answer, atol=2e-3)
    resumed = adgd_jax.minimize(loss, result.params, method, state=result.state, **options)
    assert resumed.success
    np.testing.assert_allclose(resumed.params, answer, atol=1e-3)


def test_no_stored_solve_is_missing():
    assert len(stored("pickles", ".pickle")) == 3 + 4 + 4
    assert len(stored("solves")) == 2 + 4 + 4


@pytest.mark.parametrize(
    ("release", "name"), [(release, name) for release in STEPS for name in load(release, "methods")]
)
def test_a_pickled_state_takes_the_step_that_it_took_then(release, name):
    run, expected = pickle.loads(load(release, "methods")[name])
    chex.assert_trees_all_close(
        saved_runs.step(name, run)["params"], expected, rtol=1e-4, atol=1e-5
    )


@pytest.mark.parametrize(("release", "name"), stored("pickles", ".pickle"))
def test_a_pickled_default_solve_goes_on(release, name):
    assert_goes_on(release, load(release, name), name)


@each_release
def test_a_pickled_bounded_solve_goes_on_with_the_first_default_named(release):
    method = adgd_jax.adproxgd_accel(**SOLVES["box"][0])
    assert_goes_on(release, load(release, "box"), "box", method)


@pytest.mark.parametrize("release", list(STEPS)[1:])
def test_a_pickled_dense_solve_goes_on(release):
    assert_goes_on(release, load(release, "ssbroyden"), "free", adgd_jax.ssbroyden())


@pytest.mark.parametrize("release", list(STEPS)[1:])
def test_a_pickled_fit_of_a_model_goes_on(release):
    result = load(release, "nnx")
    assert not np.allclose(result.params.weights[...], CENTRE, atol=2e-3)
    resumed = adgd_jax.minimize(model_loss, result.params, state=result.state)
    assert resumed.success
    np.testing.assert_allclose(resumed.params.weights[...], CENTRE, atol=1e-3)


@each_release
def test_a_pickled_sweep_prints_and_its_best_run_goes_on(release):
    runs = load(release, "sweep")
    assert repr(runs).count("MAX_STEPS") == 2
    hyperparams, best = runs.best()
    assert_goes_on(release, best, "free", adgd_jax.adgd(**hyperparams))


def test_a_pickled_constrained_solve_keeps_its_multiplier():
    result = load("0.3.0", "constrained")
    multiplier = CENTRE.sum() / np.sum(1 / CURVATURES)
    assert result.success
    np.testing.assert_allclose(jax.tree.leaves(result.multipliers), [multiplier], rtol=1e-3)


def test_a_pickled_curve_fit_unpacks_and_prints():
    fit = load("0.3.0", "curve_fit")
    values, covariance = np.polyfit(CURVATURES, CENTRE, 1, cov=True)
    chex.assert_trees_all_close(tuple(fit), (values, covariance), rtol=1e-3)
    assert "slope" in repr(fit)


@pytest.mark.parametrize("is_pickled", [True, False])
def test_stored_error_bars_give_derived_errors(is_pickled):
    found, fit = load("0.3.0", "uncertainty"), load("0.3.0", "curve_fit")
    if not is_pickled:
        folder, like = (
            saved_runs.FIXTURES / "0.3.0-solves",
            adgd_jax.curve_fit(line, CENTRE, CURVATURES),
        )
        found = adgd_jax.Uncertainty(**saved_runs.restore(folder / "uncertainty", None))
        fit = saved_runs.restore(folder / "curve_fit", jax.device_get(like))
    np.testing.assert_allclose(found.standard_errors, CURVATURES**-0.5, 1e-5)
    np.testing.assert_allclose(found.derived(sum), [CENTRE.sum(), sum(CURVATURES**-1) ** 0.5], 1e-5)
    values, covariance = np.polyfit(CURVATURES, CENTRE, 1, cov=True)
    np.testing.assert_allclose(fit.predict(line, 1.0), [sum(values), covariance.sum() ** 0.5], 1e-3)
    assert fit.result.message == "Converged."


@jax.jit
def use(operator):
    return operator.apply(POINT, 0.5), operator.penalty(POINT)


@each_release
def test_pickled_operators_give_what_they_gave_then(release):
    for operator, *expected in load(release, "operators").values():
        chex.assert_trees_all_close(use(operator), tuple(expected), atol=1e-5)


@each_release
def test_a_pickled_penalty_serves_a_new_solve(release):
    result = adgd_jax.minimize(loss, START, prox=load(release, "operators")["l1"][0])
    np.testing.assert_allclose(result.params, SOLVES["l1"][1], atol=1e-3)


@pytest.mark.parametrize(("release", "name"), stored("solves"))
def test_a_checkpoint_of_a_default_solve_goes_on(release, name):
    def solve():
        if (release, name) == ("0.1.0", "box"):  # It opens as one of the method that wrote it.
            return adgd_jax.minimize(loss, START, adgd_jax.adproxgd_accel(**SOLVES[name][0]))
        return stopped(name)

    like = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), jax.eval_shape(solve))
    result = saved_runs.restore(saved_runs.FIXTURES / f"{release}-solves" / name, like)
    assert_goes_on(release, result, name)


def test_a_large_checkpoint_of_0_2_0_opens_with_its_method_named(monkeypatch):
    """The default keeps fewer pairs for many unknowns, and here five are made to count as many."""
    monkeypatch.setattr("adgd_jax.methods.osgm_lbfgs._method._MANY_UNKNOWNS", 1)
    like = adgd_jax.minimize(loss, START, adgd_jax.osgm_lbfgs(), max_steps=0)
    assert len(stopped("free").state.opt_state.memory.coupling) == 10
    result = saved_runs.restore(saved_runs.FIXTURES / "0.2.0-solves" / "free", jax.device_get(like))
    assert_goes_on("0.2.0", result, "free")


def test_the_inverse_hessian_of_a_0_2_0_scipy_result_opens():
    kind = pickle.loads(b"cadgd_jax.scipy_interface._inverse_hessian\nInverseHessian\n.")
    no_pairs = np.zeros((0, 2))
    np.testing.assert_allclose(kind(np.array([4.0, 9.0]), no_pairs, no_pairs) @ np.ones(2), [4, 9])
