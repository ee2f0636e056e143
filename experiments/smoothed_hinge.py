"""An SVM whose hinge is rounded over a width γ, so that it grows less smooth as γ falls.

Armijo's search, its accelerated form and the rules of Barzilai and Borwein, beside AdGD, and beside
GD and Nesterov's method with the best steps that a sweep finds. The penalty is 1/n.
"""

import argparse
from collections.abc import Sequence

from adgd_jax import problems
from experiments.harness import _cli, _entrants, _fits, _race
from experiments.harness._report import Command, Report
from experiments.harness._scores import Score
from experiments.harness._tuning import powers


def measure(options: argparse.Namespace, report: Report) -> None:
    """Races the methods at each γ."""
    widths = options.smoothings or ([1.0, 0.01] if options.quick else [1.0, 0.1, 0.01, 0.001])
    for data in _fits.load(options):
        for width in widths:
            l2 = 1 / len(data.labels)
            name, note, problem = _fits.fit(data, problems.smoothed_hinge, l2, smoothing=width)
            entrants = [
                _entrants.ARMIJO,
                _entrants.ARMIJO_ACCEL,
                *_entrants.BARZILAI_BORWEIN,
                *_entrants.tuned(powers(2, 0, 13, 1 / problem.smoothness)),
                *_entrants.ADAPTIVE,
            ]
            title, tol = f"{name}, γ = {width:g}", 1e-8 * _race.first_gradient_norm(problem)
            runs = _race.race(title, problem, entrants, calls=options.calls, tol=tol)
            Score(1e-6, _race.solution(problem)[1]).record(report, title, note, runs)


def main(argv: Sequence[str] | None = None) -> None:
    """Runs the experiment from the command line."""
    command = Command("smoothed_hinge", __doc__, calls=3000, quick_calls=1000)
    _fits.add_data_argument(command, ["a1a"])
    command.add_argument(
        "--smoothings",
        nargs="+",
        type=_cli.positive_float,
        metavar="G",
        help="the widths γ (default: 1 0.1 0.01 0.001)",
    )
    command.report(measure, argv)


if __name__ == "__main__":
    main()
