"""Runs a solve: as one program, or in chunks between which the host has its turn.

A compiled loop cannot be interrupted. So outside ``jit``, a solve that may take long returns to
Python a few times a second, where Ctrl-C and callbacks take effect. The steps are the same.
"""

import dataclasses
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
import optax
from chex import ArrayTree

from adgd_jax import _tree
from adgd_jax.prox._operator import Operator
from adgd_jax.solver import compilation, groups, loop, tracing
from adgd_jax.solver.objective import Objective
from adgd_jax.solver.progress import ProgressBar
from adgd_jax.solver.result import Progress, Result, SolverState
from adgd_jax.solver.solve import Solver

Callback = Callable[[Progress], Any]

_CHUNK_SECONDS = 0.25
# A chunk has at most this many times the steps of the last, since steps can become slower.
_CHUNK_GROWTH = 8
#: Up to this step limit, a loss that is cheap enough needs no chunks.
SHORT = 10_000
# Rough times of a CPU, which only choose the first chunk: for an operation on an array, for each
# entry that it reads, and for each entry of the method's state.
_OPERATION, _ENTRY, _STATE_ENTRY = 2e-7, 1e-9, 4e-9

with jax.core.eval_context():
    _EAGER = jax.extend.core.get_opaque_trace_state()


def is_eager() -> bool:
    """Whether no ``jit``, ``vmap`` or ``grad`` is under way."""
    return bool(jax.extend.core.get_opaque_trace_state() == _EAGER)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class _Programs:
    """The rest of a solve. Each function takes the constants and the run, and compiles when needed.

    Attributes:
        step: Takes steps up to a given count, or none if told to stop.
        examine: Makes a check. Many long runs never get to one.
        finish: Gives the result.
        positions: For each constant, its place among the call's arrays if it is one of them.
        first_chunk: The steps of the first chunk.
    """

    step: Callable[..., tuple[loop.Run, jax.Array, Progress | None]]
    examine: Callable[..., tuple[loop.Run, jax.Array]]
    finish: Callable[..., Result]
    positions: list[int | None]
    first_chunk: int


class Paused(NamedTuple):
    """A solve before its first step. Of its constants it holds those that the caller does not."""

    run: loop.Run
    constants: list[Any]
    programs: _Programs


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
) -> Result | Paused:
    """Traces a solve, whose arguments are those of `minimize`.

    ``pause`` says when it should return to the host: ``"never"``, ``"if slow"``, ``"at times"``, or
    after ``"each step"``. A ``callback`` is called from within the compiled loop.
    """
    x0 = _tree.cast_like(x0, x0)
    problem = tracing.trace(fun, x0, (), prox, has_aux)
    data = problem.data
    if pause == "never":
        x0, data, prox, tol, state = jax.lax.stop_gradient((x0, data, prox, tol, state))
    bar = ProgressBar() if progress else None
    solver = Solver(Objective(problem.fun, data, prox), x0, method, tol, max_steps, bar)
    if pause != "never":
        seconds = _step_seconds(solver)
        if pause != "if slow" or SHORT * seconds > 4 * _CHUNK_SECONDS:
            run, first_chunk = (
                solver.start(state, history_size),
                math.ceil(_CHUNK_SECONDS / seconds),
            )
            return _pause(solver, run, problem, has_aux, pause == "each step", first_chunk)

    def stop_asked(run: loop.Run, real: jax.Array) -> jax.Array:
        return _ask(callback, solver.progress(run), real)

    steps = dataclasses.replace(solver.loop, stop_asked=stop_asked if callback else None)

    def whole() -> loop.Run:
        return steps.solve(solver.start(state, history_size))

    may_be_vmapped = pause == "never" and callback is None
    return solver.finish(
        groups.when_vmapped(whole) if may_be_vmapped else whole(), problem, has_aux
    )


def _ask(callback: Any, now: Progress, real: jax.Array) -> jax.Array:
    """Calls ``callback`` from a compiled loop. Unlike ``io_callback``, this works under vmap."""

    def on_host(now: Progress, real: jax.Array) -> np.bool_:
        return np.bool_(bool(real) and bool(callback(now)))

    answer = jax.ShapeDtypeStruct((), bool)
    return jax.pure_callback(
        on_host, answer, *jax.lax.stop_gradient((now, real)), vmap_method="sequential"
    )


def _step_seconds(solver: Solver) -> float:
    """A rough and cautious guess at the time of a step."""
    evaluation = jax.make_jaxpr(solver.loop.objective.loss)(solver.loop.x0).jaxpr
    entries = sum(leaf.size for leaf in jax.tree.leaves(solver.state_shapes))
    return 2 * _seconds(evaluation) + _STATE_ENTRY * entries + _OPERATION


def _seconds(jaxpr: jax.extend.core.Jaxpr) -> float:
    total = 0.0
    for equation in jaxpr.eqns:
        name, inner = (
            equation.primitive.name,
            list(jax.extend.core.jaxprs_in_params(equation.params)),
        )
        if name == "while" or "callback" in name or "ffi" in name:  # These may take any time.
            return _CHUNK_SECONDS
        sizes = [getattr(v.aval, "size", 1) for v in (*equation.invars, *equation.outvars)]
        # A product of matrices takes the root of the product of its three sizes.
        work = math.sqrt(math.prod(sizes)) if name == "dot_general" else max(sizes, default=0)
        own = sum(map(_seconds, inner)) if inner else _OPERATION + _ENTRY * work
        total += own * equation.params.get("length", 1)
    return total


def _pause(
    solver: Solver, run: loop.Run, problem: Objective, has_aux: bool, reports: bool, steps: int
) -> Paused:
    """Traces the rest of the solve into programs of its own, without running the loss again."""

    constants: list[Any] = []

    def program(function: Callable[..., Any], *more: jax.Array) -> Callable[..., Any]:
        pure, own = tracing.hoist(function, run, *more)
        part = slice(len(constants), len(constants) + len(own))
        constants.extend(own)
        return lambda constants, *inputs: pure(constants[part], *inputs)

    def news(run: loop.Run) -> jax.Array:
        return jnp.stack([run.steps, solver.loop.steps_next(run), solver.loop.ended(run)])

    def step(run: loop.Run, until: jax.Array, stops: jax.Array) -> Any:
        run = solver.loop.take_steps(loop.stop(run, stops), until)
        return run, news(run), solver.progress(run) if reports else None

    def examine(run: loop.Run) -> Any:
        run = solver.loop.examine(run)
        return run, news(run)

    programs = _Programs(
        step=jax.jit(program(step, jnp.int32(0), jnp.asarray(False)), donate_argnums=1),
        examine=jax.jit(program(examine), donate_argnums=1),
        finish=jax.jit(program(lambda run: solver.finish(run, problem, has_aux))),
        positions=[compilation.position(constant) for constant in constants],
        first_chunk=1 if reports else steps,
    )
    pairs = zip(constants, programs.positions, strict=True)
    return Paused(run, [x if position is None else None for x, position in pairs], programs)


def resume(paused: Paused, arrays: list[Any], callback: Callback | None) -> Result:
    """Runs a paused solve to its end. ``arrays`` are those of the call that began it."""
    run, constants, programs = paused
    used = {i: jnp.asarray(arrays[i]) for i in set(programs.positions) if i is not None}
    pairs = zip(programs.positions, constants, strict=True)
    constants = [constant if i is None else used[i] for i, constant in pairs]
    steps, chunk, stops, ended = 0, programs.first_chunk, False, False
    while not ended:
        began, until = time.perf_counter(), min(steps + chunk, np.iinfo(np.int32).max)
        run, news, now = programs.step(constants, run, np.int32(until), np.bool_(stops))
        before, (steps, steps_next, ended) = steps, news.tolist()
        if callback is not None and now is not None:
            stops = stops or (steps > before and bool(callback(now)))
        elif steps == until:
            speed = _CHUNK_SECONDS / (time.perf_counter() - began)
            chunk = math.ceil(chunk * min(speed, _CHUNK_GROWTH))
        # A request to stop goes in first, since it calls off any check.
        if not (steps_next or ended or (stops and steps > before)):
            run, news = programs.examine(constants, run)
            ended = news.tolist()[2]
    return programs.finish(constants, run)
