"""Cases on which step-size rules are known to fail, for every method with its defaults."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
import scipy.special

import adgd_jax
from adgd_jax import Status
from tests.registry import EVALUATING, GRADIENT_ONLY, METHODS, NO_CURVATURE, each, trajectory

RNG = np.random.default_rng(0)
FEATURES = RNG.normal(size=(200, 3)).astype(np.float32)
LABELS = np.sign(FEATURES @ [1.0, -2.0, 0.5] + RNG.normal(size=200)).astype(np.float32)
COUNTS = RNG.poisson(np.exp(FEATURES @ [3.0, 0.0, 0.0])).astype(np.float32)
SPREAD = np.array([1.0, 0.9, 0.7], np.float32)

# Each takes three parameters and one number, so that one compiled solve serves them all.
LOSSES = {
    "bowl": lambda x, c: jnp.sum(SPREAD**4 * (x - c) ** 2),
    "raised bowl": lambda x, c: c + jnp.sum(SPREAD**4 * (x - 2) ** 2),
    "huber": lambda x, c: jnp.sum(optax.huber_loss(x - c)),
    "logistic": lambda x, c: c * jnp.mean(jax.nn.softplus(-LABELS * (FEATURES @ x))),
    "barrier": lambda x, c: jnp.sum(x - jnp.log(x)),
    "cosh": lambda x, c: jnp.sum(jnp.cosh(x)),
    "quartic": lambda x, c: jnp.sum(x**4),
    "poisson": lambda x, c: jnp.mean(jnp.exp(FEATURES @ x) - COUNTS * (FEATURES @ x)),
    "slope": lambda x, c: -jnp.sum(x),
    "fenced": lambda x, c: jnp.where(x @ x < 4, jnp.sum((x - c) ** 2), jnp.nan),
    "kink": lambda x, c: jnp.abs(x[0] - 1) + 0.01 * jnp.sum((x[1:] - c) ** 2),
}
adaptive = each(without=["nesterov"])
# osgm_adam takes many steps to grow a first step that is lost to rounding, so `minimize` stalls.
quick_to_start = each(without=["nesterov", "osgm_adam"])


def any_loss(x, index, c):
    return jax.lax.switch(index, list(LOSSES.values()), x, c)


def solve(factory, name, x0, c=0.0):
    args = (list(LOSSES).index(name), c)
    return adgd_jax.minimize(any_loss, jnp.zeros(3) + x0, factory(), args=args)


def assert_solved(result, solution, atol):
    assert result.success, result
    np.testing.assert_allclose(result.params, solution, atol=atol)


@each(without=["osgm_adam"])  # Like Adam, it keeps moving unless a schedule stops it.
@pytest.mark.slow
def test_a_method_stays_at_the_minimum_and_long_past_convergence(factory):
    @jax.jit
    def run(weight):
        def fun(x):
            return LOSSES["logistic"](x, weight) + LOSSES["bowl"](x, 2.0)

        return trajectory(factory(), fun, jnp.full(3, 2.0), 20_000)

    params, states = jax.device_get(run(1.0))
    chex.assert_tree_all_finite(states)
    np.testing.assert_allclose(params[1000:] - params[1000], 0, atol=1e-5)
    params, states = jax.device_get(run(0.0))
    chex.assert_tree_all_finite(states)
    np.testing.assert_array_equal(params, 2.0)
    assert states.step_size is None or np.max(states.step_size) <= 10


# The gradient norm has plateaus here, which stall the surrogate that descends on it.
@each(without=["nesterov", "osgm_gradient_norm_scalar", "osgm_adam"])
def test_the_straight_part_of_a_huber_loss_is_crossed(factory):
    assert_solved(solve(factory, "huber", 1e4, 1.0), 1, 1e-4)


# The gradient norm has plateaus here, which stall the surrogate that descends on it.
# osgm_adam stalls as above.
@each(without=["nesterov", "osgm_gradient_norm_scalar", "osgm_adam"])
def test_a_huber_loss_is_solved_from_uneven_distances(factory):
    assert_solved(solve(factory, "huber", 1e4 * SPREAD, 1.0), 1, 1e-4)


@each(without=["nesterov", "osgm_adam"])  # Adam's eps has the units of the gradient.
def test_the_scale_of_the_loss_changes_nothing(factory):
    def gradient(x):
        return -FEATURES.T @ (LABELS * scipy.special.expit(-LABELS * (FEATURES @ x)))

    solution = scipy.optimize.fsolve(gradient, np.zeros(3))
    results = [solve(factory, "logistic", 0.0, scale) for scale in (1e-8, 1.0, 1e8)]
    for result in results:
        assert_solved(result, solution, 2e-4)
        assert abs(result.steps - results[1].steps) <= 0.3 * results[1].steps + 12


@each()
def test_values_that_no_longer_differ_do_not_stop_a_method(factory):
    assert_solved(solve(factory, "raised bowl", 0.0, 1e6), 2, 1e-4)


@each(without=["nesterov", "osgm_adam"])  # Adam keeps no earlier point to go back to.
@pytest.mark.parametrize("x0", [10.0, 10 * SPREAD])
def test_a_step_out_of_the_domain_is_taken_back(factory, x0):
    assert_solved(solve(factory, "barrier", x0), 1, 1e-4)


@adaptive
@pytest.mark.parametrize(("name", "x0"), [("cosh", 30.0), ("quartic", 100.0)])
def test_global_smoothness_is_not_needed(factory, name, x0):
    assert_solved(solve(factory, name, x0), 0, 1e-6)


@adaptive
def test_poisson_regression_is_solved_or_reported(factory):
    def gradient(x):
        return FEATURES.T @ (np.exp(FEATURES @ x) - COUNTS)

    result = solve(factory, "poisson", 0.0)
    if result.success:
        assert_solved(result, scipy.optimize.fsolve(gradient, [3.0, 0, 0]), 1e-3)
    assert result.value <= 1  # The value at the start.
    np.testing.assert_allclose(result.value, LOSSES["poisson"](result.params, 0), rtol=1e-5)


@adaptive
def test_a_loss_without_a_lower_bound_is_reported_promptly(factory):
    result = solve(factory, "slope", 1.0)
    assert result.status == Status.NON_FINITE
    # So that no model is ruined in a few steps, osgm_adam's rates grow no faster than exp(√t).
    assert result.steps < (5000 if factory is adgd_jax.osgm_adam else 500)
    chex.assert_tree_all_finite((result.params, result.value))


@each()
def test_a_minimum_behind_a_fence_of_nan_is_not_called_converged(factory):
    result = solve(factory, "fenced", 0.5, 5.0)
    assert result.status in (Status.NON_FINITE, Status.STALLED)
    assert result.steps < 1000
    assert result.value < 3 * 4.5**2
    assert result.params @ result.params < 4 + 1e-6


@each()
@pytest.mark.slow
def test_the_curvature_at_a_kink_does_not_loosen_the_tolerance(factory):
    result = solve(factory, "kink", 0.0, 5.0)
    assert not result.success or np.allclose(result.params, [1, 5, 5], atol=1e-2)


@quick_to_start
@pytest.mark.parametrize(
    ("dtype", "start", "goal"), [("float32", 1000, 1001), ("bfloat16", 1, 1.5)]
)
@pytest.mark.slow
def test_any_first_step_reaches_the_precision_of_the_params(factory, dtype, start, goal):
    name = "init_preconditioner" if getattr(factory, "func", factory) is adgd_jax.osgm else None

    if factory is adgd_jax.newton:
        pytest.skip("It has no first step to choose.")

    def solve_with(first_step):
        return adgd_jax.minimize(
            lambda x: jnp.sum((x.astype("float32") - goal) ** 2),
            jnp.full(3, start, dtype),
            factory(**{name or "init_step_size": first_step}),
            # In half precision the default stop is compiled, so it is tried with one method.
            tol=None if dtype == "float32" or factory is adgd_jax.osgm_lbfgs else 0.0,
        )[:4]

    for first_step in jnp.array([1e-10, 1e-6, 1e-2, 1e2]):
        params, _, _, status = solve_with(first_step)
        assert status in (Status.CONVERGED, Status.STALLED)
        assert np.abs(np.asarray(params, float) - goal).max() <= 8 * jnp.finfo(dtype).eps * goal


@each(GRADIENT_ONLY | {"armijo": METHODS["armijo"]}, without=NO_CURVATURE)
@pytest.mark.usefixtures("x64")
def test_step_sizes_do_not_depend_on_the_origin(factory):
    def step_sizes(c):
        fun = lambda x: 2 * jnp.sum((x - c) ** 2)  # noqa: E731
        return trajectory(factory(init_step_size=0.01), fun, c + jnp.ones(3), 2)[1].step_size

    near, far = jax.vmap(step_sizes)(jnp.array([0.0, 100.0]))
    np.testing.assert_allclose(far, near, rtol=1e-9)


@each(GRADIENT_ONLY, without=NO_CURVATURE)
def test_a_float16_gradient_gives_the_float32_step_size(factory):
    def step_size(dtype):
        method, x = factory(init_step_size=1e-2), jnp.zeros(16, dtype)
        _, state = method.update(jnp.full(16, 200, dtype), method.init(x), x)
        return method.update(jnp.full(16, -200, dtype), state, x - 2)[1].step_size

    np.testing.assert_allclose(step_size("float16"), step_size("float32"), rtol=0.01)
    assert 0.5 * 2 / 400 * 0.99 <= step_size("float16") <= 2 / 400 * 1.01


@each(EVALUATING)
def test_a_search_that_meets_only_nan_leaves_a_step_to_recover_with(factory):
    method, x0 = factory(), jnp.full(3, 10.0)

    def body(carry, broken):
        x, state = carry
        value, grad = jax.value_and_grad(LOSSES["bowl"])(x, 1.0)
        fun = lambda x: LOSSES["bowl"](x, 1.0) * jnp.where(broken, jnp.nan, 1)  # noqa: E731
        updates, state = method.update(grad, state, x, value=value, value_fn=fun)
        return (x + updates, state), (x + updates, state)

    broken = np.isin(np.arange(600), [3, 4, 5])
    (x, _), path = jax.lax.scan(body, (x0, method.init(x0)), broken)
    chex.assert_tree_all_finite(path)
    np.testing.assert_allclose(x, 1, atol=1e-3)


@each()
@pytest.mark.usefixtures("x64")
@pytest.mark.slow
def test_scanned_steps_are_differentiable_even_from_the_minimum(factory):
    def final(penalty, shift):
        def fun(x):
            return jnp.sum(SPREAD**8 * (x - shift) ** 2 + (x - shift) ** 4) + penalty * x @ x

        return jnp.sum(trajectory(factory(), fun, jnp.zeros(3), 30)[0][-1])

    value_and_grad = jax.jit(jax.value_and_grad(final))
    above, below = (value_and_grad(0.3 + h, 1.0)[0] for h in (1e-6, -1e-6))
    np.testing.assert_allclose(value_and_grad(0.3, 1.0)[1], (above - below) / 2e-6, rtol=2e-3)
    assert value_and_grad(0.3, 0.0)[1] == 0
