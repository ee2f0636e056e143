"""Three ways to run the loop: in NumPy, in Python over compiled steps, and as one traced program.

None of them holds a numerical rule.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from adgd_jax._arrays import Scalar, Vec, jit_without_copies, namespace
from adgd_jax.solver.inputs import jaxprs, programs
from adgd_jax.solver.loop import groups, rounds
from adgd_jax.solver.loop.state import Oracle, Outcome, Problem, Run
from adgd_jax.solver.loop.surface import Surface
from adgd_jax.solver.result import Status

# It sees the run, and whether that has just taken a step. It says whether to stop.
Observer = Callable[[Run, Scalar], Scalar]


class Start(NamedTuple):
    """What a solve resumes from.

    Attributes:
        stored: The exported state of the problem's method; or the state of the oracle's.
        last: The iterate to go on from.
    """

    stored: Any = None
    last: Vec = None


@dataclasses.dataclass(frozen=True)
class Direct:
    """Calls each function as it is, so that loops are Python's in NumPy and traced in JAX."""

    surface: Surface
    observe: Observer | None = None

    def call(self, function: Any, state: Any, *constants: Any) -> Any:
        return function(self.surface, state, *constants)

    def ask(self, question: Any, state: Any) -> Scalar:
        return question(self.surface, state)

    def repeat(self, goes_on: Any, function: Any, state: Any) -> Any:
        def body(state: Any) -> Any:
            if self.observe is None:
                return self.call(function, state)
            # Under vmap, the body also runs for solves that have ended.
            is_live = self.ask(goes_on, state)
            before = (state if isinstance(state, Run) else state[0]).steps + 0
            state = self.call(function, state)
            if isinstance(state, Run):
                return self.show(state, is_live)
            return self.show(state[0], is_live & (state[0].steps > before)), *state[1:]

        return self.loop(goes_on, body, state)

    def loop(self, goes_on: Any, body: Any, state: Any) -> Any:
        xp = namespace(self.surface.problem.x0)
        state = xp.batched_with(state, () if xp.dense is np else self.surface.problem)
        return xp.while_loop(functools.partial(goes_on, self.surface), body, state)

    def show(self, run: Run, stepped: Scalar = np.False_) -> Run:
        if self.observe is None:
            return run
        stops = self.observe(run, stepped)
        return run._replace(
            status=namespace(run.steps).where(stops, Status.STOPPED.value, run.status)
        )


class Compiled(Direct):
    """Python's loops over compiled functions, for arrays that NumPy cannot take over."""

    def call(self, function: Any, state: Any, *constants: Any) -> Any:
        return self.jitted(function, donate_argnums=1)(self.surface, state, *constants)

    def loop(self, goes_on: Any, body: Any, state: Any) -> Any:
        while self.ask(goes_on, state):
            state = body(state)
        return state

    def ask(self, question: Any, state: Any) -> Scalar:
        return self.jitted(question)(self.surface, state)

    def jitted(self, function: Any, jit: Any = jax.jit, **options: Any) -> Any:
        key = function, jax.tree.structure(self.surface.oracle)
        return programs.cached(key, lambda: jit(functools.partial(function), **options))


def is_tracing(*trees: Any) -> bool:
    """Whether a solve with these inputs is part of a ``jit``, ``vmap`` or ``grad``."""
    # Under jit, any operation gives a tracer, even on a constant.
    probe = jax.device_put(np.False_) if jaxprs.is_within_transform() else None
    leaves = *jax.tree.leaves(trees), probe
    return any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)


def constant(tree: Any) -> Any:
    """``tree`` without derivatives. Under ``grad`` alone that leaves no tracer in it."""
    return jax.tree.map(
        lambda x: jax.lax.stop_gradient(x) if isinstance(x, jax.core.Tracer) else x, tree
    )


def eager(
    problem: Problem, oracle: Oracle, start: Start, observe: Observer | None = None
) -> Outcome:
    """The outcome of a plain call. It runs in NumPy if the start is NumPy's."""
    if not isinstance(problem.x0, np.ndarray):
        driver = Compiled(Surface(problem, oracle), observe)
        run = rounds.solve(driver, driver.jitted(_owning)(driver.surface, start))
        return driver.jitted(rounds.outcome, jit_without_copies)(driver.surface, run)
    # The user's code keeps NumPy's warnings about floating-point errors, which JAX does not have.
    as_user = np.errstate(**np.geterr())
    host = Oracle(*(part and _OnHost(as_user(part.__call__), part) for part in oracle))
    if oracle.step is not None:  # Its state stays on the device.
        host = host._replace(step=functools.partial(_step_on_host, oracle.step))
    # Under grad, calls on concrete arrays would otherwise miss JAX's fast dispatch.
    with np.errstate(all="ignore"), jax.core.eval_context():
        return _solve(Direct(Surface(problem, host), observe and as_user(observe)), start)


def traced(
    problem: Problem, oracle: Oracle, start: Start, observe: Observer | None = None
) -> Outcome:
    """`eager`, as one program that can be jitted and vmapped. It has no derivative."""
    inputs = jax.lax.stop_gradient((problem, oracle, start))
    if observe is not None:
        return _traced(*inputs, observe)
    solve = programs.cached(jax.tree.structure(oracle), lambda: jax.jit(functools.partial(_traced)))
    code = [staged.program.jaxpr for staged in oracle if staged is not None]
    return groups.when_vmapped(solve, inputs, code)


def _traced(problem: Problem, oracle: Oracle, start: Start, observe: Any = None) -> Outcome:
    return _solve(Direct(Surface(problem, oracle), observe), start)


def _solve(driver: Direct, start: Start) -> Outcome:
    surface = driver.surface
    if surface.problem.outer_loop is not None:
        return surface.problem.outer_loop(driver, start.stored)
    run = namespace(surface.problem.x0).batched_with(_begin(surface, start), surface)
    return rounds.outcome(surface, rounds.solve(driver, run))


def _begin(surface: Surface, start: Start) -> Run:
    (problem, oracle), xp = surface, namespace(surface.problem.x0)
    blank = jax.tree.map(
        lambda x: xp.dense.zeros_like(x, x.dtype, shape=x.shape)[()], oracle.evaluate.shapes
    )
    state = (
        start.stored if problem.method is None else problem.method.init(problem.x0, start.stored)
    )
    run = rounds.start(surface, blank, state)
    return run if start.last is None else rounds.resume(surface, run, start.last)


def _owning(surface: Surface, start: Start) -> Run:
    """The first run, with buffers of its own to give up."""
    return jax.tree.map(jnp.copy, _begin(surface, start))


class _OnHost(NamedTuple):
    """A function whose results are NumPy's arrays."""

    function: Callable[..., Any]
    original: Any

    def __call__(self, *args: Any) -> Any:
        return to_numpy(self.function(*args))

    @property
    def shapes(self) -> Any:
        return self.original.shapes


def _step_on_host(step: Any, *args: Any) -> tuple[Any, ...]:
    state, *rest = step(*args)
    return state, *map(to_numpy, rest)


def to_numpy(reply: Any) -> Any:
    """An array, or NamedTuples of them, in NumPy."""
    if isinstance(reply, tuple):
        parts = [None if part is None else to_numpy(part) for part in reply]
        return reply._make(parts) if hasattr(reply, "_make") else tuple(parts)
    return np.asarray(reply)[()] if isinstance(reply, jax.Array) else reply
