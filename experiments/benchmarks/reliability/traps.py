"""Solves whose least value is known, and which tempt a solver to stop elsewhere or to give up.

A success is false if its value is above the least by a thousandth, unless the Hessian in float64
shows a strict local minimum there.
"""

import functools
import zlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax import Array
from numpy.random import Generator
from scipy.special import expit

from adgd_jax import Status
from experiments.benchmarks.reliability import hard, reference, solvers
from experiments.benchmarks.reliability.family import design
from experiments.benchmarks.reliability.instances import Problem

# A start, the data, and the least value.
Draw = tuple[np.ndarray, tuple[np.ndarray, ...], float]
_REACHED = 1e-3


class Trap(NamedTuple):
    """A loss and its draws. ``smooth`` is the loss without its noise, if it has any."""

    kind: str
    loss: Callable[..., Array]
    draw: Callable[[Generator], Draw]
    smooth: Callable[..., Array] | None = None


def _factorisation(p: Array, matrix: Array) -> Array:
    left, right = p.reshape(2, -1, 2)
    return jnp.sum((left @ right.T - matrix) ** 2)


def _draw_factorisation(rows: int, rng: Generator) -> Draw:
    matrix = rng.normal(size=(rows, 2)) @ rng.normal(size=(2, rows))
    matrix = np.float32(matrix + 0.1 * rng.normal(size=matrix.shape)).astype(float)
    return np.ones(4 * rows), (matrix,), np.sum(np.linalg.svdvals(matrix)[2:] ** 2)


def _one_squared(p: Array, x: Array, y: Array) -> Array:
    return hard.least_squares(p.at[0].power(2), x, y)


def _linear(start: np.ndarray, x: np.ndarray, y: np.ndarray) -> Draw:
    x, y = (np.float32(array).astype(float) for array in (x, y))
    return start, (x, y), np.linalg.lstsq(x, y)[1][0] / len(y)


def _draw_regression(size: int, rng: Generator) -> Draw:
    x = design(rng, 3 * size + 40, size)
    return _linear(np.zeros(size), x, x @ rng.uniform(1, 2, size) + 0.3 * rng.normal(size=len(x)))


def _sigmoid(p: Array, x: Array, y: Array) -> Array:
    return jnp.sum((p[0] * jax.nn.sigmoid(p[1] * (x - p[2])) - y) ** 2)


def _peak(p: Array, x: Array, y: Array) -> Array:
    return jnp.sum((p[0] * jnp.exp(-((p[1] * (x - p[2])) ** 2)) - y) ** 2)


def _draw_curve(shape: Callable[[np.ndarray], np.ndarray], rng: Generator) -> Draw:
    end = 10 ** rng.uniform(1, 3)
    x, truth = (
        np.linspace(0, end, 40),
        rng.uniform([1, 8 / end, 0.3 * end], [99, 20 / end, 0.7 * end]),
    )

    def misfit(p: np.ndarray, y: np.ndarray) -> np.ndarray:
        return p[0] * shape(p[1] * (x - p[2])) - y

    y = misfit(truth, 0.02 * truth[0] * rng.normal(size=40))
    return np.ones(3), (x, y), 2 * scipy.optimize.least_squares(misfit, truth, args=(y,)).cost


def _draw_level_line(rng: Generator) -> Draw:
    return _linear(np.ones(2), np.vander(np.arange(50), 2), 1013 + 0.1 * rng.normal(size=50))


def _rounded_products(p: Array, x: Array, y: Array) -> Array:
    """The products keep 10 bits, as on a GPU."""
    return jnp.mean((jax.lax.reduce_precision(x * p[None], 8, 10).sum(axis=1) - y) ** 2)


TRAPS = {
    **{
        f"factorisation_{4 * rows}": Trap(
            "saddles", _factorisation, functools.partial(_draw_factorisation, rows)
        )
        for rows in (3, 7, 30, 250)
    },
    **{
        f"one_squared_{size}": Trap(
            "saddles", _one_squared, functools.partial(_draw_regression, size)
        )
        for size in (1, 8, 129)
    },
    "sigmoid": Trap("lazy starts", _sigmoid, functools.partial(_draw_curve, expit)),
    "peak": Trap("lazy starts", _peak, functools.partial(_draw_curve, lambda u: np.exp(-(u**2)))),
    "level_line": Trap("level lines", hard.least_squares, _draw_level_line),
    "rounded_products": Trap(
        "noisy models",
        _rounded_products,
        functools.partial(_draw_regression, 4),
        hard.least_squares,
    ),
}


def run(name: str, dtype: str, seeds: Sequence[int], method: str, driver: str) -> dict[str, Any]:
    """A row of the table."""
    trap = TRAPS[name]
    draws = [trap.draw(np.random.default_rng([zlib.crc32(name.encode()), seed])) for seed in seeds]
    problems = [
        Problem(trap.loss, x0.astype(dtype), tuple(x.astype(dtype) for x in data), None, None)
        for x0, data, _ in draws
    ]
    with jax.enable_x64(dtype == "float64"):
        answers = solvers.ours(problems, method, driver)
    false = others = 0
    for (x0, data, least), params, status in zip(draws, *answers[:2], strict=True):
        fit = reference.Fit(trap.smooth or trap.loss, data, x0 - np.inf, x0 + np.inf)
        x = params.astype(float)
        if (
            status == Status.CONVERGED
            and (value := reference.value(fit, x)) > (1 + _REACHED) * least
        ):
            nearest = reference.solve(fit, x)
            is_minimum = nearest is not None and value <= (1 + _REACHED) * nearest.value
            false, others = false + (not is_minimum), others + is_minimum
    return {
        "kind": trap.kind,
        "case": name,
        "dtype": dtype,
        "runs": len(seeds),
        "false successes": false,
        "other minima": int(others),
        "failures": int(np.sum(answers.status != Status.CONVERGED)),
        "median evals": round(np.median(answers.evals)),
    }
