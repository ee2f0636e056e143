"""True minimisers, from Newton's method with the exact Hessian, in float64 and natural units."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from experiments.harness import _compiling

Loss = Callable[..., jax.Array]

_NEWTON_STEPS, _HALVINGS = 100, 40
# Newton's method has converged once its relative step is this short: the next is rounding.
_LAST_STEP = 1e-9
# With a unit diagonal, a Hessian's eigenvalue below this is lost in the rounding of float64.
_SINGULAR = 1e-13
# A parameter is on a plateau if doubling it changes the loss by less than this fraction.
_LEVEL = 1e-10


class Fit(NamedTuple):
    """To minimise ``loss(x, *data)`` between the bounds."""

    loss: Loss
    data: tuple[np.ndarray, ...]
    lower: np.ndarray
    upper: np.ndarray


class Point(NamedTuple):
    """A point with the loss and its derivatives there."""

    x: np.ndarray
    value: np.ndarray
    grad: np.ndarray
    hessian: np.ndarray

    @property
    def length(self) -> float:
        """The norm of x that the Hessian defines."""
        return np.sqrt(abs(self.x @ self.hessian @ self.x))

    @property
    def sizes(self) -> np.ndarray:
        """Each parameter's size, or if larger, the size at which it would count as much as x."""
        curvature = abs(np.diag(self.hessian))
        return np.maximum(
            abs(self.x), self.length / np.sqrt(np.where(curvature, curvature, np.inf))
        )


@functools.cache
def _compiled(loss: Loss) -> tuple[Callable[..., Any], Callable[..., Any]]:
    def expand(x: jax.Array, *data: jax.Array) -> Any:
        (_, hessian), (value, grad) = jax.jacfwd(twice, has_aux=True)(x, *data)
        return value, grad, hessian

    def twice(x: jax.Array, *data: jax.Array) -> Any:
        return (jax.value_and_grad(loss)(x, *data),) * 2

    return jax.jit(loss, compiler_options=_compiling.unoptimised()), jax.jit(expand)


def value(fit: Fit, x: np.ndarray) -> float:
    """The loss at x."""
    with jax.enable_x64():
        return float(_compiled(fit.loss)[0](x, *fit.data))


def expand(fit: Fit, x: np.ndarray) -> Point | None:
    """The loss and its derivatives at x, if they are finite."""
    with jax.enable_x64():
        point = Point(x, *map(np.asarray, _compiled(fit.loss)[1](x, *fit.data)))
    return point if all(np.isfinite(part).all() for part in point) else None


def free_set(fit: Fit, x: np.ndarray, grad: np.ndarray) -> np.ndarray:
    """Which parameters no bound holds."""
    return ~(((x <= fit.lower) & (grad > 0)) | ((x >= fit.upper) & (grad < 0)))


def spectrum(point: Point, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues of the free block scaled to a unit diagonal, and their directions."""
    block = point.hessian[np.ix_(free, free)]
    scale = np.maximum(abs(np.diag(block)), np.finfo(float).tiny) ** -0.5
    values, vectors = np.linalg.eigh(np.clip(scale[:, None] * block * scale, -1e100, 1e100))
    return values, scale[:, None] * vectors


def is_level(point: Point, free: np.ndarray) -> bool:
    """Whether a free parameter lies on a plateau."""
    rise = np.diag(point.hessian) * np.maximum(point.x**2, 1)
    return bool(np.any(rise[free] <= _LEVEL * abs(point.value)))


def newton_point(fit: Fit, point: Point, least: float = _SINGULAR) -> np.ndarray:
    """The minimiser of the quadratic model between the bounds, by the active-set method.

    An eigenvalue counts with its absolute value, and as at least ``least``.
    """
    x, free = point.x, free_set(fit, point.x, point.grad)
    for _ in range(4 * len(x)):
        values, directions = spectrum(point, free)
        slope = point.grad + point.hessian @ (x - point.x)
        step = np.zeros_like(x)
        step[free] = -directions @ (slope[free] @ directions / np.maximum(abs(values), least))
        edge = np.where(step > 0, fit.upper, fit.lower)
        room = np.divide(edge - x, step, out=np.full_like(x, np.inf), where=step != 0)
        if room.min() < 1:
            first = np.argmin(room)
            x = np.clip(x + room[first] * step, fit.lower, fit.upper)
            x[first], free[first] = edge[first], False
            continue
        x = np.clip(x + step, fit.lower, fit.upper)
        released = ~free & free_set(fit, x, point.grad + point.hessian @ (x - point.x))
        if not released.any():
            break
        free[np.argmax(released)] = True
    return x


def nearest(fit: Fit, point: Point) -> np.ndarray:
    """The point between the bounds that is nearest to a free minimiser, in its Hessian's norm."""
    x = np.clip(point.x, fit.lower, fit.upper)
    return newton_point(fit, point._replace(x=x, grad=point.hessian @ (x - point.x)))


@np.errstate(all="ignore")
def solve(fit: Fit, x: np.ndarray) -> Point | None:
    """The strict local minimiser that damped Newton steps reach from x.

    There is none on a plateau, in a flat valley, or where the parameters run off.
    """
    x = np.clip(x, fit.lower, fit.upper)
    for _ in range(_NEWTON_STEPS):
        if (point := expand(fit, x)) is None:
            return None
        x = newton_point(fit, point)
        if np.all(abs(x - point.x) <= _LAST_STEP * point.sizes):
            free = free_set(fit, point.x, point.grad)
            is_strict = np.all(spectrum(point, free)[0] > _SINGULAR) and not is_level(point, free)
            return expand(fit, x) if is_strict else None
        # The last steps change the loss by less than its rounding.
        ceiling = point.value + _LEVEL * abs(point.value) + (_LAST_STEP * point.length) ** 2
        for _ in range(_HALVINGS):
            if value(fit, x) <= ceiling:
                break
            x = (x + point.x) / 2
        else:
            return None
    return None
