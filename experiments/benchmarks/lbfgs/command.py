"""Compares ``osgm_lbfgs`` with SciPy's L-BFGS-B, ``optax.lbfgs`` and this library's other methods.

A run ends when the gradient's norm has fallen by 1e6, in float64. Every evaluation of the objective
is a call, and an unsolved run counts as 5,000.
"""

import argparse
import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp

from experiments.benchmarks.lbfgs import (
    cutest,
    report,
    solvers,
    suite,
)
from experiments.benchmarks.lbfgs.solvers import (
    OPTAX,
    OTHERS,
    OURS,
    SCIPY,
    SOLVERS,
    Counter,
    Outcomes,
)
from experiments.harness import _cli
from experiments.harness._progress import progress

Suite = dict[str, suite.Builder]

PARTS = {
    "calls": "count the calls on the main suite",
    "cutest": "count them on CUTEst's problems of up to 100 variables; not if quick",
    "time": "time whole solves of the main suite on dense data, warm and from cold",
}
_REDUCTION = 1e-6


def count_calls(suite: Suite, solvers: Sequence[str]) -> Outcomes:
    """The outcome of each solver on each problem of the main suite."""
    counter = functools.cache(lambda name, fun: Counter(SOLVERS[name], fun))
    outcomes: Outcomes = {}
    for label in progress(list(suite), "calls"):
        problem = suite[label]("auto")
        outcomes[label] = {
            name: counter(name, problem.fun).run(problem, _REDUCTION) for name in solvers
        }
    return outcomes


def count_cutest(match: str) -> Outcomes:
    """The outcomes of our default and of SciPy's on CUTEst's problems."""
    pair = {OURS: cutest.ours, SCIPY: SOLVERS[SCIPY]}
    cases = {name: problem for name, problem in cutest.problems().items() if match in name}
    return {
        label: {n: Counter(solver, case.fun).run(case, _REDUCTION) for n, solver in pair.items()}
        for label, case in progress(list(cases.items()), "CUTEst", lambda item: item[0])
    }


def time_solves(suite: Suite) -> dict[str, Any]:
    """The seconds of the first and of a warm solve, with one dense objective for every solver."""
    times: dict[str, Any] = {}
    for label in progress(list(suite), "time"):
        problem = suite[label]("dense")
        tol = solvers.tolerance(problem, _REDUCTION)
        calls: dict[str, Any] = {
            name: functools.partial(SOLVERS[name](problem.fun, None), problem.x0, problem.args, tol)
            for name in (OURS, SCIPY, OPTAX)
        }
        if not times:  # The first solves of a process also import and initialise things.
            for name in calls:
                SOLVERS[name](lambda x: jnp.sum(jnp.cosh(x)), None)(jnp.ones(3), (), 1e-3)
        times[label] = solvers.race(calls, repeats=7)
    return times


def main(argv: Sequence[str] | None = None) -> None:
    """Runs the parts that were asked for, or all of them."""
    parser = _cli.Parser("benchmarks lbfgs", __doc__)
    parser.add_parts(PARTS)
    parser.add_argument("--peers-only", action="store_true", help="leave out our other methods")
    parser.add_argument(
        "--match",
        default="",
        metavar="TEXT",
        help="only the problems with TEXT in the name",
    )
    parser.run(functools.partial(_run, parser), argv)


def _run(parser: _cli.Parser, options: argparse.Namespace) -> None:
    parts = _cli.chosen(options, PARTS)
    quick, folder = options.quick, options.output
    if quick:
        print("Quick run: a few problems, on data that scikit-learn bundles or that is generated.")
    if "calls" in parts or "time" in parts:
        cases = suite.quick() if quick else suite.full()
        cases = {label: build for label, build in cases.items() if options.match in label}
        if not cases:
            parser.error(f"no problem has {options.match!r} in its name")
    if "calls" in parts:
        names = [name for name in SOLVERS if not (options.peers_only and name in OTHERS)]
        report.calls(count_calls(cases, names), folder)
    if "cutest" in parts and not quick:
        if not (outcomes := count_cutest(options.match)):
            parser.error(f"no problem has {options.match!r} in its name")
        report.cutest(outcomes, folder)
    if "time" in parts:
        report.times(time_solves(cases), folder)
    print(f"\nThe numbers are in {folder}")
