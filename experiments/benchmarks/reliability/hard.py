"""Fits that strain the dtype: ill-conditioned ones, a large one, and ones to data without noise."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.random import Generator
from scipy.special import expit

from experiments.benchmarks.reliability.family import Draw, Family, design

_ROWS = 200
# Gives the features as someone would use them, and the matrix that takes the weights of a
# well-conditioned basis of the same space to theirs.
Features = Callable[[Generator], tuple[np.ndarray, np.ndarray]]


def least_squares(p: Array, x: Array, y: Array) -> Array:
    return jnp.mean((x @ p - y) ** 2)


def logistic(p: Array, x: Array, y: Array) -> Array:
    logits = x @ p
    return jnp.mean(jnp.logaddexp(0, logits) - y * logits)


def powers(t: np.ndarray, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The powers of t, and the coefficients of Legendre's polynomials on its range."""
    change = np.zeros((degree + 1, degree + 1))
    for k in range(degree + 1):
        polynomial = np.polynomial.Legendre.basis(k, [t.min(), t.max()])
        change[: k + 1, k] = polynomial.convert(kind=np.polynomial.Polynomial).coef
    return np.vander(t, degree + 1, increasing=True), change


def _years(rng: Generator) -> tuple[np.ndarray, np.ndarray]:
    return powers(rng.integers(1990, 2021, _ROWS).astype(float), 2)


def _offset(rng: Generator) -> tuple[np.ndarray, np.ndarray]:
    """An intercept, a feature of 10,000 ± 1, and a centred one."""
    x, change = design(rng, _ROWS, 3), np.eye(3)
    x[:, 1] += 1e4
    change[0, 1] = -1e4
    return x, change


def _polynomial(degree: int, rng: Generator) -> tuple[np.ndarray, np.ndarray]:
    return powers(rng.uniform(0, 1, _ROWS), degree)


def _draw_linear(features: Features, is_binary: bool, rng: Generator) -> Draw:
    x, change = features(rng)
    weights = rng.normal(0, 0.7, len(change))
    p, good_start = change @ weights, change @ (weights * rng.uniform(0.7, 1.3, len(change)))
    if is_binary:
        y = rng.random(_ROWS) < expit(x @ p)
    else:
        y = x @ p + 10 ** rng.uniform(-1.5, 0) * rng.normal(size=_ROWS)
    return Draw(p, np.zeros_like(p), (x, y), good_start)


def _draw_large(rng: Generator) -> Draw:
    """300 weights, and a Hessian with random eigenvectors and a condition number of 1e4 to 1e6."""
    left, right = (np.linalg.qr(rng.normal(size=(rows, 300)))[0] for rows in (400, 300))
    x = 20 * left * np.logspace(0, -rng.uniform(2, 3), 300) @ right
    p = rng.normal(size=300)
    return Draw(p, np.zeros(300), (x, x @ p + 0.01 * rng.normal(size=400)))


def _draw_exact_linear(rng: Generator) -> Draw:
    """All numbers are short binary fractions, so that the fit is exact in either dtype."""
    x, p = np.round(64 * design(rng, 30, 5)) / 64, rng.integers(1, 200, 5) / 64
    p *= rng.choice([-1, 1], 5) * (np.arange(5) != rng.integers(5))
    return Draw(p, np.zeros(5), (x, x @ p), p + rng.normal(0, 0.3, 5))


def _exact_decay(p: Array, t: Array, truth: Array) -> Array:
    """The data are computed here, so that the fit is exact in either dtype."""

    def curve(p: Array) -> Array:
        return p[0] * jnp.exp(-p[1] * t) + p[2]

    return jnp.sum((curve(p) - curve(truth)) ** 2)


def _draw_exact_decay(rng: Generator) -> Draw:
    p = np.array([rng.uniform(1, 5), rng.uniform(0.3, 2), 0])
    return Draw(p, np.ones(3), (np.linspace(0, 6, 40), p), p + rng.uniform(-0.2, 0.2, 3))


_FEATURES: dict[str, Features] = {
    "years": _years,
    "offset": _offset,
    "degree_4": functools.partial(_polynomial, 4),
    "degree_6": functools.partial(_polynomial, 6),
}
ILL_CONDITIONED = tuple(
    Family(f"{loss.__name__}_{name}", loss, functools.partial(_draw_linear, make, loss is logistic))
    for loss in (logistic, least_squares)
    for name, make in _FEATURES.items()
)
LARGE = (Family("large", least_squares, _draw_large),)
EXACT = (
    Family("exact_linear", least_squares, _draw_exact_linear),
    Family("exact_decay", _exact_decay, _draw_exact_decay),
)
