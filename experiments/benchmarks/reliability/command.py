"""How often ``minimize`` fails at its defaults, or calls a wrong answer converged.

Each seed gives a family twelve runs: a good and a poor start, in float64 and float32, in natural
units and with each parameter's unit drawn from ±3 and ±6 decades. No draw is filtered out. The
truth comes from Newton's method in float64, and ``--rule`` prints when a success counts as false.

In the tables, "by 10×" counts the false successes that miss that rule by this factor, and "at the
answer" the failures that meet it. "No minimum" counts the failures on fits that have no strict
minimiser, which are right. "Extra" is the median of what the default stop costs in evaluations,
over the loosest tol that is as accurate on that run. The group "causes" holds solves that are built
to end for a known cause. Where a solve can still reach the minimum, to do so is right too.
The group "traps" holds saddles, lazy starts, level lines and noisy models.
"""

import argparse
import functools
import itertools
from collections.abc import Sequence
from pathlib import Path

import numpy as np

import adgd_jax
from experiments.benchmarks.reliability import (
    accuracy,
    causes,
    instances,
    runs,
    solvers,
    tables,
    traps,
)
from experiments.harness import _cli, _records
from experiments.harness._progress import progress
from experiments.harness._report import Report

SEEDS = 50
GROUPS = {name: [family.name for family in group] for name, group in runs.GROUPS.items()}
GROUPS |= {"causes": list(causes.CASES), "traps": list(traps.TRAPS)}


def collect(names: Sequence[str], options: argparse.Namespace) -> list[runs.Run]:
    """Every run on these families. The large fit is one for float64, unless float32 is named."""
    entrants = [options.method, *([] if options.no_peers else solvers.PEERS)]
    jobs = [
        (solver, name, dtype, bounds)
        for solver, name, bounds in itertools.product(entrants, names, options.bounds)
        for dtype in options.dtype or (["float64"] if name == "large" else accuracy.DTYPES)
        if solver != solvers.OPTIMISTIX or bounds == "none"
    ]
    shared = {"driver": options.driver, "decades": options.decades, "cache": options.cache}
    found = []
    for solver, name, dtype, bounds in progress(jobs, "reliability", " ".join):
        chosen = {"solver": solver, "bounds": bounds, "extra": not options.no_extra}
        found += runs.run(name, dtype, options.seeds, **chosen, **shared)
    return found


def report_fits(
    report: Report, group: str, found: Sequence[runs.Run], options: argparse.Namespace
) -> None:
    """Adds the tables of one group of families."""
    ours = [run for run in found if run.solver == options.method]
    note = f"{len(ours):,} instances, driver: {options.driver}"
    for name, rows, keys in (
        ("families", ours, ["family", "dtype"]),
        ("units", found, ["solver", "bounds", "decades"]),
        ("totals", found, ["solver"]),
    ):
        report.table(name, group, note, tables.summary(rows, keys), ".2f")
    if options.list:
        print(f"\n{tables.listing(ours)}")


def report_causes(report: Report, names: Sequence[str], options: argparse.Namespace) -> None:
    """Adds the table of causes."""
    jobs = [
        (name, dtype)
        for name in names
        for dtype in causes.CASES[name].dtypes
        if not options.dtype or dtype in options.dtype
    ]
    rows = [
        causes.run(name, dtype, options.seeds, options.method, options.driver)
        for name, dtype in progress(jobs, "causes", " ".join)
    ]
    if rows:
        note = f"{np.mean([row['right, %'] for row in rows]):.1f}% right, driver: {options.driver}"
        report.table("causes", "causes", note, rows, ".0f")


def report_traps(report: Report, names: Sequence[str], options: argparse.Namespace) -> None:
    """Adds the table of traps."""
    jobs = list(itertools.product(names, options.dtype or accuracy.DTYPES))
    rows = [
        traps.run(name, dtype, options.seeds, options.method, options.driver)
        for name, dtype in progress(jobs, "traps", " ".join)
    ]
    if rows:
        report.table("traps", "traps", f"driver: {options.driver}", rows, ".0f")


def measure(parser: _cli.Parser, options: argparse.Namespace) -> None:
    """Prints and saves the tables."""
    if options.rule:
        print(accuracy.__doc__)
        return
    if options.method != "default" and options.method not in adgd_jax.__all__:
        parser.error(f"adgd_jax has no method {options.method!r}")
    count = options.seeds or (2 if options.quick else SEEDS)
    options.seeds = range(options.first_seed, options.first_seed + count)
    options.cache = options.cache or options.output / "cache"
    if options.quick:
        options.dtype = options.dtype or ["float64"]
        options.family = options.family or (None if options.group else ["poisson", "double_well"])
    groups = options.group or [name for name in GROUPS if name != "held-out" or options.family]
    report, everything = Report(), []
    for group in dict.fromkeys([*groups, *["held-out"] * options.held_out]):
        names = [name for name in GROUPS[group] if not options.family or name in options.family]
        if group == "causes":
            report_causes(report, names, options)
        elif group == "traps":
            report_traps(report, names, options)
        elif names:
            found = collect(names, options)
            report_fits(report, group, found, options)
            everything += found
    report.save(options.output)
    if everything:
        _records.write_csv(options.output / "runs.csv", [run._asdict() for run in everything])
        print(f"\nEvery run is in {options.output / 'runs.csv'}")


def main(argv: Sequence[str] | None = None) -> None:
    """Runs the benchmark."""
    parser = _cli.Parser("benchmarks reliability", __doc__)
    add, names = parser.add_argument, [name for group in GROUPS.values() for name in group]
    add("--method", default="default", help="a factory of adgd_jax (default: minimize's choice)")
    add("--driver", choices=solvers.DRIVERS, default="eager", help="how minimize is called")
    add("--group", nargs="+", choices=GROUPS, help="only these (default: all but held-out)")
    add("--family", nargs="+", choices=names, metavar="NAME", help="only: %(choices)s")
    add("--held-out", action="store_true", help="also the six families kept out of the design")
    add("--seeds", type=_cli.positive_int, metavar="N", help=f"for a family (default: {SEEDS})")
    add("--first-seed", type=_cli.positive_int, default=0, metavar="N", help="(default: 0)")
    add("--dtype", nargs="+", choices=accuracy.DTYPES, help="only these")
    add("--decades", nargs="+", type=int, default=instances.DECADES, help="0 for natural units")
    add("--bounds", nargs="+", choices=instances.BOUNDS, default=["none"], help="at the solution")
    add("--no-peers", action="store_true", help="leave out SciPy and Optimistix")
    add("--no-extra", action="store_true", help="leave out the comparison with an explicit tol")
    add("--list", action="store_true", help="name each false success and each failure")
    add("--cache", type=Path, metavar="FOLDER", help="for the true answers and the peers' runs")
    add("--rule", action="store_true", help="only print the rule for a false success")
    parser.run(functools.partial(measure, parser), argv)
