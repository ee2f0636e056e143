import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.special
from sklearn.linear_model import LogisticRegression
from sklearn.svm import LinearSVC

from adgd_jax import problems

RNG = np.random.default_rng(0)
A = RNG.normal(size=(40, 6)) * (RNG.random((40, 6)) < 0.6)
B = RNG.choice([-1.0, 1.0], size=40)
X = RNG.normal(size=6)

# For each factory: its options, the loss of a margin, its slope, and its greatest curvature.
LOSSES = {
    "logistic": ({}, lambda z: np.logaddexp(0, -z), lambda z: -scipy.special.expit(-z), 0.25),
    "squared_hinge": ({}, lambda z: np.minimum(z - 1, 0) ** 2 / 2, lambda z: (z < 1) * (z - 1), 1),
    "smoothed_hinge": (
        {"smoothing": 0.5},
        lambda z: np.select([z >= 1, z >= 0.5], [0, (1 - z) ** 2], 0.75 - z),
        lambda z: np.clip(2 * (z - 1), -1, 0),
        2,
    ),
}


def evaluate(problem, x):
    return jax.jit(jax.value_and_grad(problem.fun))(x, *problem.args)


@pytest.mark.parametrize("storage", ["dense", "sparse"])
@pytest.mark.parametrize("name", LOSSES)
def test_value_gradient_and_constants_follow_the_formulas(x64, name, storage):
    options, loss, slope, curvature = LOSSES[name]
    problem = getattr(problems, name)(A, B, 0.1, storage=storage, **options)
    value, grad = evaluate(problem, X)
    margins = B * (A @ X)
    np.testing.assert_allclose(value, loss(margins).mean() + 0.05 * X @ X, rtol=1e-14)
    np.testing.assert_allclose(grad, A.T @ (B * slope(margins)) / 40 + 0.1 * X, rtol=1e-12)
    assert problem.smoothness == pytest.approx(curvature * np.linalg.norm(A, 2) ** 2 / 40 + 0.1)
    assert problem.strong_convexity == 0.1
    assert problem.minimizer is None
    assert problem.optimal_value is None


@pytest.mark.parametrize(
    ("factory", "l2", "model"),
    [
        (problems.logistic, 1 / 40, LogisticRegression(tol=1e-12, fit_intercept=False)),
        (problems.squared_hinge, 1 / 80, LinearSVC(tol=1e-12, fit_intercept=False)),
    ],
)
def test_scikit_learns_fit_is_stationary(x64, factory, l2, model):
    labels = np.where(B > 0, "spam", "ham")
    _, grad = evaluate(factory(A, labels, l2), model.fit(A, labels).coef_[0])
    np.testing.assert_allclose(grad, 0, atol=1e-7)


def test_logistic_at_zero_has_the_textbook_value_gradient_and_hessian():
    problem = problems.logistic(A, B)
    value, grad = evaluate(problem, problem.x0)
    np.testing.assert_allclose(value, np.log(2), rtol=1e-6)
    np.testing.assert_allclose(grad, -A.T @ B / 80, atol=1e-7)
    hessian = jax.jit(jax.hessian(problem.fun))(problem.x0, *problem.args)
    np.testing.assert_allclose(hessian, A.T @ A / 160, atol=1e-7)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_logistic_is_accurate_to_rounding_at_every_margin(x64, dtype):
    problem = problems.logistic(np.array([[1], [-1]], dtype), [1, 0])
    margins = np.concatenate([np.linspace(-60, 60, 2001), [-1e4, 1e4, 1e-20, -1e30]]).astype(dtype)
    values, grads = jax.jit(jax.vmap(lambda x: evaluate(problem, x)))(margins[:, None])
    exact, rtol = margins.astype(float), 4 * np.finfo(dtype).eps
    np.testing.assert_allclose(values, np.logaddexp(0, -exact), rtol=rtol)
    np.testing.assert_allclose(grads[:, 0], -scipy.special.expit(-exact), rtol=rtol)


@pytest.mark.parametrize("name", LOSSES)
def test_a_nan_parameter_gives_a_nan_value(name):
    problem = getattr(problems, name)(A, B)
    assert np.isnan(evaluate(problem, problem.x0.at[0].set(np.nan))[0])


@pytest.mark.parametrize("convert", [list, np.array, jnp.array])
@pytest.mark.parametrize("classes", [(1, 2), (0, 1), (-1.0, 1.0), (False, True)])
@pytest.mark.slow
def test_any_two_labels_give_the_same_problem(classes, convert):
    labels = convert([classes[int(b > 0)] for b in B])
    problem = problems.logistic(A, labels)
    np.testing.assert_allclose(evaluate(problem, problem.x0)[1], -A.T @ B / 80, atol=1e-7)


@pytest.mark.parametrize("storage", ["dense", "sparse"])
def test_the_penalty_may_be_traced(storage):
    def summary(l2):
        problem = problems.logistic(scipy.sparse.csr_array(A), B, l2, storage=storage)
        return jnp.stack([problem.fun(jnp.asarray(X), *problem.args), problem.smoothness])

    slopes = jax.jit(jax.vmap(jax.jacrev(summary)))(jnp.array([0.0, 0.3]))
    np.testing.assert_allclose(slopes, [[X @ X / 2, 1]] * 2, rtol=1e-6)


def test_dense_features_and_labels_may_be_traced():
    @jax.jit
    def summary(features, labels):
        problem = problems.logistic(features, labels)
        return problem.fun(jnp.asarray(X), *problem.args), problem.smoothness

    expected = np.logaddexp(0, -B * (A @ X)).mean(), np.linalg.norm(A, 2) ** 2 / 160
    np.testing.assert_allclose(summary(A, B + 5), expected, rtol=1e-5)


def test_a_rebuilt_problem_reuses_the_compiled_function_on_its_own_data():
    traces = []

    def value(fun, x, args):
        traces.append(fun)
        return fun(x, *args)

    compiled = jax.jit(value, static_argnums=0)
    for scale, l2 in [(1, 0), (2, 0.5), (3, np.float32(2))]:
        problem = problems.logistic(scale * A, B, l2)
        expected = np.logaddexp(0, -scale * B * (A @ X)).mean() + l2 / 2 * X @ X
        np.testing.assert_allclose(compiled(problem.fun, X, problem.args), expected, rtol=1e-5)
    assert len(traces) == 1


@pytest.mark.parametrize("axis_type", [jax.sharding.AxisType.Auto, jax.sharding.AxisType.Explicit])
@pytest.mark.slow
def test_rows_sharded_over_devices_stay_sharded(axis_type):
    with jax.set_mesh(jax.make_mesh((4,), ("rows",), axis_types=(axis_type,))):
        features, labels = jax.device_put((A, B), jax.P("rows"))
        problem = problems.logistic(features, labels)
        _, grad = evaluate(problem, problem.x0)
        assert problem.smoothness == pytest.approx(np.linalg.norm(A, 2) ** 2 / 160)
    shards = [leaf.addressable_shards[0].data.size for leaf in jax.tree.leaves(problem.args[:2])]
    assert shards == [A.size // 4, B.size // 4]
    np.testing.assert_allclose(grad, -A.T @ B / 80, atol=1e-7)


def test_mushrooms_has_the_published_smoothness(x64, dataset):
    data = dataset("mushrooms")
    problem = problems.logistic(data.features, data.labels, l2=0)
    assert problem.smoothness == pytest.approx(2.586214233904431, rel=1e-12)
