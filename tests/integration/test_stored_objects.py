"""Pickles and checkpoints of solves that 0.1.0 wrote: they open, and go on to the answer."""

import pickle

import chex
import jax
import numpy as np
import pytest

import adgd_jax
from tests.integration import saved_runs
from tests.integration.stored_objects import POINT, SOLVES, START, loss, stopped


def load(name):
    return pickle.loads((saved_runs.FIXTURES / "0.1.0-pickles" / f"{name}.pickle").read_bytes())


def assert_goes_on(result, name, method=None):
    operator, answer = SOLVES[name]
    assert repr(result).startswith("MAX_STEPS after 4 steps")
    assert not np.allclose(result.params, answer, atol=1e-2)
    resumed = adgd_jax.minimize(loss, result.params, method, prox=operator, state=result.state)
    assert resumed.success
    np.testing.assert_allclose(resumed.params, answer, atol=1e-3)


@pytest.mark.parametrize("name", load("methods"))
def test_a_pickled_state_takes_the_step_that_it_took_then(name):
    run, expected = pickle.loads(load("methods")[name])
    chex.assert_trees_all_close(
        saved_runs.step(name, run)["params"], expected, rtol=1e-4, atol=1e-5
    )


@pytest.mark.parametrize("name", SOLVES)
def test_a_pickled_default_solve_goes_on(name):
    assert_goes_on(load(name), name)


def test_a_pickled_bounded_solve_goes_on_with_its_method_named():
    assert_goes_on(load("box"), "box", adgd_jax.adproxgd_accel(SOLVES["box"][0]))


def test_a_pickled_sweep_prints_and_its_best_run_goes_on():
    runs = load("sweep")
    assert repr(runs).count("MAX_STEPS") == 2
    hyperparams, best = runs.best()
    assert_goes_on(best, "free", adgd_jax.adgd(**hyperparams))


def test_pickled_operators_give_what_they_gave_then():
    def use(operator):
        return operator.apply(POINT, 0.5), operator.penalty(POINT)

    for operator, *expected in load("operators").values():
        chex.assert_trees_all_close(jax.jit(use)(operator), tuple(expected), atol=1e-5)


def test_a_pickled_penalty_serves_a_new_solve():
    result = adgd_jax.minimize(loss, START, prox=load("operators")["l1"][0])
    np.testing.assert_allclose(result.params, SOLVES["l1"][1], atol=1e-3)


def restore(name, solve):
    like = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), jax.eval_shape(solve))
    return saved_runs.restore(saved_runs.FIXTURES / "0.1.0-solves" / name, like)


def test_a_checkpoint_of_a_default_solve_goes_on():
    assert_goes_on(restore("free", lambda: stopped("free")), "free")


def test_a_checkpoint_of_a_bounded_solve_opens_as_one_of_the_method_that_wrote_it():
    method = adgd_jax.adproxgd_accel(SOLVES["box"][0])
    assert_goes_on(restore("box", lambda: adgd_jax.minimize(loss, START, method)), "box")
