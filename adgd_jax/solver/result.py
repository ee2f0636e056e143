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
from adgd_jax._arrays import namespace
from adgd_jax.solver.constraints.state import ConstrainedState
from adgd_jax.solver.loop import causes
from adgd_jax.solver.loop.causes import Cause


class Status(enum.IntEnum):
    """Why a solve stopped. ``Result.status`` is an integer array that compares equal to these.

    Attributes:
        CONVERGED: The returned point meets the tolerance.
        MAX_STEPS: The steps ran out first.
        STALLED: No progress is possible, and the point is no minimum. ``Result.cause`` says why.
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
    Status.MAX_STEPS: "The steps ran out. Raise max_steps, or {}.",
    # These two have a cause, unless the result was stored by a release that kept none.
    Status.STALLED: "No progress was possible, and the point did not pass as a minimum.",
    Status.NON_FINITE: "The loss or its gradient was NaN or infinite, or the iterates diverged.",
    Status.STOPPED: "The callback stopped the solve.",
}


def describe(
    status: Status,
    cause: Cause,
    names: list[str],
    below_float64: bool = False,
    is_fit: bool = False,
) -> str:
    """A status and its cause in words, with the parameters concerned and what to try next.

    The advice for a fit names none of the arguments that only `minimize` takes.
    """
    if cause == Cause.NONE:
        resume = "continue with minimize(fun, result.params, state=result.state, ...)"
        return _MESSAGES[status].format("start nearer to the data" if is_fit else resume)
    return causes.describe(cause, names, status == Status.CONVERGED, below_float64, is_fit)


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
        last_params: The last iterate, to which that state belongs. If the solve was not cut
            short, it is the returned point, with the cause in its last bits: see `causes.mark`.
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
            Both counts may be off under a wrapper that skips or discards its method's steps, as
            ``optax.conditionally_mask`` and ``optax.MultiSteps`` do.
        grad_evals: The evaluations of its gradient. In both counts, one exact pass over the Hessian
            is one; for a large problem, so is each product with it.
        aux: The loss's second output, with ``has_aux``; else ``None``.
        state: What to pass as ``state=`` to resume. Its ``opt_state`` is the method's own.
        history: A `History`, with ``history=True``; else ``None``.
        tol: The tolerance. With the default, the residual that the gradient's noise explains on
            success, and else 0.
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
    def cause(self) -> jax.Array:
        """A `Cause`: what the solve found, beyond its status. It can be read under ``vmap``."""
        state, status = self.state, self.status
        if not _checks.is_traced((state.best_params, state.last_params, status)):
            state, status = jax.device_get((state._replace(opt_state=None), status))
        found = causes.read(state.best_params, state.last_params, np.ndim(status))[0]
        cut_short = (status == Status.MAX_STEPS.value) | (status == Status.STOPPED.value)
        found = found * ~cut_short
        return jax.device_put(found) if isinstance(self.status, jax.Array) else found

    @property
    def multipliers(self) -> ArrayTree:
        """The y with ∇f + Σ y∇c = 0, shaped like the values of the constraints; ``()`` without any.

        It is positive at an upper limit, negative at a lower one, and zero in between.
        """
        state = self.state.opt_state
        return state.multipliers if isinstance(state, ConstrainedState) else ()

    @property
    def violation(self) -> jax.Array:
        """The largest amount by which a constraint lies outside its limits, in its own unit."""
        state = self.state.opt_state
        is_constrained = isinstance(state, ConstrainedState)
        return (
            state.violation
            if is_constrained
            else namespace(self.residual).zeros_like(self.residual)
        )

    @property
    def message(self) -> str:
        """The outcome in words, with what to try next. For a batch, it counts each status too."""
        if not is_readable(self):
            raise ValueError("A traced result has no message. Read it outside jit, vmap and grad.")
        best, last = jax.device_get((self.state.best_params, self.state.last_params))
        below_float64 = any(jnp.finfo(leaf.dtype).bits < 64 for leaf in jax.tree.leaves(best))
        codes, found = np.asarray(self.status), np.asarray(self.cause)
        # A fit keeps no state of its method.
        manner = below_float64, self.state.opt_state is None
        if not codes.ndim:
            flags = causes.read(best, last, 0)[1]
            everything = all(map(np.all, jax.tree.leaves(flags))) and not self.success
            names = [] if everything else causes.names(flags)
            if found == Cause.INFEASIBLE:
                names = self.state.opt_state.violated_names()
            return describe(Status(int(codes)), Cause(int(found)), names, *manner)
        pairs = np.unique(np.stack([codes.ravel(), found.ravel()], 1), axis=0).tolist()
        lines = [
            f"{Status(status).name}: {describe(Status(status), Cause(cause), [], *manner)}"
            for status, cause in pairs
            if status or cause
        ]
        return "\n".join([repr(self), *lines])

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
        if isinstance(self.state.opt_state, ConstrainedState):
            lines += self.state.opt_state.summary()
        return "\n".join(lines + ([] if self.message == "Converged." else [self.message]))


def is_readable(result: Result) -> bool:
    """Whether a result holds numbers, and not tracers, shapes or other stand-ins."""
    status = result.status
    return (
        isinstance(status, jax.Array | np.ndarray | np.integer)
        and np.issubdtype(status.dtype, np.integer)
        and not _checks.is_traced((status, result.value, result.residual))
    )
