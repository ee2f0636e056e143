"""Fits of data far from zero, called as a user of SciPy would: with NumPy's data and x64 off."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import adgd_jax
from experiments.benchmarks.least_squares import timing

_POINTS = np.linspace(-5, 5, 50)


class Fit(NamedTuple):
    """Data with an offset in x or in y, a start, and the fit of the same data without it."""

    x: np.ndarray
    y: np.ndarray
    start: np.ndarray
    values: np.ndarray
    errors: np.ndarray


peak = functools.partial(timing.peak, jnp)


def draw(seed: int) -> Fit:
    """An offset from 1 to 1e9, and noise from 0.1% to 10% of the height."""
    rng = np.random.default_rng(seed)
    origin, level = 10 ** rng.uniform(0, 9) * np.eye(2)[seed % 2]
    truth = rng.uniform([1, -1, 0.6, 0], [3, 1, 1.4, 0.5])
    noise = truth[0] * 10 ** rng.uniform(-3, -1) * rng.normal(size=len(_POINTS))
    centred = functools.partial(timing.peak, np)
    x, y = _POINTS + origin, centred(_POINTS, *truth) + noise + level

    tight = {"ftol": 1e-14, "xtol": 1e-14}
    values, covariance = scipy.optimize.curve_fit(centred, x - origin, y - level, truth, **tight)
    shift = np.array([0, origin, 0, level])
    return Fit(x, y, np.array([2, 0, 1, 0]) + shift, values + shift, np.sqrt(np.diag(covariance)))


def _differences(found: Any, fit: Fit) -> tuple[float, float]:
    """The largest shift in standard errors, and the largest relative difference of an error."""
    values = np.asarray(found.params, float)
    values[2] = abs(values[2])
    ratios = np.asarray(found.standard_errors, float) / fit.errors
    return np.max(abs(values - fit.values) / fit.errors), np.max(abs(ratios - 1))


def _row(name: str, call: Callable[..., Any], fits: list[Fit]) -> dict[str, Any]:
    pairs = []
    for fit in fits:
        try:
            found = call(fit.x, fit.y, fit.start)
        except (RuntimeError, ValueError):
            continue
        pairs += [_differences(found, fit)] * bool(found.success)
    shift, error = np.max(pairs, axis=0)
    row = {"call": name, "fits": len(fits), "refused or failed": len(fits) - len(pairs)}
    return row | {"largest shift, σ": shift, "largest change of an error": error}


def rows(count: int, traced: bool = True) -> list[dict[str, Any]]:
    """A row for plain calls, one for calls from a float32 start, and one for jitted calls."""
    fits = list(map(draw, range(count)))

    def plain(x: Any, y: Any, start: Any) -> Any:
        return adgd_jax.curve_fit(peak, x, y, start)

    calls = {"plain": plain, "float32 start": lambda x, y, p: plain(x, y, np.float32(p))}
    calls |= {"jitted, float32": jax.jit(plain)} if traced else {}
    with jax.enable_x64(False):
        return [_row(name, call, fits) for name, call in calls.items()]
