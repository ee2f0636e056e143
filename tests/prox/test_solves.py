"""Constrained and penalised solves, against scikit-learn, SciPy and worked cases."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
import sklearn.linear_model

import adgd_jax
from adgd_jax import Status, minimize, prox
from tests.methods.reference import X0, assert_follows, grad, norm
from tests.registry import each, trajectory

both = each({"plain": adgd_jax.adproxgd, "accelerated": adgd_jax.adproxgd_accel})
RNG = np.random.default_rng(0)
MATRIX, TARGETS = RNG.normal(size=(40, 12)), RNG.normal(size=40)


def squares(x, matrix, targets):
    return jnp.mean((matrix @ x - targets) ** 2) / 2


def regression(params, features, targets):
    return squares(params["w"], features, targets - params["b"])


def soft(x, amount):
    return np.sign(x) * np.maximum(np.abs(x) - amount, 0)


@pytest.mark.usefixtures("x64")
def test_adproxgd_follows_its_formula():
    step, theta = 0.5, 1 / 3
    xs = [X0, soft(X0 - step * grad(X0), 0.05 * step)]
    for _ in range(12):
        curvature = norm(grad(xs[-1]) - grad(xs[-2])) / norm(xs[-1] - xs[-2])
        excess = 2 * step**2 * curvature**2 - 1
        new = min(np.sqrt(2 / 3 + theta) * step, step / np.sqrt(excess) if excess > 0 else np.inf)
        theta, step = new / step, new
        xs.append(soft(xs[-1] - step * grad(xs[-1]), 0.05 * step))
    assert_follows(adgd_jax.adproxgd(prox.l1(0.05), 0.5), xs[1:])


@pytest.mark.usefixtures("x64")
def test_adproxgd_accel_follows_its_formula():
    step, t, bold, restarts = 0.1, 0.0, 0.5, 0
    forward = X0 - step * grad(X0)
    xs = [X0, soft(forward, 0.05 * step)]
    for _ in range(20):
        x, s = xs[-1], xs[-1] - xs[-2]
        limit = norm(s) / norm(grad(x) - grad(xs[-2]))
        room = (1 + bold + (1 / t**2 if t else 0)) * step
        coasts = -(grad(x) + (forward - x) / step) @ s * step * t < 0.3 * s @ s
        step = min(room, limit) if t else limit
        bold = bold / 2 if limit < room else min(bold + bold**2 / 4, 0.5)
        t, restarts = 1 if coasts else t, restarts + coasts
        t, t_before = (1 + np.sqrt(1 + 4 * t**2)) / 2, t
        forward = x - step * grad(x) + (t_before - 1) / t * s
        xs.append(soft(forward, 0.05 * step))
    assert 1 < restarts < 15
    assert_follows(adgd_jax.adproxgd_accel(prox.l1(0.05), 0.1), xs[1:], rtol=1e-6)


@both
@pytest.mark.parametrize("l1_ratio", [1.0, 0.5])
@pytest.mark.usefixtures("x64")
def test_lasso_and_elastic_net_on_housing_match_scikit_learn(factory, l1_ratio, dataset):
    data = dataset("housing")
    features = data.features.toarray()
    features = (features - features.mean(0)) / features.std(0)
    expected = sklearn.linear_model.ElasticNet(0.5, l1_ratio=l1_ratio, tol=1e-14, max_iter=10**5)
    expected.fit(features, data.labels)
    operator = prox.elastic_net(0.5, l1_ratio, mask={"w": True, "b": False})
    x0 = {"w": jnp.zeros(13), "b": 0.0}
    result = minimize(regression, x0, factory(operator), args=(features, data.labels))
    assert result.success
    np.testing.assert_allclose(result.params["w"], expected.coef_, atol=1e-8)
    np.testing.assert_array_equal(result.params["w"] == 0, expected.coef_ == 0)
    assert result.params["b"] == pytest.approx(expected.intercept_)
    w = expected.coef_
    penalty = 0.5 * (l1_ratio * np.abs(w).sum() + (1 - l1_ratio) / 2 * w @ w)
    error = np.mean((expected.predict(features) - data.labels) ** 2) / 2
    assert result.value == pytest.approx(error + penalty, rel=1e-12)


@pytest.mark.usefixtures("x64")
@pytest.mark.slow
def test_l1_logistic_on_a1a_matches_scikit_learn(dataset):
    data, strength = dataset("a1a"), 0.01
    expected = sklearn.linear_model.LogisticRegression(
        C=1 / (strength * len(data.labels)),
        l1_ratio=1.0,
        solver="saga",
        fit_intercept=False,
        tol=1e-9,
        max_iter=10**4,
        random_state=0,
    ).fit(data.features.toarray(), data.labels)
    problem = adgd_jax.problems.logistic(data.features, data.labels, 0.0)
    result = minimize(problem.fun, problem.x0, args=problem.args, prox=prox.l1(strength))
    assert result.success
    # Two of its columns are equal, so the predictions are unique and the weights are not.
    np.testing.assert_allclose(
        data.features @ result.params, data.features @ expected.coef_[0], atol=1e-5
    )
    assert np.sum(result.params != 0) <= np.sum(expected.coef_ != 0) + 2


@both
@pytest.mark.parametrize("bounds", [(0.0, np.inf), (-0.1, 0.07)])
def test_bounded_least_squares_matches_scipy_in_float32(factory, bounds):
    expected = scipy.optimize.lsq_linear(MATRIX, TARGETS, bounds, "bvls", tol=1e-14)
    operator = prox.box(*bounds)
    result = minimize(
        squares, jnp.full(12, -7.0), factory(operator), args=(MATRIX, TARGETS), prox=operator
    )
    assert result.success
    np.testing.assert_allclose(result.params, expected.x, atol=1e-5)
    np.testing.assert_array_equal(
        np.isin(result.params, np.float32(bounds)), expected.active_mask != 0
    )


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    ("operator", "constraint", "bounds"),
    [
        (prox.simplex(), {"type": "eq", "fun": lambda x: x.sum() - 1}, [(0, None)] * 12),
        (prox.l2_ball(0.2), {"type": "ineq", "fun": lambda x: 0.04 - x @ x}, None),
    ],
)
def test_the_simplex_and_the_ball_match_scipy(operator, constraint, bounds):
    expected = scipy.optimize.minimize(
        lambda x: np.mean((MATRIX @ x - TARGETS) ** 2) / 2,
        np.full(12, 0.01),
        method="SLSQP",
        constraints=constraint,
        bounds=bounds,
        tol=1e-14,
    )
    result = minimize(squares, jnp.zeros(12), args=(MATRIX, TARGETS), prox=operator)
    assert result.success
    np.testing.assert_allclose(result.params, expected.x, atol=1e-6)


def test_the_nuclear_norm_thresholds_singular_values():
    target, (u, s, vh) = MATRIX[:5, :4], np.linalg.svd(MATRIX[:5, :4], full_matrices=False)
    fun = lambda x: jnp.sum((x - target) ** 2) / 2  # noqa: E731
    result = minimize(fun, jnp.asarray(target, "float32"), prox=prox.nuclear(float(s[2])))
    assert result.success
    np.testing.assert_allclose(result.params, (u * np.maximum(s - s[2], 0)) @ vh, atol=1e-4)


@both
@pytest.mark.parametrize("first", [None, 1e-20, 1e20])
@pytest.mark.slow
def test_a_linear_loss_on_a_box_ends_on_its_face(factory, first):
    fun, method = lambda x: -x[0], factory(prox.box(-1.0, 1.0), first)
    for start in (1.0, 0.0, 0.3, 9.0):
        result = minimize(fun, jnp.array([start, 0.0]), method)
        assert (result.status, result.residual) == (Status.CONVERGED, 0)
        np.testing.assert_array_equal(result.params, [1, 0])


@both
def test_a_steep_wall_does_not_hide_the_free_coordinates(factory):
    fun = lambda x: -1e8 * x[0] + (x[1] - 0.5) ** 2  # noqa: E731
    result = minimize(fun, jnp.array([1.0, 0.9]), factory(prox.box(-1.0, 1.0)))
    assert result.success
    np.testing.assert_allclose(result.params, [1, 0.5], atol=1e-5)


@both
def test_a_hand_written_loop_never_leaves_the_box(factory):
    def path(x0):
        return trajectory(factory(prox.box(0.1, 1e9), 1e12), jnp.sum, x0, 5)[0]

    params = jax.vmap(path)(jnp.logspace(-1, 8, 40)[:, None] + 0.01)
    assert np.all(params >= np.float32(0.1))
    np.testing.assert_array_equal(params[:, -1], np.float32(0.1))


@pytest.mark.slow
def test_a_lasso_path_is_one_vmap_and_is_zero_above_the_critical_penalty():
    strengths = np.abs(MATRIX.T @ TARGETS).max() / 40 * np.array([1.001, 0.9, 0.3, 0.01])
    path = jax.vmap(
        lambda s: minimize(squares, jnp.ones(12), args=(MATRIX, TARGETS), prox=prox.l1(s))
    )(strengths)
    assert np.all(path.success)
    expected = sklearn.linear_model.lasso_path(MATRIX, TARGETS, alphas=strengths, tol=1e-12)[1].T
    np.testing.assert_allclose(path.params, expected, atol=1e-5)
    np.testing.assert_array_equal(path.params == 0, expected == 0)
    np.testing.assert_array_equal(path.params[0], 0)


@pytest.mark.slow
def test_traced_parameters_that_are_invalid_never_converge():
    def solve(make, value):
        return jax.jit(
            lambda v: minimize(lambda x: (x - 1) ** 2, 0.0, prox=make(v), tol=1.0).status
        )(value)

    assert solve(lambda lower: prox.box(lower, 0.0), 1.0) == Status.NON_FINITE
    assert solve(prox.l1, -1.0) == Status.NON_FINITE


@pytest.mark.parametrize("method", [adgd_jax.adgd(), adgd_jax.osgm(), optax.adam(0.1)])
def test_a_method_that_ignores_prox_is_refused(method):
    with pytest.raises(ValueError, match=r"cannot honour prox.*adproxgd"):
        minimize(lambda x: x @ x, jnp.ones(2), method, prox=prox.l1(1.0))
