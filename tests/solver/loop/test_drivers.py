"""The drivers agree. Callbacks, Ctrl-C, packed leaves, and lowering for accelerators."""

import signal

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import adgd_jax
from adgd_jax import Status, minimize, prox
from adgd_jax.solver.inputs import space
from tests.registry import last, trajectory


def valley(x):
    return jnp.sum(10 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


X0 = np.zeros(3, np.float32)


def solve_each_way(monkeypatch, solve, x0):
    """The results of NumPy's core, of the jitted core in a Python loop, and of one jitted loop."""
    on_host = solve(x0)
    monkeypatch.setattr(space, "LARGEST_ON_HOST", 0)
    return jax.device_get((on_host, solve(x0), jax.jit(solve)(x0)))


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    "options",
    [
        {},
        pytest.param({"bounds": (-1.0, 0.5), "prox": prox.l1(0.1)}, marks=pytest.mark.slow),
        {"method": optax.adam(0.1)},
    ],
    ids=["default", "bounds_and_l1", "adam"],
)
def test_the_drivers_take_the_same_steps(monkeypatch, options):
    def solve(x0):
        return minimize(valley, x0, tol=1e-3, max_steps=12, history=True, **options)

    first, *others = solve_each_way(monkeypatch, solve, np.zeros(3))
    for other in others:
        chex.assert_trees_all_equal_shapes_and_dtypes(first, other)
        chex.assert_trees_all_close(first, other, rtol=1e-6, atol=1e-9)


@pytest.mark.slow
def test_the_drivers_reach_the_same_answer_with_the_default_stop(monkeypatch):
    results = solve_each_way(monkeypatch, lambda x0: minimize(valley, x0), X0)
    chex.assert_trees_all_equal_shapes_and_dtypes(*results)
    for result in results:
        assert result.message == "Converged."
        np.testing.assert_allclose(result.params, 1, atol=1e-5)


def test_a_callback_sees_every_step_and_can_stop_or_raise():
    seen = []
    result = minimize(valley, X0, callback=seen.append)
    assert result.message == "Converged."
    assert [int(now.steps) for now in seen] == list(range(1, int(result.steps) + 1))
    for now in seen[:5]:
        value, grad = jax.value_and_grad(valley)(now.params)
        np.testing.assert_allclose([now.value, now.residual], [value, np.linalg.norm(grad)], 1e-4)

    stopped = minimize(valley, X0, callback=lambda now: now.steps == 4)
    assert (stopped.status, stopped.steps, stopped.success) == (Status.STOPPED, 4, False)
    assert stopped.value == seen[3].value
    assert "callback" in stopped.message
    with pytest.raises(ZeroDivisionError):
        minimize(valley, X0, callback=lambda now: 1 / 0)


def test_under_jit_and_vmap_a_callback_stops_each_solve_on_its_own():
    calls = []

    def solve(x0):
        def callback(now):
            calls.append(int(now.steps))
            return now.params < 0.3

        return minimize(jnp.square, x0, optax.sgd(0.25), tol=1e-6, callback=callback)

    runs = jax.jit(jax.vmap(solve))(jnp.array([1.0, 8.0, 0.0]))
    np.testing.assert_array_equal(runs.steps, [2, 5, 0])
    np.testing.assert_array_equal(runs.status, [Status.STOPPED, Status.STOPPED, Status.CONVERGED])
    assert sorted(calls) == [1, 1, 2, 2, 3, 4, 5]


def test_a_sweep_refuses_a_callback():
    with pytest.raises(ValueError, match="no callback"):
        adgd_jax.sweep(valley, X0, optax.sgd, {"learning_rate": [0.1]}, callback=print)


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs an interval timer")
def test_ctrl_c_ends_a_solve_that_would_take_hours():
    def solve(max_steps):
        return minimize(jnp.sum, jnp.zeros(100), optax.sgd(1.0), tol=0.0, max_steps=max_steps)

    solve(1)
    previous = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        signal.setitimer(signal.ITIMER_REAL, 0.1)
        with pytest.raises(KeyboardInterrupt):
            solve(2**31 - 1)
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)
    assert solve(20).steps == 20  # Nothing is still running in the background.


def tree_loss(tree):
    return valley(jnp.concatenate([tree["a"].ravel(), tree["b"][None]]))


@pytest.mark.usefixtures("x64")
@pytest.mark.slow
def test_packed_leaves_give_the_state_and_the_steps_of_a_loop_over_the_tree():
    x0, method = {"a": jnp.zeros((2, 7)), "b": jnp.array(0.5)}, adgd_jax.osgm_lbfgs()
    params, states = trajectory(method, tree_loss, x0, 6)
    result = minimize(tree_loss, x0, tol=0.0, max_steps=6)
    chex.assert_trees_all_close(result.state.last_params, last(params), rtol=1e-8)
    chex.assert_trees_all_close(result.state.opt_state, last(states), rtol=1e-6, atol=1e-10)


def test_a_method_that_depends_on_the_tree_still_sees_it():
    rules = {"fit": optax.sgd(0.5), "keep": optax.set_to_zero()}
    method = optax.partition(rules, {"a": "fit", "b": "keep"})
    fun = lambda p: jnp.sum((p["a"] - 1) ** 2) + (p["b"] - 1) ** 2  # noqa: E731
    result = minimize(fun, {"a": jnp.zeros(2), "b": 0.0}, method, tol=0.0, max_steps=2)
    chex.assert_trees_all_close(result.params, {"a": np.ones(2), "b": 0})


def assert_lowers_for_accelerators(function, *args):
    """It also checks that nothing waits for the host, and that products keep all their bits."""
    text = jax.export.export(jax.jit(function), platforms=["cuda", "tpu"])(*args).mlir_module()
    for line in text.splitlines():
        # JAX's own derivatives take outer products, which sum nothing.
        sums = "stablehlo.dot_general" in line and "contracting_dims = [] x []" not in line
        assert not sums or "HIGHEST" in line, line
        assert "custom_call" not in line or "callback" not in line, line


# Large enough for the memory's products to be matrix products.
SHAPES = {"a": jax.ShapeDtypeStruct((20, 20), "float32"), "b": jax.ShapeDtypeStruct((), "float32")}


@pytest.mark.parametrize("operator", [None, prox.l1(0.1), prox.simplex()], ids=repr)
@pytest.mark.slow
def test_the_default_stop_and_the_derivative_lower_for_accelerators(operator):
    def total(x0, scale):
        return minimize(lambda x: scale * tree_loss(x), x0, prox=operator).params["b"]

    assert_lowers_for_accelerators(jax.grad(total, 1), SHAPES, 1.0)


@pytest.mark.slow
def test_a_sweep_lowers_for_accelerators():
    def run(x0):
        return adgd_jax.sweep(tree_loss, x0, adgd_jax.adgd, {"alpha": [0.3, 0.5]}).results.params

    assert_lowers_for_accelerators(run, SHAPES)
