"""Runs a solve in chunks, between which the host has its turn.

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

from adgd_jax import _sharding
from adgd_jax.solver import compilation, loop, tracing
from adgd_jax.solver.result import Callback, Progress, Result, SolverState
from adgd_jax.solver.solve import Solver

_CHUNK_SECONDS = 0.25
# A chunk has at most this many times the steps of the last, since steps can become slower.
_CHUNK_GROWTH = 8
#: Up to this step limit, a loss that is cheap enough needs no chunks.
SHORT = 10_000
# Rough times of a CPU, which only choose the first chunk: for an operation on an array, for each
# entry that it reads, and for each entry of the method's state.
_OPERATION, _ENTRY, _STATE_ENTRY = 2e-7, 1e-9, 4e-9
# XLA fuses these into their neighbours, at about a tenth of that time.
_FUSED = frozenset({"add", "sub", "mul", "neg", "select_n", "broadcast_in_dim"})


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


def is_slow(solver: Solver) -> bool:
    """Whether `SHORT` steps may take more than a few chunks."""
    return SHORT * _step_seconds(solver) > 4 * _CHUNK_SECONDS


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
        total += own * (0.1 if name in _FUSED else 1) * equation.params.get("length", 1)
    return total


def pause(
    solver: Solver,
    state: SolverState | optax.OptState | None,
    history_size: int,
    finish: Callable[[loop.Run], Result],
    each_step: bool,
) -> Paused:
    """Traces the solve into programs of its own. With ``each_step``, a chunk is one step.

    The first evaluation is part of the program that steps, so that XLA compiles the loss once.
    """
    opt_state, last_params = solver.restore(state)
    start = jax.jit(lambda: solver.loop.start(None, last_params, history_size))
    if _sharding.is_distributed((solver.loop.x0, solver.loop.objective.data)):
        # Zeros would be replicated. A loop of no steps shows XLA how the run is to be sharded.
        run = solver.loop.take_steps(start()._replace(opt_state=opt_state), jnp.int32(0))
    else:
        run = jax.tree.map(jnp.zeros_like, jax.eval_shape(start))._replace(opt_state=opt_state)
    constants: list[Any] = []

    def program(function: Callable[..., Any], *more: jax.Array) -> Callable[..., Any]:
        pure, own = tracing.hoist(function, run, *more)
        part = slice(len(constants), len(constants) + len(own))
        constants.extend(own)
        return lambda constants, *inputs: pure(constants[part], *inputs)

    def news(run: loop.Run) -> jax.Array:
        return jnp.stack([run.steps, solver.loop.steps_next(run), solver.loop.ended(run)])

    def step(run: loop.Run, until: jax.Array, stops: jax.Array) -> Any:
        opt_state, rest = run.opt_state, run._replace(opt_state=None)
        run = jax.lax.cond(run.evals[0] == 0, start, lambda: rest)._replace(opt_state=opt_state)
        run = solver.loop.take_steps(loop.stop(run, stops), until)
        return run, news(run), solver.progress(run) if each_step else None

    def examine(run: loop.Run) -> Any:
        run = solver.loop.examine(run)
        return run, news(run)

    programs = _Programs(
        step=jax.jit(program(step, jnp.int32(0), jnp.asarray(False)), donate_argnums=1),
        examine=jax.jit(program(examine), donate_argnums=1),
        finish=jax.jit(program(finish)),
        positions=[compilation.position(constant) for constant in constants],
        first_chunk=1 if each_step else math.ceil(_CHUNK_SECONDS / _step_seconds(solver)),
    )
    pairs = zip(constants, programs.positions, strict=True)
    return Paused(run, [x if position is None else None for x, position in pairs], programs)


def resume(paused: Paused, arrays: list[Any], callback: Callback | None) -> Result:
    """Runs a paused solve to its end. ``arrays`` are those of the call that began it."""
    run, constants, programs = paused
    used = {i: _on_device(arrays[i]) for i in set(programs.positions) if i is not None}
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


def _on_device(x: Any) -> Any:
    """Copies a NumPy array once for all chunks. A number is cheaper to pass as it is."""
    return jnp.asarray(x) if isinstance(x, np.ndarray) else x
