"""The twelve families that the solver's design may be tried on. Losses are as users write them."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln, log_ndtr
from numpy.random import Generator
from scipy.special import expit

from experiments.benchmarks.reliability.family import Draw, Family, design, with_noise


def _log_rate(p: Array, count: Array) -> Array:
    return jnp.sum(jnp.exp(p) - count * p)


def _draw_log_rate(rng: Generator) -> Draw:
    rate = rng.uniform(0.7, 8, 1)
    return Draw(rate, np.zeros(1), (np.exp(rate),))


def _log_odds(p: Array, ratio: Array) -> Array:
    """Level to the left of its minimum, where the gradient underflows."""
    return jnp.sum(jnp.logaddexp(0, p) + ratio * jax.nn.sigmoid(-p))


def _draw_log_odds(rng: Generator) -> Draw:
    odds = rng.uniform(-4, -1, 1)
    return Draw(odds, rng.uniform(2, 12, 1), (1 + np.exp(odds),))


def _least_squares(p: Array, x: Array, y: Array) -> Array:
    return jnp.mean((x @ p - y) ** 2)


def _draw_least_squares(rng: Generator) -> Draw:
    x, p = design(rng, 60, 10), rng.normal(size=10)
    x[:, 1:] += rng.uniform(0, 5, 9)
    return Draw(p, np.zeros(10), (x, x @ p + 10 ** rng.uniform(-3, 0.5) * rng.normal(size=60)))


def _poisson(p: Array, x: Array, y: Array) -> Array:
    return jnp.sum(jnp.exp(x @ p) - y * (x @ p))


def _draw_poisson(rng: Generator) -> Draw:
    """An intercept up to 6, a standardised feature, and a raw one of size up to 10,000."""
    x, size = design(rng, 80, 3), 10 ** rng.uniform(0, 4)
    x[:, 2] = rng.uniform(0, size, 80)
    p = np.array([rng.uniform(0.5, 6), rng.normal(0, 0.5), rng.normal() / size])
    return Draw(p, np.zeros(3), (x, rng.poisson(np.exp(x @ p))))


def _logistic(p: Array, x: Array, y: Array) -> Array:
    return jnp.mean(jnp.logaddexp(0, x @ p) - y * (x @ p))


def _draw_logistic(rng: Generator) -> Draw:
    x, p = design(rng, 120, 8), rng.normal(0, 0.7, 8)
    return Draw(p, rng.normal(0, 3, 8), (x, rng.random(120) < expit(x @ p)))


def _softmax(p: Array, x: Array, one_hot: Array) -> Array:
    logits = jnp.pad(x @ p.reshape(4, 3), ((0, 0), (1, 0)))
    return -jnp.sum(one_hot * jax.nn.log_softmax(logits))


def _draw_softmax(rng: Generator) -> Draw:
    x, p = design(rng, 120, 4), rng.normal(0, 0.8, 12)
    logits = np.pad(x @ p.reshape(4, 3), ((0, 0), (1, 0)))
    labels = np.argmax(logits + rng.gumbel(size=logits.shape), axis=1)
    return Draw(p, np.zeros(12), (x, np.eye(4)[labels]))


def _negative_binomial(p: Array, x: Array, y: Array) -> Array:
    log_mean, shape = x @ p[:-1], jnp.exp(p[-1])
    log_total = jnp.logaddexp(log_mean, p[-1])
    powers = shape * (p[-1] - log_total) + y * (log_mean - log_total)
    return -jnp.sum(gammaln(y + shape) - gammaln(shape) + powers)


def _draw_negative_binomial(rng: Generator) -> Draw:
    x = design(rng, 80, 3)
    p = np.array([rng.uniform(1, 4), *rng.normal(0, 0.4, 2), rng.uniform(-0.5, 1.5)])
    mean, shape = np.exp(x @ p[:-1]), np.exp(p[-1])
    return Draw(p, np.zeros(4), (x, rng.negative_binomial(shape, shape / (shape + mean))))


def _tobit(p: Array, x: Array, y: Array, censored: Array) -> Array:
    z = (y - x @ p[:-1]) * jnp.exp(-p[-1])
    return jnp.sum(jnp.where(censored > 0, -log_ndtr(z), z**2 / 2 + p[-1]))


def _draw_tobit(rng: Generator) -> Draw:
    x = design(rng, 80, 4)
    p = np.array([rng.uniform(-10, 10), *rng.normal(0, 2, 3), rng.uniform(-1.5, 1.5)])
    y = x @ p[:-1] + np.exp(p[-1]) * rng.normal(size=80)
    limit = np.quantile(y, rng.uniform(0.1, 0.5))
    return Draw(p, np.zeros(5), (x, np.maximum(y, limit), y < limit))


def _weibull(p: Array, x: Array, time: Array, died: Array) -> Array:
    z = (jnp.log(time) - x @ p[:-1]) * jnp.exp(p[-1])
    return jnp.sum(jnp.exp(z) - died * (z + p[-1]))


def _draw_weibull(rng: Generator) -> Draw:
    x = design(rng, 80, 5)
    p = np.array([rng.uniform(1, 6), *rng.normal(0, 0.5, 4), rng.uniform(-0.5, 1.2)])
    time = np.exp(x @ p[:-1]) * rng.weibull(np.exp(p[-1]), 80)
    end = np.quantile(time, rng.uniform(0.5, 0.95))
    return Draw(p, np.zeros(6), (x, np.minimum(time, end), time < end))


def _normal_mixture(p: Array, y: Array) -> Array:
    """In the log odds of the first component, the two means and the two log deviations."""

    def component(log_odds: Array, mean: Array, log_deviation: Array) -> Array:
        z = (y - mean) * jnp.exp(-log_deviation)
        return jax.nn.log_sigmoid(log_odds) - z**2 / 2 - log_deviation

    return -jnp.mean(jnp.logaddexp(component(p[0], p[1], p[3]), component(-p[0], p[2], p[4])))


def _draw_normal_mixture(rng: Generator) -> Draw:
    p = rng.uniform([-1, -4, 1.5, -0.7, -0.7], [1, -1, 4, 0.3, 0.3])
    which = (rng.random(150) > expit(p[0])).astype(int)
    y = p[1 + which] + np.exp(p[3 + which]) * rng.normal(size=150)
    return Draw(p, np.array([0, *rng.permutation([-0.5, 0.5]), 0, 0]), (y,))


def _two_exponentials(p: Array, t: Array, y: Array) -> Array:
    return jnp.sum((p[0] * jnp.exp(-p[1] * t) + p[2] * jnp.exp(-p[3] * t) - y) ** 2)


def _draw_two_exponentials(rng: Generator) -> Draw:
    p, t = rng.uniform([1, 0.1, 1, 1.5], [5, 0.5, 5, 5]), np.linspace(0, 8, 50)
    y = with_noise(rng, p[0] * np.exp(-p[1] * t) + p[2] * np.exp(-p[3] * t))
    return Draw(p, np.array([1, rng.uniform(0.5, 1), 1, rng.uniform(1.2, 2)]), (t, y))


def _dose_response(p: Array, log_dose: Array, y: Array) -> Array:
    curve = p[0] + (p[1] - p[0]) * jax.nn.sigmoid(p[3] * (log_dose - p[2]))
    return jnp.mean((curve - y) ** 2)


def _draw_dose_response(rng: Generator) -> Draw:
    p, log_dose = rng.uniform([0, 4, -2, 0.7], [2, 10, 2, 3]), np.linspace(-5, 5, 40)
    y = with_noise(rng, p[0] + (p[1] - p[0]) * expit(p[3] * (log_dose - p[2])))
    return Draw(p, np.array([0.0, 1, 0, 1]), (log_dose, y))


FAMILIES = (
    Family("log_rate", _log_rate, _draw_log_rate),
    Family("log_odds", _log_odds, _draw_log_odds),
    Family("least_squares", _least_squares, _draw_least_squares),
    Family("poisson", _poisson, _draw_poisson),
    Family("logistic", _logistic, _draw_logistic),
    Family("softmax", _softmax, _draw_softmax),
    Family("negative_binomial", _negative_binomial, _draw_negative_binomial),
    Family("tobit", _tobit, _draw_tobit),
    Family("weibull", _weibull, _draw_weibull),
    Family("normal_mixture", _normal_mixture, _draw_normal_mixture, merges=True),
    Family("two_exponentials", _two_exponentials, _draw_two_exponentials, merges=True),
    Family("dose_response", _dose_response, _draw_dose_response),
)
