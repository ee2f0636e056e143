"""The subproblem of Newton's method with cubic regularization, which is not globally smooth.

It minimises (gᵀx + ½xᵀHx)/L + (M/6)‖x‖³, where g, H and L belong to the logistic loss at zero. GD
and Nesterov's method get the best steps that a sweep finds: Figure 3 of Malitsky and Mishchenko
(2020).
"""

import argparse
from collections.abc import Sequence

import jax

from adgd_jax import problems
from experiments import datasets
from experiments.harness import _cli, _entrants, _fits, _race
from experiments.harness._report import Command, Report
from experiments.harness._scores import Score
from experiments.harness._tuning import powers

_MOST_FEATURES = 5000


def subproblem(loss: problems.Problem) -> tuple[jax.Array, jax.Array]:
    """g/L and H/L at the start of ``loss``."""

    @jax.jit
    def derivatives(x: jax.Array, args: tuple) -> tuple[jax.Array, jax.Array]:
        gradient, product = jax.linearize(lambda x: jax.grad(loss.fun)(x, *args), x)
        return gradient, jax.lax.map(product, jax.numpy.eye(len(x)))

    gradient, hessian = derivatives(loss.x0, loss.args)
    return gradient / loss.smoothness, hessian / loss.smoothness


def measure(options: argparse.Namespace, report: Report) -> None:
    """Races the methods at each M."""
    entrants = [*_entrants.tuned(powers(2**0.25, -24, 5, 0.99)), *_entrants.ADAPTIVE]
    for name, note, loss in [_fits.fit(d, problems.logistic, 0.0) for d in _fits.load(options)]:
        if len(loss.x0) > _MOST_FEATURES:
            raise datasets.DataError(f"{name}: a dense H allows {_MOST_FEATURES:,} features")
        gradient, hessian = subproblem(loss)
        for strength in options.strengths:
            title, problem = (
                f"{name}, M = {strength:g}",
                problems.cubic(gradient, hessian, strength),
            )
            score = Score(1e-8, relative=True)
            tol = score.target * _race.first_gradient_norm(problem)
            runs = _race.race(title, problem, entrants, calls=options.calls, tol=tol)
            score.record(report, title, f"{note}; gradients are relative to the first", runs)


def main(argv: Sequence[str] | None = None) -> None:
    """Runs the experiment from the command line."""
    command = Command("cubic", __doc__, calls=5000, quick_calls=500)
    _fits.add_data_argument(command, ["covtype"])
    command.add_argument(
        "--strengths",
        nargs="+",
        type=_cli.positive_float,
        default=[10.0, 20.0, 100.0],
        metavar="M",
        help="default: 10 20 100",
    )
    command.report(measure, argv)


if __name__ == "__main__":
    main()
