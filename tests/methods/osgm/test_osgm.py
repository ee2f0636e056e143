"""OSGM against a transcription with hand-derived hypergradients, and its claims."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import adgd_jax
from tests.methods.reference import X0, assert_follows, f, fun, grad, hessian, norm
from tests.registry import trajectory

pytestmark = pytest.mark.usefixtures("x64")
SURROGATES = ["ratio", "gradient_norm", "hypergradient"]
SHAPES = {"scalar": (), "diagonal": (4,), "full": (4, 4)}


def adagrad(gradient, squares):
    squares = squares + gradient**2
    return gradient / np.sqrt(np.where(squares > 0, squares, 1)), squares


def numpy_osgm(surrogate, form, rate=0.7, z=0.0, monotone=True, momentum=False, cap=np.inf):
    x, x_prev, beta, beta_squares = X0, X0, 0.95 * momentum, 0.0
    p = squares = np.zeros(SHAPES[form])
    xs, ps = [], []
    for _ in range(20):
        g, drift = grad(x), x - x_prev
        trial = x - (p @ g if form == "full" else p * g) + beta * drift
        if f(x) < z:
            z = f(x) - min(5 * (z - f(x)), 1)
        # The surrogate's gradient with respect to the trial point.
        pull = {
            "ratio": grad(trial) / (f(x) - z),
            "gradient_norm": hessian(trial) @ grad(trial) / (norm(grad(trial)) * norm(g)),
            "hypergradient": grad(trial) / (g @ g),
        }[surrogate]
        gradient = -{"scalar": pull @ g, "diagonal": pull * g, "full": np.outer(pull, g)}[form]
        direction, squares = adagrad(gradient, squares)
        p = np.minimum(p - rate * direction, cap)
        if momentum:
            direction, beta_squares = adagrad(pull @ drift, beta_squares)
            p, beta = np.maximum(p, 0), np.clip(beta - direction, 0, 0.9995)
        better = norm(grad(trial)) < norm(g) if surrogate == "gradient_norm" else f(trial) < f(x)
        x_prev, x = x, trial if better or not monotone else x
        xs.append(x)
        ps.append(p)
    return xs, ps


@pytest.mark.parametrize("form", SHAPES)
@pytest.mark.parametrize("surrogate", SURROGATES)
@pytest.mark.slow
def test_all_nine_forms_follow_their_formulas(surrogate, form):
    xs, ps = numpy_osgm(surrogate, form, rate=2.0)
    states = assert_follows(adgd_jax.osgm(surrogate, form, learning_rate=2.0, lower_bound=0.0), xs)
    np.testing.assert_allclose(adgd_jax.learned_preconditioner(states), ps, rtol=1e-6, atol=1e-9)
    if form == "scalar":
        np.testing.assert_allclose(optax.tree.get(states, "step_size")[1:], ps[:-1], rtol=1e-6)


def test_the_monotone_oracle_can_be_switched_off():
    xs, _ = numpy_osgm("hypergradient", "diagonal", rate=5.0, monotone=False)
    assert np.max(np.diff([f(x) for x in xs])) > 0
    assert_follows(adgd_jax.osgm(learning_rate=5.0, monotone=False), xs)


def test_momentum_is_learned_from_the_same_surrogate():
    xs, _ = numpy_osgm("hypergradient", "diagonal", momentum=True)
    assert_follows(adgd_jax.osgm(learning_rate=0.7, momentum=True), xs)


def test_a_lower_bound_that_is_too_high_is_lowered():
    guess = f(X0) - 0.05
    xs, _ = numpy_osgm("ratio", "diagonal", z=guess)
    states = assert_follows(adgd_jax.osgm("ratio", learning_rate=0.7, lower_bound=guess), xs)
    assert states.lower_bound[-1] < f(xs[-1]) < guess


def test_the_projection_follows_each_step_of_the_learner():
    xs, _ = numpy_osgm("hypergradient", "diagonal", cap=0.9)
    assert_follows(adgd_jax.osgm(learning_rate=0.7, project=lambda p: jnp.minimum(p, 0.9)), xs)


@pytest.mark.parametrize(
    ("name", "surrogate"),
    [
        ("hypergradient", lambda t: (t.value - t.start.value) / t.grad_norm**2),
        ("hypergradient", lambda t: fun(t.params) / t.grad_norm**2),
        ("gradient_norm", lambda t: jnp.linalg.norm(t.grad) / jnp.linalg.norm(t.start.grad)),
    ],
)
def test_a_surrogate_of_the_users_own_is_differentiated(name, surrogate):
    xs, _ = numpy_osgm(name, "full", monotone=False)
    assert_follows(adgd_jax.osgm(surrogate, "full", learning_rate=0.7, monotone=False), xs)


@pytest.mark.parametrize(
    ("form", "p"),
    [("scalar", 0.2), ("diagonal", np.arange(1, 5) / 10), ("full", np.tri(4) / 20 + np.eye(4) / 5)],
)
def test_with_a_learner_that_does_nothing_it_is_preconditioned_descent(form, p):
    xs = [X0]
    for _ in range(10):
        xs.append(xs[-1] - (p @ grad(xs[-1]) if form == "full" else p * grad(xs[-1])))
    method = adgd_jax.osgm(preconditioner=form, learner=optax.set_to_zero(), init_preconditioner=p)
    assert_follows(method, xs[1:])


def test_any_optax_transformation_can_be_the_learner():
    _, states = trajectory(adgd_jax.osgm(learner=optax.sgd(0.3)), fun, jnp.asarray(X0), 1)
    g = grad(X0)
    np.testing.assert_allclose(states.preconditioner[0], 0.3 * g * g / (g @ g))


@pytest.mark.parametrize("options", [{"surrogate": "ratio"}, {}, {"momentum": True}])
def test_a_step_costs_one_value_and_gradient(options):
    calls = {"value": 0, "grad": 0}

    def tally(kind):
        jax.debug.callback(lambda: calls.update({kind: calls[kind] + 1}))

    @jax.custom_vjp
    def counted(x):
        tally("value")
        return fun(x)

    def backward(x, cotangent):
        tally("grad")
        return (cotangent * jax.grad(fun)(x),)

    counted.defvjp(lambda x: (counted(x), x), backward)
    result = adgd_jax.minimize(counted, X0, adgd_jax.osgm(**options), tol=0.0, max_steps=15)
    jax.effects_barrier()
    assert calls == {"value": 16, "grad": 16}
    assert result.value_evals == result.grad_evals == 16


def test_the_full_ratio_method_converges_superlinearly_on_a_quadratic():
    rng = np.random.default_rng(0)
    q, _ = np.linalg.qr(rng.normal(size=(5, 5)))
    h = q @ np.diag([1.0, 2.0, 3.0, 5.0, 10.0]) @ q.T
    method = adgd_jax.osgm("ratio", "full", learning_rate=0.05, lower_bound=0.0)
    _, states = trajectory(method, lambda x: x @ h @ x / 2, rng.normal(size=5), 121)
    log_contractions = np.diff(np.log(states.value[::20]))
    assert np.all(np.diff(log_contractions) < -1)  # Each stretch does better than the last.


def test_a_diagonal_solves_a_badly_scaled_quadratic_that_adgd_cannot():
    h = jnp.logspace(0, 6, 50)
    solve = functools.partial(
        adgd_jax.minimize, lambda x: h @ (x - 1) ** 2 / 2, jnp.zeros(50), tol=1e-6, max_steps=3000
    )
    result = solve(adgd_jax.osgm(preconditioner="diagonal"))
    assert result.success
    np.testing.assert_allclose(result.params, 1, atol=1e-6)
    np.testing.assert_allclose(np.median(adgd_jax.learned_preconditioner(result.state) * h), 1, 0.5)
    assert not solve(adgd_jax.adgd()).success


@pytest.mark.parametrize("rate", [None, 1.0])
@pytest.mark.parametrize("surrogate", SURROGATES)
@pytest.mark.slow
def test_rounding_in_the_values_does_not_stop_it_short(surrogate, rate):
    method = adgd_jax.osgm(surrogate, learning_rate=rate)
    result = adgd_jax.minimize(lambda x: fun(x) + 10, X0, method, tol=1e-10)
    assert result.success
    assert norm(grad(np.asarray(result.params))) < 1.01e-10


@pytest.mark.parametrize("options", [{}, {"momentum": True}, {"surrogate": "gradient_norm"}])
def test_the_measured_rate_makes_the_iterates_independent_of_the_scale_of_f(options):
    def iterates(scale):
        return trajectory(adgd_jax.osgm(**options), lambda x: scale * fun(x), X0, 15)[0]

    small, large = jax.vmap(iterates)(jnp.array([1.0, 1e8]))
    np.testing.assert_allclose(large, small, rtol=1e-5)


def test_a_full_preconditioner_that_is_too_large_is_refused_with_its_size():
    params = jax.ShapeDtypeStruct((100_000,), "float32")
    with pytest.raises(ValueError, match=r"100,000 parameters .* 74\.51 GiB.*'diagonal'"):
        adgd_jax.osgm(preconditioner="full").init(params)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"surrogate": "regret"}, "'ratio'"),
        ({"preconditioner": "block"}, "'diagonal'"),
        ({"momentum": 0.9}, "True or False"),
        ({"learning_rate": 1.0, "learner": optax.sgd(1.0)}, "not both"),
        ({"init_preconditioner": np.ones(3)}, "a tree like the params"),
        ({"init_preconditioner": np.ones(4), "preconditioner": "full"}, "4 by 4"),
        ({"init_preconditioner": np.nan}, "finite"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        adgd_jax.osgm(**options).init(X0)
