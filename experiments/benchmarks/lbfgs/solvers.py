"""The solvers that ``lbfgs`` compares, behind one interface, and their measurement.

A solver is made from an objective and a function to call at each evaluation of it. It then maps a
start, the objective's data and a tolerance on the gradient's norm to the point where it stopped.
"""

import contextlib
import functools
import inspect
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
import scipy.optimize
from chex import ArrayTree
from jax.flatten_util import ravel_pytree

import adgd_jax
from adgd_jax.problems import Problem
from experiments.harness import _compiling

Objective = Callable[..., jax.Array]
Solve = Callable[[Any, tuple[Any, ...], float], Any]
Tick = Callable[[], None] | None
Solver = Callable[[Objective, Tick], Solve]

#: The calls that a run may make, and that an unsolved run counts as.
BUDGET = 5_000


def ours(method: optax.GradientTransformation, *, timed: bool = True) -> Solver:
    """``jit(minimize)`` with ``method``. If not ``timed``, it compiles as in `_compiling`."""

    def prepare(fun: Objective, tick: Tick) -> Solve:
        fun = reporting(fun, tick)

        def solve(x0: ArrayTree, args: tuple[Any, ...], tol: float) -> Any:
            return _compiling.call(_minimize, Problem(fun, x0, args), BUDGET, method, tol)

        return jax.jit(functools.partial(_minimize, fun, BUDGET, method)) if timed else solve

    return prepare


def _minimize(
    fun: Objective,
    steps: int,
    method: optax.GradientTransformation,
    x0: ArrayTree,
    args: ArrayTree,
    tol: float,
) -> Any:
    return adgd_jax.minimize(fun, x0, method, args=args, tol=tol, max_steps=steps).params


def reporting(fun: Objective, tick: Tick) -> Objective:
    """``fun`` as a new function, which no solver has compiled, and which calls ``tick`` if any."""

    def counted(*inputs: Any) -> jax.Array:
        if tick is not None:
            jax.debug.callback(tick)
        return fun(*inputs)

    return counted


def optax_lbfgs(fun: Objective, tick: Tick) -> Solve:
    """``optax.lbfgs`` in a bare compiled loop, which reuses the evaluations of its search."""
    method, fun = optax.lbfgs(), reporting(fun, tick)

    def solve(x0: ArrayTree, args: tuple[Any, ...], tol: float) -> Any:
        def loss(x: Any) -> jax.Array:
            return fun(x, *args)

        def step(carry: ArrayTree) -> Any:
            x, state, calls = carry
            value, grad = optax.value_and_grad_from_state(loss)(x, state=state)
            updates, state = method.update(grad, state, x, value=value, grad=grad, value_fn=loss)
            calls += optax.tree.get(state, "num_linesearch_steps")
            return optax.apply_updates(x, updates), state, calls

        def unfinished(carry: ArrayTree) -> jax.Array:
            _, state, calls = carry
            residual = optax.tree.norm(optax.tree.get(state, "grad"))
            return (calls == 0) | ((residual > tol) & (calls < BUDGET))

        return jax.lax.while_loop(unfinished, step, (x0, method.init(x0), 0))[0]

    return jax.jit(solve)


def scipy_lbfgsb(memory_size: int) -> Solver:
    """SciPy's L-BFGS-B with its own tests off. It stops at the first call that meets ``tol``."""
    options = {"maxcor": memory_size, "ftol": 0, "gtol": 0, "maxfun": BUDGET, "maxiter": BUDGET}

    def solve(fun: Objective, tick: Tick, x0: ArrayTree, args: tuple[Any, ...], tol: float) -> Any:
        (flat, unravel), evaluate = ravel_pytree(x0), _flat_oracle(fun)
        last = np.asarray(flat)

        def oracle(x: np.ndarray) -> tuple[float, np.ndarray]:
            nonlocal last
            if tick is not None:
                tick()
            last = x.astype(last.dtype)
            value, grad = (np.asarray(z, float) for z in evaluate(last, x0, args))
            if np.linalg.norm(grad) <= tol:
                raise _Arrived
            return float(value), grad

        with contextlib.suppress(_Arrived), np.errstate(all="ignore"):
            result = scipy.optimize.minimize(
                oracle, last.astype(float), jac=True, method="L-BFGS-B", options=options
            )
            last = result.x.astype(last.dtype)
        return unravel(jax.numpy.asarray(last))

    return lambda fun, tick: functools.partial(solve, fun, tick)


@functools.lru_cache(maxsize=4)
def _flat_oracle(fun: Objective) -> Callable[..., tuple[jax.Array, jax.Array]]:
    """The value and the gradient at a flat vector, which stands for a tree like ``like``."""

    def evaluate(flat: jax.Array, like: ArrayTree, args: tuple[Any, ...]) -> Any:
        value, grad = jax.value_and_grad(fun)(ravel_pytree(like)[1](flat), *args)
        return value, ravel_pytree(grad)[0]

    return jax.jit(evaluate)


class _Arrived(Exception):
    """Ends SciPy's run from inside its objective."""


MEMORY = inspect.signature(adgd_jax.osgm_lbfgs).parameters["memory_size"].default
# A number in a name is the memory.
OURS, SCIPY, OPTAX = f"osgm_lbfgs {MEMORY}", "SciPy 10", "optax 10"
OTHERS = {
    "adgd_accel": ours(adgd_jax.adgd_accel(), timed=False),
    "osgm momentum": ours(adgd_jax.osgm(momentum=True), timed=False),
}
SOLVERS = {
    OURS: ours(adgd_jax.osgm_lbfgs()),
    "osgm_lbfgs 10": ours(adgd_jax.osgm_lbfgs(10)),
    SCIPY: scipy_lbfgsb(10),
    f"SciPy {MEMORY}": scipy_lbfgsb(MEMORY),
    OPTAX: optax_lbfgs,
    **OTHERS,
}


class Outcome(NamedTuple):
    """A run's calls (`BUDGET` if it failed), whether it met the tolerance, and its last value."""

    calls: int
    solved: bool
    value: float


#: By problem, and then by solver.
Outcomes = dict[str, dict[str, Outcome]]


def _examine(problem: Problem, x: Any) -> tuple[float, float]:
    """The value at x, and the norm of the gradient."""
    flat = np.asarray(ravel_pytree(x)[0])
    value, grad = _flat_oracle(problem.fun)(flat, problem.x0, problem.args)
    return float(value), float(np.linalg.norm(np.asarray(grad, float)))


def tolerance(problem: Problem, reduction: float) -> float:
    """``reduction`` times the norm of the first gradient."""
    return reduction * _examine(problem, problem.x0)[1]


class Counter:
    """Runs a solver on an objective that reports each of its evaluations to the host."""

    def __init__(self, solver: Solver, fun: Objective) -> None:
        self._solve, self._calls = solver(fun, self._tick), 0

    def _tick(self) -> None:
        self._calls += 1

    def run(self, problem: Problem, reduction: float) -> Outcome:
        """Solves a problem with this objective, and checks the answer by a fresh evaluation."""
        tol, self._calls = tolerance(problem, reduction), 0
        x = jax.block_until_ready(self._solve(problem.x0, problem.args, tol))
        jax.effects_barrier()
        value, residual = _examine(problem, x)
        # Another compiled program may round the same gradient differently.
        solved = residual <= 1.01 * tol and self._calls <= BUDGET
        return Outcome(self._calls if solved else BUDGET, solved, value)


def race(calls: dict[str, Callable[[], Any]], repeats: int) -> dict[str, dict[str, float]]:
    """The seconds of each function's first call, and the least of its later ones, taken in turn.

    One that takes over a second is run only once more. Over 20 seconds, compiling is a detail, and
    the first call stands for both.
    """

    def timed(call: Callable[[], Any]) -> float:
        start = time.perf_counter()
        jax.block_until_ready(call())
        return time.perf_counter() - start

    first = {name: timed(call) for name, call in calls.items()}
    warm = dict(first)
    for repeat in range(repeats):
        for name, call in calls.items():
            if warm[name] < (1 if repeat else 20):
                warm[name] = min(warm[name], timed(call))
    return {name: {"first": first[name], "warm": warm[name]} for name in calls}
