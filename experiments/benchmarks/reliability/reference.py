"""True minimisers, from SciPy and Newton's method in float64 and natural units."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.optimize

from experiments.benchmarks.reliability.family import Family
from experiments.harness import _compiling

Data = tuple[np.ndarray, ...]

_NEWTON_STEPS = 30
# Newton's method has converged once its relative step is this short: the next is rounding.
_LAST_STEP = 1e-9
# The most that the Hessian's condition number may be, after scaling its diagonal to 1: for a fit
# to be posed at all, in float32 too, and for any point to count as a strict minimum.
_POSED, _STRICT = 1e6, 1e11
# A parameter is on a plateau if doubling it changes the loss by less than this fraction.
_LEVEL = 1e-10
# A parameter this near a bound, relative to it, rests on it: bounds are rounded to float32.
_RESTING = 1e-6


@functools.cache
def _compiled(loss: Callable[..., jax.Array]) -> Callable[..., Any]:
    def expand(x: jax.Array, *data: jax.Array) -> Any:
        (_, hessian), (value, grad) = jax.jacfwd(twice, has_aux=True)(x, *data)
        return value, grad, hessian

    def twice(x: jax.Array, *data: jax.Array) -> Any:
        return (jax.value_and_grad(loss)(x, *data),) * 2

    return jax.jit(expand, compiler_options=_compiling.unoptimised())


def derivatives(family: Family, x: np.ndarray, data: Data) -> list[np.ndarray]:
    """The value, the gradient and the Hessian."""
    with jax.enable_x64():
        return [np.asarray(part) for part in _compiled(family.loss)(x, *data)]


@np.errstate(all="ignore")
def polish(
    family: Family,
    x: np.ndarray,
    data: Data,
    lower: np.ndarray,
    upper: np.ndarray,
    condition: float = _STRICT,
) -> np.ndarray | None:
    """The strict local minimiser that Newton's method on the free set reaches from x, if any.

    There is none from a plateau, a saddle or a run-off, where the Hessian is not positive definite
    or the steps do not shrink.
    """
    x = np.clip(x, lower, upper)
    for _ in range(_NEWTON_STEPS):
        value, grad, hessian = derivatives(family, x, data)
        if not all(np.isfinite(part).all() for part in (x, value, grad, hessian)):
            return None
        downhill = np.where(grad > 0, lower, upper)
        free = ~np.isclose(x, downhill, rtol=_RESTING, atol=0) | (grad == 0)
        x = np.where(free, x, downhill)
        if not free.any():
            return x
        hessian = hessian[np.ix_(free, free)]
        if np.any(np.diag(hessian) * np.maximum(x[free] ** 2, 1) <= _LEVEL * abs(value)):
            return None
        scale = np.diag(hessian) ** -0.5
        scaled = scale[:, None] * hessian * scale
        eigenvalues = np.linalg.eigvalsh(scaled)
        if eigenvalues[0] * condition <= eigenvalues[-1]:
            return None
        step = np.zeros_like(x)
        step[free] = -scale * np.linalg.solve(scaled, scale * grad[free])
        x = np.clip(x + step, lower, upper)
        if np.linalg.norm(step) <= _LAST_STEP * np.linalg.norm(x):
            return x
    return None


@np.errstate(all="ignore")
def solve(
    family: Family, guess: np.ndarray, data: Data, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray | None:
    """A well-determined minimiser near ``guess``, or None if the fit has none."""
    guess = np.clip(guess, lower, upper)
    # SciPy works in units that give the Hessian a diagonal of 1.
    unit = np.abs(np.diag(derivatives(family, guess, data)[2])) ** -0.5
    if not np.isfinite(unit).all():
        return None

    def oracle(z: np.ndarray) -> tuple[float, np.ndarray]:
        value, grad, _ = derivatives(family, z * unit, data)
        return float(value), grad * unit

    bounds = scipy.optimize.Bounds(lower / unit, upper / unit)
    found = scipy.optimize.minimize(oracle, guess / unit, jac=True, bounds=bounds, tol=1e-10)
    return polish(family, found.x * unit, data, lower, upper, _POSED)
