import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

from adgd_jax import problems

RNG = np.random.default_rng(0)
ROOT = RNG.normal(size=(5, 5))
H = ROOT @ ROOT.T
C, X = RNG.normal(size=(2, 5))


def derivatives(problem, x):
    """The value, the gradient and the Hessian."""
    functions = problem.fun, jax.grad(problem.fun), jax.hessian(problem.fun)
    return jax.jit(lambda *inputs: [f(*inputs) for f in functions])(x, *problem.args)


@pytest.mark.parametrize(
    ("given", "h"),
    [(H, H), (H + ROOT - ROOT.T, H), (np.diag(H), np.diag(np.diag(H)))],
    ids=["symmetric", "asymmetric", "diagonal"],
)
def test_quadratic_and_its_constants(x64, given, h):
    problem = problems.quadratic(given, C)
    assert problem.fun(X, *problem.args) == pytest.approx(X @ h @ X / 2 + C @ X)
    np.testing.assert_allclose(h @ problem.minimizer, -C)
    assert problem.optimal_value == pytest.approx(-C @ scipy.linalg.inv(h) @ C / 2)
    extremes = scipy.linalg.eigvalsh(h)[[0, -1]]
    assert (problem.strong_convexity, problem.smoothness) == pytest.approx(extremes)


@pytest.mark.parametrize(
    ("h", "smoothness", "strong_convexity"),
    [(np.diag([1, -3, 1, 1, 1]), 3, None), (np.outer(X, X), X @ X, 0)],
    ids=["indefinite", "singular"],
)
def test_a_quadratic_that_is_not_definite_claims_no_minimum(h, smoothness, strong_convexity):
    problem = problems.quadratic(h, C)
    assert problem.smoothness == pytest.approx(smoothness)
    assert problem.strong_convexity == strong_convexity
    assert (problem.minimizer, problem.optimal_value) == (None, None)


def test_cubic_follows_its_formula_and_has_a_hessian_at_zero(x64):
    problem = problems.cubic(C, H, strength=10)
    value, grad, _ = derivatives(problem, X)
    norm = np.linalg.norm(X)
    assert value == pytest.approx(C @ X + X @ H @ X / 2 + 10 / 6 * norm**3)
    np.testing.assert_allclose(grad, C + H @ X + 5 * norm * X)
    for actual, expected in zip(derivatives(problem, problem.x0), (0, C, H), strict=True):
        np.testing.assert_allclose(actual, expected)


def test_rosenbrock_is_scipys(x64):
    problem = problems.rosenbrock(5)
    assert problem.x0.tolist() == [-1.2, 1, -1.2, 1, -1.2]
    assert problem.fun(X) == pytest.approx(scipy.optimize.rosen(X))
    assert scipy.optimize.rosen(np.asarray(problem.minimizer)) == problem.optimal_value


@pytest.mark.parametrize("size", [1, 6])
def test_the_worst_case_minimiser_is_geometric_to_its_last_entry(x64, size):
    problem = problems.worst_case_quadratic(size, smoothness=50, strong_convexity=2)
    gamma = 2 / 3
    chain = 2 * np.eye(size) - np.eye(size, k=1) - np.eye(size, k=-1)
    chain[-1, -1] -= gamma
    np.testing.assert_allclose(problem.minimizer, gamma ** np.arange(1, size + 1))
    value, grad, hessian = derivatives(problem, problem.minimizer)
    assert value == pytest.approx(problem.optimal_value)
    np.testing.assert_allclose(grad, 0, atol=1e-14)
    np.testing.assert_allclose(hessian, 12 * chain + 2 * np.eye(size))
    assert (problem.strong_convexity, problem.smoothness) == (2, 50)
