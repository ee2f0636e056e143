"""Sums of squares after Moré, Garbow and Hillstrom (1981) and CUTEst, with their usual starts.

Each function gives its residuals, as a sequence of arrays.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

Residuals = Sequence[jax.Array]


def _index(size: int) -> jax.Array:
    return jnp.arange(1.0, size + 1)


def freudenstein_roth(x: jax.Array) -> Residuals:
    a, b = x
    return a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b


def powell_badly_scaled(x: jax.Array) -> Residuals:
    return 1e4 * x[0] * x[1] - 1, jnp.sum(jnp.exp(-x)) - 1.0001


def brown_badly_scaled(x: jax.Array) -> Residuals:
    return x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2


def beale(x: jax.Array) -> Residuals:
    return [c - x[0] * (1 - x[1] ** i) for i, c in enumerate((1.5, 2.25, 2.625), start=1)]


def jennrich_sampson(x: jax.Array) -> Residuals:
    i = _index(10)
    return [2 + 2 * i - jnp.exp(i * x[0]) - jnp.exp(i * x[1])]


def helical_valley(x: jax.Array) -> Residuals:
    turns = jnp.arctan(x[1] / x[0]) / (2 * np.pi) + 0.5 * (x[0] < 0)
    return 10 * (x[2] - 10 * turns), 10 * (jnp.hypot(x[0], x[1]) - 1), x[2]


def box(x: jax.Array) -> Residuals:
    t = _index(10) / 10
    return [jnp.exp(-t * x[0]) - jnp.exp(-t * x[1]) - x[2] * (jnp.exp(-t) - jnp.exp(-10 * t))]


def powell_singular(x: jax.Array) -> Residuals:
    a, b, c, d = x.reshape(-1, 4).T
    return a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2


def wood(x: jax.Array) -> Residuals:
    a, b, c, d = x
    valleys = 10 * (b - a**2), 1 - a, 90**0.5 * (d - c**2), 1 - c
    return *valleys, 10**0.5 * (b + d - 2), (b - d) / 10**0.5


def biggs(x: jax.Array) -> Residuals:
    t = _index(13) / 10
    model = x[2] * jnp.exp(-t * x[0]) - x[3] * jnp.exp(-t * x[1]) + x[5] * jnp.exp(-t * x[4])
    return [model - jnp.exp(-t) + 5 * jnp.exp(-10 * t) - 3 * jnp.exp(-4 * t)]


def watson(x: jax.Array) -> Residuals:
    powers = jnp.vander(_index(29) / 29, len(x), increasing=True)
    slope = powers[:, :-1] @ (_index(len(x) - 1) * x[1:])
    return slope - (powers @ x) ** 2 - 1, x[0], x[1] - x[0] ** 2 - 1


def trigonometric(x: jax.Array) -> Residuals:
    versine = 2 * jnp.sin(x / 2) ** 2
    return [jnp.sum(versine) + _index(len(x)) * versine - jnp.sin(x)]


def boundary_value(x: jax.Array) -> Residuals:
    h, padded = 1 / (len(x) + 1), jnp.pad(x, 1)
    return [2 * x - padded[:-2] - padded[2:] + h**2 * (x + h * _index(len(x)) + 1) ** 3 / 2]


def dixon_price(x: jax.Array) -> Residuals:
    return x[0] - 1, jnp.sqrt(_index(len(x))[1:]) * (2 * x[1:] ** 2 - x[:-1])


def tridia(x: jax.Array) -> Residuals:
    return x[0] - 1, jnp.sqrt(_index(len(x))[1:]) * (2 * x[1:] - x[:-1])


def genrose(x: jax.Array) -> Residuals:
    return 10 * (x[1:] - x[:-1] ** 2), x[1:] - 1


def nondquar(x: jax.Array) -> Residuals:
    return (x[:-2] + x[1:-1] + x[-1]) ** 2, x[0] - x[1], x[-2] + x[-1]


def cragg_levy(x: jax.Array) -> Residuals:
    a, b, c, d = x[:-2:2], x[1:-2:2], x[2::2], x[3::2]
    return (jnp.exp(a) - b) ** 2, 10 * (b - c) ** 3, (jnp.tan(c - d) + c - d) ** 2, a**4, d - 1


_GRID = np.arange(1, 21) / 21

STARTS: dict[Callable[[jax.Array], Residuals], Any] = {
    freudenstein_roth: [0.5, -2],
    powell_badly_scaled: [0, 1],
    brown_badly_scaled: [1, 1],
    beale: [1, 1],
    jennrich_sampson: [0.3, 0.4],
    helical_valley: [-1, 0, 0],
    box: [0, 10, 20],
    powell_singular: [3, -1, 0, 1] * 25,
    wood: [-3, -1, -3, -1],
    biggs: [1, 2, 1, 1, 1, 1],
    watson: [0] * 12,
    trigonometric: [0.01] * 100,
    boundary_value: _GRID * (_GRID - 1),
    dixon_price: [2] * 100,
    tridia: [1] * 500,
    genrose: np.arange(1, 51) / 51,
    nondquar: [1, -1] * 50,
    cragg_levy: [1] + [2] * 99,
}
