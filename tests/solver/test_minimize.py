"""What `minimize` returns: true statuses, true counts, and fields that belong to one point."""

import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import adgd_jax
from adgd_jax import Status, minimize
from tests.registry import METHODS, each, trajectory

CURVATURES = np.array([1.0, 10.0, 100.0], np.float32)
X0 = np.zeros(3, np.float32)


def loss(x, shift=0.3):
    return jnp.sum(CURVATURES * jnp.sqrt(1 + (x - shift) ** 2) + 0.1 * x**2)


@pytest.mark.parametrize(
    ("size", "tol", "method"),
    [(8, None, adgd_jax.newton), (9, None, adgd_jax.osgm_lbfgs), (8, 1e-3, adgd_jax.osgm_lbfgs)],
)
def test_the_default_method_is_newtons_for_few_unknowns_and_else_osgm_lbfgs(size, tol, method):
    def fun(x):
        return jnp.sum(jnp.cosh(jnp.cumsum(x) - 1))

    default, named = (minimize(fun, jnp.zeros(size), m, tol=tol) for m in (None, method()))
    chex.assert_trees_all_equal(default._replace(state=None), named._replace(state=None))


def test_it_stops_at_the_first_point_that_meets_the_tolerance():
    result = minimize(loss, X0, adgd_jax.adgd(), tol=1e-2, history=True, max_steps=500)
    steps, history = int(result.steps), result.history
    assert result.status == Status.CONVERGED
    assert history.residual[steps] == result.residual <= 1e-2 < np.min(history.residual[:steps])


def test_history_is_that_of_a_hand_written_loop():
    method = adgd_jax.adgd(1e-3)
    params, states = trajectory(method, loss, X0, 6)
    result = minimize(loss, X0, method, tol=1e30, history=True, max_steps=6)
    assert result.steps == 0
    assert np.all(np.isnan(result.history.value[1:]))
    history = minimize(loss, X0, method, tol=0.0, history=True, max_steps=6).history
    np.testing.assert_allclose(history.value, [loss(X0), *map(loss, params)], rtol=1e-6)
    np.testing.assert_allclose(history.step_size[:6], states.step_size, rtol=1e-4)
    np.testing.assert_array_equal(history.grad_evals, np.arange(1, 8))


def test_failure_returns_the_best_point_and_not_the_last():
    result = minimize(lambda x: x @ x, jnp.ones(2), optax.sgd(1.5), max_steps=10)
    assert result.status == Status.MAX_STEPS
    np.testing.assert_array_equal(result.params, 1)
    result = minimize(lambda x: x @ x, jnp.ones(2), optax.sgd(1.5))
    assert (result.status, result.value) == (Status.NON_FINITE, 2)
    assert result.steps < 100


@pytest.mark.parametrize("x0", [-1.0, np.nan, np.inf])
def test_a_start_that_is_not_finite_stops_at_once(x0):
    result = minimize(lambda x: jnp.sum(jnp.sqrt(x)), jnp.array([x0]))
    assert (result.status, result.steps, result.success) == (Status.NON_FINITE, 0, False)


def test_a_start_at_the_minimum_takes_no_step():
    result = minimize(lambda x: x @ x, X0)
    assert (result.status, result.steps) == (Status.CONVERGED, 0)
    assert result.grad_evals <= 10  # The probes that tell a minimum from a plateau.
    assert minimize(lambda x: x @ x, X0, tol=0.0).grad_evals == 1


def test_a_warm_start_at_a_solution_converges_again():
    assert minimize(loss, minimize(loss, X0).params).success


@each({name: METHODS[name] for name in ["adgd", "adgd_accel", "armijo", "osgm", "osgm_lbfgs"]})
def test_an_impossible_tolerance_stalls_soon_with_advice(factory):
    matrix = np.random.default_rng(0).normal(size=(50, 3)).astype(np.float32)
    result = minimize(lambda x: jnp.mean(jax.nn.softplus(matrix @ x)), X0, factory(), tol=1e-14)
    assert result.status == Status.STALLED
    assert result.steps < 600
    assert result.residual < 1e-6
    assert "float64" in str(result)


def test_slow_progress_is_no_stall():
    result = minimize(lambda x: 1e6 + loss(x), X0, optax.sgd(1e-5), max_steps=2000)
    assert result.status == Status.MAX_STEPS


@pytest.mark.parametrize(("dtype", "error"), [("float32", 1e-5), ("float64", 1e-11)])
@pytest.mark.usefixtures("x64")
def test_the_default_tolerance_suits_the_dtype_and_each_coordinates_own_scale(dtype, error):
    solution = np.array([1e-4, 1.0, 30.0], dtype)
    fun = lambda x: jnp.sum(jnp.cosh(x / solution - 1))  # noqa: E731
    result = minimize(fun, 2 * solution)
    assert result.success
    assert result.params.dtype == dtype
    np.testing.assert_allclose(result.params, solution, rtol=error)
    # A rounding of x changes the gradient by ε ‖H |x|‖, where H |x| is 1/solution.
    assert result.residual <= result.tol <= 100 * np.finfo(dtype).eps * np.linalg.norm(1 / solution)


@pytest.mark.usefixtures("x64")
def test_a_float64_loss_of_float32_params_keeps_both_dtypes():
    fun = lambda x: loss(x.astype("float64"))  # noqa: E731
    result = minimize(fun, X0)
    assert (result.params.dtype, result.value.dtype) == ("float32", "float64")
    assert result.success
    assert result.value == pytest.approx(float(fun(result.params)), rel=1e-14)


@pytest.mark.slow
def test_any_pytree_and_python_numbers_are_starts():
    fun = lambda p: (p["a"] - 1) ** 2 + jnp.sum(jnp.abs(p["z"] - 2j) ** 2)  # noqa: E731
    result = minimize(fun, {"a": 0.0, "z": np.ones(2, np.complex64), "skip": None})
    assert result.success
    chex.assert_trees_all_close(result.params, {"a": 1, "z": 2j, "skip": None}, atol=1e-5)


@each({name: METHODS[name] for name in ["adgd_accel", "barzilai_borwein", "osgm_lbfgs"]})
@pytest.mark.usefixtures("x64")
def test_a_resumed_solve_takes_the_steps_of_an_unbroken_one(factory):
    x0 = np.zeros(3)
    whole = minimize(loss, x0, factory(), max_steps=10, tol=0.0)
    for split in range(1, 10):
        first = pickle.loads(pickle.dumps(minimize(loss, x0, factory(), max_steps=split, tol=0.0)))
        rest = minimize(
            loss, first.params, factory(), max_steps=10 - split, tol=0.0, state=first.state
        )
        chex.assert_trees_all_close(rest.state, whole.state, rtol=1e-8, atol=1e-12)


def test_a_methods_own_state_resumes_too():
    method = adgd_jax.adgd(1e-3)
    params, states = trajectory(method, loss, X0, 8)
    state = jax.tree.map(lambda x: x[3], states)
    result = minimize(loss, params[3], method, state=state, max_steps=4)
    np.testing.assert_allclose(result.state.last_params, params[7], rtol=1e-4)


@pytest.mark.slow
def test_under_jit_and_vmap_each_solve_is_its_own():
    def solve(shift):
        return minimize(lambda x: jnp.sum((x - shift) ** 4 + (x - shift) ** 2), X0)

    shifts = jnp.array([0.0, 5.0, jnp.nan])
    batch = jax.jit(jax.vmap(solve))(shifts)
    np.testing.assert_array_equal(batch.status, [0, 0, Status.NON_FINITE])
    np.testing.assert_allclose(batch.params[:, 0], [0, 5, 0], atol=1e-5)
    assert batch.steps[0] == batch.steps[2] == 0 < batch.steps[1]
    assert str(batch) == "3 solves: 2 CONVERGED, 1 NON_FINITE"
    assert batch.message.splitlines()[1].startswith("NON_FINITE: The loss or its gradient was NaN")


def test_the_summary_says_what_happened_and_what_to_try():
    result = minimize(loss, X0, adgd_jax.adgd(), max_steps=3, tol=1e-3)
    assert str(result).startswith("MAX_STEPS after 3 steps (4 values, 4 gradients)")
    assert "state=result.state" in repr(result)
    assert "Result(" in repr(jax.eval_shape(lambda: result))


def test_the_progress_bar_is_driven_from_inside_the_loop(capsys):
    for _ in range(2):
        minimize(loss, X0, optax.sgd(1e-4), max_steps=35, progress=True)
        jax.effects_barrier()
        shown = capsys.readouterr().err
        assert "0/35" in shown
        assert "35/35" in shown
        assert "residual=" in shown


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"fun": lambda x: x}, r"shape \(3,\)"),
        ({"fun": lambda x: (loss(x), x)}, "has_aux=True"),
        ({"has_aux": True}, r"pair \(loss, aux\)"),
        ({"x0": {"w": np.arange(3)}}, r"x0\['w'\] has type int"),
        ({"method": adgd_jax.adgd}, "Call the factory"),
        ({"method": "L-BFGS-B"}, "leave it out"),
        ({"method": (X0,)}, r"args=\(\.\.\.\)"),
        ({"args": X0}, r"args=\(data,\)"),
        ({"tol": -1.0}, "tol"),
        ({"max_steps": -1}, "max_steps"),
        ({"max_steps": 2.5}, "whole number"),
        ({"prox": jnp.abs}, "prox.custom"),
        ({"state": adgd_jax.adgd().init(X0)}, "does not belong"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        minimize(**{"fun": loss, "x0": X0} | arguments)
