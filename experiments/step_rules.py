"""Other ways to do without a step size, on logistic regression, against oracle calls.

Both rules of Barzilai and Borwein, Polyak's step, Armijo's search and Nesterov's, beside AdGD:
Figure 4 of Malitsky and Mishchenko (2020). Polyak's step is given f*, and has no cap.
"""

import argparse
import functools
import math
from collections.abc import Sequence

import optax

from experiments.harness import _entrants, _fits, _race
from experiments.harness._report import Command, Report
from experiments.harness._scores import Score

_POLYAK = functools.partial(optax.polyak_sgd, max_learning_rate=math.inf)


def measure(options: argparse.Namespace, report: Report) -> None:
    """Races the rules on each data set."""
    for name, note, problem in [_fits.logistic(data) for data in _fits.load(options)]:
        optimal_value = _race.solution(problem)[1]
        entrants = [
            *_entrants.BARZILAI_BORWEIN,
            _race.Entrant("polyak", _POLYAK, {"f_min": optimal_value}),
            _entrants.ARMIJO,
            _entrants.NESTEROV_SEARCH,
            *_entrants.ADAPTIVE,
        ]
        # This gradient proves a gap of 1e-12. Nearer to f*, Polyak's step is all rounding.
        tol = math.sqrt(2e-12 * problem.strong_convexity)
        runs = _race.race(name, problem, entrants, calls=options.calls, tol=tol)
        Score(1e-8, optimal_value).record(report, name, note, runs)


def main(argv: Sequence[str] | None = None) -> None:
    """Runs the experiment from the command line."""
    command = Command("step_rules", __doc__, calls=1500, quick_calls=1000)
    _fits.add_data_argument(command, ["mushrooms", "covtype", "w8a"])
    command.report(measure, argv)


if __name__ == "__main__":
    main()
