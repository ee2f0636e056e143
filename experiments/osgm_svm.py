"""Online scaled gradient methods (OSGM) on squared-hinge SVMs, whose optimal value is unknown.

The comparison of Gao, Chu, Ye and Udell (2024), with the penalty 5/(number of features), beside
untuned OSGM. A second figure gives OSGM-R three lower bounds z: f*, zero, and a guess that is too
high, which the heuristic z ← f(x) − min{5(z − f(x)), 1} must mend.
"""

import argparse
from collections.abc import Sequence

from adgd_jax import problems
from experiments.harness import _entrants, _fits, _osgm_setup, _race
from experiments.harness._report import Command, Report
from experiments.harness._scores import Score
from experiments.harness._tuning import powers

_BOUNDS = ("osgm_r_tuned", "osgm_r_zero", "osgm_r_guess", "osgm_r")


def measure(options: argparse.Namespace, report: Report) -> None:
    """Races the methods on each data set."""
    sets = _fits.load(options)
    fits = [_fits.fit(data, problems.squared_hinge, 5 / data.features.shape[1]) for data in sets]
    for name, note, problem in fits:
        optimal_value = _race.solution(problem)[1]
        problem = _osgm_setup.from_unit_sphere(problem)
        guess = (optimal_value + float(problem.fun(problem.x0, *problem.args))) / 2
        rates = _osgm_setup.online_rates(problem)
        steps = powers(2**0.5, 0, 9, 1 / problem.smoothness)
        entrants = [
            *_entrants.tuned(steps),
            _entrants.tuned_strong(problem, steps),
            _osgm_setup.ADAGRAD,
            *_osgm_setup.diagonal(rates, optimal_value),
            _race.Entrant("osgm_r_zero", _osgm_setup.RATIO, {"lower_bound": 0.0}, rates),
            _race.Entrant("osgm_r_guess", _osgm_setup.RATIO, {"lower_bound": guess}, rates),
            *_osgm_setup.diagonal(None, lower_bound=None),
            _osgm_setup.MOMENTUM,
        ]
        runs = _race.race(name, problem, entrants, calls=options.calls, tol=_osgm_setup.TOLERANCE)

        score = Score(_osgm_setup.TOLERANCE)
        note += f"; f* = {optimal_value:.6g}, which only 'OSGM-R, tuned' knows; guess {guess:.6g}"
        report.table("convergence", name, note, [score.row(run) for run in runs])
        others = [run for run in runs if run.name not in ("osgm_r_zero", "osgm_r_guess")]
        report.panel("convergence", score.panel(name, others))
        report.panel("lower_bounds", score.panel(name, [r for r in runs if r.name in _BOUNDS]))


def main(argv: Sequence[str] | None = None) -> None:
    """Runs the experiment from the command line."""
    command = Command("osgm_svm", __doc__, calls=2000, quick_calls=500)
    _fits.add_data_argument(command, ["a1a", "mushrooms"])
    command.report(measure, argv)


if __name__ == "__main__":
    main()
