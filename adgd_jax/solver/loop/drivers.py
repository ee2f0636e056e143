"""The two drivers: a Python loop, and the same loop as a ``while_loop``. Neither holds a rule."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from adgd_jax import _sharding
from adgd_jax._arrays import Scalar, Vec, jit_without_copies, namespace
from adgd_jax.solver.inputs import programs
from adgd_jax.solver.loop import core, groups
from adgd_jax.solver.loop.iterate import Evaluation
from adgd_jax.solver.loop.state import Outcome, Problem, Run, Step, Task

# It sees the run after each evaluation, and whether that ended a step. It says whether to stop.
Observer = Callable[[Run, Scalar], Scalar]


class Oracle(NamedTuple):
    """The only place where the loss runs. For the traced driver it is a pytree.

    Attributes:
        evaluate: Gives the `Evaluation` at a vector. Its ``shapes`` are those of one.
        step: For a method that the core does not hold, ``step(state, x, loss, grad)`` gives the
            new state, the evaluation at the next iterate, and the `Step`.
    """

    evaluate: Any
    step: Any = None


class Start(NamedTuple):
    """What a solve resumes from.

    Attributes:
        stored: The exported state of the core's method.
        last: The iterate to go on from.
        state: The state of the oracle's method.
    """

    stored: Any = None
    last: Vec = None
    state: Any = None


def is_tracing(*trees: Any) -> bool:
    """Whether a solve with these inputs is part of a ``jit``, ``vmap`` or ``grad``."""
    # Under jit, any operation gives a tracer, even on a constant.
    leaves = *jax.tree.leaves(trees), jax.device_put(np.False_)
    return any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)


def eager(
    problem: Problem, oracle: Oracle, start: Start, observe: Observer | None = None
) -> tuple[Outcome, Any]:
    """The outcome, and the state of the oracle's method. The core runs in NumPy, or else jitted."""
    on_host = isinstance(problem.x0, np.ndarray)
    begin, tell, ask, finish = _IN_NUMPY if on_host else _JITTED
    fetch = _to_numpy if on_host else lambda reply: reply
    run, state = begin(problem, oracle.evaluate.shapes, *start[:2]), start.state
    # Jitted, the core traces its handling of a step at every call, and so needs one.
    no_step = oracle.step and jax.tree.map(_ones, oracle.step.shapes[2])
    while (task := int(run.task)) != Task.DONE:
        if oracle.step is not None and task == Task.STEP:
            point = run.point
            state, evaluation, step = oracle.step(state, point.params, point.loss, point.grad)
            run = tell(problem, run, fetch(evaluation), fetch(step))
        else:
            run = tell(problem, run, fetch(oracle.evaluate(run.asked)), no_step)
        if observe is not None and observe(run, task == Task.STEP):
            run = core.stop(run, np.True_)
        run = ask(problem, run)
    return finish(problem, run), state


def _ones(like: jax.ShapeDtypeStruct) -> np.ndarray:
    return np.ones(like.shape, like.dtype)


def _to_numpy(reply: Any) -> Any:
    return reply and reply._make([x if x is None else _fetch(x) for x in reply])


def _fetch(part: Any) -> Any:
    return np.asarray(part)[()] if hasattr(part, "dtype") else jax.tree.map(_fetch, part)


def _start_in_numpy(problem: Problem, shapes: Evaluation, *args: Any) -> Run:
    blank = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype)[()], shapes)
    return core.start(problem, blank, *args)


def _start_jitted(problem: Problem, shapes: Evaluation, *args: Any) -> Run:
    leaves, structure = jax.tree.flatten(shapes)
    return _owning(problem, tuple(leaves), structure, *args)


@jax.jit(static_argnums=(1, 2))
def _owning(problem: Problem, shapes: tuple[Any, ...], structure: Any, *args: Any) -> Run:
    """The first run, with buffers of its own to give up."""
    blank = structure.unflatten([jnp.zeros_like(x, x.dtype) for x in shapes])
    return jax.tree.map(jnp.copy, core.start(problem, blank, *args))


_IN_NUMPY: list[Any] = [
    np.errstate(all="ignore")(f) for f in (_start_in_numpy, core.tell, core.ask, core.finish)
]
_JITTED: list[Any] = [
    _start_jitted,
    *(jax.jit(half, donate_argnums=1) for half in (core.tell, core.ask)),
    jit_without_copies(core.finish),
]
# Jitted, the core is traced once for all losses of one size.
_tell, _ask = jax.jit(core.tell), jax.jit(core.ask)


def traced(
    problem: Problem, oracle: Oracle, start: Start, observe: Observer | None = None
) -> tuple[Outcome, Any]:
    """`eager`, as one loop that can be jitted and vmapped. It has no derivative."""
    inputs = jax.lax.stop_gradient((problem, oracle, start))
    if observe is not None:
        return _loop(*inputs, observe)
    solve = programs.cached(jax.tree.structure(oracle), lambda: jax.jit(functools.partial(_loop)))
    jaxprs = [staged.program.jaxpr for staged in oracle if staged is not None]
    return groups.when_vmapped(solve, inputs, jaxprs)


def _loop(
    problem: Problem, oracle: Oracle, start: Start, observe: Observer | None = None
) -> tuple[Outcome, Any]:
    def turn(carry: tuple[Run, Any]) -> tuple[Run, Any]:
        run, state = carry
        stepped, step = run.task == Task.STEP, None
        if oracle.step is None:
            evaluation = oracle.evaluate.inline(run.asked)
        else:
            state, evaluation, step = _step_or_evaluate(oracle, run, state)
        run = _tell(problem, run, evaluation, step)
        if observe is not None:
            run = core.stop(run, observe(run, stepped))
        return _ask(problem, run), state

    run = core.start(problem, oracle.evaluate.blank(), *start[:2])
    first = namespace(run.task).batched_with((run, start.state), (problem, oracle))
    run, state = _sharding.while_loop(lambda c: c[0].task != Task.DONE, turn, first)
    return core.finish(problem, run), state


def _step_or_evaluate(oracle: Oracle, run: Run, state: Any) -> tuple[Any, Evaluation, Step]:
    xp, point = namespace(run.asked), run.point

    def step(old: Any) -> Any:
        return oracle.step.inline(old[0], point.params, point.loss, point.grad)

    def evaluate(old: Evaluation) -> Evaluation:
        evaluation = oracle.evaluate.inline(run.asked)
        return evaluation._replace(params=run.asked) if evaluation.params is None else evaluation

    _, evaluation, made = oracle.step.blank()
    reply = xp.branch(
        run.task == Task.STEP, step, (state, evaluation, made._replace(evals=made.evals + 1))
    )
    evaluates = (run.task != Task.STEP) & (run.task != Task.DONE)
    return reply[0], xp.branch(evaluates, evaluate, reply[1]), reply[2]
