"""A small logistic fit in NumPy and in JAX, for step-for-step comparisons."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special

from tests.registry import trajectory

_RNG = np.random.default_rng(1)
A = _RNG.normal(size=(30, 4)) * [1.0, 2.0, 0.5, 3.0]
L2 = 0.01
SMOOTHNESS = np.linalg.norm(A, 2) ** 2 / (4 * len(A)) + L2
X0 = _RNG.normal(size=4)
norm = np.linalg.norm


def f(x):
    return np.mean(np.logaddexp(0, -A @ x)) + L2 / 2 * x @ x


def grad(x):
    return -A.T @ scipy.special.expit(-A @ x) / len(A) + L2 * x


def hessian(x):
    p = scipy.special.expit(A @ x)
    return A.T @ (A * (p * (1 - p))[:, None]) / len(A) + L2 * np.eye(len(x))


def fun(x):
    return jnp.mean(jax.nn.softplus(-A @ x)) + L2 / 2 * x @ x


def assert_follows(method, expected, rtol=1e-8):
    """Checks that ``method`` visits the ``expected`` iterates, and returns its states."""
    params, states = trajectory(method, fun, jnp.asarray(X0), len(expected))
    np.testing.assert_allclose(params, expected, rtol=rtol, atol=1e-10)
    return states
