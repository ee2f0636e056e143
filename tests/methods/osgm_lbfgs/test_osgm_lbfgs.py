"""`osgm_lbfgs` against a transcription in NumPy, against L-BFGS and CG, and against SciPy."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.linalg
import scipy.optimize
import sklearn.datasets

import adgd_jax
from adgd_jax import problems
from adgd_jax._arrays import Vector
from adgd_jax.methods.osgm_lbfgs import _memory
from tests.registry import last, trajectory

RNG = np.random.default_rng(0)


def two_loop(pairs, diagonal, g):
    alphas = []
    for s, y in reversed(pairs):
        alphas.append(s @ g / (s @ y))
        g = g - alphas[-1] * y
    r = diagonal * g
    for (s, y), alpha in zip(pairs, reversed(alphas), strict=True):
        r = r + (alpha - y @ r / (s @ y)) * s
    return r


def transcription(f, grad, x, memory_size, steps):
    """The iterates by the documented rules, away from rounding, and the branches taken."""

    def trusted(u):
        centred, limit = u - u.mean(), np.sqrt(2 * np.log(len(x)))
        return np.exp(centred - np.clip(centred, -limit, limit) / max(u.var(), 1))

    g = grad(x)
    by_value, by_gradient = (z - z.mean() for z in (np.log(x**2), -np.log(g**2)))
    u = np.median([by_value, by_gradient, 0 * x], axis=0)
    u, squares = np.array([z - 4 / z if abs(z) > 2 else 0 for z in u]), np.zeros_like(x)
    diagonal, reach = trusted(u), max(abs(f(x)), np.abs(g) @ np.abs(x))
    gamma = min(1 / np.linalg.norm(diagonal * g), reach / (g @ (diagonal * g)))
    mean, t, bounds = None, 1.0, None
    pairs, iterates, taken = [], [], set()
    for _ in range(steps):
        g = grad(x)
        d = two_loop(pairs[-memory_size:], gamma * diagonal, g)
        if bounds:
            t = min(1, bounds[0] / (g @ d), bounds[1] / np.linalg.norm(d))
        s, y, change = -t * d, grad(x - t * d) - g, f(x - t * d) - f(x)
        slope, bounds = g @ s, None
        p = s @ y / (change - slope)
        if change <= (0.25 if p < 1.5 else 1e-4) * slope:
            x, informative = x + s, s @ y > 0
        else:
            convex = max(p, 2)
            share = (-slope / (convex * (change - slope))) ** (1 / (convex - 1))
            share = np.clip(min(share, 1 - 1 / p) if 1 < p < 2 else share, 1e-3, 0.5)
            if informative := 1 < p < 10:
                y, share = y * share ** (convex - 2), min(2 * share, 0.8)
                taken.add("rejected")
            bounds = -share * slope, share * np.linalg.norm(s)
        iterates.append(x)
        if not informative:
            t, gamma = (t, gamma * max(t, 1)) if bounds else (10 * t, gamma)
            taken.add("shorter" if bounds else "longer")
            continue

        best_t, t, quadratic = -t * slope / (s @ y), 1.0, False
        if pairs:
            prev_s, prev_y = (z / np.sqrt(pairs[-1][0] @ pairs[-1][1]) for z in pairs[-1])
            a, b = s @ prev_y, prev_s @ y
            left = s @ y - a * b
            if quadratic := (a - b) ** 2 < 0.04 * left and 1e-4 < left / (s @ y) < 1:
                s, y = s - a * prev_s, y - a * prev_y
            taken.add("conjugate" if quadratic else "plain")
        pairs.append((s, y))

        up, down = np.exp(u) * y**2, np.exp(-u) * s**2
        hypergradient = up / up.sum() - down / down.sum()
        squares += hypergradient**2
        u = u - hypergradient / np.sqrt(squares)
        diagonal = trusted(u)
        taken.add("trusted" if u.var() > 1 else "doubted")

        short, long = s @ y / (y @ (diagonal * y)), s @ (s / diagonal) / (s @ y)
        mean = short if mean is None else mean**0.7 * short**0.3
        gamma = np.clip(best_t * gamma, short, long) if quadratic else mean
        gamma *= 1 if quadratic or len(x) <= 2 * memory_size else 0.7
    return np.array(iterates), taken


@pytest.mark.usefixtures("x64")
def test_steps_match_a_transcription_with_a_hand_derived_hypergradient():
    units = np.array([1.0, 8.0, 0.2, 3.0, 0.5])

    def f(x, xp=np):
        z = x * units
        valley = xp.sum(10 * (z[1:] - z[:-1] ** 2) ** 2 + (1 - z[:-1]) ** 2)
        return valley + xp.exp(3 * z[1]) + 5 * xp.cos(2 * z[4])

    def grad(x):
        return np.array([f(x + 1e-30j * e).imag / 1e-30 for e in np.eye(5)])

    run = jax.jit(lambda x: trajectory(adgd_jax.osgm_lbfgs(3), lambda x: f(x, jnp), x, 25)[0])
    taken = set()
    for x0 in np.random.default_rng(0).normal(size=(24, 5)) / units:
        expected, branches = transcription(f, grad, x0, 3, 25)
        np.testing.assert_allclose(run(x0), expected, rtol=1e-5, atol=1e-7)
        taken |= branches
    assert taken == {"rejected", "longer", "shorter", "conjugate", "plain", "trusted", "doubted"}


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("size", [3, 700])
def test_the_compact_form_is_the_two_loop_recursion_on_a_complex_tree(size):
    def as_tree(v):
        return {"complex": v[:size] + 1j * v[size : 2 * size], "real": v[2 * size :].reshape(2, -1)}

    def as_vector(v):
        return Vector(as_tree(v))

    @jax.jit
    def learn(memory, s, y):
        return _memory.flush(_memory.push(memory, s, y))

    memory, pairs = _memory.empty(as_vector(np.zeros(4 * size)), 4), []
    for _ in range(6):
        s = RNG.normal(size=4 * size)
        y = s * RNG.uniform(0.1, 10, 4 * size)
        pairs.append((s, y))
        memory = learn(memory, as_vector(s / np.sqrt(s @ y)), as_vector(y / np.sqrt(s @ y)))
    g, start = RNG.normal(size=4 * size), {"complex": 2.0, "real": 0.5}
    expected = as_tree(two_loop(pairs[-4:], np.repeat([2.0, 0.5], 2 * size), g))
    actual = jax.jit(_memory.precondition)(memory, Vector(start), as_vector(g)).tree
    for name in expected:
        np.testing.assert_allclose(actual[name], expected[name], rtol=1e-9)


def rotated(eigenvalues):
    rotation = scipy.linalg.qr(np.random.default_rng(1).normal(size=(len(eigenvalues),) * 2))[0]
    return rotation * eigenvalues @ rotation.T


@pytest.mark.usefixtures("x64")
def test_a_learner_that_does_nothing_leaves_scipys_lbfgs_matrix():
    fun = problems.rosenbrock(10).fun
    method = adgd_jax.osgm_lbfgs(20, learner=optax.set_to_zero())
    xs, states = jax.device_get(trajectory(method, fun, problems.rosenbrock(10).x0, 18))
    moves = [k for k in range(1, 17) if np.any(xs[k + 1] != xs[k])]
    assert len(moves) > 10
    for k in moves:
        used, root = slice(1, states.memory.slot[k] + 1), np.sqrt(states.scale[k])
        steps, changes = (rows[k + 1, used] for rows in states.memory[:2])
        # SciPy starts from the identity, which is γI in other units.
        inverse = scipy.optimize.LbfgsInvHessProduct(steps / root, changes * root)
        step = -states.step_size[k + 1] * root**2 * inverse.matvec(scipy.optimize.rosen_der(xs[k]))
        np.testing.assert_allclose(xs[k + 1] - xs[k], step, rtol=1e-6, atol=1e-12)


@pytest.mark.usefixtures("x64")
def test_on_a_quadratic_it_ends_when_conjugate_gradients_does_even_with_one_pair():
    hessian, b = rotated(np.repeat([1.0, 3, 10, 30, 100, 300], 5)), np.ones(30)
    method = adgd_jax.osgm_lbfgs(1, learning_rate=0.0)
    xs, _ = trajectory(method, lambda x: x @ hessian @ x / 2 - b @ x, jnp.zeros(30), 7)
    errors = np.linalg.norm(np.asarray(xs) - np.linalg.solve(hessian, b), axis=1)
    assert errors[5] > 1e-3
    assert errors[6] < 1e-7  # One step for each distinct eigenvalue, and one to get there.


def breast_cancer():
    features, labels = sklearn.datasets.load_breast_cancer(return_X_y=True)
    return problems.logistic(features, labels, 1 / len(labels))


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    ("build", "share"),
    [
        (breast_cancer, 0.25),
        (lambda: problems.quadratic(rotated(np.logspace(-4, 0, 100)), np.ones(100)), 0.9),
        (lambda: problems.rosenbrock(2), 1.5),
    ],
    ids=["unscaled logistic", "rotated quadratic", "rosenbrock"],
)
@pytest.mark.slow
def test_calls_against_scipy(build, share):
    problem, calls, norms = build(), [], []
    oracle = jax.jit(lambda x: jax.value_and_grad(problem.fun)(x, *problem.args))
    tol = 1e-6 * np.linalg.norm(oracle(problem.x0)[1])

    def counted(x):
        jax.debug.callback(lambda: calls.append(1))
        return problem.fun(x, *problem.args)

    def watched(x):
        value, grad = jax.device_get(oracle(x))
        norms.append(np.linalg.norm(grad))
        return value, grad

    result = jax.block_until_ready(adgd_jax.minimize(counted, problem.x0, tol=tol))
    jax.effects_barrier()
    assert np.linalg.norm(oracle(result.params)[1]) <= tol
    assert len(calls) == result.steps + 1
    options = {"ftol": 0, "gtol": 0, "maxfun": int(len(calls) / share) + 1}
    scipy.optimize.minimize(watched, problem.x0, jac=True, method="L-BFGS-B", options=options)
    assert min(norms[: int(len(calls) / share)]) > tol


def test_the_diagonal_finds_bad_scaling_and_ignores_noise():
    hessian = rotated(np.logspace(-2, 0, 60)).astype("float32")

    @jax.jit
    def diagonal(units):
        def fun(x):
            return (x * units - 1) @ hessian @ (x * units - 1)

        states = trajectory(adgd_jax.osgm_lbfgs(), fun, jnp.zeros(60), 40)[1]
        return adgd_jax.learned_preconditioner(last(states))

    np.testing.assert_allclose(diagonal(jnp.ones(60)), 1, rtol=1e-6)
    units = jnp.logspace(-1.5, 1.5, 60)
    assert np.std(np.log(diagonal(units) * units**2)) < np.std(np.log(units**2)) / 4


def test_coordinates_that_rounding_holds_still_start_to_move_and_the_loss_never_rises():
    units = (10 ** np.random.default_rng(50).uniform(-3, 3, 20)).astype("float32")
    fun = problems.rosenbrock(20).fun
    method = adgd_jax.osgm_lbfgs(init_step_size=1e-9)  # Which starts from D = I.
    xs, states = trajectory(method, lambda x: fun(x * units), 0.5 / units, 300)
    assert np.any(xs[3] == 0.5 / units)
    np.testing.assert_allclose(xs[-1] * units, 1, atol=1e-3)
    assert np.all(np.diff(states.value) <= 1e-5 * states.value[1:] + 1e-9)


def test_a_large_idle_coordinate_does_not_pass_a_real_rise_off_as_rounding():
    def fun(x):  # From 0 to 1 it rises by 9, though it slopes down at both ends.
        return 5 * jnp.tanh(30 * x[0] - 15) - x[0] + 0 * x[1]

    x0 = jnp.array([0.0, 1e6])
    xs, _ = trajectory(adgd_jax.osgm_lbfgs(), fun, x0, 1)
    np.testing.assert_array_equal(xs[0], x0)


def test_a_step_does_not_copy_the_memory():
    method, x = adgd_jax.osgm_lbfgs(40), jax.ShapeDtypeStruct((20_000,), "float32")

    @functools.partial(jax.jit, donate_argnums=1)
    def update(x, state):
        return method.update(x, state, x, value=x @ x / 2, value_fn=lambda x: x @ x / 2)

    compiled = update.lower(x, jax.eval_shape(method.init, x)).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 20 * 4 * x.size


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"memory_size": 0}, ValueError, "memory_size must be in"),
        ({"memory_size": 2.5}, TypeError, "memory_size must be an integer"),
        ({"init_step_size": -1.0}, ValueError, "init_step_size"),
        ({"learning_rate": 1.0, "learner": optax.sgd(1.0)}, ValueError, "not both"),
    ],
)
def test_bad_arguments_are_refused(arguments, error, message):
    with pytest.raises(error, match=message):
        adgd_jax.osgm_lbfgs(**arguments)


def test_memory_size_may_be_traced_in_update_but_not_in_init():
    x, method = jnp.ones(2), optax.inject_hyperparams(adgd_jax.osgm_lbfgs)(memory_size=4)
    update = functools.partial(method.update, value=2.0, value_fn=lambda x: x @ x)
    _, state = jax.eval_shape(update, 2 * x, method.init(x), x)
    assert state.inner_state.memory.prev_steps.shape == (4, 2)
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.jit(lambda size: adgd_jax.osgm_lbfgs(size).init(x))(4)
