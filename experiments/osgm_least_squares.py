"""Online scaled gradient methods (OSGM) on random least squares, from ill to well conditioned.

The comparison of Gao, Chu, Ye and Udell (2024): GD, the optimal diagonal preconditioner, AdaGrad,
both forms of Nesterov's method, and OSGM-R, -G and -H with a diagonal, each at its best rate.
Untuned OSGM runs beside them. Last, OSGM learns a full matrix, which in theory makes it converge
superlinearly. That shows with 10 unknowns; with 100, the tolerance comes first.
"""

import argparse
import functools
import itertools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import optax

from adgd_jax import problems
from experiments.harness import _cli, _entrants, _osgm_setup, _race
from experiments.harness._figures import Panel
from experiments.harness._optimal_diagonal import optimal_diagonal
from experiments.harness._osgm_setup import TOLERANCE
from experiments.harness._race import Entrant, Run
from experiments.harness._report import Command, Report
from experiments.harness._scores import Score
from experiments.harness._style import STYLES

_FULL_RATIO = functools.partial(_osgm_setup.RATIO, "full")
_FULL_HYPERGRADIENT = functools.partial(_osgm_setup.HYPERGRADIENT, "full")


def measure(options: argparse.Namespace, report: Report) -> None:
    """Races the diagonal methods at each σ, and then the full ones."""
    for sigma in options.sigmas or ([1e-4] if options.quick else [1e-4, 1e-3, 1e-2, 1e-1]):
        _diagonal(report, sigma, 10 if options.quick else 100, options.calls)
    _full(report, 1e-4, 10, options.calls)
    if not options.quick:
        _full(report, 1e-3, 100, options.calls)


def _problem(sigma: float, size: int) -> tuple[str, str, problems.Problem]:
    problem = _osgm_setup.from_unit_sphere(problems.random_least_squares(sigma, size))
    condition = problem.smoothness / problem.strong_convexity
    return f"n = {size}, σ = {sigma:g}", f"generated; condition {condition:,.1f}", problem


def _preconditioned(steps: jax.Array) -> optax.GradientTransformation:
    return optax.scale(-steps)


def _diagonal(report: Report, sigma: float, size: int, calls: int) -> None:
    title, note, problem = _problem(sigma, size)
    matrix = np.asarray(problem.args[0])
    steps, condition = optimal_diagonal(matrix.T @ matrix)
    entrants = [
        *_entrants.textbook(problem),
        Entrant("optimal_diagonal", _preconditioned, {"steps": steps}),
        _osgm_setup.ADAGRAD,
        *_osgm_setup.diagonal(_osgm_setup.online_rates(problem), lower_bound=0.0),
        *_osgm_setup.diagonal(None, lower_bound=0.0),
        _osgm_setup.MOMENTUM,
    ]
    runs = _race.race(title, problem, entrants, calls=calls, tol=TOLERANCE)
    Score(TOLERANCE).record(report, title, f"{note}, {condition:,.1f} at best by a diagonal", runs)
    report.panel("rates", _sensitivity(title, problem, {run.name: run for run in runs}))


def _sensitivity(title: str, problem: problems.Problem, runs: dict[str, Run]) -> Panel:
    """The speed at each swept rate, against a level line for the untuned method."""

    def speed(calls: Any, residual: Any) -> Any:
        digits = np.log10(runs["gd"].history.residual[0] / np.maximum(residual, TOLERANCE))
        return 1000 * digits / np.asarray(calls)

    curves = {}
    for name in ("osgm_r", "osgm_g", "osgm_h"):
        sweep, untuned = runs[f"{name}_tuned"].sweep, runs[name].history
        assert sweep is not None
        rates = sweep.hyperparams["learning_rate"] * problem.smoothness
        curves[f"{name}_tuned"] = rates, speed(sweep.results.value_evals, sweep.results.residual)
        curves[name] = rates[[0, -1]], [speed(untuned.value_evals[-1], untuned.residual[-1])] * 2
    return Panel(title, "Online rate × L", "Digits gained in 1,000 calls", curves, xscale="log")


def _full(report: Report, sigma: float, size: int, calls: int) -> None:
    title, note, problem = _problem(sigma, size)
    rates = _osgm_setup.online_rates(problem)
    entrants = [
        _entrants.textbook(problem)[-1],
        _osgm_setup.diagonal(rates, lower_bound=0.0)[-1],
        Entrant("osgm_r_full", _FULL_RATIO, {"lower_bound": 0.0}, rates),
        Entrant("osgm_h_full", _FULL_HYPERGRADIENT, {}, rates),
    ]
    runs = _race.race(f"{title}, full", problem, entrants, calls=calls, tol=TOLERANCE)
    report.panel("superlinear", Score(TOLERANCE).panel(title, runs))
    note = f"{note}; calls for each hundredfold fall of the gradient, constant at a linear rate"
    report.table("superlinear", title, note, [_stages(run) for run in runs])


def _stages(run: Run) -> dict[str, Any]:
    row: dict[str, Any] = {"method": STYLES[run.name].label, "rate": run.rate}
    for high, low in itertools.pairwise([1e-4, 1e-6, 1e-8, TOLERANCE]):
        start, end = Score(high).calls(run), Score(low).calls(run)
        row[f"{high:.0e} to {low:.0e}"] = None if start is None or end is None else end - start
    return row


def main(argv: Sequence[str] | None = None) -> None:
    """Runs the experiment from the command line."""
    command = Command("osgm_least_squares", __doc__, calls=10_000, quick_calls=2000)
    command.add_argument(
        "--sigmas",
        nargs="+",
        type=_cli.positive_float,
        metavar="S",
        help="the shifts σ in A = CDCᵀ + σI (default: 1e-4 1e-3 1e-2 1e-1)",
    )
    command.report(measure, argv)


if __name__ == "__main__":
    main()
