"""SciPy's protocol for a custom method of ``scipy.optimize.minimize``."""

import inspect
import math
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from adgd_jax import _checks
from adgd_jax.scipy_interface._function import Function
from adgd_jax.scipy_interface._machine import Machine, Report
from adgd_jax.solver import result
from adgd_jax.solver.result import Status

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

Bounds = tuple[np.ndarray, np.ndarray]
# The codes of L-BFGS-B, and SciPy's own for a callback that raised StopIteration.
_SUCCESS, _LIMIT, _FAILURE, _STOPPED = 0, 1, 2, 99
# The default of maxfun is L-BFGS-B's, but enough for this many gradients by differences.
_DEFAULT_MAXFUN, _MIN_GRADIENTS = 15_000, 1_000


def scipy_method(
    fun: Callable[..., Any],
    x0: np.ndarray,
    args: tuple[Any, ...] = (),
    *,
    jac: Callable[..., Any] | bool | None = None,
    bounds: Any = None,
    callback: Callable[..., Any] | None = None,
    tol: float | None = None,
    maxiter: int | None = 15_000,
    maxfun: int | None = None,
    maxcor: int = 30,
    gtol: float | None = None,
    ftol: float | None = None,
    eps: float | np.ndarray | None = None,
    hess: Any = None,
    hessp: Any = None,
    constraints: Any = (),
    **unknown_options: Any,
) -> "OptimizeResult":
    """`osgm_lbfgs` and the stop of `minimize`, as a ``method`` of ``scipy.optimize.minimize``.

    ``fun`` is any Python function, and is never traced. The solve is in float64, whatever JAX's
    setting, and compiles once for each size.

    Args:
        fun: ``fun(x, *args)``, a smooth function. It may keep or overwrite ``x``.
        x0: The start, a vector. It is moved within the bounds.
        args: Further arguments of ``fun`` and ``jac``.
        jac: A function for the gradient, or ``True`` if ``fun`` returns it too. Without one, each
            gradient takes 2n values, by central differences that stay within the bounds.
        bounds: A pair ``(low, high)`` for each entry, with ``None`` for no bound; or a ``Bounds``.
        callback: ``callback(x)`` or ``callback(intermediate_result)``, after each iteration. It may
            raise ``StopIteration``.
        tol: The default of both ``gtol`` and ``ftol``.
        maxiter: The most iterations. A rejected trial is not one.
        maxfun: The solve ends at the first iteration or trial after this many calls of ``fun``. By
            default 15,000, or those of 1,000 gradients if that is more.
        maxcor: The number of secant pairs in the L-BFGS memory.
        gtol: Succeed when no entry of the projected gradient is larger, in place of the default.
        ftol: Also succeed when a full step lowers f by at most ``ftol``·max(|f|, 1).
        eps: The absolute step of the differences. By default it is relative to each entry.
        hess: Not used.
        hessp: Not used.
        constraints: Not supported.
        **unknown_options: Each gives an ``OptimizeWarning``.

    Returns:
        An ``OptimizeResult`` with the fields of L-BFGS-B's.

    Examples:
        >>> import adgd_jax
        >>> from scipy.optimize import minimize, rosen, rosen_der
        >>> found = minimize(rosen, [0, 0], jac=rosen_der, method=adgd_jax.scipy_method)
        >>> print(found.success, found.x.round(6))
        True [1. 1.]
    """
    from scipy.optimize import OptimizeResult, OptimizeWarning

    from adgd_jax.scipy_interface._inverse_hessian import InverseHessian

    if constraints is not None and (not isinstance(constraints, tuple | list) or constraints):
        raise ValueError("scipy_method takes bounds, but no constraints. Use method='SLSQP'.")
    if unknown_options:
        message = f"Unknown solver options: {', '.join(unknown_options)}"
        warnings.warn(message, OptimizeWarning, stacklevel=3)
    if hess is not None or hessp is not None:
        warnings.warn(
            "scipy_method does not use Hessian information.", RuntimeWarning, stacklevel=3
        )
    gtol, ftol = (tol if given is None else given for given in (gtol, ftol))
    for name, value in {"gtol": gtol, "ftol": ftol, "maxiter": maxiter, "maxfun": maxfun}.items():
        _checks.in_range(name, value, ends="[]")
    _checks.in_range("maxcor", maxcor, 1, ends="[)")

    x0 = np.array(x0, float).ravel()
    box = _read_bounds(bounds, x0.size)
    x0 = x0 if box is None else np.clip(x0, *box)
    function = Function(fun, jac, args, x0, box, _read_step(eps, x0.size))
    if maxfun is None:
        maxfun = max(_DEFAULT_MAXFUN, 0 if jac else _MIN_GRADIENTS * (2 * x0.size + 1))
    machine = Machine(function, x0, box, int(maxcor), default_stop=not gtol)

    def termination(now: Report, before: Report | None) -> tuple[int, str] | None:
        if gtol is not None and _projected_gradient(now, box) <= gtol and math.isfinite(now.value):
            return _SUCCESS, "Converged: the projected gradient is within gtol."
        if now.ended:
            code = _SUCCESS if now.status == Status.CONVERGED else _FAILURE
            return code, result.describe(Status(now.status), on_plateau=not now.grad.any())
        if ftol is not None and before is not None and now.full_step:
            size = max(abs(before.value), abs(now.value), 1)
            if before.value - now.value <= ftol * size:
                return _SUCCESS, "Converged: the relative reduction of f is within ftol."
        if maxiter is not None and iterations >= maxiter:
            return _LIMIT, "The iterations reached maxiter."
        if function.value_evals >= maxfun:
            return _LIMIT, "The evaluations reached maxfun."
        return None

    notify, iterations, now = _notifier(callback), 0, machine.report()
    end = termination(now, None)
    while end is None:
        machine.advance()
        before, now = now, machine.report()
        moved = not np.array_equal(before.x, now.x)
        iterations += moved
        # The length of the first step is a guess, so a small decrease there proves nothing.
        end = termination(now, before if moved and iterations > 1 else None)
        if moved and notify is not None:
            try:
                notify(OptimizeResult(x=now.x.copy(), fun=now.value))
            except StopIteration:
                end = _STOPPED, "`callback` raised `StopIteration`."
    return OptimizeResult(
        x=now.x.copy(),
        fun=now.value,
        jac=now.grad.copy(),
        nit=iterations,
        nfev=function.value_evals,
        njev=function.grad_evals,
        status=end[0],
        success=end[0] == _SUCCESS,
        message=end[1],
        hess_inv=InverseHessian(*machine.inverse_hessian()),
    )


def _read_bounds(bounds: Any, size: int) -> Bounds | None:
    """The lower and the upper bounds; ``None`` if none is finite.

    SciPy's rules differ from those of `solver.bounds.parse`: a sequence always holds pairs, even if
    it is two by two, one pair serves for all entries, and the result is always in float64.
    """
    if bounds is None:
        return None
    try:
        sides = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else zip(*bounds, strict=True)
        lower, upper = (
            np.broadcast_to(
                [
                    none if x is None else np.asarray(x, float).item()
                    for x in np.atleast_1d(np.array(side, object))
                ],
                size,
            )
            for side, none in zip(sides, (-np.inf, np.inf), strict=True)
        )
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"bounds must be a Bounds, or a pair (low, high) for each of the {size} entries of x0."
        ) from error
    for i in np.flatnonzero(~(lower <= upper) | (lower == np.inf) | (upper == -np.inf)):
        raise ValueError(f"The bounds of x[{i}] leave no value: ({lower[i]}, {upper[i]}).")
    return (lower, upper) if np.isfinite([lower, upper]).any() else None


def _read_step(eps: float | np.ndarray | None, size: int) -> np.ndarray | None:
    if eps is None:
        return None
    if np.size(eps) not in (1, size) or not np.all(np.asarray(eps) > 0):
        raise ValueError(f"eps must be a positive number, or one for each entry, got {eps!r}.")
    return np.broadcast_to(eps, size)


def _projected_gradient(now: Report, box: Bounds | None) -> float:
    """The largest entry of L-BFGS-B's projected gradient."""
    grad = now.grad if box is None else np.clip(now.grad, now.x - box[1], now.x - box[0])
    return float(np.max(np.abs(grad), initial=0))


def _notifier(callback: Callable[..., Any] | None) -> Callable[["OptimizeResult"], Any] | None:
    """``callback`` as a function of an intermediate result. SciPy goes by the parameter's name."""
    if callback is None:
        return None
    try:
        names = set(inspect.signature(callback).parameters)
    except ValueError:  # Some built-in callables have no signature.
        names = set()
    if names == {"intermediate_result"}:
        return lambda now: callback(intermediate_result=now)
    return lambda now: callback(now.x)
