"""The papers' classification problems, on a named data set or a user's file."""

import argparse
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from adgd_jax import problems
from experiments import datasets


class Fit(NamedTuple):
    """A problem, with the name of its data and a note on them."""

    name: str
    note: str
    problem: problems.Problem


def add_data_argument(parser: argparse.ArgumentParser, default: Sequence[str]) -> None:
    """Lets the user name the data, for `load`."""
    parser.set_defaults(default_data=default)
    parser.add_argument(
        "data",
        nargs="*",
        help=f"LIBSVM files with two classes, or any of {', '.join(datasets.NAMES)} "
        f"(default: {' '.join(default)})",
    )


def load(options: argparse.Namespace) -> list[datasets.Dataset]:
    """The data that the options ask for. All are read at once, so that bad ones fail early."""
    default = ["breast_cancer"] if options.quick else options.default_data
    return [datasets.load(name) for name in options.data or default]


def fit(data: datasets.Dataset, loss: Callable[..., Any], l2: float, **options: Any) -> Fit:
    """One of the classifiers of `adgd_jax.problems`, on ``data``.

    Raises:
        DataError: If the data do not suit it.
    """
    try:
        problem = loss(data.features, data.labels, l2, **options)
    except ValueError as error:
        raise datasets.DataError(f"{data.name}: {error}") from error
    if not 1e-50 < (largest := abs(data.features).max()) < 1e50:
        cause = "too large: rescale them" if largest > 1 else "all zero, or nearly"
        raise datasets.DataError(f"{data.name}: the features are {cause}")
    rows, columns = data.features.shape
    return Fit(data.name, f"{rows:,} x {columns:,}, {data.note}; penalty {l2:.2g}", problem)


def logistic(data: datasets.Dataset) -> Fit:
    """Logistic regression with the AdGD paper's penalty: L/(10n), or L/n on covtype."""
    smoothness = fit(data, problems.logistic, 0.0).problem.smoothness
    share = 1.0 if data.name.startswith("covtype") else 0.1
    return fit(data, problems.logistic, share * smoothness / len(data.labels))
