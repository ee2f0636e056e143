"""Everyday bounded fits on generated data, in their natural units and from a rough guess."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array
from jax.scipy.stats import multivariate_normal, norm

from experiments.benchmarks.bounded.case import Case, Cases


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


def mixture() -> Case:
    """The share, the means and the deviations of two groups of weights in grams."""
    rng = np.random.default_rng(0)
    y = np.concatenate([rng.normal(3700, 400, 350), rng.normal(5100, 500, 150)])

    def loss(p: Array, y: Array) -> Array:
        parts = jnp.log(jnp.stack([p[0], 1 - p[0]])) + norm.logpdf(y[:, None], p[1:3], p[3:])
        return -jnp.sum(jax.nn.logsumexp(parts, axis=1))

    lower, upper = np.array([1e-3, 0, 0, 1, 1]), np.array([0.999, *[np.inf] * 4])
    return Case(loss, np.array([0.5, 3000, 6000, 1000, 1000]), lower, upper, (y,))


def epidemic() -> Case:
    """An SIR model's two rates, first cases and reported share, from 80 days of counts."""
    population, steps_a_day = 1e5, 4

    def reported(p: Array) -> Array:
        def step(people: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
            susceptible, infected = people
            new = -susceptible * jnp.expm1(-p[0] * infected / population / steps_a_day)
            return (susceptible - new, infected * jnp.exp(-p[1] / steps_a_day) + new), new

        new = jax.lax.scan(step, (population - p[2], p[2]), length=80 * steps_a_day)[1]
        return p[3] * new.reshape(-1, steps_a_day).sum(axis=1) + 0.1

    def loss(p: Array, counts: Array) -> Array:
        mean = reported(p)
        return jnp.sum(mean - counts * jnp.log(mean))

    counts = np.random.default_rng(0).poisson(reported(jnp.array([0.4, 0.15, 20, 0.3])))
    lower, upper = np.array([0.01, 0.01, 1, 0.01]), np.array([3, 1, 1e3, 1])
    return Case(loss, np.array([0.3, 0.1, 10, 0.5]), lower, upper, (counts.astype(float),))


def spectrum() -> Case:
    """The heights, places and widths of four lines in nanometres, and a baseline."""
    wavelengths, places = np.linspace(500, 600, 400), np.array([520.0, 545, 552, 580])

    def curve(p: Array) -> Array:
        height, place, width = p[:-1].reshape(3, -1)
        return p[-1] + jnp.sum(height / (1 + ((wavelengths[:, None] - place) / width) ** 2), 1)

    def loss(p: Array, counts: Array) -> Array:
        return jnp.sum((curve(p) - counts) ** 2 / counts)

    def pack(height: float, place: np.ndarray, width: float, baseline: float) -> np.ndarray:
        return np.array([*[height] * 4, *place, *[width] * 4, baseline])

    true = jnp.array([9000, 2500, 4000, 300, 521.2, 544.1, 552.8, 578.5, 1.5, 3, 2, 4, 150])
    counts = np.random.default_rng(0).poisson(curve(true)).astype(float)
    lower, upper = pack(0, places - 3, 0.2, 0), pack(np.inf, places + 3, 10, np.inf)
    return Case(loss, pack(1000, places, 1, 0), lower, upper, (counts,))


def deblurring(side: int = 32) -> Case:
    """An image with pixels from 0 to 255, from a blurred, noisy copy."""
    image = np.zeros((side, side))
    image[6:14, 5:25], image[18:28, 10:16], image[20:24, 22:26] = 255, 120, 200
    blur = scipy.linalg.toeplitz(norm.pdf(np.arange(side), scale=1.5))
    seen = blur @ image @ blur + np.random.default_rng(0).normal(0, 2, image.shape)

    def loss(x: Array, blur: Array, seen: Array) -> Array:
        x = x.reshape(seen.shape)
        roughness = sum(jnp.sum(jnp.sqrt(1 + jnp.diff(x, axis=axis) ** 2)) for axis in (0, 1))
        return jnp.sum((blur @ x @ blur - seen) ** 2) / 2 + 0.1 * roughness

    return Case(loss, seen.ravel(), 0.0, 255.0, (blur, seen))


def variance_components() -> Case:
    """The mean and four variances of a crossed design. Two of its three factors have no effect."""
    rng = np.random.default_rng(0)
    levels = rng.integers(0, 10, (3, 100))
    y = 170 + rng.normal(0, 8, 10)[levels[0]] + rng.normal(0, 3, 100)
    same = np.array([*(factor[:, None] == factor for factor in levels), np.eye(100)])

    def loss(p: Array, same: Array, y: Array) -> Array:
        covariance = jnp.tensordot(p[1:], same, 1)
        return -jnp.sum(multivariate_normal.logpdf(y, jnp.full_like(y, p[0]), covariance))

    lower = np.array([-np.inf, 0, 0, 0, 1e-6])
    return Case(loss, np.array([y.mean(), 1, 1, 1, 1]), lower, args=(same, y))


def cases() -> Cases:
    """All seven."""
    jobs = gaussian_process, garch, mixture, epidemic, spectrum, deblurring, variance_components
    return {job.__name__.replace("_", " "): job for job in jobs}
