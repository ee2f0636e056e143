"""`minimize` and SciPy's L-BFGS-B on a `Case`. Calls and answers are checked from outside both."""

import contextlib
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.optimize

import adgd_jax
from experiments.benchmarks.bounded.case import Case
from experiments.harness import _compiling
from experiments.harness._cache import Arrays, cached

#: The calls that a run to a tolerance may make, and that an unsolved one counts as.
BUDGET = 2_000
#: A run to a tolerance ends when `Case.residual` has fallen by this factor.
REDUCTION = 1e-6

#: Sees each point that SciPy evaluates, with its gradient, and says whether to stop there.
Stop = Callable[[np.ndarray, np.ndarray], bool]


class Outcome(NamedTuple):
    """A run's calls, its verdict, its last objective, and its calls outside the bounds."""

    calls: int
    solved: bool
    value: float
    outside: int = 0


@functools.lru_cache(maxsize=4)
def _oracle(fun: Callable[..., jax.Array]) -> Callable[..., Any]:
    return jax.jit(jax.value_and_grad(fun))


def examine(case: Case, x: np.ndarray) -> tuple[float, float]:
    """The objective at x, with its penalty, and the residual."""
    value, grad = _oracle(case.fun)(x, *case.args)
    return float(value) + case.l1 * np.abs(x).sum(), case.residual(x, np.asarray(grad))


def tolerance(case: Case) -> float:
    """The residual that a run to a tolerance must reach."""
    return REDUCTION * examine(case, case.start)[1]


def operator(case: Case) -> adgd_jax.prox.Operator:
    """The case's bounds or penalty, as a ``prox``."""
    return adgd_jax.prox.l1(case.l1) if case.l1 else adgd_jax.prox.box(case.lower, case.upper)


@functools.lru_cache(maxsize=4)
def _watched(fun: Callable[..., jax.Array]) -> tuple[Callable[..., Any], list[np.ndarray]]:
    """A solve, compiled unoptimised, and the list to which it adds each point it evaluates."""
    points: list[np.ndarray] = []

    def reporting(x: jax.Array, *args: Any) -> jax.Array:
        # As raw bits: the callback's thread may not have float64 switched on.
        bits = jax.lax.bitcast_convert_type(jax.lax.stop_gradient(x), np.uint32)
        jax.debug.callback(lambda b: points.append(np.array(b).view(float)[:, 0]), bits)
        return fun(x, *args)

    solve = functools.partial(adgd_jax.minimize, reporting)
    return jax.jit(solve, compiler_options=_compiling.unoptimised()), points


def ours(case: Case, *, defaults: bool = False) -> Outcome:
    """`minimize` with its default method: to the tolerance, or else with all its defaults."""
    solve, points = _watched(case.fun)
    points.clear()
    options = {} if defaults else {"tol": tolerance(case), "max_steps": BUDGET}
    result = solve(case.start, args=case.args, prox=operator(case), **options)
    value, residual = examine(case, np.asarray(result.params))
    jax.effects_barrier()
    outside = sum(bool(np.any((x < case.lower) | (x > case.upper))) for x in points)
    if defaults:
        return Outcome(len(points), bool(result.success), value, outside)
    # Another compiled program may round the same gradient differently.
    solved = residual <= 1.01 * options["tol"] and len(points) <= BUDGET
    return Outcome(len(points) if solved else BUDGET, solved, value, outside)


class _Stopped(Exception):
    """Ends SciPy's run from inside its objective."""


def lbfgsb(case: Case, stop: Stop, **options: float) -> tuple[np.ndarray, bool]:
    """Where L-BFGS-B ends, and whether it claims success. L1 splits x in two non-negative parts."""
    evaluate, x = _oracle(case.fun), case.start
    z, bounds = x, scipy.optimize.Bounds(case.lower, case.upper)
    if case.l1:
        z, bounds = np.maximum(np.concatenate([x, -x]), 0), scipy.optimize.Bounds(0, np.inf)

    def join(z: np.ndarray) -> np.ndarray:
        return z[: x.size] - z[x.size :] if case.l1 else z

    def oracle(z: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal x
        x = join(z)
        value, grad = map(np.asarray, evaluate(x, *case.args))
        if stop(x, grad):
            raise _Stopped
        if case.l1:
            return float(value) + case.l1 * z.sum(), np.concatenate([grad, -grad]) + case.l1
        return float(value), grad

    with contextlib.suppress(_Stopped), np.errstate(all="ignore"):
        found = scipy.optimize.minimize(
            oracle, z, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )
        return join(found.x), bool(found.success)
    return x, False


def without_tests(memory_size: int) -> dict[str, float]:
    """The options that leave stopping to the caller."""
    return {"maxcor": memory_size, "ftol": 0, "gtol": 0}


def peer(case: Case, memory_size: int | None, cache: Path | None) -> Outcome:
    """L-BFGS-B until the first call that meets the tolerance; with no memory, at its defaults."""
    value, residual = examine(case, case.start)
    tol, calls = REDUCTION * residual, 0

    def stop(x: np.ndarray, grad: np.ndarray) -> bool:
        nonlocal calls
        calls += 1
        return memory_size is not None and (calls == BUDGET or case.residual(x, grad) <= tol)

    def compute() -> Arrays:
        x, solved = lbfgsb(case, stop, **(without_tests(memory_size) if memory_size else {}))
        value, residual = examine(case, x)
        if memory_size:
            solved = residual <= tol
        spent = BUDGET if memory_size and not solved else calls
        return {"outcome": np.array([spent, solved, value])}

    # The value and the residual at the start stand for the loss and its data.
    problem = value, residual, case.start, case.lower, case.upper, case.l1
    key = problem, memory_size, BUDGET, REDUCTION, scipy.__version__
    spent, solved, last = cached(cache, key, compute)["outcome"]
    return Outcome(int(spent), bool(solved), float(last))
