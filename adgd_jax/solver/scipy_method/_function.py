"""The caller's function: counted, checked, and differenced if it comes with no gradient."""

import math
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np

from adgd_jax.solver.derivatives import differences
from adgd_jax.solver.loop.iterate import Evaluation

# A difference with too few digits is taken again, with a step this many times as long.
_STEP_GROWTH = 100.0
# The margins on the estimates of a difference's rounding and of its truncation.
ROUNDING_MARGIN, _TRUNCATION_MARGIN = 2, 64
# A value this many times the first one stands for infinity, as 1e12 at an invalid point does.
_SENTINEL = 1e6


class Function:
    """``fun`` and ``jac`` as SciPy passes them.

    Attributes:
        value_evals: The calls of ``fun`` so far.
        grad_evals: The gradients so far.
        dtype: That of the solve: float32 if the function has only that precision.
        box: The bounds, which may be infinite.
        shapes: An evaluation of the right types.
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
        # The caller's code keeps the caller's handling of floating-point errors.
        as_user = np.errstate(**np.geterr())
        self._fun, self._jac = as_user(fun), as_user(jac) if callable(jac) else jac
        self._args, self._step, self._x0 = args, step, x0
        self.box: tuple[np.ndarray, np.ndarray] = bounds or (x0 - np.inf, x0 + np.inf)
        self._lower, self._upper = self.box
        self.value_evals = self.grad_evals = 0
        first = self._outputs(x0.copy())
        self._ceiling = _SENTINEL * max(abs(first[0]), 1)
        self._known = {x0.tobytes(): first}
        self.dtype: Any = np.dtype(np.float32 if self._is_single(x0, first[0]) else float)
        self._eps = float(np.finfo(self.dtype).eps)
        # The relative step at which a central difference's rounding and truncation are alike.
        self._relative_step = self._eps ** (1 / 3)
        # The scale of an entry's step where the entry is near zero: at first the size of its start,
        # then the distance over which f changes by its own size.
        self._typical_size = np.where(x0 == 0, 1, np.minimum(np.abs(x0), 1))
        self._min_typical_size = self._relative_step * self._typical_size
        # The share of an entry's size over which f changes by its own size, if that is less than 1.
        self._width = np.ones(x0.size)
        zeros = np.zeros(x0.size, self.dtype)
        self.shapes = Evaluation(self.dtype.type(0), zeros, grad_error=None if jac else zeros)

    def __call__(self, asked: np.ndarray) -> Evaluation:
        """The value and the gradient."""
        x = self.within_bounds(asked)
        key = x.tobytes()
        value, grad = self._known.pop(key) if key in self._known else self._outputs(x.copy())
        value = math.inf if value > self._ceiling else value
        if self._jac:
            return Evaluation(self.dtype.type(value), _vector(grad, asked))
        self.grad_evals += 1
        grad, errors, _ = self._derivatives(x, value).astype(self.dtype)
        return Evaluation(self.dtype.type(value), grad, grad_error=errors)

    def within_bounds(self, x: np.ndarray) -> np.ndarray:
        """A copy of ``x`` in float64. In float32, a bound may have been rounded outwards."""
        return x.copy() if x.dtype == float else np.clip(x.astype(float), *self.box)

    def can_locate(self, x: np.ndarray, value: float, hess_inv: Any) -> bool:
        """Whether the values have digits enough to place a minimum at ``x``.

        A valley is far flatter than any one entry, which only an inverse Hessian can tell.
        """
        if self._jac:
            return True
        _, errors, curvatures = self._derivatives(x, value)
        tolerance = self._eps**0.25 * self._sizes(x)
        free = (x > self._lower) & (x < self._upper)
        located, unused = errors <= np.abs(curvatures) * tolerance, curvatures == 0
        if hess_inv is not None:
            located &= np.abs(hess_inv @ (errors * free)) <= tolerance
        return bool(np.all(~free | located | (unused & np.any(located))))

    def resolves(self, x: np.ndarray, value: float, grad: np.ndarray) -> bool:
        """Whether the slope keeps a quarter of its digits, beside an error of ε^⅔ of the value."""
        return bool(self._eps ** (2 / 3 - 1 / 4) * abs(value) <= abs(grad) @ self._sizes(x))

    def _sizes(self, x: np.ndarray) -> np.ndarray:
        return np.maximum(abs(x), np.where(self._x0 == 0, 1, abs(self._x0)))

    def _outputs(self, x: np.ndarray) -> tuple[float, Any]:
        """The value, and the caller's gradient if there is one."""
        self.grad_evals += bool(self._jac)
        if self._jac is True:
            self.value_evals += 1
            value, grad = self._fun(x, *self._args)
            return _scalar(value), np.array(grad)
        if callable(self._jac):
            return self._value(x.copy()), np.array(self._jac(x, *self._args))
        return self._value(x), None

    def _is_single(self, x0: np.ndarray, first: float) -> bool:
        """Whether the values are float32's. A round number may be so by chance, but not two."""
        with np.errstate(over="ignore"):
            fits = np.allclose(x0.astype(np.float32), x0, atol=0)
        if not (fits and _fits_float32(first)):
            return False
        shift = 1e-3 * math.pi * np.where(x0 == 0, 1, np.abs(x0))
        nearby = np.clip(
            np.where(x0 + shift > self._upper, x0 - shift, x0 + shift), self._lower, self._upper
        )
        value = self._outputs(nearby)[0] if self._jac is True else self._value(nearby)
        return value != first and _fits_float32(value)

    def _value(self, x: np.ndarray) -> np.float64:
        self.value_evals += 1
        return np.float64(_scalar(self._fun(x, *self._args)))

    @np.errstate(all="ignore")
    def _derivatives(self, x: np.ndarray, value: float) -> np.ndarray:
        """The slopes, their errors and the curvatures, with steps that adapt to the function."""
        if not np.isfinite(value):
            return np.full((3, x.size), np.nan)
        found, todo, value = np.zeros((4, x.size)), np.ones(x.size, bool), np.float64(value)
        while todo.any():
            size = np.maximum(abs(x), self._typical_size)
            # In a narrow well, truncation grows as 1/width³ and the rounding of x as 1/width.
            h = self._relative_step * size * self._width ** (2 / 3)
            h = todo * np.maximum(h if self._step is None else self._step, 2 * self._eps * abs(x))
            new = differences.central(self._value, x, value, h, self.box, self.dtype)
            slopes, curvatures, changes, h = found = np.where(todo, new, found)
            lost_to_rounding = (h > 0) & (changes <= self._eps**0.8 * abs(value))
            may_grow = (size < np.maximum(abs(x), 1) * _STEP_GROWTH) & (self._step is None)
            todo &= lost_to_rounding & may_grow
            self._typical_size[todo] = _STEP_GROWTH * size[todo]

        is_finite, halves = np.isfinite(curvatures), abs(curvatures) / 2
        curved, length = is_finite & (halves > 0), np.sqrt(abs(value) / halves)
        self._width[curved] = np.clip(length / size, self._relative_step, 1)[curved]
        typical = np.maximum(np.minimum(length, np.minimum(size, 1)), self._min_typical_size)
        self._typical_size[curved] = typical[curved]
        # Truncation stops the solve only where the values are exact enough to show it, near f = 0.
        truncation = halves * h * np.minimum(h / size, self._relative_step)
        truncation *= truncation > self._eps**0.4 * np.sqrt(abs(value) * halves)
        errors = ROUNDING_MARGIN * self._eps * abs(value) / h + _TRUNCATION_MARGIN * truncation
        known = np.where(is_finite & (h > 0), [errors, curvatures], 0)
        return np.array([np.where(is_finite, slopes, np.nan), *known])


def _fits_float32(value: float) -> bool:
    return abs(value) < 1e38 and float(np.float32(value)) == value


def _scalar(value: Any) -> float:
    if isinstance(value, numbers.Real):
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
    array = np.asarray(grad, x.dtype)
    if array.size != x.size:
        raise ValueError(f"The gradient has shape {array.shape}, but x has shape {x.shape}.")
    return array.flatten()
