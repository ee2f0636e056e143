"""Gives a baseline its best setting."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from chex import ArrayTree

import adgd_jax
from adgd_jax.problems import Problem
from experiments.harness import _compiling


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
    *,
    max_steps: int,
    tol: float,
) -> Tuned:
    """The setting in ``grid`` that reaches ``tol`` soonest, or else gets lowest."""
    axes = {name: np.asarray(values, float) for name, values in grid.items()}
    runs = _compiling.call(_sweep, problem, max_steps, factory, axes, tol)
    runs = jax.tree.map(np.asarray, runs)
    best = runs.best()[0]
    varied = {name: xs for name, xs in runs.hyperparams.items() if len(axes[name]) > 1}
    return Tuned(best, any(best[name] in (xs.min(), xs.max()) for name, xs in varied.items()), runs)


def _sweep(
    fun: Callable[..., jax.Array],
    steps: int,
    factory: Callable[..., optax.GradientTransformation],
    x0: ArrayTree,
    args: ArrayTree,
    grid: Mapping[str, ArrayTree],
    tol: float,
) -> adgd_jax.SweepResult:
    # One run at a time, since many end early and a batch lasts as long as its slowest.
    return adgd_jax.sweep(fun, x0, factory, grid, batch_size=1, args=args, max_steps=steps, tol=tol)


def curvature(problem: Problem, params: jax.Array) -> float:
    """The Hessian's greatest eigenvalue at ``params``. Near there, GD is stable below 2 over it."""
    return float(_compiling.call(_power_iteration, problem, 50, None, params))


def _power_iteration(
    fun: Callable[..., jax.Array],
    steps: int,
    _: None,
    x0: ArrayTree,
    args: ArrayTree,
    params: ArrayTree,
) -> jax.Array:
    product = jax.linearize(lambda x: jax.grad(fun)(x, *args), params)[1]
    start = np.random.default_rng(0).standard_normal(x0.shape).astype(x0.dtype)
    last = jax.lax.fori_loop(0, steps, lambda _, v: product(v / optax.tree.norm(v)), start)
    return optax.tree.norm(last)
