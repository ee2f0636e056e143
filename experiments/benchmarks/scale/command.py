"""``minimize`` on 10,000 to 10 million parameters, beside SciPy's L-BFGS-B on the same jitted loss.

Both have their default memory: 10 pairs, but ours has 30 up to 131,072 parameters. They run in
float64 unless a table says otherwise. Run it on an idle machine. With no flag, every part runs.
``calls --only adgd_update`` times AdGD's update.
"""

import argparse
import itertools
from collections.abc import Sequence
from typing import Any

from experiments.benchmarks.scale import jobs as problems
from experiments.benchmarks.scale import solves
from experiments.harness import _cli
from experiments.harness._process import in_new_process
from experiments.harness._progress import progress
from experiments.harness._report import Report, run_parts

KINDS = {"free": False, "bounded": True}
# The steps that fill SciPy's memory, and those that are then timed. Ours reads all of its slots.
_FILLING, _TIMED = 12, 20
# It keeps both solvers far from the answer for that long.
_STIFFNESS = 1e3


def steps(options: argparse.Namespace, report: Report) -> None:
    """the time of a step with a full memory, free and bounded"""
    rows: list[dict[str, Any]] = []
    for size in progress(options.sizes, "steps"):
        # A small problem gets more steps, so that they outlast the noise of the clock.
        count = _TIMED if size >= 10**6 or options.quick else 5 * _TIMED
        row: dict[str, Any] = {"size": size}
        for kind, solver in itertools.product(KINDS, options.solvers):
            case = problems.chain(size, _STIFFNESS, KINDS[kind])
            row[f"{kind}, {solver}"] = 1e3 * solves.step_time(solver, case, _FILLING, count)
        ours = {kind: row[f"{kind}, minimize"] for kind in KINDS}
        row["bounded over free"] = ours["bounded"] / ours["free"]
        for kind in KINDS:
            row[f"growth, {kind}"] = ours[kind] / rows[-1][f"{kind}, minimize"] if rows else None
        rows.append(row)
    note = "ms, with the evaluations of a cheap loss; each size at its default memory"
    report.table("steps", "A step", note, rows, ".2f")


def memory(options: argparse.Namespace, report: Report) -> None:
    """the peak memory of a solve with the default stop, above its state and its inputs"""
    size, rows = max(options.sizes), []
    for kind in progress(list(KINDS), "memory"):
        # What does not grow with the size, such as the compiler's memory, cancels.
        small, large = (
            in_new_process(solves.footprint, n, KINDS[kind], "float64") for n in (size, 2 * size)
        )
        peak, state, inputs = (
            (large[key] - small[key]) / (8 * size) for key in ("peak", "state", "inputs")
        )
        copies = {"state": state, "above the state": peak - state - inputs}
        rows.append({"kind": kind, "status": large["status"], **copies})
    note = f"copies of the parameters, from the growth between {size:,} and {2 * size:,}"
    report.table("memory", "Peak memory", note, rows, ".1f")


def jobs(options: argparse.Namespace, report: Report) -> None:
    """the time of three real jobs to the same accuracy, compiling included"""
    side, rows = options.side or (16 if options.quick else 512), []
    for name in progress(options.job, "jobs"):
        found = {
            solver: in_new_process(solves.job, solver, name, side) for solver in options.solvers
        }
        peer = found.get("L-BFGS-B")
        for solver, run in found.items():
            ratio = run["seconds"] / peer["seconds"] if peer else None
            rows.append({"job": name, "solver": solver, **run, "ratio": ratio})
    note = f"{side**2:,} parameters, with a tol of {solves.REDUCTION:g} times the first residual"
    report.table("jobs", "Real jobs", note, rows, ".6g")


def largest(options: argparse.Namespace, report: Report) -> None:
    """a bounded solve of 10 million parameters in float32, with all defaults"""
    size = 10**3 if options.quick else 10**7
    run = in_new_process(solves.footprint, size, True, "float32")
    row = {"status": run["status"], "seconds": run["seconds"]}
    row |= {f"{key}, GiB": run[key] / 2**30 for key in ("state", "peak")}
    report.table("largest", "The whole process", f"{size:,} float32 parameters", [row], ".2f")


# The docstring of each completes the help of its flag.
PARTS = {part.__name__: part for part in (steps, memory, jobs, largest)}


def measure(options: argparse.Namespace) -> None:
    """Prints and saves the tables of the parts that were asked for."""
    # The last is the first at which a plain call compiles its loop.
    sizes = [10**3] if options.quick else [10**4, 10**5, 10**6, 1_100_000]
    options.sizes = options.sizes or sizes
    options.solvers = ["minimize"] if options.no_peer else list(solves.SOLVERS)
    run_parts(PARTS, options)


def main(argv: Sequence[str] | None = None) -> None:
    """Runs the benchmark."""
    parser = _cli.Parser("benchmarks scale", __doc__)
    parser.add_parts({name: f"measure {part.__doc__}" for name, part in PARTS.items()})
    add = parser.add_argument
    add(
        "--sizes",
        nargs="+",
        type=_cli.positive_int,
        metavar="N",
        help="for --steps; --memory takes the largest",
    )
    add("--job", nargs="+", choices=problems.JOBS, default=list(problems.JOBS), help="for --jobs")
    add(
        "--side", type=_cli.positive_int, metavar="N", help="a job has N² parameters (default: 512)"
    )
    add("--no-peer", action="store_true", help="leave out SciPy")
    parser.run(measure, argv)
