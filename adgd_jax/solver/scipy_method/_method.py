"""SciPy's protocol for a custom method of ``scipy.optimize.minimize``."""

import dataclasses
import inspect
import itertools
import warnings
from collections.abc import Callable, Iterator, ValuesView
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from adgd_jax import _checks
from adgd_jax.methods.osgm_lbfgs import _memory
from adgd_jax.methods.osgm_lbfgs._halves import Halves
from adgd_jax.prox._separable import Terms
from adgd_jax.solver import result
from adgd_jax.solver.constraints import lagrangian
from adgd_jax.solver.constraints.given import is_empty
from adgd_jax.solver.inputs.bounds import parse as parse_bounds
from adgd_jax.solver.loop import causes, drivers, surface
from adgd_jax.solver.loop.causes import Cause
from adgd_jax.solver.loop.iterate import Iterate
from adgd_jax.solver.loop.state import Oracle, Outcome, Problem, Run
from adgd_jax.solver.result import Status
from adgd_jax.solver.scipy_method._constraints import Constraints
from adgd_jax.solver.scipy_method._function import Function

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

Bounds = tuple[np.ndarray, np.ndarray]
# The codes of L-BFGS-B, and SciPy's own for a callback that raised StopIteration.
_SUCCESS, _LIMIT, _FAILURE, _STOPPED = 0, 1, 2, 99
# The default of maxfun is L-BFGS-B's, but enough for this many gradients by differences.
_DEFAULT_MAXFUN, _MIN_GRADIENTS = 15_000, 1_000
_TOO_FEW_DIGITS = (
    "The values have too few digits for differences to locate the minimum. Give jac, or remove any "
    "large constant from fun."
)
_MAY_BE_DIFFERENCES = "Errors of the finite differences can look the same: give jac, or centre x."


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
    disp: Any = None,
    iprint: Any = None,
    hess: Any = None,
    hessp: Any = None,
    constraints: Any = (),
    **unknown_options: Any,
) -> "OptimizeResult":
    """`osgm_lbfgs` and the verdict of `minimize`, as a ``method`` of ``scipy.optimize.minimize``.

    ``fun`` is any Python function, and is never traced. The solve runs in NumPy and compiles
    nothing. It is in float64, unless the function has only the digits of float32.

    Args:
        fun: ``fun(x, *args)``, a smooth function. It may keep or overwrite ``x``.
        x0: The start, a vector. It is moved within the bounds.
        args: Further arguments of ``fun`` and ``jac``.
        jac: A function for the gradient, or ``True`` if ``fun`` returns it too. Without one, each
            gradient takes 2n values, by central differences that stay within the bounds.
        bounds: A pair ``(low, high)`` for each entry, with ``None`` for no bound; or a ``Bounds``.
        callback: ``callback(x)`` or ``callback(intermediate_result)``, after each iteration. It may
            raise ``StopIteration``. Or trust-constr's ``callback(x, state)``, with ``state.x``,
            ``.fun`` and ``.nit``, which returns true to stop.
        tol: The default of both ``gtol`` and ``ftol``.
        maxiter: The most iterations. A rejected trial is not one.
        maxfun: The solve ends at the first iteration or trial after this many calls of ``fun``. By
            default 15,000, or those of 1,000 gradients if that is more.
        maxcor: The number of secant pairs in the L-BFGS memory.
        gtol: Also succeed when no entry of the projected gradient is larger.
        ftol: Also succeed when a full step lowers f by at most ``ftol``·max(|f|, 1).
        eps: The absolute step of the differences. By default it is relative to each entry.
        disp: Not used.
        iprint: Not used.
        hess: Not used.
        hessp: Not used.
        constraints: One or a list, as SciPy has them or each a `Constraint`. Success then means a
            KKT point, and ``ftol`` is not used. ``gtol`` ends no solve early, but a last point
            that meets it is a success.
        **unknown_options: Each gives an ``OptimizeWarning``.

    Returns:
        An ``OptimizeResult`` with the fields of L-BFGS-B's. With constraints, ``hess_inv`` gives
        way to trust-constr's ``constr_violation`` and ``v``, the multipliers.

    Examples:
        >>> import adgd_jax
        >>> from scipy.optimize import minimize, rosen, rosen_der
        >>> found = minimize(rosen, [0, 0], jac=rosen_der, method=adgd_jax.scipy_method)
        >>> print(found.success, found.x.round(6))
        True [1. 1.]
    """
    from scipy.optimize import OptimizeResult, OptimizeWarning

    if unknown_options:
        message = f"Unknown solver options: {', '.join(unknown_options)}"
        warnings.warn(message, OptimizeWarning, stacklevel=3)
    gtol, ftol = (tol if given is None else given for given in (gtol, ftol))
    for name, value in {"gtol": gtol, "ftol": ftol, "maxiter": maxiter, "maxfun": maxfun}.items():
        _checks.in_range(name, value, ends="[]")
    _checks.in_range("maxcor", maxcor, 1, ends="[)")

    x0 = np.array(x0, float).ravel()
    box = _read_bounds(bounds, x0)
    x0 = x0 if box is None else np.clip(x0, *box)
    function = Function(fun, jac, args, x0, box, _read_step(eps, x0.size))
    if maxfun is None:
        maxfun = max(_DEFAULT_MAXFUN, 0 if jac else _MIN_GRADIENTS * (2 * x0.size + 1))
    constraints = (
        list(constraints) if isinstance(constraints, Iterator | ValuesView) else constraints
    )
    rows = None if is_empty(constraints) else Constraints(constraints, args, function, x0)
    rows = rows if rows and rows.ends[-1] else None
    tolerances = (None, None) if rows else (gtol, ftol)
    limits = _Limits(function, _notifier(callback), *tolerances, maxiter, maxfun)
    real = (rows or function).dtype.type
    with np.errstate(over="ignore"):
        terms = None if box is None else Terms(real(box[0]), real(box[1]), None, None)
    problem = Problem(
        real(x0),
        Halves(None, real(1), int(maxcor)),
        np.int32(np.iinfo(np.int32).max),
        terms=terms,
        is_dense=surface.is_dense(x0, is_exact=False),
        has_given_gradient=bool(jac),
        outer_loop=lagrangian.solve if rows else None,
    )
    start = drivers.Start(rows and rows.first_penalty())
    outcome = drivers.eager(problem, Oracle(rows or function), start, limits)

    point, end = outcome.point, limits.end
    point = limits.point if end is not None and end[0] == _SUCCESS else point
    x, value = function.within_bounds(point.params), float(point.value)
    fields = rows.fields(outcome) if rows else {"hess_inv": _inverse_hessian(outcome.method)}
    if end is None or (end[0] == _LIMIT and outcome.status == Status.CONVERGED):
        end = _verdict(outcome, rows, gtol)
        valley = fields.get("hess_inv") if outcome.cause == Cause.FLAT else None
        # Under constraints the gradient of the loss need not vanish, and may show its own digits.
        is_resolved = rows and function.resolves(x, value, point.grad)
        if end[0] == _SUCCESS and not (is_resolved or function.can_locate(x, value, valley)):
            end = _FAILURE, _TOO_FEW_DIGITS
        elif end[0] == _FAILURE and outcome.status == Status.STALLED and not (jac or rows):
            end = _FAILURE, f"{end[1]} {_MAY_BE_DIFFERENCES}"
    return OptimizeResult(
        x=x,
        fun=value,
        jac=point.grad.astype(float),
        nit=limits.iterations,
        nfev=function.value_evals,
        njev=function.grad_evals,
        status=end[0],
        success=end[0] == _SUCCESS,
        message=end[1],
        **fields,
    )


# shgo looks its local method up by ``method.lower()``, and has an entry for a custom one.
scipy_method.lower = lambda: "_custom"  # type: ignore[attr-defined]


def _verdict(outcome: Outcome, rows: Constraints | None, gtol: float | None) -> tuple[int, str]:
    """The code and the message of a solve that none of SciPy's limits has ended."""
    converged = outcome.status == Status.CONVERGED
    if rows and not converged and gtol is not None and rows.kkt_error(outcome) <= gtol:
        return _SUCCESS, "Converged: the KKT conditions hold to within gtol."
    names = [] if outcome.concerned.all() else causes.names(outcome.concerned, "x")
    if rows and outcome.cause == Cause.INFEASIBLE:
        names = causes.names(rows.split(outcome.method.violated), "constraints")
    words = result.describe(Status(outcome.status), Cause(outcome.cause), names)
    return _SUCCESS if converged else _FAILURE, words


@dataclasses.dataclass
class _Limits:
    """SciPy's own ways to end a solve, and its callback, as a `drivers.Observer`."""

    function: Function
    notify: Callable[[np.ndarray, float], Any] | None
    gtol: float | None
    ftol: float | None
    maxiter: int | None
    maxfun: int
    iterations: int = 0
    point: Any = None
    end: tuple[int, str] | None = None

    def __call__(self, run: Run, stepped: bool) -> bool:
        before, self.point = self.point, run.point
        moved = before is not None and before.params.tobytes() != run.point.params.tobytes()
        self.iterations += moved
        # The length of the first step is a guess, so a small decrease there proves nothing.
        counts = self.ftol is not None and moved and stepped and self.iterations > 1
        is_full = counts and run.method is not None and run.method.state.step_size == 1
        self.end = self.end or self._termination(run.point, before if is_full else None)
        if moved and self.notify is not None:
            try:
                self.notify(self.function.within_bounds(run.point.params), float(run.point.value))
            except StopIteration:
                self.end = _STOPPED, "`callback` raised `StopIteration`."
        return self.end is not None

    def _termination(self, now: Iterate, before: Iterate | None) -> tuple[int, str] | None:
        box = self.function.box
        if self.gtol is not None and now.finite and _projected_gradient(now, box) <= self.gtol:
            return _SUCCESS, "Converged: the projected gradient is within gtol."
        if self.ftol is not None and before is not None:
            size = max(abs(before.value), abs(now.value), 1)
            if before.value - now.value <= self.ftol * size:
                return _SUCCESS, "Converged: the relative reduction of f is within ftol."
        if self.maxiter is not None and self.iterations >= self.maxiter:
            return _LIMIT, "The iterations reached maxiter."
        if self.function.value_evals >= self.maxfun:
            return _LIMIT, "The evaluations reached maxfun."
        return None


def _inverse_hessian(state: Any) -> Any:
    from adgd_jax.solver.scipy_method._inverse_hessian import InverseHessian

    with np.errstate(all="ignore"):
        memory = _memory.flush(state.memory)
    order = (memory.slot + 1 + np.arange(len(memory.coupling))) % len(memory.coupling)
    steps, changes = (rows[order].astype(float) for rows in memory[:2])
    used = (np.diag(memory.coupling)[order] != 0) & (np.sum(steps * changes, 1) > 0)
    diagonal = float(state.scale or 1) * state.preconditioner.astype(float)
    return InverseHessian(diagonal, steps[used], changes[used])


def _read_bounds(given: Any, x0: np.ndarray) -> Bounds | None:
    """The bounds in float64; ``None`` if none is finite. As in SciPy, a sequence holds pairs."""
    if given is None:
        return None
    if not hasattr(given, "lb"):
        try:
            given = list(zip(*([np.squeeze(x)[()] for x in pair] for pair in given), strict=True))
        except (TypeError, ValueError):
            given = []
        if len(given) != 2 or len(given[0]) not in (1, x0.size):
            raise ValueError(
                f"bounds must be a Bounds, or a pair (low, high) for each of the {x0.size} entries."
            )
    with jax.enable_x64(True):
        sides = parse_bounds(given, x0, True, "x")
    lower, upper = (np.broadcast_to(side, x0.shape) for side in sides)
    return (lower, upper) if np.isfinite([lower, upper]).any() else None


def _read_step(eps: float | np.ndarray | None, size: int) -> np.ndarray | None:
    if eps is None:
        return None
    if np.size(eps) not in (1, size) or not np.all(np.asarray(eps) > 0):
        raise ValueError(f"eps must be a positive number, or one for each entry, got {eps!r}.")
    return np.broadcast_to(eps, size)


def _projected_gradient(now: Iterate, box: Bounds) -> float:
    """The largest entry of L-BFGS-B's projected gradient."""
    grad = np.clip(now.grad, now.params - box[1], now.params - box[0])
    # A difference that rounding has made zero proves nothing.
    return float(
        np.max(np.abs(grad) + (0 if now.grad_error is None else now.grad_error), initial=0)
    )


def _notifier(callback: Callable[..., Any] | None) -> Callable[[np.ndarray, float], Any] | None:
    """``callback`` as a function of x and f. SciPy goes by the name of its parameter."""
    from scipy.optimize import OptimizeResult

    if callback is None:
        return None
    try:
        parameters = list(inspect.signature(callback).parameters.values())
    except ValueError:  # Some built-in callables have no signature.
        parameters = []
    if [parameter.name for parameter in parameters] == ["intermediate_result"]:
        return lambda x, value: callback(intermediate_result=OptimizeResult(x=x, fun=value))
    required = [p for p in parameters if p.default is p.empty and p.kind < p.VAR_POSITIONAL]
    if len(required) < 2:
        return lambda x, _: callback(x)
    counter = itertools.count(1)

    def as_trust_constr(x: np.ndarray, value: float) -> None:
        if callback(x, OptimizeResult(x=x, fun=value, nit=next(counter))):
            raise StopIteration

    return as_trust_constr
