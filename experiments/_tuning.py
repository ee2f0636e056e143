"""Gives a baseline its best setting."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import optax

import adgd_jax
from adgd_jax.problems import Problem


class Tuned(NamedTuple):
    """The outcome of `tune`.

    Attributes:
        settings: The best hyperparameters.
        at_end: Whether one is at an end of the grid, so that a better one may lie beyond.
        runs: The whole sweep.
    """

    settings: dict[str, float]
    at_end: bool
    runs: adgd_jax.SweepResult


def powers(base: float, first: int, last: int, unit: float = 1.0) -> np.ndarray:
    """A grid from ``unit * base**first`` to ``unit * base**last``.

    Examples:
        >>> powers(2, -1, 2, unit=10).tolist()
        [5.0, 10.0, 20.0, 40.0]
    """
    return unit * float(base) ** np.arange(first, last + 1)


def tune(
    problem: Problem,
    factory: Callable[..., optax.GradientTransformation],
    grid: Mapping[str, Any],
    **minimize_options: Any,
) -> Tuned:
    """The setting in ``grid`` that converges soonest, or else gets lowest."""
    runs = adgd_jax.sweep(
        problem.fun, problem.x0, factory, grid, args=problem.args, **minimize_options
    )
    best = runs.best()[0]
    varied = {name: values for name, values in grid.items() if len(values) > 1}
    at_end = any(best[name] in (min(values), max(values)) for name, values in varied.items())
    return Tuned(best, at_end, runs)
