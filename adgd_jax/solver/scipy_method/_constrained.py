"""`scipy_method` with constraints."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from adgd_jax.solver import result
from adgd_jax.solver.constraints import lagrangian
from adgd_jax.solver.constraints.functions import LARGEST_DENSE, Limits, Matrices, Sample
from adgd_jax.solver.constraints.setting import Report, Setting
from adgd_jax.solver.constraints.untraced import Untraced, as_products
from adgd_jax.solver.loop import causes
from adgd_jax.solver.loop.causes import Cause
from adgd_jax.solver.loop.state import Problem
from adgd_jax.solver.result import Status
from adgd_jax.solver.scipy_method._function import Function

# A code and a message.
Ending = tuple[int, str]


@dataclasses.dataclass
class Iterations:
    """Counts the moves, tells the callback of each, and ends the solve at SciPy's limits."""

    untraced: Untraced
    notify: Callable[[np.ndarray, float], Any] | None
    limit: Callable[[int], Ending | None]
    stopped: Ending
    count: int = 0
    params: np.ndarray | None = None
    end: Ending | None = None

    def __call__(self, now: Report, steps: Any, stepped: Any) -> bool:
        moved = self.params is not None and not np.array_equal(self.params, now.params, True)
        self.count, self.params = self.count + moved, now.params
        self.end = self.end or self.limit(self.count)
        if moved and self.notify is not None:
            try:
                self.notify(self.untraced.within_bounds(now.params), float(now.value))
            except StopIteration:
                self.end = self.stopped
        return self.end is not None


def solve(
    problem: Problem,
    function: Function,
    untraced: Untraced,
    iterations: Iterations,
    gtol: float | None,
) -> tuple[dict[str, Any], bool, str]:
    """The fields that describe the point, whether it is a KKT point, and that in words."""
    dtype = problem.x0.dtype

    def sample(x: np.ndarray) -> Sample:
        evaluation = function(untraced.within_bounds(x))
        loss, grad, error = evaluation.loss, evaluation.grad, evaluation.grad_error
        values, jacobian, errors = untraced(x, dtype)
        if error is None and not untraced.has_differences:
            return Sample(dtype.type(loss), values, grad.astype(dtype), jacobian)
        error = np.zeros_like(x) if error is None else error.astype(dtype)
        return Sample(dtype.type(loss), values, grad.astype(dtype), jacobian, (error, errors))

    limits = Limits(*(side.astype(dtype) for side in untraced.limits))
    is_dense = len(problem.x0) + len(limits.lower) <= LARGEST_DENSE
    functions = Matrices(sample) if is_dense else as_products(sample, dtype)
    setting = Setting(problem, functions, limits, iterations)
    end = lagrangian.solve(setting, np.zeros_like(limits.lower))

    x, (_, values, grad, *_), y, _ = end.position
    violation = float(abs(limits.excess(values)).max())
    x, infeasible = untraced.within_bounds(x), end.cause == Cause.INFEASIBLE
    names = [] if end.concerned.all() else causes.names(end.concerned, "x")
    if infeasible:
        names = causes.names(np.split(end.violated, untraced.ends[:-1]), "constraints")
    success = end.status == Status.CONVERGED
    words = result.describe(Status(end.status), Cause(end.cause), names)
    slack = np.max(limits.gap(values) * (y != 0))
    if not success and gtol is not None and np.max([end.report.residual, violation, slack]) <= gtol:
        success, words = True, "Converged: the KKT conditions hold to within gtol."
    fields = {
        "x": x,
        "fun": float(end.report.value),
        "jac": grad.astype(float),
        "v": np.split(np.where(infeasible, 0, y).astype(float), untraced.ends[:-1]),
        "constr_violation": violation,
    }
    return fields, bool(success), words


def has_digits(
    function: Function, x: np.ndarray, value: float, grad: np.ndarray, x0: np.ndarray
) -> bool:
    """Whether differences of the loss resolve its slope, or else can place its minimum."""
    sizes = np.maximum(abs(x), np.where(x0 == 0, 1, abs(x0)))
    # A difference errs by ε^⅔ of the value, and must keep a quarter of the digits.
    resolved = np.finfo(function.dtype).eps ** (2 / 3 - 1 / 4) * abs(value) <= abs(grad) @ sizes
    return bool(resolved) or function.can_locate(x, value, x0, None)
