"""The rule for a false success. It knows nothing of any solver.

Both dtypes get the same data, rounded to float32, and the answer x* is their minimiser in float64.
A success is false if a parameter or the float64 loss is farther from the answer's than rounding
explains. With ε the dtype's precision, H the Hessian at x* and ‖x‖² = xᵀHx, it explains:

- **Ten times the rounding that is measured.** The loss and its gradient are evaluated in float32
  at 16 points within a rounding of x*; for float64 their errors are scaled by the ratio of the two
  ε. Ten times each error of the gradient displaces the minimiser. A parameter may be off by the
  root mean square of its displacements. The loss may be off by the mean rise that they cause, by
  ten times its own error, and by ten times that of the float64 loss that judges it. So a parameter
  that the dtype cannot determine is hardly tested.
- **The last digits.** A parameter may be off by a further √ε·max(|x*ᵢ|, ‖x*‖/√Hᵢᵢ), where the
  second term gives a size to a zero. The loss may be off by a further (10 ε^¾ ‖x*‖)²/2, the cost
  of a relative error of 6e-5 in float32 and of 2e-11 in float64.

Neither depends on the parameters' units or on the start. A success at another strict local
minimum is measured against that minimum. One in a flat valley, where two components of a model
have merged, is true only if its cause is ``FLAT`` and the loss cannot fall across the valley. Any
other success is false: on a plateau, at a saddle, or where the parameters run off.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from experiments.benchmarks.reliability import reference
from experiments.benchmarks.reliability.reference import Fit, Point

DTYPES = ("float64", "float32")
_MARGIN, _SAMPLES = 10, 16
_EPS32 = float(np.finfo("float32").eps)


class Target(NamedTuple):
    """A minimiser and its loss, with the errors of each that one dtype explains."""

    x: np.ndarray
    value: np.ndarray
    x_allowance: np.ndarray
    value_allowance: np.ndarray


@functools.cache
def _oracle(loss: reference.Loss) -> Callable[..., Any]:
    return jax.jit(jax.value_and_grad(loss))


@np.errstate(all="ignore")
def target(fit: Fit, point: Point, dtype: str, least: float = 0.0) -> Target:
    """What ``dtype`` explains at a minimiser. Eigenvalues count as at least ``least``."""
    eps = float(np.finfo(dtype).eps)
    jitter = np.random.default_rng(0).uniform(-_EPS32, _EPS32, (_SAMPLES, len(point.x)))
    near = (point.x * (1 + jitter)).astype("float32")
    with jax.enable_x64(False):
        data = [array.astype("float32") for array in fit.data]
        values, grads = zip(*(_oracle(fit.loss)(x, *data) for x in near), strict=True)
    factor = _MARGIN * eps / _EPS32
    value_errors = factor * (np.asarray(values, float) - point.value)
    noisy = point.grad + factor * (np.asarray(grads, float) - point.grad)
    moved = [reference.newton_point(fit, point._replace(grad=grad), least) for grad in noisy]
    steps = np.array(moved) - point.x
    rises = steps @ point.grad + np.sum(steps @ point.hessian * steps, axis=1) / 2
    beside = point.x * (1 + jitter * np.finfo(float).eps / _EPS32)
    own_error = np.std([reference.value(fit, x) for x in beside]) + np.spacing(abs(point.value))
    last_digits = (_MARGIN * eps**0.75 * point.length) ** 2 / 2
    return Target(
        point.x,
        point.value,
        np.sqrt(np.mean(steps**2, axis=0)) + np.sqrt(eps) * point.sizes,
        np.mean(abs(rises)) + np.sqrt(np.mean(value_errors**2)) + _MARGIN * own_error + last_digits,
    )


@np.errstate(all="ignore")
def excess(fit: Fit, answer: Target, x: np.ndarray) -> float:
    """The largest error of x or its loss, over what is allowed. Up to 1, x is right."""
    in_loss = (reference.value(fit, x) - answer.value) / answer.value_allowance
    worst = np.max([in_loss, *abs(x - answer.x) / answer.x_allowance])
    return float(worst) if np.isfinite(worst) else np.inf


def other_minimum(fit: Fit, x: np.ndarray, dtype: str) -> Target | None:
    """The strict local minimiser that x is right for, if any."""
    if (point := reference.solve(fit, x)) is None:
        return None
    answer = target(fit, point, dtype)
    return answer if excess(fit, answer, x) <= 1 else None


@np.errstate(all="ignore")
def in_flat_valley(fit: Fit, x: np.ndarray, dtype: str) -> bool:
    """Whether some direction has a curvature below √ε, and x is a minimiser along the others."""
    if (point := reference.expand(fit, np.clip(x, fit.lower, fit.upper))) is None:
        return False
    free, flat = reference.free_set(fit, point.x, point.grad), np.sqrt(np.finfo(dtype).eps)
    values = reference.spectrum(point, free)[0]
    if reference.is_level(point, free) or not free.any() or abs(values[0]) > flat:
        return False
    floor = reference.expand(fit, reference.newton_point(fit, point, flat))
    if floor is None:
        return False
    return bool(abs(point.value - floor.value) <= target(fit, floor, dtype, flat).value_allowance)
