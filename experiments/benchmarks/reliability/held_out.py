"""Six families that are kept out of the solver's design, and reported apart."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from numpy.random import Generator
from scipy.special import expit

from experiments.benchmarks.reliability.family import Draw, Family, design, with_noise


def _gamma(p: Array, x: Array, y: Array) -> Array:
    shape, log_ratio = jnp.exp(p[-1]), jnp.log(y) - x @ p[:-1]
    return jnp.sum(gammaln(shape) - shape * (p[-1] + log_ratio - jnp.exp(log_ratio)))


def _draw_gamma(rng: Generator) -> Draw:
    x = design(rng, 80, 4)
    p = np.array([rng.uniform(-3, 7), *rng.normal(0, 0.5, 3), rng.uniform(0, 2.5)])
    y = rng.gamma(np.exp(p[-1]), np.exp(x @ p[:-1] - p[-1]))
    return Draw(p, np.zeros(5), (x, y))


def _cox(p: Array, x: Array, died: Array) -> Array:
    """The partial likelihood, with the rows in order of falling time."""
    return jnp.sum(died * (jnp.log(jnp.cumsum(jnp.exp(x @ p))) - x @ p))


def _draw_cox(rng: Generator) -> Draw:
    x, p = design(rng, 80, 10)[:, 1:], rng.normal(0, 0.5, 9)
    death, end = rng.exponential(np.exp(-x @ p)), rng.exponential(3, 80)
    order = np.argsort(-np.minimum(death, end))
    return Draw(p, rng.normal(0, 1.5, 9), (x[order], (death < end)[order]))


def _zero_inflated(p: Array, x: Array, y: Array) -> Array:
    log_mean, log_odds = x @ p[:3], x @ p[3:]
    count = y * log_mean - jnp.exp(log_mean)
    either = jnp.where(y == 0, jnp.logaddexp(log_odds, count), count)
    return -jnp.mean(either + jax.nn.log_sigmoid(-log_odds))


def _draw_zero_inflated(rng: Generator) -> Draw:
    x, p = design(rng, 120, 3), rng.normal(0, 0.5, 6)
    p[0] = rng.uniform(1, 4)
    y = rng.poisson(np.exp(x @ p[:3])) * (rng.random(120) > expit(x @ p[3:]))
    return Draw(p, np.zeros(6), (x, y))


def _student(p: Array, x: Array, y: Array) -> Array:
    """A regression with Student's errors of 3 degrees of freedom."""
    z = (y - x @ p[:-1]) * jnp.exp(-p[-1])
    return jnp.sum(2 * jnp.log1p(z**2 / 3) + p[-1])


def _draw_student(rng: Generator) -> Draw:
    x, p = design(rng, 80, 6), np.array([*rng.normal(0, 4, 6), rng.uniform(-2, 1)])
    return Draw(p, np.zeros(7), (x, x @ p[:-1] + np.exp(p[-1]) * rng.standard_t(3, 80)))


def _gompertz(p: Array, t: Array, y: Array) -> Array:
    return jnp.mean((p[0] * jnp.exp(-p[1] * jnp.exp(-p[2] * t)) - y) ** 2)


def _draw_gompertz(rng: Generator) -> Draw:
    p, t = rng.uniform([2, 2, 0.4], [10, 8, 1.2]), np.linspace(0, 10, 40)
    return Draw(p, np.ones(3), (t, with_noise(rng, p[0] * np.exp(-p[1] * np.exp(-p[2] * t)))))


def _peak(p: Array, t: Array, y: Array) -> Array:
    curve = p[0] * jnp.exp(-(((t - p[1]) / p[2]) ** 2) / 2) + p[3] + p[4] * t
    return jnp.sum((curve - y) ** 2)


def _draw_peak(rng: Generator) -> Draw:
    p, t = rng.uniform([2, -1.5, 0.4, 0, -0.2], [10, 1.5, 1.2, 3, 0.2]), np.linspace(-5, 5, 60)
    y = with_noise(rng, p[0] * np.exp(-(((t - p[1]) / p[2]) ** 2) / 2) + p[3] + p[4] * t)
    return Draw(p, np.array([1.0, 0, 1, 0, 0]), (t, y))


FAMILIES = (
    Family("gamma", _gamma, _draw_gamma),
    Family("cox", _cox, _draw_cox),
    Family("zero_inflated", _zero_inflated, _draw_zero_inflated),
    Family("student", _student, _draw_student),
    Family("gompertz", _gompertz, _draw_gompertz),
    Family("peak", _peak, _draw_peak),
)
