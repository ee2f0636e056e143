"""How long ``minimize`` takes to answer an everyday fit, with all defaults and compiling included.

The peer is SciPy's L-BFGS-B on ``jax.jit(jax.value_and_grad(loss))``, its compiling included, at
the loosest tolerance that reaches the same answer. Imports are outside the timing. Each figure is a
ratio of times within one run, so run it on an idle machine. With no flag, every part runs.
``calls`` has the warm solves under ``jit``.
"""

import argparse
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import scipy.stats

from experiments.benchmarks.first_answer import fits, solves
from experiments.benchmarks.first_answer.solves import Setting, Solve
from experiments.harness import _cli
from experiments.harness._process import in_new_process
from experiments.harness._progress import progress
from experiments.harness._report import Report

Tables = dict[str, list[dict[str, Any]]]


def _row(name: str, ours: float, theirs: float) -> dict[str, Any]:
    case = fits.FITS[name]()
    about = {"fit": name, "size": case.x0.size, "bounds": "yes" if fits.is_bounded(case) else "no"}
    return about | {"ours, ms": 1e3 * ours, "peer, ms": 1e3 * theirs, "ratio": ours / theirs}


def _compare(
    options: argparse.Namespace, ours: Sequence[Solve], theirs: Sequence[Solve], time: str
) -> list[dict[str, Any]]:
    return [
        _row(name, getattr(a, time), getattr(b, time))
        | {"evals": a.evals, "peer evals": b.evals, "converged": str(a.success)}
        | {"same answer": str(solves.is_same(a.params, b.params, options.dtype))}
        for name, a, b in zip(options.fit, ours, theirs, strict=True)
    ]


def _settings(options: argparse.Namespace, ours: Sequence[Solve]) -> dict[str, Setting]:
    pairs = zip(options.fit, ours, strict=True)
    return {name: solves.loosest_setting(name, options.dtype, a.params) for name, a in pairs}


def warm(options: argparse.Namespace) -> Tables:
    """a new loss of a new size in a process that has solved before, and that solve repeated"""
    shared = options.dtype, 1 if options.quick else 10
    ours = in_new_process(solves.in_turn, dict.fromkeys(options.fit), *shared)
    theirs = in_new_process(solves.in_turn, _settings(options, ours), *shared)
    return {
        "a new loss of a new size": _compare(options, ours, theirs, "first"),
        "a repeated solve": _compare(options, ours, theirs, "repeated"),
    }


def _from_scratch(options: argparse.Namespace, has_cache: bool) -> list[dict[str, Any]]:
    def each(settings: dict[str, Setting]) -> list[Solve]:
        with tempfile.TemporaryDirectory() as folder:
            cache = Path(folder) if has_cache else None
            if has_cache:
                in_new_process(solves.fill_cache, settings, options.dtype, cache)
            return [
                in_new_process(solves.at_once, name, options.dtype, settings[name], cache)
                for name in progress(options.fit, "processes")
            ]

    ours = each(dict.fromkeys(options.fit))
    return _compare(options, ours, each(_settings(options, ours)), "first")


def fresh(options: argparse.Namespace) -> Tables:
    """the first solve of a process"""
    return {"the first solve of a process": _from_scratch(options, has_cache=False)}


def cached(options: argparse.Namespace) -> Tables:
    """the same with JAX's persistent cache, at no least compile time, filled by another loss"""
    return {"the same, cache filled by another loss": _from_scratch(options, has_cache=True)}


def jit(options: argparse.Namespace) -> Tables:
    """compiling jit(minimize) for the fits without bounds, against Optimistix's BFGS"""
    names = [name for name in options.fit if not fits.is_bounded(fits.FITS[name]())]
    times = in_new_process(solves.compile_times, names, options.dtype)
    rows = [_row(name, *pair) for name, pair in zip(names, times, strict=True)]
    return {"compiling, against Optimistix": rows} if rows else {}


# Each gives its tables by their titles, and its docstring completes the help of its flag.
PARTS = {part.__name__: part for part in (warm, fresh, cached, jit)}


def measure(options: argparse.Namespace) -> None:
    """Prints and saves the tables of the parts that were asked for."""
    options.fit = list(dict.fromkeys(options.fit or (["normal"] if options.quick else fits.FITS)))
    report, means = Report(), []
    for part in _cli.chosen(options, PARTS):
        for title, rows in PARTS[part](options).items():
            report.table(part, title, options.dtype, rows, ".2f")
            keys = "ours, ms", "peer, ms", "ratio"
            mean = {key: scipy.stats.gmean([row[key] for row in rows]) for key in keys}
            worst = max(row["ratio"] for row in rows)
            means.append({"measure": title, "fits": len(rows), **mean, "worst": worst})
    if means:
        report.table("means", "Geometric means", options.dtype, means, ".2f")
    report.save(options.output)


def main(argv: Sequence[str] | None = None) -> None:
    """Runs the benchmark."""
    parser = _cli.Parser("benchmarks first_answer", __doc__)
    parser.add_parts({name: f"time {part.__doc__}" for name, part in PARTS.items()})
    add = parser.add_argument
    add("--fit", nargs="+", choices=fits.FITS, metavar="NAME", help="only: %(choices)s")
    add("--dtype", choices=solves.SAME, default="float64", help="(default: %(default)s)")
    parser.run(measure, argv)
