"""Traces a solve: as one program, in chunks, or for ``vmap`` in groups."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.extend.core
import numpy as np
import optax
from chex import ArrayTree

from adgd_jax import _tree
from adgd_jax.prox._operator import Operator
from adgd_jax.solver import chunks, groups, loop, tracing
from adgd_jax.solver.objective import Objective
from adgd_jax.solver.progress import ProgressBar
from adgd_jax.solver.result import Callback, Progress, Result, SolverState
from adgd_jax.solver.solve import Solver

with jax.core.eval_context():
    _EAGER = jax.extend.core.get_opaque_trace_state()


def is_eager() -> bool:
    """Whether no ``jit``, ``vmap`` or ``grad`` is under way."""
    return bool(jax.extend.core.get_opaque_trace_state() == _EAGER)


def solve(
    *,
    fun: Callable[[ArrayTree], Any],
    x0: ArrayTree,
    method: optax.GradientTransformation | None,
    prox: Operator | None,
    tol: jax.Array | None,
    max_steps: jax.Array,
    has_aux: bool,
    history_size: int,
    progress: bool,
    state: SolverState | optax.OptState | None,
    pause: str = "never",
    callback: Callback | None = None,
) -> Result | chunks.Paused:
    """Traces a solve, whose arguments are those of `minimize`.

    ``pause`` says when it should return to the host: ``"never"``, ``"if slow"``, ``"at times"``, or
    after ``"each step"``. A ``callback`` is called from within the compiled loop.
    """
    x0 = _tree.cast_like(x0, x0)
    problem = tracing.trace(fun, x0, prox, has_aux)
    data = problem.data
    if pause == "never":
        x0, data, prox, tol, state = jax.lax.stop_gradient((x0, data, prox, tol, state))
    bar = ProgressBar() if progress else None
    solver = Solver(Objective(problem.fun, data, prox), x0, method, tol, max_steps, bar)
    finish = functools.partial(solver.finish, problem=problem, has_aux=has_aux)
    if pause in ("at times", "each step") or (pause == "if slow" and chunks.is_slow(solver)):
        return chunks.pause(solver, state, history_size, finish, pause == "each step")

    def stop_asked(run: loop.Run, real: jax.Array) -> jax.Array:
        return _ask(callback, solver.progress(run), real)

    steps = dataclasses.replace(solver.loop, stop_asked=stop_asked if callback else None)

    def whole() -> loop.Run:
        return steps.solve(solver.start(state, history_size))

    may_be_vmapped = pause == "never" and callback is None
    return finish(groups.when_vmapped(whole) if may_be_vmapped else whole())


def _ask(callback: Any, now: Progress, real: jax.Array) -> jax.Array:
    """Calls ``callback`` from a compiled loop. Unlike ``io_callback``, this works under vmap."""

    def on_host(now: Progress, real: jax.Array) -> np.bool_:
        return np.bool_(bool(real) and bool(callback(now)))

    answer = jax.ShapeDtypeStruct((), bool)
    return jax.pure_callback(
        on_host, answer, *jax.lax.stop_gradient((now, real)), vmap_method="sequential"
    )
