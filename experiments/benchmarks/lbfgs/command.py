"""Compares ``osgm_lbfgs`` with SciPy's L-BFGS-B, ``optax.lbfgs`` and this library's other methods.

A run ends when the gradient's norm has fallen by 1e6, in float64. Every evaluation of the objective
is a call, and an unsolved run counts as 5,000.
"""

import argparse
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import optax

import adgd_jax
from experiments.benchmarks.lbfgs import (
    report,
    second_set,
    solvers,
    step_cost,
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
    "second": "count them on the second set: as it is and rescaled, in float64 and float32",
    "time": "time whole solves of the main suite on dense data, warm and from cold",
    "scaling": "measure the time and memory of a step in high dimension",
}
REDUCTIONS = {"float64": 1e-6, "float32": 1e-4}


def count_calls(suite: Suite, solvers: Sequence[str]) -> Outcomes:
    """The outcome of each solver on each problem of the main suite."""
    counter = functools.cache(lambda name, fun: Counter(SOLVERS[name], fun))
    outcomes: Outcomes = {}
    for label in progress(list(suite), "calls"):
        problem = suite[label]("auto")
        outcomes[label] = {
            name: counter(name, problem.fun).run(problem, REDUCTIONS["float64"]) for name in solvers
        }
    return outcomes


def count_second_set(only: Sequence[str] | None) -> dict[str, Outcomes]:
    """The outcomes on the second set, for each precision and each choice of units."""
    pair = {OURS: solvers.ours(adgd_jax.osgm_lbfgs(), timed=False), SCIPY: SOLVERS[SCIPY]}
    groups: dict[str, Outcomes] = {}
    for dtype, reduction in REDUCTIONS.items():
        with jax.enable_x64(dtype == "float64"):
            cases = second_set.cases()
            for label in progress(only or list(cases), f"second set, {dtype}"):
                variants = second_set.variants(cases[label])
                fun = variants["plain"].fun
                counters = {name: Counter(solver, fun) for name, solver in pair.items()}
                for units, problem in variants.items():
                    row = {name: c.run(problem, reduction) for name, c in counters.items()}
                    groups.setdefault(f"{units} {dtype}", {})[label] = row
    return groups


def time_solves(suite: Suite) -> dict[str, Any]:
    """The seconds of the first and of a warm solve, with one dense objective for every solver."""
    times: dict[str, Any] = {}
    for label in progress(list(suite), "time"):
        problem = suite[label]("dense")
        tol = solvers.tolerance(problem, REDUCTIONS["float64"])
        calls: dict[str, Any] = {
            name: functools.partial(SOLVERS[name](problem.fun, None), problem.x0, problem.args, tol)
            for name in (OURS, SCIPY, OPTAX)
        }
        if not times:  # The first solves of a process also import and initialise things.
            for name in calls:
                SOLVERS[name](lambda x: jnp.sum(jnp.cosh(x)), None)(jnp.ones(3), (), 1e-3)
        times[label] = solvers.race(calls, repeats=7)
    return times


def measure_steps(sizes: Sequence[int]) -> list[dict[str, Any]]:
    """The time and the memory of a step."""
    methods = {
        OURS: lambda _: adgd_jax.osgm_lbfgs(),
        "osgm_lbfgs 10": lambda _: adgd_jax.osgm_lbfgs(10),
        OPTAX: lambda _: optax.lbfgs(),
    }
    return step_cost.measure(methods, sizes)


def main(argv: Sequence[str] | None = None) -> None:
    """Runs the parts that were asked for, or all of them."""
    parser = _cli.Parser("benchmarks lbfgs", __doc__)
    parser.add_parts(PARTS)
    parser.add_argument("--peers-only", action="store_true", help="leave out our other methods")
    parser.add_argument(
        "--match",
        default="",
        metavar="TEXT",
        help="only the suite's problems with TEXT in the name",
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
    if "second" in parts:
        report.second_set(count_second_set(["mixture wine"] if quick else None), folder)
    if "time" in parts:
        report.times(time_solves(cases), folder)
    if "scaling" in parts:
        report.steps(measure_steps([10**4] if quick else [10**5, 10**6]), folder)
    print(f"\nThe numbers are in {folder}")
