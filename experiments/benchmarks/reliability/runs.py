"""Runs a solver on a family, and judges each answer by the rule of `accuracy`."""

import inspect
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from adgd_jax import Status
from experiments.benchmarks.reliability import (
    accuracy,
    development,
    hard,
    held_out,
    instances,
    solvers,
)
from experiments.benchmarks.reliability.family import Family
from experiments.benchmarks.reliability.instances import Instance, Problem
from experiments.harness._cache import Arrays, cached

GROUPS = {
    "development": development.FAMILIES,
    "held-out": held_out.FAMILIES,
    "ill-conditioned": hard.ILL_CONDITIONED,
    "large": hard.LARGE,
    "exact": hard.EXACT,
}
FAMILIES = {family.name: family for group in GROUPS.values() for family in group}

# Two errors are the same accuracy within this factor, and any below a few roundings are.
_SAME_ACCURACY, _ROUNDINGS = 2, 4


class Run(NamedTuple):
    """One solve.

    Attributes:
        verdict: For a success ``"right"``, ``"other minimum"``, ``"flat valley"`` or ``"false
            success"``. Else ``"failure"``, or ``"no minimum"`` if the fit has no strict one.
        excess: Its error over what the dtype explains; NaN if there is no minimiser to go by.
        extra: See `extra_evaluations`; NaN where it was not measured.
    """

    solver: str
    family: str
    dtype: str
    decades: int
    seed: int
    start: str
    bounds: str
    status: str
    cause: str
    evals: int
    verdict: str
    excess: float
    extra: float


def rebuild(
    family: str, dtype: str, decades: int, seed: int, start: str, bounds: str = "none"
) -> Problem:
    """One instance as ``(fun, x0, args, bounds, truth)``. For float64, enable JAX's x64."""
    (case,) = instances.draw(
        FAMILIES[family], dtype, [seed], decades=[decades], starts=[start], bounds=bounds
    )
    return case.problem()


def run(
    name: str,
    dtype: str,
    seeds: Sequence[int],
    *,
    solver: str = "default",
    driver: str = "eager",
    decades: Sequence[int] = instances.DECADES,
    bounds: str = "none",
    extra: bool = False,
    cache: Path | None = None,
) -> list[Run]:
    """Solves and judges each seed's instances: two starts in each spread of units.

    Args:
        name: A key of `FAMILIES`.
        dtype: ``"float32"`` or ``"float64"``.
        seeds: The seeds.
        solver: ``"default"``, the name of a factory of `adgd_jax`, or a key of `solvers.PEERS`.
        driver: One of `solvers.DRIVERS`.
        decades: The spreads of the units.
        bounds: One of `instances.BOUNDS`.
        extra: Whether to measure `extra_evaluations`, which takes a second solve.
        cache: Where the true answers and the peers' runs are kept, if anywhere.
    """
    family, is_peer = FAMILIES[name], solver in solvers.PEERS
    cases = instances.draw(family, dtype, seeds, decades=decades, bounds=bounds, cache=cache)

    def solve() -> Arrays:
        problems = [case.problem() for case in cases]
        if is_peer:
            return solvers.PEERS[solver](problems)._asdict()
        return solvers.ours(problems, solver, driver)._asdict()

    def record(case: Instance, params: np.ndarray, status: int, evals: int, code: int) -> Run:
        x, cause, added = params * case.unit, solvers.cause_name(int(code)), np.nan
        verdict, excess = judge(family, case, x, status == Status.CONVERGED, cause)
        if extra and not is_peer and verdict == "right":
            added = extra_evaluations(case, solver, x, evals)
        labels = solver, name, dtype, case.decades, case.seed, case.start, bounds
        return Run(*labels, Status(status).name, cause, int(evals), verdict, excess, added)

    key = instances.fingerprint(family), inspect.getsource(solvers), solver, dtype, bounds
    with jax.enable_x64(dtype == "float64"):
        answers = cached(cache if is_peer else None, (key, list(seeds), list(decades)), solve)
        return [record(*row) for row in zip(cases, *answers.values(), strict=True)]


def judge(
    family: Family, case: Instance, x: np.ndarray, success: bool, cause: str = ""
) -> tuple[str, float]:
    """The verdict and the excess of `Run` for the point x, in natural units."""
    excess = np.nan if case.answer is None else accuracy.excess(case.fit, case.answer, x)
    if not success:
        return "no minimum" if case.answer is None else "failure", excess
    if excess <= 1:
        return "right", excess
    if other := accuracy.other_minimum(case.fit, x, case.dtype):
        return "other minimum", accuracy.excess(case.fit, other, x)
    if family.merges and cause == "FLAT" and accuracy.in_flat_valley(case.fit, x, case.dtype):
        return "flat valley", np.nan
    return "false success", excess


def extra_evaluations(case: Instance, method: str, x: np.ndarray, evals: int) -> float:
    """The ``evals`` that reached x, over those of the loosest ``tol`` as accurate, less 1.

    The ``tol`` is chosen for each instance, with hindsight. It is NaN if none is as accurate.
    """
    assert case.answer is not None
    answer, lowest = case.answer.x, np.inf
    rounding = _ROUNDINGS * np.finfo(case.dtype).eps * np.linalg.norm(answer)
    goal = _SAME_ACCURACY * max(np.linalg.norm(x - answer), rounding)

    def could_stop(now: Any) -> bool:
        """Only a residual lower than all before it can be where a tolerance stops the run."""
        nonlocal lowest
        is_lowest, lowest = float(now.residual) < lowest, min(lowest, float(now.residual))
        error = np.linalg.norm(np.asarray(now.params) * case.unit - answer)
        return is_lowest and bool(error <= goal)

    result = solvers.minimize(method, *case.problem()[:4], tol=0.0, callback=could_stop)
    if int(result.status) not in (Status.STOPPED, Status.CONVERGED):
        return np.nan
    return evals / max(int(result.value_evals), int(result.grad_evals)) - 1
