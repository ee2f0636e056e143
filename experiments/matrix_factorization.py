"""Low-rank factorization of the MovieLens ratings, which is neither convex nor globally smooth.

AdGD and its accelerated form, given no step size, against GD and Nesterov's method with the best
steps that a sweep finds: Figure 2 of Malitsky and Mishchenko (2020).
"""

import argparse
from collections.abc import Sequence

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from adgd_jax import problems
from experiments import datasets
from experiments.harness import _cli, _entrants, _race
from experiments.harness._report import Command, Report
from experiments.harness._scores import Score
from experiments.harness._tuning import powers


def generated_ratings() -> scipy.sparse.csr_array:
    """Ratings of 1 to 5 by 60 users, each of about a fifth of 80 films."""
    rng = np.random.default_rng(0)
    return scipy.sparse.csr_array(rng.integers(1, 6, (60, 80)) * (rng.random((60, 80)) < 0.2))


def measure(options: argparse.Namespace, report: Report) -> None:
    """Races the methods at each rank."""
    ratings = (generated_ratings() if options.quick else datasets.movielens()).astype(float)
    source = "generated ratings" if options.quick else "MovieLens 100K"
    ranks = options.ranks or ([5] if options.quick else [10, 20, 30])
    if max(ranks) >= min(ratings.shape):
        raise datasets.DataError(f"{source}: the rank must be below {min(ratings.shape)}")
    # At a balanced solution the greatest curvature is 2‖A‖, so GD is stable there below 1/‖A‖.
    (norm,) = scipy.sparse.linalg.svds(
        ratings, k=1, v0=np.ones(min(ratings.shape)), return_singular_vectors=False
    )
    # Momentum from a far start needs much shorter steps. One that is too long soon diverges.
    baselines = _entrants.tuned(powers(2, -2, 1, 0.9 / norm), powers(2, -6, 0, 0.9 / norm))
    for rank in ranks:
        title, problem = f"rank {rank}", problems.matrix_factorization(ratings, rank)
        tol = 1e-10 * _race.first_gradient_norm(problem)
        entrants = [*baselines, *_entrants.ADAPTIVE]
        runs = _race.race(title, problem, entrants, calls=options.calls, tol=tol)
        users, films = ratings.shape
        note = f"{source}, {users:,} x {films:,}; f* = {problem.optimal_value:.10g}, by an SVD"
        Score(1e-4, problem.optimal_value).record(report, title, note, runs)


def main(argv: Sequence[str] | None = None) -> None:
    """Runs the experiment from the command line."""
    command = Command("matrix_factorization", __doc__, calls=2000, quick_calls=1000)
    command.add_argument(
        "--ranks", nargs="+", type=_cli.positive_int, metavar="R", help="default: 10 20 30"
    )
    command.report(measure, argv)


if __name__ == "__main__":
    main()
