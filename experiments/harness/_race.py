"""Runs several methods on one problem, each with the same budget of oracle calls.

A call is an evaluation of the loss, with or without its gradient, or a Hessian-vector product.
"""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
import optax
from chex import ArrayTree

import adgd_jax
from adgd_jax.problems import Problem
from experiments.harness import _compiling
from experiments.harness._progress import progress
from experiments.harness._style import STYLES
from experiments.harness._tuning import tune

Factory = Callable[..., optax.GradientTransformation]

_REFERENCE_STEPS = 3000


@dataclasses.dataclass(frozen=True)
class Entrant:
    """A method in a race.

    Attributes:
        name: Its key in ``STYLES``.
        factory: Makes it. Races that share a factory and their shapes share a compilation.
        settings: The factory's numeric arguments.
        rates: Values of ``learning_rate`` to sweep, if it is to be tuned.
        calls_per_step: The least that a step costs on average, to spare steps past the budget.
    """

    name: str
    factory: Factory
    settings: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    rates: Any = None
    calls_per_step: int = 1


@dataclasses.dataclass(frozen=True)
class Run:
    """How an entrant did.

    Attributes:
        name: Its key in ``STYLES``.
        rate: Its learning rate, in words; empty if it was given none.
        history: Its iterates within the budget, as NumPy arrays.
        sweep: The runs that it was tuned by, if it was.
    """

    name: str
    rate: str
    history: adgd_jax.History
    sweep: adgd_jax.SweepResult | None = None


def race(
    title: str, problem: Problem, entrants: Sequence[Entrant], *, calls: int, tol: float
) -> list[Run]:
    """Runs each entrant until its gradient's norm is ``tol``, it stalls, or it has made ``calls``.

    One that has ``rates`` first gets the whole budget at each of them, free of charge.
    """
    shown = progress(entrants, title, lambda entrant: STYLES[entrant.name].label)
    return [_run(problem, entrant, calls, tol) for entrant in shown]


def _run(problem: Problem, entrant: Entrant, calls: int, tol: float) -> Run:
    steps = calls // entrant.calls_per_step
    settings, at_end, sweep = dict(entrant.settings), False, None
    if entrant.rates is not None:
        grid = {"learning_rate": entrant.rates} | {key: [x] for key, x in settings.items()}
        settings, at_end, sweep = tune(problem, entrant.factory, grid, max_steps=steps, tol=tol)
    history = _compiling.call(_solve, problem, steps, entrant.factory, settings, tol).history
    spent = np.asarray(history.value_evals)
    kept = (spent > 0) & (spent <= calls)
    rate = f"{settings['learning_rate']:.2g}" if "learning_rate" in settings else ""
    return Run(
        entrant.name,
        f"{rate} (end of grid)" if at_end else rate,
        jax.tree.map(lambda field: np.asarray(field)[kept], history),
        sweep,
    )


def _solve(
    fun: Callable[..., jax.Array],
    steps: int,
    factory: Factory,
    x0: ArrayTree,
    args: ArrayTree,
    settings: Mapping[str, ArrayTree],
    tol: float,
) -> adgd_jax.Result:
    method = factory(**settings)
    return adgd_jax.minimize(fun, x0, method, args=args, tol=tol, max_steps=steps, history=True)


def first_gradient_norm(problem: Problem) -> float:
    """‖∇f(x₀)‖, the unit of a relative tolerance."""
    return float(_compiling.call(_gradient_norm, problem, 1, None))


def _gradient_norm(
    fun: Callable[..., jax.Array], steps: int, _: None, x0: ArrayTree, args: ArrayTree
) -> jax.Array:
    return optax.tree.norm(jax.grad(fun)(x0, *args))


def solution(problem: Problem) -> tuple[ArrayTree, float]:
    """x* and f* of a strongly convex problem, by the library's default method."""
    # This gradient proves that f − f* is at most 1e-20.
    tol = math.sqrt(2e-20 * problem.strong_convexity)
    result = _compiling.call(_solve, problem, _REFERENCE_STEPS, adgd_jax.osgm_lbfgs, {}, tol)
    if (doubt := result.residual**2 / (2 * problem.strong_convexity)) > 1e-12:
        print(f"\nf* may be up to {doubt:.1e} too high.")
    return result.params, float(result.value)
