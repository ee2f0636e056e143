"""Newton's method: its steps, its eigenvectors and its operators, against NumPy and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from sklearn.linear_model import ElasticNet

from adgd_jax import minimize, newton, prox
from adgd_jax.methods.newton import _eigen
from tests.registry import trajectory

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize("size", [1, 2, 5, 8, 9])
@pytest.mark.slow
def test_small_eigenvalues_of_a_graded_matrix_keep_their_digits(size):
    rng = np.random.default_rng(size)
    factors, grades = rng.normal(size=(100, size, 4 * size)), 10 ** rng.uniform(-8, 0, (100, size))
    inner = factors @ factors.mT
    matrices = inner * grades[:, None] * grades[:, :, None]
    values, axes = jax.vmap(lambda matrix: _eigen.diagonalise(matrix, jnp.eye(size)))(matrices)
    expected = np.linalg.slogdet(inner)[1] + 2 * np.log(grades).sum(axis=1)
    np.testing.assert_allclose(np.log(values).sum(axis=1), expected, atol=1e-6)
    np.testing.assert_allclose(axes.mT @ (values[:, :, None] * axes), matrices, atol=1e-13 * size)


def test_near_a_minimum_the_steps_are_newtons():
    def fun(x):
        return jnp.sum(jnp.cosh(jnp.cumsum(x) - 1))

    params, states = trajectory(newton(), fun, jnp.zeros(3), 6)
    full = np.flatnonzero(states.step_size[1:] == 1)
    assert len(full) >= 2
    for k in full:
        step = np.linalg.solve(jax.hessian(fun)(params[k]), jax.grad(fun)(params[k]))
        np.testing.assert_allclose(params[k + 1], params[k] - step, atol=1e-12)


@pytest.mark.parametrize("tol", [None, 1e-9])
@pytest.mark.slow
def test_bounds_and_an_elastic_net_give_the_peers_answers(tol):
    def loss(w, features, targets):
        return jnp.mean((features @ w - targets) ** 2) / 2

    for seed in range(30):
        rng = np.random.default_rng(seed)
        args = rng.normal(size=(30, 6)) + rng.normal(size=(30, 1)), rng.normal(size=30)
        boxed = minimize(loss, np.zeros(6), newton(), args=args, bounds=(-0.1, 0.2), tol=tol)
        expected = scipy.optimize.lsq_linear(*args, (-0.1, 0.2), method="bvls").x
        np.testing.assert_allclose(boxed.params, expected, atol=1e-8)
        sparse = minimize(
            loss, np.ones(6), newton(prox=prox.elastic_net(0.1, 0.7)), args=args, tol=tol
        )
        expected = ElasticNet(0.1, l1_ratio=0.7, fit_intercept=False, tol=1e-13).fit(*args).coef_
        np.testing.assert_allclose(sparse.params, expected, atol=1e-8)
        np.testing.assert_array_equal(sparse.params == 0, expected == 0)
        assert boxed.success
        assert sparse.success


def test_too_many_parameters_and_a_coupled_operator_are_refused():
    with pytest.raises(ValueError, match="dense Hessian"):
        newton().init(jnp.zeros(10_001))
    with pytest.raises(ValueError, match="cannot honour prox"):
        minimize(jnp.sum, jnp.ones(3), newton(), prox=prox.simplex())
