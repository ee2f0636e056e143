"""Twelve everyday fits, each with a size of its own. To build one runs no JAX."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import expit

from experiments.benchmarks.first_answer import jobs
from experiments.benchmarks.first_answer.case import Case, Cases
from experiments.benchmarks.reliability import development, hard, held_out
from experiments.benchmarks.reliability.family import design

_FAMILIES = {family.name: family for family in development.FAMILIES + held_out.FAMILIES}


def _family(name: str, lower: float = -np.inf, upper: float = np.inf) -> Case:
    generating, _, data, _ = _FAMILIES[name].draw(np.random.default_rng(0))
    return Case(_FAMILIES[name].loss, np.zeros_like(generating), lower, upper, data)


def _normal() -> Case:
    def loss(p: Array, y: Array) -> Array:
        return jnp.sum(((y - p[0]) * jnp.exp(-p[1])) ** 2 / 2 + p[1])

    return Case(loss, np.zeros(2), args=(np.random.default_rng(0).normal(5, 2, 200),))


def _logistic() -> Case:
    rng = np.random.default_rng(0)
    x = design(rng, 1000, 50)
    labels = rng.random(1000) < expit(x @ rng.normal(0, 0.2, 50))
    return Case(hard.logistic, np.zeros(50), args=(x, labels))


def _huber() -> Case:
    """A robust regression whose weights lie between −1 and 1."""

    def loss(p: Array, x: Array, y: Array) -> Array:
        return jnp.mean(jnp.sqrt(1 + (x @ p - y) ** 2))

    rng = np.random.default_rng(0)
    x = design(rng, 300, 20)
    return Case(loss, np.zeros(20), -1.0, 1.0, (x, x @ rng.normal(size=20) + rng.laplace(size=300)))


def _unmixing() -> Case:
    """The non-negative shares of 30 known spectra, of which a third are present."""
    rng = np.random.default_rng(0)
    spectra, shares = rng.gamma(0.5, size=(200, 30)), rng.random(30) * (rng.random(30) < 1 / 3)
    seen = spectra @ shares + rng.normal(0, 0.05, 200)
    return Case(hard.least_squares, np.full(30, 0.1), 0.0, args=(spectra, seen))


FITS: Cases = {
    "normal": _normal,
    "poisson": functools.partial(_family, "poisson"),
    "garch": jobs.garch,
    "gaussian_process": jobs.gaussian_process,
    "weibull": functools.partial(_family, "weibull"),
    "student": functools.partial(_family, "student"),
    "cox": functools.partial(_family, "cox", -0.5, 0.5),
    "least_squares": functools.partial(_family, "least_squares"),
    "softmax": functools.partial(_family, "softmax"),
    "huber": _huber,
    "unmixing": _unmixing,
    "logistic": _logistic,
}


def other(size: int, is_bounded: bool) -> Case:
    """A loss that none of the fits has, to be solved before them."""

    def loss(p: Array, centre: Array) -> Array:
        return jnp.sum(jnp.cosh(p - centre))

    return Case(
        loss, np.zeros(size), 0.0 if is_bounded else -np.inf, args=(np.arange(size) / size,)
    )


def is_bounded(case: Case) -> bool:
    """Whether any bound is finite."""
    return bool(np.isfinite(case.lower).any() or np.isfinite(case.upper).any())
