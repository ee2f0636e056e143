"""``minimize`` and SciPy's L-BFGS-B on a large problem, each at its default memory."""

import contextlib
import functools
import resource
import sys
import time
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.optimize

import adgd_jax
from experiments.benchmarks.first_answer.case import Case
from experiments.benchmarks.scale import jobs
from experiments.harness._timing import timed

#: A job is done when its residual has fallen by this factor.
REDUCTION = 1e-4
_MOST_STEPS = 20_000


class Solve(NamedTuple):
    """Where a solver stopped, and what it took to get there."""

    params: np.ndarray
    seconds: float
    steps: int
    evals: int


def _minimize(case: Case, **options: Any) -> adgd_jax.Result:
    if case.l1:
        options["prox"] = adgd_jax.prox.l1(case.l1)
    elif np.isfinite(case.lower).any():
        options["bounds"] = case.lower, None
    x0 = np.maximum(case.x0, case.lower)
    return adgd_jax.minimize(case.fun, x0, args=case.args, **options)


def ours(case: Case, tol: float, max_steps: int = _MOST_STEPS) -> Solve:
    """One eager call."""
    result, seconds = timed(lambda: _minimize(case, tol=tol, max_steps=max_steps))
    return Solve(np.asarray(result.params), seconds, int(result.steps), int(result.value_evals))


@functools.lru_cache(maxsize=1)
def _oracle(fun: Any) -> Any:
    return jax.jit(jax.value_and_grad(fun))


class _Arrived(Exception):
    """Ends SciPy's run from inside its objective."""


def lbfgsb(case: Case, tol: float, max_steps: int = _MOST_STEPS) -> Solve:
    """It stops at the first point that meets ``tol``, and the time of that test is not counted.

    For L1 it takes x = u − v, with u and v non-negative.
    """
    evaluate, size = _oracle(case.fun), case.x0.size
    x, steps, evals, testing = case.start, 0, 0, 0.0

    def oracle(z: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal x, evals, testing
        x, evals = z[:size] - z[size:] if case.l1 else z, evals + 1
        value, grad = map(np.asarray, evaluate(x, *case.args))
        start = time.perf_counter()
        has_arrived = tol > 0 and case.residual(x, grad) <= tol
        testing += time.perf_counter() - start
        if has_arrived:
            raise _Arrived
        if case.l1:
            return value + case.l1 * z.sum(), np.concatenate([grad, -grad]) + case.l1
        return float(value), grad

    def count(intermediate_result: Any) -> None:
        nonlocal steps
        steps += 1

    def solve() -> None:
        z0, lower = (np.zeros(2 * size), 0.0) if case.l1 else (case.start, case.lower)
        bounds = scipy.optimize.Bounds(lower) if np.isfinite(lower).any() else None
        options = {"ftol": 0, "gtol": 0, "maxiter": max_steps, "maxfun": 10 * max_steps}
        shared = {"jac": True, "method": "L-BFGS-B", "callback": count, "options": options}
        with contextlib.suppress(_Arrived):
            scipy.optimize.minimize(oracle, z0, bounds=bounds, **shared)

    seconds = timed(solve)[1]
    return Solve(x, seconds - testing, steps, evals)


SOLVERS = {"minimize": ours, "L-BFGS-B": lbfgsb}


def step_time(solver: str, case: Case, before: int, steps: int) -> float:
    """The seconds of a step and its evaluations: what ``steps`` add to a run of ``before``."""
    SOLVERS[solver](case, 0.0, before)
    short, long = (SOLVERS[solver](case, 0.0, limit) for limit in (before, before + steps))
    return (long.seconds - short.seconds) / (long.steps - short.steps)


def job(solver: str, name: str, side: int) -> dict[str, Any]:
    """Solves a job, and checks the answer by a fresh evaluation. It needs a process of its own."""
    jax.config.update("jax_enable_x64", True)
    case = jobs.JOBS[name](side)
    case = case._replace(args=jax.device_put(case.args))

    def examine(x: np.ndarray) -> tuple[float, float]:
        # As a new function, so that neither solver finds this one compiled.
        value, grad = jax.jit(jax.value_and_grad(lambda *a: case.fun(*a)))(x, *case.args)
        return float(value) + case.l1 * abs(x).sum(), case.residual(x, np.asarray(grad))

    tol = REDUCTION * examine(case.start)[1]
    found = SOLVERS[solver](case, tol)
    value, residual = examine(found.params)
    arrived = str(residual <= 1.01 * tol)
    return {"seconds": found.seconds, "evals": found.evals, "value": value, "arrived": arrived}


def footprint(size: int, is_bounded: bool, dtype: str) -> dict[str, Any]:
    """The bytes of a solve with all defaults. It needs a process of its own."""
    jax.config.update("jax_enable_x64", dtype == "float64")
    case = jobs.chain(size, 10.0, is_bounded, dtype)
    result, seconds = timed(lambda: _minimize(case))
    return {
        "peak": _peak_bytes(),
        "state": sum(leaf.nbytes for leaf in jax.tree.leaves(result.state)),
        "inputs": case.x0.nbytes + case.args[0].nbytes,
        "status": adgd_jax.Status(int(result.status)).name,
        "seconds": seconds,
    }


def _peak_bytes() -> int:
    """The most memory that was resident. On Linux, ``getrusage`` would count the parent's."""
    if sys.platform == "linux":
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
