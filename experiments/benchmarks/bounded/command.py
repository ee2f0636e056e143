"""Bounds and L1: ``minimize``'s default method against SciPy's L-BFGS-B, in float64.

A run to a tolerance ends when the least norm of a subgradient has fallen by 1e6. Each evaluation of
the loss is a call, counted outside the solver. SciPy gets L1 by splitting the parameters into two
non-negative parts; the number after its name is its memory. With no flag, every part runs.
"""

import argparse
import functools
import itertools
from collections.abc import Sequence

import numpy as np
import optax

import adgd_jax
from experiments import datasets
from experiments.benchmarks.bounded import against_scipy, classic, fista, jobs, lasso_path, suite
from experiments.benchmarks.bounded.case import Cases
from experiments.benchmarks.lbfgs import step_cost
from experiments.harness import _cli
from experiments.harness._report import Report

PARTS = {
    "calls": "count the calls on the suite of 37",
    "time": "time warm solves of that suite",
    "classic": "count the calls on 24 classic test problems",
    "jobs": "run seven everyday fits at all defaults",
    "path": "time a lasso path on raw features, beside scikit-learn's",
    "scaling": "measure the time and memory of a bounded step in high dimension",
    "fista": "count the calls of adproxgd and adproxgd_accel against FISTA's",
}


def half_bounded(size: int) -> optax.GradientTransformation:
    """``osgm_lbfgs`` with bounds that keep every other parameter away from 0."""
    lower = np.resize([0.5, -np.inf], size)
    return adgd_jax.osgm_lbfgs(prox=adgd_jax.prox.box(lower, None))


def measure(parser: _cli.Parser, options: argparse.Namespace) -> None:
    """Prints and saves the tables of the parts that were asked for."""
    report, quick, parts = Report(), options.quick, _cli.chosen(options, PARTS)

    def matching(cases: Cases) -> Cases:
        found = (item for item in cases.items() if options.match in item[0])
        return dict(itertools.islice(found, 1 if quick else None))

    main_suite = matching(suite.quick() if quick else suite.full())
    comparisons = {
        "calls": (against_scipy.calls, "The suite", main_suite),
        "time": (against_scipy.times, "The suite", main_suite),
        "classic": (against_scipy.calls, "Classic problems", matching(classic.cases())),
        "jobs": (against_scipy.defaults, "Everyday fits", matching(jobs.cases())),
    }
    for part, (compare, title, cases) in comparisons.items():
        if part in parts and cases:
            compare(report, title, cases, options.output / "cache")
    if options.match:
        parts = []
        if not report.tables:
            parser.error(f"no problem has {options.match!r} in its name")
    if "path" in parts:
        lasso_path.measure(report, datasets.load("diabetes" if quick else "housing"))
    if "scaling" in parts:
        methods = {"no bounds": lambda _: adgd_jax.osgm_lbfgs(), "half bounded": half_bounded}
        rows = step_cost.measure(methods, [10**3] if quick else [10**5, 10**6])
        note = "with its evaluation; memory in copies of the parameters"
        report.table("steps", "A step of osgm_lbfgs", note, rows, ".1f")
    if "fista" in parts:
        fista.measure(report, quick)
    report.save(options.output)


def main(argv: Sequence[str] | None = None) -> None:
    """Runs the benchmark."""
    parser = _cli.Parser("benchmarks bounded", __doc__)
    parser.add_parts(PARTS)
    parser.add_argument(
        "--match", default="", metavar="TEXT", help="only the problems with TEXT in the name"
    )
    parser.run(functools.partial(measure, parser), argv)
