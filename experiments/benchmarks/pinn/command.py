"""`ssbroyden` against limited-memory methods and BFGS, on physics-informed networks.

Every solver gets the same calls of the loss and gradient, from the same starts. Tables and curves
are geometric means over the seeds. "Time ratio" is the time that `ssbroyden` takes to reach a
solver's last loss, over the time that the solver took. The peers' runs are kept in the output
folder with their times: delete its `cache` to measure those again.
"""

import argparse
import functools
import inspect
import time
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import optax
import scipy
from scipy.stats import gmean

from experiments.benchmarks.pinn import equations, solvers, step_cost
from experiments.benchmarks.pinn.equations import EQUATIONS, Equation
from experiments.harness import _cli
from experiments.harness._cache import Arrays, cached
from experiments.harness._figures import Panel
from experiments.harness._progress import progress
from experiments.harness._report import Command, Report
from experiments.harness._style import STYLES

SOLVERS = solvers.OURS | solvers.PEERS
CLOCKS = {"wall": time.perf_counter, "cpu": time.process_time}
MEASURES = {"loss": "Loss", "error": "Relative L² error"}
_CURVE_POINTS = 150

# For each solver, its run from each seed.
Runs = dict[str, list[Arrays]]


def run(name: str, equation: Equation, seed: int, options: argparse.Namespace) -> Arrays:
    """The calls, seconds, loss and error along one run."""

    def compute() -> Arrays:
        x0, data = jax.tree.map(lambda x: x.astype(options.dtype), equation.draw(seed))
        records = SOLVERS[name](equation, x0, data, options.calls, CLOCKS[options.clock])
        calls, seconds, loss, path = map(np.array, zip(*records, strict=True))
        return {"calls": calls, "seconds": seconds, "loss": loss, "error": equation.errors(path)}

    code = [inspect.getsource(module) for module in (equations, solvers)]
    versions = [library.__version__ for library in (jax, optax, scipy)]
    case = name, equation.title, equation.widths, seed, options.calls, options.dtype, options.clock
    folder = options.output / "cache" if name in solvers.PEERS else None
    return cached(folder, (code, versions, case), compute)


def time_to(run: Arrays, loss: float) -> float:
    """The seconds until a run's first record at or below ``loss``; infinite if it has none."""
    return float(np.min(run["seconds"][run["loss"] <= loss], initial=np.inf))


def time_ratio(ours: Arrays, other: Arrays) -> float:
    """Our time to the other run's least loss, over its own. It is NaN if that is the start's."""
    loss = np.nanmin(other["loss"])
    return time_to(ours, loss) / (time_to(other, loss) or np.nan)


def by_solver(runs: Runs) -> list[dict[str, Any]]:
    """Where each solver ended."""
    return [
        {
            "solver": STYLES[name].label,
            **{key: gmean([run[key][-1] for run in own]) for key in ("loss", "error", "seconds")},
            "calls": round(np.mean([run["calls"][-1] for run in own])),
            "time ratio": gmean(list(map(time_ratio, runs["ssbroyden"], own))),
        }
        for name, own in runs.items()
    ]


def by_seed(runs: Runs) -> list[dict[str, Any]]:
    """`ssbroyden` against the default, and against the rival of least loss."""
    rivals, rows = [name for name in runs if not name.startswith("ssbroyden")], []
    for seed, (ours, default) in enumerate(zip(runs["ssbroyden"], runs["osgm_lbfgs"], strict=True)):
        best = rivals[np.argmin([np.nanmin(runs[name][seed]["loss"]) for name in rivals])]
        rows.append(
            {
                "seed": seed,
                "default's loss over ours": default["loss"][-1] / ours["loss"][-1],
                "default's error over ours": default["error"][-1] / ours["error"][-1],
                "best rival": STYLES[best].label,
                "time ratio": time_ratio(ours, runs[best][seed]),
            }
        )
    return rows


def curve(runs: list[Arrays], x: str, y: str) -> tuple[np.ndarray, np.ndarray]:
    """The geometric mean of ``y`` against ``x``. A run that has ended keeps its last value."""
    space: Any = np.geomspace if x == "seconds" else np.linspace
    grid = space(max(run[x][1] for run in runs), max(run[x][-1] for run in runs), _CURVE_POINTS)
    return grid, np.exp(np.mean([np.interp(grid, run[x], np.log(run[y])) for run in runs], axis=0))


def race(options: argparse.Namespace, report: Report) -> None:
    """Runs every solver on every equation."""
    names = list(SOLVERS)
    if options.solver:
        names = [name for name in SOLVERS if name in {"ssbroyden", "osgm_lbfgs", *options.solver}]
    seeds, results = range(options.seeds or (1 if options.quick else 3)), {}
    for key in options.equation or (["poisson"] if options.quick else EQUATIONS):
        equation = EQUATIONS[key].widened(options.width or (4 if options.quick else None))
        title = f"{equation.title}, {len(equation.draw(0)[0]):,} parameters"
        results[title] = runs = {
            name: [run(name, equation, seed, options) for seed in seeds]
            for name in progress(names, key)
        }
        note = f"{options.calls:,} calls in {options.dtype}, {options.clock} time"
        report.table("solvers", title, note, by_solver(runs), ".2g")
        report.table("seeds", title, "each seed", by_seed(runs), ".3g")

    rows = [
        {"ratio": key, "geometric mean": gmean(ratios), "least": min(ratios), "most": max(ratios)}
        for key in ("default's loss over ours", "default's error over ours", "time ratio")
        for ratios in [[row[key] for row in report.tables["seeds"]]]
    ]
    report.table("summary", "All", "over equations and seeds", rows, ".3g")
    for y, label in MEASURES.items():
        for x, scale in (("calls", "linear"), ("seconds", "log")):
            for title, runs in results.items():
                curves = {name: curve(own, x, y) for name, own in runs.items()}
                report.panel(f"pinn_{y}", Panel(title, x.title(), label, curves, xscale=scale))


def measure(options: argparse.Namespace, report: Report) -> None:
    """Runs the race, or times a step."""
    if not options.step_cost:
        race(options, report)
        return
    sizes = (100,) if options.quick else (1_000, 5_000)
    rows = [step_cost.measure(size, options.dtype, CLOCKS[options.clock]) for size in sizes]
    report.table("step_cost", "A step", f"{options.dtype}, {options.clock} time", rows, ".2f")


def main(argv: Sequence[str] | None = None) -> None:
    """Runs the experiment."""
    command = Command("benchmarks pinn", __doc__, calls=3_000, quick_calls=200)
    add = command.add_argument
    count = functools.partial(add, type=_cli.positive_int, metavar="N")
    add("--equation", nargs="+", choices=EQUATIONS, help="only these")
    count("--seeds", help="for each equation (default: 3)")
    count("--width", help="of the hidden layers; SciPy's BFGS takes time as its sixth power")
    add("--dtype", choices=("float64", "float32"), default="float64", help="of the loss")
    add("--solver", nargs="+", choices=SOLVERS, help="only these, ssbroyden and the default")
    add("--clock", choices=CLOCKS, default="wall", help="cpu suits one core of a busy machine")
    add("--step-cost", action="store_true", help="only time a step against a copy of the matrix")
    command.report(measure, argv)
