"""The caller's function: counted, checked, and differenced if it comes with no gradient."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

_EPS = float(np.finfo(float).eps)
# The relative step at which a central difference's rounding and truncation are alike.
_RELATIVE_STEP = _EPS ** (1 / 3)
# A difference below this fraction of the value has too few digits, and is taken with a longer step.
_MIN_RELATIVE_CHANGE, _STEP_GROWTH = _EPS**0.8, 100.0
# The margins on the estimates of a difference's rounding and of its truncation.
_ROUNDING_MARGIN, _TRUNCATION_MARGIN = 2, 64


class Function:
    """``fun`` and ``jac`` as SciPy passes them.

    Attributes:
        value_evals: The calls of ``fun`` so far.
        grad_evals: The gradients so far.
    """

    def __init__(
        self,
        fun: Callable[..., Any],
        jac: Callable[..., Any] | bool | None,
        args: tuple[Any, ...],
        x0: np.ndarray,
        bounds: tuple[np.ndarray, np.ndarray] | None,
        step: np.ndarray | None,
    ) -> None:
        self._fun, self._jac, self._args, self._step = fun, jac, args, step
        self._lower, self._upper = bounds or (np.full(x0.size, -np.inf), np.full(x0.size, np.inf))
        # The scale of an entry's step where the entry is near zero: at first the size of its start,
        # then the distance over which f changes by its own size.
        self._typical_size = np.where(x0 == 0, 1, np.minimum(np.abs(x0), 1))
        self._min_typical_size = _RELATIVE_STEP * self._typical_size
        self.value_evals = self.grad_evals = 0

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """The value and the gradient."""
        self.grad_evals += 1
        if self._jac is True:
            self.value_evals += 1
            value, grad = self._fun(x.copy(), *self._args)
            return _scalar(value), _vector(grad, x)
        value = self._value(x.copy())
        if callable(self._jac):
            return value, _vector(self._jac(x.copy(), *self._args), x)
        if not np.isfinite(value):
            return value, np.full(x.size, np.nan)
        grad, errors = np.reshape([self._derivative(x, value, i) for i in range(x.size)], (-1, 2)).T
        # Where no entry stands out from its own error, the differences cannot lead any closer.
        active = ((x <= self._lower) & (grad > 0)) | ((x >= self._upper) & (grad < 0))
        within_error = np.all(active | (np.abs(grad) <= errors))
        return value, np.where(active, grad, 0) if within_error else grad

    def _value(self, x: np.ndarray) -> float:
        self.value_evals += 1
        return _scalar(self._fun(x, *self._args))

    def _derivative(self, x: np.ndarray, value: float, i: int) -> tuple[float, float]:
        """The slope of the parabola through three values, and its error.

        The points lie on both sides of x, or next to a bound both on the other side.
        """
        centre, lower, upper = float(x[i]), float(self._lower[i]), float(self._upper[i])
        size = max(abs(centre), float(self._typical_size[i]))
        h = _RELATIVE_STEP * size if self._step is None else float(self._step[i])
        h = max(h, 2 * _EPS * abs(centre))
        below, above = centre - lower, upper - centre
        offsets = -h, h
        if min(below, above) < h:
            h = min(h, max(below, above) / 2)
            offsets = (h, 2 * h) if above > below else (-h, -2 * h)
        points = [min(max(centre + offset, lower), upper) for offset in offsets]
        a, b = (point - centre for point in points)
        if a == 0 or a == b:  # The bounds leave no room.
            return 0.0, 0.0
        change_a, change_b = (self._value(_replaced(x, i, point)) - value for point in points)
        lost_to_rounding = abs(change_a) + abs(change_b) <= _MIN_RELATIVE_CHANGE * abs(value)
        if lost_to_rounding and self._step is None and size < max(abs(centre), 1) * _STEP_GROWTH:
            self._typical_size[i] = _STEP_GROWTH * size
            return self._derivative(x, value, i)
        half_curvature = (change_b / b - change_a / a) / (b - a)
        if not np.isfinite(half_curvature):
            return np.nan, 0.0
        if half_curvature:
            length_scale = math.sqrt(abs(value / half_curvature))
            self._typical_size[i] = max(min(length_scale, size, 1), self._min_typical_size[i])
        # Truncation stops the solve only where the values are exact enough to show it, near f = 0.
        truncation = abs(half_curvature) * h * min(h / size, _RELATIVE_STEP)
        truncation_matters = truncation**2 > _MIN_RELATIVE_CHANGE * abs(value * half_curvature)
        error = _ROUNDING_MARGIN * _EPS * abs(value) / h
        error += truncation_matters * _TRUNCATION_MARGIN * truncation
        return change_a / a - half_curvature * a, error


def _replaced(x: np.ndarray, i: int, entry: float) -> np.ndarray:
    copy = x.copy()
    copy[i] = entry
    return copy


def _scalar(value: Any) -> float:
    if isinstance(value, float):
        return float(value)
    if isinstance(value, tuple):
        raise ValueError("fun returned a tuple. If it is (value, gradient), pass jac=True.")
    array = np.asarray(value)
    if array.size != 1 or array.dtype.kind not in "fiub":
        raise ValueError(
            f"fun must return a real scalar, got shape {array.shape} and dtype {array.dtype}. If "
            "these are residuals, return the sum of their squares."
        )
    return float(array.item())


def _vector(grad: Any, x: np.ndarray) -> np.ndarray:
    array = np.asarray(grad, float)
    if array.size != x.size:
        raise ValueError(f"The gradient has shape {array.shape}, but x has shape {x.shape}.")
    return array.ravel()
