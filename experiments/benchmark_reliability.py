"""How often ``minimize`` fails at its defaults, or calls a wrong answer converged, on small fits.

Each seed gives a family twelve runs: a good and a poor start, in float64 and float32, in natural
units and with each parameter's unit drawn from ±3 and ±6 decades. The truth comes from SciPy and
Newton's method. A success is false if its relative error in natural units is above 1e-5 in float64
or 2e-2 in float32; one at another strict local minimum is measured against that minimum. "Extra"
is what the default stop costs in evaluations, over the loosest tol that is as accurate on that run.
"""

import argparse
import functools
import itertools
from collections.abc import Sequence
from typing import Any

import adgd_jax
from experiments.benchmarks.reliability import (
    development,
    held_out,
    instances,
    runs,
    solvers,
    tables,
)
from experiments.harness import _cli, _records
from experiments.harness._progress import progress
from experiments.harness._report import Report

# With all 18 families this makes 10,800 instances.
SEEDS = 50


def collect(names: Sequence[str], options: argparse.Namespace) -> list[dict[str, Any]]:
    """The record of every run on these families."""
    peers = list(solvers.PEERS) if options.bounds == "none" else [solvers.SCIPY]
    entrants = [options.method, *([] if options.no_peers else peers)]
    dtypes = [options.dtype] if options.dtype else list(runs.ACCURACY)
    shared = {"seeds": options.seeds, "bounds": options.bounds, "cache": options.output / "cache"}
    records = []
    jobs = list(itertools.product(entrants, names, dtypes))
    for solver, name, dtype in progress(jobs, "reliability", " ".join):
        found = runs.run(name, dtype, solver=solver, **shared)
        compare = solver == options.method and not options.no_extra
        records += tables.records(found, runs.extra_evaluations(found) if compare else None)
    return records


def measure(parser: _cli.Parser, options: argparse.Namespace) -> None:
    """Prints and saves the tables."""
    if options.method != "default" and options.method not in adgd_jax.__all__:
        parser.error(f"adgd_jax has no method {options.method!r}")
    options.seeds = options.seeds or (2 if options.quick else SEEDS)
    if options.quick:
        options.family, options.dtype = options.family or ["poisson"], options.dtype or "float64"
    groups = {"development": development.FAMILIES, "held out": held_out.FAMILIES}
    if not (options.held_out or options.family):
        del groups["held out"]
    report, everything = Report(), []
    for group, families in groups.items():
        names = [f.name for f in families if not options.family or f.name in options.family]
        if not names:
            continue
        records = collect(names, options)
        ours = [row for row in records if row["solver"] == options.method]
        note = f"{len(ours):,} instances of {len(names)} families, bounds: {options.bounds}"
        for name, rows, keys in (
            ("families", ours, ["family", "dtype"]),
            ("units", records, ["solver", "units"]),
            ("totals", records, ["solver"]),
        ):
            report.table(name, group, note, tables.summary(rows, keys), ".2f")
        everything += records
    report.save(options.output)
    _records.write_csv(options.output / "runs.csv", everything)
    print(f"\nEvery run is in {options.output / 'runs.csv'}")


def main(argv: Sequence[str] | None = None) -> None:
    """Runs the benchmark."""
    parser = _cli.Parser("benchmark_reliability", __doc__)
    add = parser.add_argument
    add("--method", default="default", help="a factory of adgd_jax (default: minimize's choice)")
    add("--family", nargs="+", choices=runs.FAMILIES, metavar="NAME", help="only: %(choices)s")
    add("--held-out", action="store_true", help="also the six families kept out of the design")
    add("--seeds", type=_cli.positive_int, metavar="N", help=f"for a family (default: {SEEDS})")
    add("--dtype", choices=runs.ACCURACY, help="only this one")
    add("--bounds", choices=instances.BOUNDS, default="none", help="at the solution")
    add("--no-peers", action="store_true", help="leave out SciPy and Optimistix")
    add("--no-extra", action="store_true", help="leave out the comparison with an explicit tol")
    parser.run(functools.partial(measure, parser), argv)


if __name__ == "__main__":
    main()
