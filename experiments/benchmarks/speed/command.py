"""What the solver itself costs: to compile, in a step, on cheap objectives and under vmap.

Each figure is a ratio of times within one run, so run it on an idle machine. With no flag, every
part runs.
"""

import argparse
from collections.abc import Sequence

import jax

from adgd_jax import problems
from experiments import datasets
from experiments.benchmarks.lbfgs import command as benchmark_lbfgs
from experiments.benchmarks.lbfgs import suite as lbfgs_suite
from experiments.benchmarks.speed import compiling, many_fits, overheads, scipy_calls, solves
from experiments.benchmarks.speed.rows import Row
from experiments.harness import _cli
from experiments.harness._progress import progress
from experiments.harness._report import Report


def update(options: argparse.Namespace, _: Report) -> list[Row]:
    """AdGD's update of 10 million parameters, against Adam's"""
    return [overheads.update_cost(10**5 if options.quick else 10**7)]


def steps(options: argparse.Namespace, _: Report) -> list[Row]:
    """a step of minimize with AdGD, against the gradient alone"""
    data, rows = _logistic_data(options), []
    for dtype in ("float32", "float64"):
        with jax.enable_x64(dtype == "float64"):
            rows.append(overheads.step_cost(overheads.logistic(data, dtype)))
    return rows


def sweep(options: argparse.Namespace, _: Report) -> list[Row]:
    """a sweep, against its runs in turn"""
    return overheads.sweep_cost(overheads.logistic(_logistic_data(options), "float32"))


def mlp(options: argparse.Namespace, _: Report) -> list[Row]:
    """the first call on an MLP of 40 leaves, against compiling its gradient"""
    return compiling.first_call(2 if options.quick else 40)


def leaves(options: argparse.Namespace, report: Report) -> list[Row]:
    """tracing, lowering and compiling, from 4 to 400 leaves"""
    rows = compiling.growth(options.leaf_counts or ([2] if options.quick else [4, 40, 400]))
    report.table("leaves", "Compiling for an MLP", "ratios to the bare gradient", rows, ".2f")
    return []


def fits(options: argparse.Namespace, report: Report) -> list[Row]:
    """5,000 vmapped logistic fits, against Optimistix and optax"""
    with jax.enable_x64():
        ratios, details = many_fits.measure(20 if options.quick else 5_000)
    note = f"each peer at the loosest tol that gives an error of {many_fits.ACCURACY:g}"
    report.table("fits", "Vmapped fits", note, details, ".2e")
    return ratios


def cheap(options: argparse.Namespace, _: Report) -> list[Row]:
    """warm solves of very cheap objectives under jit, against a bare optax.lbfgs loop"""
    with jax.enable_x64():
        cases = {"Rosenbrock 2": problems.rosenbrock(2)}
        if not options.quick:
            data = datasets.load("heart_scale")
            fit = problems.logistic(
                data.features, data.labels, 1 / len(data.labels), storage="dense"
            )
            cases |= {"Rosenbrock 100": problems.rosenbrock(100), data.name: fit}
        return [solves.cheap(name, problem) for name, problem in cases.items()]


def scipy(options: argparse.Namespace, _: Report) -> list[Row]:
    """what scipy_method adds to an evaluation, against L-BFGS-B"""
    return [scipy_calls.overhead(3 if options.quick else 100)]


def suite(options: argparse.Namespace, _: Report) -> list[Row]:
    """warm and first solves of the lbfgs benchmark's suite of 29, under jit"""
    with jax.enable_x64():
        cases = lbfgs_suite.quick() if options.quick else lbfgs_suite.full()
        return solves.suite(benchmark_lbfgs.time_solves(cases))


# Each gives its lines of the main table, and its docstring completes the help of its flag.
PARTS = {
    part.__name__: part for part in (update, steps, sweep, mlp, leaves, fits, cheap, scipy, suite)
}


def _logistic_data(options: argparse.Namespace) -> datasets.Dataset:
    data = datasets.load("digits" if options.quick else "mushrooms")
    print(f"Logistic regression on {data.name}: {data.note}")
    return data


def measure(options: argparse.Namespace) -> None:
    """Prints and saves the tables of the parts that were asked for."""
    report, names = Report(), _cli.chosen(options, PARTS)
    rows = [line for name in progress(names, "speed") for line in PARTS[name](options, report)]
    if rows:
        report.table("speed", "Times", "the least warm time, but for first calls", rows, ".3f")
    report.save(options.output)


def main(argv: Sequence[str] | None = None) -> None:
    """Runs the benchmark."""
    parser = _cli.Parser("benchmarks speed", __doc__)
    parser.add_parts({name: f"time {part.__doc__}" for name, part in PARTS.items()})
    parser.add_argument(
        "--leaf-counts", nargs="+", type=_leaf_count, metavar="N", help="the sizes for --leaves"
    )
    parser.run(measure, argv, x64=False)


def _leaf_count(text: str) -> int:
    if (count := _cli.positive_int(text)) % 2:
        raise argparse.ArgumentTypeError(f"a layer has two leaves, so {count} must be even")
    return count
