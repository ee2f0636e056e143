"""``minimize`` under general constraints, with all defaults, beside SciPy's SLSQP and trust-constr.

The peers get jitted derivatives. The Hock-Schittkowski problems are those of ``sif2jax``. The
odd ones served in development. A problem is solved if the violation is under 1e-6, and the gap to
the best known value under 1e-6 of max(1, |value|). That value is the published one, or a lower one
that a solver has reached. A few problems in ``sif2jax`` differ from the book, and no solver reaches
their published value: they count as unsolved, and "to the best found" counts without that value.
``--large`` and ``--frontier`` are the timings, for an idle machine. With no flag, every part runs.
"""

import argparse
import functools
import time
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import scipy.stats

from experiments.benchmarks.constrained import frontier as frontiers
from experiments.benchmarks.constrained import hock_schittkowski, solvers
from experiments.benchmarks.constrained import jobs as real
from experiments.benchmarks.constrained.case import Case
from experiments.benchmarks.constrained.solvers import Solve
from experiments.harness import _cli, _timing
from experiments.harness._progress import progress
from experiments.harness._report import Report, run_parts

Rows = list[dict[str, Any]]

_TOLERANCE = 1e-6
# A value may be the best known only at a KKT point or a smaller violation, which buys less.
_STRICT_VIOLATION = 1e-9
# SLSQP is stopped after this many seconds on the large problem.
_PATIENCE = 60


def _runs(case: Case, names: Sequence[str], rescaled: bool) -> Rows:
    """A row for each solver, in the problem's own units and, if asked, in random ones."""
    rows: Rows = []
    for seed in (None, 0)[: 1 + rescaled]:
        for name in names:
            x, success, evals = solvers.SOLVERS[name](case, case.units(seed))
            row: dict[str, Any] = {"case": case.name, "solver": name, "rescaled": seed is not None}
            row |= {"evals": evals}
            row |= {"value": float(case.jitted[0](x)[0]), "violation": case.violation(x)}
            rows.append(row | {"success": success, "false success": success and not case.is_kkt(x)})
    found = np.inf
    for row in rows:
        is_kkt = row["success"] and not row["false success"]
        if row["violation"] < (_TOLERANCE if is_kkt else _STRICT_VIOLATION):
            found = min(found, row["value"])
    known = found if case.best is None else min(found, case.best)
    for row in rows:
        for key, best in ("solved", known), ("to the best found", found):
            near = row["value"] - best < _TOLERANCE * max(1, abs(best))
            row[key] = near and row["violation"] < _TOLERANCE
    return rows


def _evaluations(runs: Rows) -> Rows:
    """Ours over SLSQP's, where both reach the best found value in the problem's own units."""
    solved = [run for run in runs if run["to the best found"] and not run["rescaled"]]
    ours = {run["case"]: run["evals"] for run in solved if run["solver"] == "minimize"}
    peers = {name: [name] for name in solvers.SLSQP}
    rows = []
    for title, names in (peers | {"SLSQP, the cheapest on each": list(solvers.SLSQP)}).items():
        theirs: dict[str, Any] = {}
        for run in solved:
            if run["solver"] in names and run["case"] in ours:
                theirs[run["case"]] = min(run["evals"], theirs.get(run["case"], np.inf))
        ratio = scipy.stats.gmean([ours[case] / evals for case, evals in theirs.items()])
        rows.append({"against": title, "problems": len(theirs), "geometric mean": ratio})
    return rows


def hs(options: argparse.Namespace, report: Report) -> None:
    """the Hock-Schittkowski problems, as they are and rescaled over ±3 decades"""
    for half in options.half:
        numbers = [n for n in hock_schittkowski.NUMBERS if n % 2 == (half == "odd")]
        names = [name for name in solvers.SOLVERS if name.split(",")[0] in options.solver]
        runs = [
            run
            for number in progress(numbers[:2] if options.quick else numbers, half)
            for run in _runs(hock_schittkowski.load(number), names, rescaled=True)
        ]
        report.tables.setdefault("runs", []).extend(runs)
        rows = []
        for rescaled in False, True:
            for name in names:
                own = [run for run in runs if (run["solver"], run["rescaled"]) == (name, rescaled)]
                keys = "solved", "to the best found", "success", "false success"
                row = {"solver": name, "units": "random" if rescaled else "own", "of": len(own)}
                rows.append(row | {key: sum(bool(run[key]) for run in own) for key in keys})
        report.table("solved", f"Hock-Schittkowski, {half}", "float64", rows)
        if {"minimize", "SLSQP"} <= set(options.solver):
            report.table("evaluations", f"Evaluations, {half}", "ours ÷", _evaluations(runs), ".2f")


def jobs(options: argparse.Namespace, report: Report) -> None:
    """five jobs in their natural units"""
    names = [name for name in solvers.SOLVERS if name.split(",")[0] in options.solver]
    for job in real.JOBS[-1:] if options.quick else real.JOBS:
        case = job()
        keys = "solver", "value", "violation", "evals", "success", "false success", "solved"
        rows = [{key: run[key] for key in keys} for run in _runs(case, names, rescaled=False)]
        report.table("jobs", case.name, str(job.__doc__), rows, ".8g")


def large(options: argparse.Namespace, report: Report) -> None:
    """the time for 2,000 survey weights under 200 totals, compiling included"""
    case = real.survey_weights(*((60, 6) if options.quick else (2000, 200)))

    def row(name: str, solve: Solve, seconds: float) -> dict[str, Any]:
        about = {"value": float(case.jitted[0](solve.x)[0]), "violation": case.violation(solve.x)}
        return {
            "solver": name,
            "seconds": seconds,
            "success": solve.success,
            "evals": solve.evals,
        } | about

    rows = [row("minimize", *_timing.timed(lambda: solvers.ours(case, case.units())))]
    deadline = time.perf_counter() + _PATIENCE

    def give_up(intermediate_result: Any) -> None:
        if time.perf_counter() > deadline:
            raise StopIteration

    slsqp = solvers.peer("SLSQP", give_up, maxiter=10_000)
    name = f"SLSQP, stopped after {_PATIENCE} s"
    rows.append(row(name, *_timing.timed(lambda: slsqp(case, case.units()))))
    report.table("large", case.name, f"{case.x0.size} parameters, float64", rows, ".8g")


def frontier(options: argparse.Namespace, report: Report) -> None:
    """the time for 1,000 portfolios of 30 assets, in one vmap and in a loop over SLSQP"""
    problem = frontiers.Frontier(*((5, 4) if options.quick else (30, 1000)))
    batch = jax.jit(jax.vmap(problem.ours))
    (least, _), first = _timing.timed(lambda: batch(problem.targets))
    calls = {
        "vmap(minimize)": lambda: batch(problem.targets),
        "SLSQP, jitted gradient": problem.slsqp(jitted=True),
        "SLSQP, gradient in NumPy": problem.slsqp(jitted=False),
    }
    rows = []
    for name, call in calls.items():
        (values, success), seconds = min(
            (_timing.timed(call) for _ in range(2)), key=lambda x: x[1]
        )
        about = {
            "successes": int(success.sum()),
            "worst gap": float(max(values / least - 1, key=abs)),
        }
        rows.append({"solver": name, "seconds": seconds} | about)
    note = f"float64; our first call, which compiles, takes {first:.1f} s"
    report.table("frontier", f"{len(problem.targets)} portfolios", note, rows, ".3g")


# The docstring of each completes the help of its flag.
PARTS = {part.__name__: part for part in (hs, jobs, large, frontier)}


def main(argv: Sequence[str] | None = None) -> None:
    """Runs the benchmark."""
    parser = _cli.Parser("benchmarks constrained", __doc__)
    parser.add_parts({name: str(part.__doc__) for name, part in PARTS.items()})
    choices = {"half": ["odd", "even"], "solver": ["minimize", "SLSQP", "trust-constr"]}
    for name, every in choices.items():
        parser.add_argument(f"--{name}", nargs="+", choices=every, default=every, help="only these")
    parser.run(functools.partial(run_parts, PARTS), argv)
