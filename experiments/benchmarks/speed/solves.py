"""Whole solves against the peers, in float64, until the gradient's norm has fallen by 1e6."""

import functools
from typing import Any

import scipy.stats

from adgd_jax.problems import Problem
from experiments.benchmarks.lbfgs import solvers
from experiments.benchmarks.lbfgs.solvers import OPTAX, OURS, SCIPY
from experiments.benchmarks.speed.rows import Row, row
from experiments.harness._timing import least_times

_REDUCTION = 1e-6


def cheap(name: str, problem: Problem) -> Row:
    """A warm `minimize` under ``jit``, against a bare compiled loop of ``optax.lbfgs``."""
    tol = solvers.tolerance(problem, _REDUCTION)
    pair = (solvers.SOLVERS[name](problem.fun, None) for name in (OURS, OPTAX))
    calls = [functools.partial(solve, problem.x0, problem.args, tol) for solve in pair]
    ours, bare = least_times(calls, turns=30, repeats=3)
    return row(f"warm jit(minimize), {name}", ours, "optax.lbfgs loop", bare)


def suite(times: dict[str, Any]) -> list[Row]:
    """The geometric means of the times that ``lbfgs`` takes on its suite."""

    def mean(kind: str, *solvers: str) -> float:
        return scipy.stats.gmean([min(run[s][kind] for s in solvers) for run in times.values()])

    name = f"on the suite of {len(times)}"
    return [
        row(
            f"warm {name}",
            mean("warm", OURS),
            "the faster of SciPy and optax",
            mean("warm", SCIPY, OPTAX),
        ),
        row(f"first call {name}", mean("first", OURS), "optax.lbfgs", mean("first", OPTAX)),
    ]
