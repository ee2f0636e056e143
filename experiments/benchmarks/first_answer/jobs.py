"""Everyday bounded fits on generated data, in their natural units and from a rough guess."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import multivariate_normal

from experiments.benchmarks.first_answer.case import Case


def gaussian_process() -> Case:
    """A kernel's variance, three length scales and the noise. The third input is irrelevant."""
    rng = np.random.default_rng(0)
    inputs = rng.uniform(0, [10, 500, 1], (80, 3))
    y = 20 * np.sin(inputs[:, 0]) + inputs[:, 1] / 25 + rng.normal(size=80)

    def loss(p: Array, inputs: Array, y: Array) -> Array:
        distances = jnp.sum(((inputs[:, None] - inputs) / p[1:4]) ** 2, axis=-1)
        kernel = p[0] * jnp.exp(-distances / 2) + p[4] * jnp.eye(len(y))
        return -jnp.sum(multivariate_normal.logpdf(y, jnp.zeros_like(y), kernel))

    x0 = np.array([y.var(), *inputs.std(axis=0), y.var() / 10])
    return Case(loss, x0, 1e-3, np.array([1e5, 1e2, 1e4, 10, 1e3]), (inputs, y - y.mean()))


def garch() -> Case:
    """The mean, ω, α and β of GARCH(1, 1) for 1,000 daily returns of about 1%."""
    variance, returns = 1e-4, []
    for shock in np.random.default_rng(0).normal(size=1000):
        returns.append(variance**0.5 * shock)
        variance = 2e-6 + 0.08 * returns[-1] ** 2 + 0.9 * variance

    def loss(p: Array, returns: Array) -> Array:
        def day(variance: Array, square: Array) -> tuple[Array, Array]:
            return p[1] + p[2] * square + p[3] * variance, jnp.log(variance) + square / variance

        return jnp.sum(jax.lax.scan(day, jnp.var(returns), (returns - p[0]) ** 2)[1]) / 2

    lower, upper = np.array([-0.1, 1e-10, 0, 0]), np.array([0.1, 1, 1, 1])
    return Case(loss, np.array([0, 1e-5, 0.1, 0.8]), lower, upper, (np.array(returns) + 4e-4,))
