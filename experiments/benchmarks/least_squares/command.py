"""Fits with all defaults: their digits, error bars, evaluations and time, against SciPy's.

NIST's 27 files go in the folder ``nist`` of ``ADGD_DATA_DIR``; ``--quick`` makes up data for three
of its models instead. SciPy gets exact Jacobians, except in the loops of ``--timing``, which are
faster in plain NumPy. Run that part on an idle machine. With no flag, every part runs.
"""

import argparse
import functools
from collections.abc import Sequence

import numpy as np
import scipy.stats

from experiments.benchmarks.least_squares import (
    accuracy,
    coverage,
    likelihoods,
    minos,
    nist,
    offsets,
    timing,
)
from experiments.harness import _cli
from experiments.harness._process import in_new_process
from experiments.harness._report import Report, run_parts


def _problems(options: argparse.Namespace) -> list[nist.Regression]:
    return nist.made_up() if options.quick else [nist.load(name) for name in nist.MODELS]


def certified(options: argparse.Namespace, report: Report) -> None:
    """NIST's problems from its own starts"""
    problems = _problems(options)
    report.table("certified", "Both starts", "float64", accuracy.certified(problems), ".1f")
    ranked = sorted((accuracy.error_digits(problem), problem.name) for problem in problems)
    rows = [{"model": name, "digits": digits} for digits, name in ranked]
    report.table("error_digits", "Standard errors", "the five worst", rows[:5], ".1f")


def random(options: argparse.Namespace, report: Report) -> None:
    """the same from random starts, in mixed units"""
    for dtype in "float64", "float32":
        rows = accuracy.random_starts(_problems(options), 1 if options.quick else 4, dtype)
        report.table("random", "Random starts and units", dtype, rows)


def errors(options: argparse.Namespace, report: Report) -> None:
    """standard errors against statsmodels', and the coverage of intervals"""
    rows = []
    for name in list(likelihoods.MODELS)[: 1 if options.quick else None]:
        pairs = {k: likelihoods.standard_errors(name, k) for k in ("likelihood", "sandwich")}
        rows.append({"model": name} | {k: abs(a / b - 1).max() for k, (a, b) in pairs.items()})
    report.table("statsmodels", "Standard errors", "largest relative difference", rows)

    truth, ys = timing.peaks(100 if options.quick else 10_000)
    fits = timing.fit_peaks(ys)
    widths = scipy.stats.t.ppf(0.975, fits.degrees_of_freedom)[:, None] * fits.standard_errors
    covered = np.mean(abs(fits.params - truth) <= widths, axis=0, dtype=float).tolist()
    row = dict(zip(fits.names, covered, strict=True))
    report.table("coverage", "Coverage of 95% intervals", f"{len(ys):,} peaks", [row], ".2%")


def precision(options: argparse.Namespace, report: Report) -> None:
    """data with offsets of up to 1e9, with x64 off"""
    rows = offsets.rows(*((10, False) if options.quick else (500,)))
    report.table("offsets", "Peaks with an offset", "against the fit without it", rows)


def intervals(options: argparse.Namespace, report: Report) -> None:
    """the coverage of standard errors and of profiles, and profiles against MINOS"""
    rows = list(minos.rows(1 if options.quick else None))
    report.table("minos", "Profile intervals", "float64", rows)
    if options.quick:
        return
    cases = "plain", "masked", "constrained", *coverage.ROBUST
    shares = {case: coverage.standard(case, 500).mean(axis=0) for case in cases}
    rows = [{"fit": case, "least": x.min(), "most": x.max()} for case, x in shares.items()]
    report.table("standard", "Coverage of 95% intervals", "noise from 1e-3 to 1e3", rows, ".1%")
    rows = list(coverage.profiled(2000))
    report.table("profiled", "Coverage in small samples", "2,000 of each", rows, ".1%")
    rows = [coverage.area_bias(2000, bins) for bins in (100, 400)]
    report.table("area", "Bias of a peak's area", "2 counts a bin", rows, ".2%")


def times(options: argparse.Namespace, report: Report) -> None:
    """the first answer for a new model, and 10,000 vmapped fits of a peak"""
    distinct = list({problem.model: problem for problem in _problems(options)}.values())
    rows = in_new_process(timing.first_answers, distinct)
    means = {key: scipy.stats.gmean([row[key] for row in rows]) for key in list(rows[0])[1:]}
    rows.append({"model": "geometric mean", **means})
    report.table("first_answer", "The first answer for a new model", "float64", rows, ".2f")
    rows = timing.many_fits(*((20, 1) if options.quick else (10_000, 3)))
    report.table("many_fits", "Peaks of 100 points and 4 parameters", "float64", rows, ".1f")


PARTS = {
    "certified": certified,
    "random": random,
    "errors": errors,
    "precision": precision,
    "intervals": intervals,
    "timing": times,
}


def main(argv: Sequence[str] | None = None) -> None:
    """Runs the benchmark."""
    parser = _cli.Parser("benchmarks least_squares", __doc__)
    parser.add_parts({name: str(part.__doc__) for name, part in PARTS.items()})
    parser.run(functools.partial(run_parts, PARTS), argv)
