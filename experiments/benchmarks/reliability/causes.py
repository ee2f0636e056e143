"""Seeded solves that end for a known cause, and how often ``result.cause`` names it."""

import collections
import zlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.random import Generator

from adgd_jax import Status
from experiments.benchmarks.reliability import accuracy, hard, solvers
from experiments.benchmarks.reliability.family import design
from experiments.benchmarks.reliability.instances import Problem

# A start, the data, and the least value if a success that reaches it is right too.
Draw = tuple[np.ndarray, tuple[np.ndarray, ...], float | None]
# A success has reached the least value if it is within this fraction of it.
_REACHED = 1e-3


class Case(NamedTuple):
    """A loss, and the cause that its solves should give. ``NONE`` and ``FLAT`` are successes."""

    cause: str
    loss: Callable[..., Array]
    draw: Callable[[Generator], Draw]
    options: Mapping[str, Any] = {}
    dtypes: Sequence[str] = accuracy.DTYPES


def _regression(rng: Generator) -> Draw:
    x = design(rng, 40, 4)
    return rng.normal(size=4), (x, x @ rng.normal(0, 2, 4) + rng.normal(size=40)), None


def _least(x: np.ndarray, y: np.ndarray) -> float:
    basis = np.linalg.qr(x / np.linalg.norm(x, axis=0))[0]
    return float(np.mean((basis @ (y @ basis) - y) ** 2))


def _solvable_regression(rng: Generator) -> Draw:
    x0, data, _ = _regression(rng)
    return x0, data, _least(*data)


def _jittered(p: Array, x: Array, y: Array) -> Array:
    """Each prediction has an error up to 0.3 that changes at random with p, as in a simulation."""
    bits = jax.lax.bitcast_convert_type(jax.lax.stop_gradient(p), jnp.uint32).ravel()
    seed = jnp.sum(bits * jnp.arange(1, 2 * bits.size, 2, jnp.uint32), dtype=jnp.uint32)
    noise = jax.random.uniform(jax.random.key(seed), y.shape, y.dtype, -0.3, 0.3)
    return hard.least_squares(p, x, y + noise)


def _short_products(p: Array, x: Array, y: Array) -> Array:
    """The products keep 4 bits."""
    return jnp.mean((jax.lax.reduce_precision(x * p[None], 8, 4).sum(axis=1) - y) ** 2)


def _repeated_column(rng: Generator) -> Draw:
    x0, (x, y), _ = _regression(rng)
    x[:, 3] = 2 * x[:, rng.integers(3)]
    return x0, (x, y), None


def _softmax(p: Array, x: Array, one_hot: Array) -> Array:
    return -jnp.mean(one_hot * jax.nn.log_softmax(x @ p.reshape(2, 3)))


def _draw_softmax(rng: Generator) -> Draw:
    return rng.normal(size=6), (design(rng, 60, 2), np.eye(3)[rng.integers(3, size=60)]), None


def _rank_one(p: Array, matrix: Array) -> Array:
    return jnp.sum((jnp.outer(p[:3], p[3:]) - matrix) ** 2)


def _draw_rank_one(rng: Generator) -> Draw:
    matrix = np.outer(*rng.uniform(1, 2, (2, 3))) + rng.normal(0, 0.1, (3, 3))
    return rng.uniform(0.5, 1.5, 6), (matrix,), None


def _separable(rng: Generator) -> Draw:
    x = design(rng, 40, 3)
    return np.zeros(3), (x, x @ rng.normal(0, [0.2, 1, 1]) > 0), None


def _trough(p: Array, c: Array) -> Array:
    return c[0] * (p[0] - p[1]) ** 2 - c[1] * (p[0] + p[1])


def _log_dome(p: Array, c: Array) -> Array:
    return -jnp.sum(c * jnp.log1p(p**2))


def _power(p: Array, c: Array) -> Array:
    """It still falls at p[0] = 0, and is NaN beyond."""
    return p[0] ** 1.5 + c[0] * p[0] + (p[1] - c[1]) ** 2


def _disc(p: Array, c: Array) -> Array:
    """It still falls at the radius 8, and is NaN beyond."""
    return (1 - p @ p / 64) ** 1.5 + jnp.sum((p - 20 * c) ** 2)


def _two_positive(rng: Generator) -> Draw:
    return rng.uniform(0.1, 5, 2), (rng.uniform(0.5, 2, 2),), None


def _wrong_sign(p: Array, x: Array, y: Array) -> Array:
    return jax.grad(hard.least_squares)(p, x, y).at[1].multiply(-1)


def _stray_penalty(p: Array, x: Array, y: Array) -> Array:
    return jax.grad(hard.least_squares)(p, x, y) + p


def _cubic_in_years(rng: Generator) -> Draw:
    x, change = hard.powers(rng.integers(1990, 2021, 100).astype(float), 3)
    y = x @ change @ rng.uniform(0.5, 1, 4) + rng.normal(0, 0.1, 100)
    return np.zeros(4), (x, y), _least(x, y)


def _double_well(p: Array, c: Array) -> Array:
    return c[0] * p[0] ** 2 - c[1] * p[1] ** 2 + p[1] ** 4


def _draw_double_well(rng: Generator) -> Draw:
    c = rng.uniform(0.5, 2, 2)
    return np.array([rng.uniform(0.5, 2), 0]), (c,), -(c[1] ** 2) / 4


def _rank_one_from_zero(rng: Generator) -> Draw:
    _, (matrix,), _ = _draw_rank_one(rng)
    return np.zeros(6), (matrix,), np.sum(np.linalg.svdvals(matrix)[1:] ** 2)


CASES = {
    "regression": Case("NONE", hard.least_squares, _regression),
    "jittered": Case("NOISE", _jittered, _regression),
    "short_products": Case("NOISE", _short_products, _regression),
    "repeated_column": Case("FLAT", hard.least_squares, _repeated_column),
    "softmax_shift": Case("FLAT", _softmax, _draw_softmax),
    "rank_one": Case("FLAT", _rank_one, _draw_rank_one),
    "separable": Case("RUN_OFF", hard.logistic, _separable),
    "trough": Case("RUN_OFF", _trough, _two_positive),
    "log_dome": Case("RUN_OFF", _log_dome, _two_positive),
    "power": Case("DOMAIN", _power, _two_positive),
    "disc": Case("DOMAIN", _disc, _two_positive),
    "wrong_sign": Case("GRADIENT", hard.least_squares, _solvable_regression, {"jac": _wrong_sign}),
    "stray_penalty": Case(
        "GRADIENT", hard.least_squares, _solvable_regression, {"jac": _stray_penalty}
    ),
    "tiny_tol": Case("PRECISION", hard.least_squares, _regression, {"tol": 1e-30}),
    "cubic_in_years": Case("PRECISION", hard.least_squares, _cubic_in_years, dtypes=["float32"]),
    "double_well": Case("SADDLE", _double_well, _draw_double_well),
    "rank_one_from_zero": Case("SADDLE", _rank_one, _rank_one_from_zero),
}


def _draw(name: str, seed: int) -> Draw:
    return CASES[name].draw(np.random.default_rng([zlib.crc32(name.encode()), seed]))


def rebuild(name: str, dtype: str, seed: int) -> Problem:
    """One instance. Solve it with ``**CASES[name].options``."""
    x0, data, _ = _draw(name, seed)
    args = tuple(array.astype(dtype) for array in data)
    return Problem(CASES[name].loss, x0.astype(dtype), args, None, None)


def run(name: str, dtype: str, seeds: Sequence[int], method: str, driver: str) -> dict[str, Any]:
    """A row of the table: the share of solves that are right, and what the others gave."""
    case, problems = CASES[name], [rebuild(name, dtype, seed) for seed in seeds]
    with jax.enable_x64(dtype == "float64"):
        answers = solvers.ours(problems, method, driver, **case.options)
    wrong = collections.defaultdict(list)
    for seed, params, status, _, code in zip(seeds, *answers, strict=True):
        _, data, least = _draw(name, seed)
        success, cause = status == Status.CONVERGED, solvers.cause_name(int(code))
        is_right = cause == case.cause and success == (cause in ("NONE", "FLAT"))
        if success and least is not None:
            with jax.enable_x64():
                is_right = case.loss(params.astype(float), *data) <= least + _REACHED * abs(least)
        if not is_right:
            wrong[f"{Status(status).name} {cause}".strip()].append(seed)
    others = (f"{len(found)} {outcome} (seed {found[0]})" for outcome, found in wrong.items())
    return {
        "cause": case.cause,
        "case": name,
        "dtype": dtype,
        "right, %": 100 - 100 * sum(map(len, wrong.values())) / len(seeds),
        "median evals": round(np.median(answers.evals)),
        "instead": ", ".join(others),
    }
