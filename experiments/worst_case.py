"""Every method against the lower bound, on Nesterov's worst-case quadratic.

A gradient there reaches one coordinate further than its point. So a point that was formed from t
gradients has at most t nonzero coordinates, and f − f* ≥ (μ/2) γ^(2t) ‖x*‖² / (1 + γ^d), where
γ = (√κ − 1)/(√κ + 1) and d ≥ 2t. The usual statement asks for points in the span of the gradients,
but the proof needs only their zeros. It thus covers a learned diagonal too, and line searches, if
every gradient and Hessian-vector product is counted.
"""

import argparse
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

import adgd_jax
from adgd_jax import problems
from experiments.harness import _cli, _entrants, _osgm_setup, _race
from experiments.harness._race import Entrant, Run
from experiments.harness._report import Command, Report
from experiments.harness._scores import Score
from experiments.harness._style import STYLES
from experiments.harness._tuning import powers

# Below this the bound cannot be told from the rounding of f.
_RESOLVED = 1e-13


def lower_bound(problem: problems.Problem, gradients: Any) -> np.ndarray:
    """The least f − f* at a point that was formed from so many gradients."""
    root = math.sqrt(problem.smoothness / problem.strong_convexity)
    gamma, solution = (root - 1) / (root + 1), np.asarray(problem.minimizer)
    scale = problem.strong_convexity / 2 * (solution @ solution) / (1 + gamma ** len(solution))
    return scale * gamma ** (2 * np.asarray(gradients))


def margin(problem: problems.Problem, history: adgd_jax.History) -> float:
    """The least ratio of the gap to its bound. Below 1, the bound was beaten."""
    # The gradient at a point itself played no part in forming it.
    bound = lower_bound(problem, history.grad_evals - 1)
    resolved = bound > _RESOLVED
    gaps = history.value[resolved] - problem.optimal_value
    return float(np.min(gaps / bound[resolved], initial=np.inf))


def families(problem: problems.Problem) -> dict[str, list[Entrant]]:
    """Every method of the library, and GD, in a group for each panel."""
    no_penalty = {"prox": adgd_jax.prox.l1(0.0)}
    return {
        "Classical rules": [
            *_entrants.tuned(powers(2**0.25, -2, 5, 1 / problem.smoothness)),
            _entrants.textbook(problem)[-1],
            *_entrants.BARZILAI_BORWEIN,
            _entrants.ARMIJO,
            _entrants.ARMIJO_ACCEL,
            _entrants.NESTEROV_SEARCH,
        ],
        "AdGD": [
            *_entrants.ADAPTIVE,
            Entrant("adproxgd", adgd_jax.adproxgd, no_penalty),
            Entrant("adproxgd_accel", adgd_jax.adproxgd_accel, no_penalty),
            Entrant("adsgd", adgd_jax.adsgd),
        ],
        "Learned preconditioners": [
            *_osgm_setup.diagonal(None, lower_bound=problem.optimal_value),
            _osgm_setup.MOMENTUM,
            Entrant("osgm_adam", adgd_jax.osgm_adam),
            Entrant("osgm_lbfgs", adgd_jax.osgm_lbfgs),
            Entrant("ssbroyden", adgd_jax.ssbroyden),
        ],
    }


def measure(options: argparse.Namespace, report: Report) -> None:
    """Races each family, on a quadratic with twice as many unknowns as there are calls."""
    size, condition = 2 * options.calls, options.condition or (400.0 if options.quick else 1e4)
    problem = problems.worst_case_quadratic(size, 1.0, 1 / condition)
    score, calls = Score(_RESOLVED, problem.optimal_value), np.arange(1, options.calls + 1)
    bound = lower_bound(problem, calls - 1)
    note = f"generated, {size:,} unknowns; condition {condition:g}; last bound {bound[-1]:.1e}"
    for title, entrants in families(problem).items():
        runs = _race.race(title, problem, entrants, calls=options.calls, tol=0.0)
        report.table("convergence", title, note, [_row(problem, score, run) for run in runs])
        panel = score.panel(title, runs)
        panel.curves = {"lower_bound": (calls, bound), **panel.curves}
        panel.ylim = max(bound[-1], _RESOLVED) / 2, 10 * abs(problem.optimal_value)
        report.panel("convergence", panel)


def _row(problem: problems.Problem, score: Score, run: Run) -> dict[str, Any]:
    return {
        "method": STYLES[run.name].label,
        "rate": run.rate,
        "least gap": np.nanmin(score.errors(run)),
        "least gap / bound": margin(problem, run.history),
    }


def _condition(text: str) -> float:
    if not 1 < _cli.positive_float(text) <= 1e12:
        raise argparse.ArgumentTypeError(f"expected a number above 1 and up to 1e12, got {text!r}")
    return float(text)


def main(argv: Sequence[str] | None = None) -> None:
    """Runs the experiment from the command line."""
    command = Command("worst_case", __doc__, calls=500, quick_calls=100)
    command.add_argument("--condition", type=_condition, metavar="K", help="κ = L/μ (default: 1e4)")
    command.report(measure, argv)


if __name__ == "__main__":
    main()
