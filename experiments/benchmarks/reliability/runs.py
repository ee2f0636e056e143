"""Runs a solver on a family, and judges each answer.

To look into single instances::

    found = run("poisson", "float32", seeds=10)
    index = np.flatnonzero(found.false_success | found.failure)[0]
    found.instances[index], found.params[index], found.error[index]
    print(found.replay(index, history=True))
"""

import dataclasses
import inspect
from pathlib import Path
from typing import Any

import jax
import numpy as np

import adgd_jax
from adgd_jax import Status
from experiments.benchmarks.reliability import development, held_out, instances, reference, solvers
from experiments.benchmarks.reliability.family import Family
from experiments.benchmarks.reliability.instances import Instance
from experiments.harness._cache import Arrays, cached

FAMILIES = {family.name: family for family in development.FAMILIES + held_out.FAMILIES}
#: The largest relative error of a true success.
ACCURACY = {"float64": 1e-5, "float32": 2e-2}
CACHE = Path("results/benchmark_reliability/cache")

# Two errors are the same accuracy within this factor, and any below a few roundings are.
_SAME_ACCURACY, _ROUNDINGS = 2, 4
# The length of the history in which an explicit tolerance is looked for.
_HISTORY = 2_000


@dataclasses.dataclass(frozen=True)
class Runs:
    """A solver's runs on one family in one dtype. Arrays have a row for each instance.

    Attributes:
        params: The returned points, in natural units.
        status: Their `Status`.
        evals: The evaluations of the loss.
        minimiser: The instance's solution, or for a success near another strict local minimum,
            such as one with switched labels, that minimum.
        error: ‖params − minimiser‖ / ‖minimiser‖.
    """

    family: Family
    dtype: str
    solver: str
    bounded: bool
    instances: list[Instance]
    params: np.ndarray
    status: np.ndarray
    evals: np.ndarray
    minimiser: np.ndarray
    error: np.ndarray

    @property
    def failure(self) -> np.ndarray:
        """Where no success was claimed, however good the point."""
        return self.status != Status.CONVERGED

    @property
    def accurate(self) -> np.ndarray:
        """Where the point is right, whatever was claimed."""
        return self.error <= ACCURACY[self.dtype]

    @property
    def false_success(self) -> np.ndarray:
        """Where success was claimed far from any strict minimum."""
        return ~self.failure & ~self.accurate

    @property
    def other_minimum(self) -> np.ndarray:
        """Where a true success is at another minimum than the reference's."""
        return np.any(self.minimiser != [case.solution for case in self.instances], axis=1)

    def replay(self, index: int, tol: float | None = None, **options: Any) -> adgd_jax.Result:
        """`minimize`'s whole result on one instance, in the instance's units."""
        solve = solvers.ours(self.family, self.solver, self.bounded, **options)
        with jax.enable_x64(self.dtype == "float64"):
            return solve(*self.instances[index].inputs(self.dtype), tol=tol)


def run(
    name: str,
    dtype: str = "float64",
    *,
    solver: str = "default",
    seeds: int = 10,
    bounds: str = "none",
    cache: Path | None = CACHE,
) -> Runs:
    """Solves and judges the six instances of each seed.

    Args:
        name: A key of `FAMILIES`.
        dtype: A key of `ACCURACY`.
        solver: ``"default"``, the name of a factory of `adgd_jax`, or a key of `solvers.PEERS`.
        seeds: How many seeds, from 0.
        bounds: ``"none"``, ``"inactive"`` or ``"active"``.
        cache: Where the true answers and the peers' runs are kept, if anywhere.
    """
    family, bounded = FAMILIES[name], bounds != "none"
    cases = instances.draw(family, seeds, bounds, cache)

    def solve_ours(*inputs: np.ndarray) -> solvers.Answer:
        result = solvers.ours(family, solver, bounded)(*inputs, tol=None)
        return solvers.Answer(result.params, result.status, solvers.evaluations(result))

    def compute() -> Arrays:
        solve = solvers.PEERS[solver](family) if solver in solvers.PEERS else solve_ours
        with jax.enable_x64(dtype == "float64"):
            answers = [solve(*case.inputs(dtype)) for case in cases]
        params, status, evals = map(np.array, zip(*answers, strict=True))
        params = params * [case.unit for case in cases]
        minimiser = np.array(
            [
                judge(family, case, x, ACCURACY[dtype]) if s == Status.CONVERGED else case.solution
                for case, x, s in zip(cases, params, status, strict=True)
            ]
        )
        return {"params": params, "status": status, "evals": evals, "minimiser": minimiser}

    key = instances.fingerprint(family), inspect.getsource(solvers), solver, dtype, seeds, bounds
    arrays = cached(cache if solver in solvers.PEERS else None, key, compute)
    error = relative_error(arrays["params"], arrays["minimiser"])
    return Runs(family, dtype, solver, bounded, cases, **arrays, error=error)


@np.errstate(all="ignore")
def relative_error(x: np.ndarray, minimiser: np.ndarray) -> np.ndarray:
    """In the 2-norm, along the last axis."""
    return np.linalg.norm(x - minimiser, axis=-1) / np.linalg.norm(minimiser, axis=-1)


def judge(family: Family, case: Instance, x: np.ndarray, accuracy: float) -> np.ndarray:
    """The strict minimiser that x is within ``accuracy`` of, or else the instance's solution."""
    if not relative_error(x, case.solution) <= accuracy:
        other = reference.polish(family, x, case.data, case.lower, case.upper)
        if other is not None and relative_error(x, other) <= accuracy:
            return other
    return case.solution


def extra_evaluations(runs: Runs) -> np.ndarray:
    """The default stop's evaluations over those of the loosest ``tol`` as accurate, less 1.

    The ``tol`` is chosen for each instance, with hindsight. It is NaN where the default gave no
    true success, or no ``tol`` gives one as accurate.
    """
    extra = np.full(len(runs.instances), np.nan)
    for index in np.flatnonzero(~runs.failure & runs.accurate):
        extra[index] = runs.evals[index] / _evaluations_with_tol(runs, int(index)) - 1
    return extra


def _evaluations_with_tol(runs: Runs, index: int) -> float:
    target = _SAME_ACCURACY * max(runs.error[index], _ROUNDINGS * np.finfo(runs.dtype).eps)

    def solve(tol: float) -> tuple[adgd_jax.Result, bool]:
        result = runs.replay(index, float(tol), history=True, max_steps=_HISTORY)
        x = np.asarray(result.params) * runs.instances[index].unit
        return result, bool(relative_error(x, runs.minimiser[index]) <= target)

    # Only a residual lower than all before it can be where a tolerance stops the run.
    history: Any = solve(0.0)[0].history
    residuals = np.asarray(history.residual)
    tols = np.unique(np.fmin.accumulate(residuals))
    tols = tols[np.isfinite(tols)]
    fewest, tight, loose = np.nan, 0, len(tols)
    while tight < loose:
        middle = (tight + loose) // 2
        result, accurate = solve(tols[middle])
        if accurate:
            fewest, tight = solvers.evaluations(result), middle + 1
        else:
            loose = middle
    return fewest
