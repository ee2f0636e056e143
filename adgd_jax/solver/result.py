"""What `minimize` returns."""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from chex import ArrayTree

from adgd_jax import _checks


class Status(enum.IntEnum):
    """Why a solve stopped. ``Result.status`` is an integer array that compares equal to these.

    Attributes:
        CONVERGED: The returned point meets the tolerance.
        MAX_STEPS: The steps ran out first.
        STALLED: No progress is possible at this precision, or the loss has levelled out.
        NON_FINITE: The loss or its gradient was NaN or infinite, or the iterates diverged.
        STOPPED: The callback asked to stop.
    """

    CONVERGED = 0
    MAX_STEPS = 1
    STALLED = 2
    NON_FINITE = 3
    STOPPED = 4


_MESSAGES = {
    Status.CONVERGED: "Converged.",
    Status.MAX_STEPS: (
        "The steps ran out. Raise max_steps, or continue with "
        "minimize(fun, result.params, state=result.state, ...)."
    ),
    Status.STALLED: (
        "No progress is possible at this precision, and the point does not pass as a minimum. "
        "The loss may have noise, as from an adaptive solver or short matrix products: make it "
        "more accurate, or set a tol above that noise. It may be too ill-conditioned: centre the "
        "features. Or it may have a kink, or level out as "
        "parameters diverge: see whether any is very large."
    ),
    Status.NON_FINITE: (
        "The loss or its gradient was NaN or infinite, or the iterates diverged. Check x0 and the "
        "data, that no bounds cross, that the loss is bounded below, and any step size you set."
    ),
    Status.STOPPED: "The callback stopped the solve.",
}
_PLATEAU = (
    "The gradient is zero on a plateau, with no minimum in sight. Parameters may have diverged: "
    "start elsewhere, bound them, or add a penalty."
)


def describe(status: Status, *, on_plateau: bool, below_float64: bool = False) -> str:
    """A status in words, with what to try next."""
    if status != Status.STALLED:
        return _MESSAGES[status]
    if on_plateau:
        return _PLATEAU
    return _MESSAGES[status] + below_float64 * " Or try float64 (jax_enable_x64) in every leaf."


class Progress(NamedTuple):
    """What a ``callback`` sees after a step: the newest iterate, and the steps so far."""

    params: ArrayTree
    value: jax.Array
    residual: jax.Array
    steps: jax.Array


Callback = Callable[[Progress], Any]


class History(NamedTuple):
    """A solve, step by step. Each array has ``max_steps + 1`` entries.

    Entry k describes the iterate after k steps, so entry 0 is the start. Past the last step,
    floats are NaN and counts are 0.

    Attributes:
        value: The objective.
        residual: The residual.
        step_size: The step size that led away from the iterate; NaN if the method has none.
        value_evals: The evaluations of the loss so far.
        grad_evals: The evaluations of its gradient so far.
    """

    value: jax.Array
    residual: jax.Array
    step_size: jax.Array
    value_evals: jax.Array
    grad_evals: jax.Array


class SolverState(NamedTuple):
    """What resumes a solve.

    Attributes:
        opt_state: The method's own state.
        last_params: The last iterate, to which that state belongs.
        best_params: The point that was returned. A solve resumed from here goes on from the last
            iterate, so that it takes the steps of an unbroken one.
    """

    opt_state: optax.OptState
    last_params: ArrayTree
    best_params: ArrayTree


class Result(NamedTuple):
    """The outcome of `minimize`: a pytree of arrays, which prints as a summary.

    ``params``, ``value``, ``residual`` and ``aux`` belong to one point: the solution, or on
    failure the best finite point that was seen.

    Attributes:
        params: The point.
        value: The objective there, with the penalty of ``prox``.
        residual: The gradient's 2-norm there; with ``prox``, the stationarity residual.
        status: A `Status`.
        success: Whether the status is ``CONVERGED``.
        steps: The steps taken in this call.
        value_evals: The evaluations of the loss in this call, with or without its gradient.
        grad_evals: The evaluations of its gradient.
        aux: The loss's second output, with ``has_aux``; else ``None``.
        state: What to pass as ``state=`` to resume. Its ``opt_state`` is the method's own.
        history: A `History`, with ``history=True``; else ``None``.
        tol: The tolerance. With the default, the 2-norm of the entries' own tolerances on success,
            and else 0.
    """

    params: ArrayTree
    value: jax.Array
    residual: jax.Array
    status: jax.Array
    success: jax.Array
    steps: jax.Array
    value_evals: jax.Array
    grad_evals: jax.Array
    aux: Any
    state: SolverState
    history: History | None
    tol: jax.Array

    @property
    def message(self) -> str:
        """The status in words, with what to try next. For a batch, it counts each status too."""
        if not is_readable(self):
            raise ValueError("A traced result has no message. Read it outside jit, vmap and grad.")
        leaves = jax.tree.leaves(self.state.best_params)
        below_float64 = any(jnp.finfo(leaf.dtype).bits < 64 for leaf in leaves)
        codes, flat = np.asarray(self.status), np.asarray(self.residual) == 0

        def in_words(status: Status) -> str:
            on_plateau = bool(np.all(flat[codes == status]))
            return describe(status, on_plateau=on_plateau, below_float64=below_float64)

        if not codes.ndim:
            return in_words(Status(int(codes)))
        failures = [s for s in Status if s != Status.CONVERGED and np.any(codes == s)]
        return "\n".join([repr(self), *(f"{s.name}: {in_words(s)}" for s in failures)])

    def __repr__(self) -> str:
        if not is_readable(self):
            return f"Result(status={self.status!r}, value={self.value!r}, ...)"
        codes = np.asarray(self.status)
        if codes.ndim:
            counts = [(np.sum(codes == status), status.name) for status in Status]
            summary = ", ".join(f"{n} {name}" for n, name in counts if n)
            return f"{codes.size} solves: {summary}" if summary else "0 solves"
        status = Status(int(codes))
        tolerance = f" (tolerance {float(self.tol):.2e})" if self.tol > 0 else ""
        lines = [
            f"{status.name} after {self.steps} steps "
            f"({self.value_evals} values, {self.grad_evals} gradients)",
            f"  value     {float(self.value):.9g}",
            f"  residual  {float(self.residual):.2e}{tolerance}",
        ]
        return "\n".join(lines + ([] if status == Status.CONVERGED else [self.message]))


def is_readable(result: Result) -> bool:
    """Whether a result holds numbers, and not tracers, shapes or other stand-ins."""
    status = result.status
    return (
        isinstance(status, jax.Array | np.ndarray | np.integer)
        and np.issubdtype(status.dtype, np.integer)
        and not _checks.is_traced((status, result.value, result.residual))
    )
