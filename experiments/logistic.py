"""Logistic regression: AdGD, given no step size, against GD and Nesterov's method.

The baselines run with the step 1/L, as in Figure 1 of Malitsky and Mishchenko (2020), and with the
best step that a sweep finds. The paper's data are mushrooms and covtype. With no option this runs
on data that come with scikit-learn, and needs no network.
"""

import argparse
from collections.abc import Sequence
from typing import Any

import numpy as np

from experiments.harness import _entrants, _fits, _race
from experiments.harness._figures import Panel
from experiments.harness._report import Command, Report
from experiments.harness._scores import Score
from experiments.harness._style import STYLES
from experiments.harness._tuning import curvature, powers

# What the authors' programs give on mushrooms: gradients to a gap of 1e-8, and the gap after 3,000.
_AUTHORS = {
    "gd": (None, 6.5e-3),
    "nesterov": (None, 1.9e-7),
    "nesterov_strong": (2693, 1.2e-9),
    "adgd": (710, "rounding"),
    "adgd_accel": (381, "rounding"),
}
_AUTHORS_CALLS = 3000
# More steps than this would merge into a band.
_STEPS_SHOWN = 400


def measure(options: argparse.Namespace, report: Report) -> None:
    """Races the methods on each data set."""
    for name, note, problem in [_fits.logistic(data) for data in _fits.load(options)]:
        minimizer, optimal_value = _race.solution(problem)
        rates = _rates(problem.smoothness, curvature(problem, minimizer))
        entrants = [
            *_entrants.textbook(problem),
            *_entrants.tuned(rates),
            _entrants.tuned_strong(problem, rates),
            *_entrants.ADAPTIVE,
        ]
        tol = 1e-10 * _race.first_gradient_norm(problem)
        runs = _race.race(name, problem, entrants, calls=options.calls, tol=tol)
        score = Score(1e-8, optimal_value)
        score.record(report, name, f"{note}; f* = {optimal_value:.10g}", runs)

        by_name = {run.name: run for run in runs}
        _record_steps(report, name, by_name["adgd"], 1 / problem.smoothness)
        if name == "mushrooms" and options.calls == _AUTHORS_CALLS:
            rows = [_beside_authors(by_name[method], score) for method in _AUTHORS]
            report.table("authors", name, "beside the authors' own programs", rows)


def _rates(smoothness: float, final_curvature: float) -> np.ndarray:
    """Steps from 1/L up, and closer together near the longest that are stable at the solution.

    Those are 2 (GD) and 4/3 (Nesterov) over the curvature there.
    """
    longest = powers(2**0.5, -3, 1, 1.85 / final_curvature)
    shorter = powers(2, -10, -1, longest[0])
    return np.concatenate([shorter[shorter >= 1 / smoothness], longest])


def _record_steps(report: Report, name: str, run: _race.Run, fixed_step: float) -> None:
    # The first step only probes the curvature, and none leads away from the last iterate.
    steps = run.history.step_size[1:-1]
    if not len(steps):
        return
    shown = steps[:_STEPS_SHOWN]
    numbers = 1 + np.arange(len(shown))
    curves = {"adgd": (numbers, shown), "inverse_smoothness": ([0, len(shown)], [fixed_step] * 2)}
    report.panel("step_sizes", Panel(name, "Step", "Step size", curves))
    quantiles = {"least": 0.0, "median": 0.5, "greatest": 1.0}
    row = {key: f"{np.quantile(steps, q) / fixed_step:.1f}" for key, q in quantiles.items()}
    report.table("step_sizes", name, f"AdGD's steps, in units of 1/L = {fixed_step:.2g}", [row])


def _beside_authors(run: _race.Run, score: Score) -> dict[str, Any]:
    calls, gap = _AUTHORS[run.name]
    return {
        "method": STYLES[run.name].label,
        "gradients to 1e-08": score.calls(run),
        "authors' gradients": calls,
        "last gap": score.errors(run)[-1],
        "authors' gap": gap,
    }


def main(argv: Sequence[str] | None = None) -> None:
    """Runs the experiment from the command line."""
    command = Command("logistic", __doc__, calls=_AUTHORS_CALLS, quick_calls=1000)
    _fits.add_data_argument(command, ["breast_cancer"])
    command.report(measure, argv)


if __name__ == "__main__":
    main()
