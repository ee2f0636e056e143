"""Runs several methods on one problem, each with the same budget of oracle calls.

A call is an evaluation of the loss, with or without its gradient, or a Hessian-vector product.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
import optax

import adgd_jax
from adgd_jax.problems import Problem
from experiments._progress import progress
from experiments._style import STYLES
from experiments._tuning import tune

Factory = Callable[..., optax.GradientTransformation]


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
    history = _history(problem.fun, entrant.factory, steps, problem.x0, problem.args, settings, tol)
    spent = np.asarray(history.value_evals)
    kept = (spent > 0) & (spent <= calls)
    rate = f"{settings['learning_rate']:.2g}" if "learning_rate" in settings else ""
    return Run(
        entrant.name,
        f"{rate} (end of grid)" if at_end else rate,
        jax.tree.map(lambda field: np.asarray(field)[kept], history),
        sweep,
    )


@functools.partial(jax.jit, static_argnames=("fun", "factory", "steps"))
def _history(
    fun: Callable[..., Any],
    factory: Factory,
    steps: int,
    x0: Any,
    args: tuple[Any, ...],
    settings: dict[str, Any],
    tol: float,
) -> Any:
    method = factory(**settings)
    return adgd_jax.minimize(
        fun, x0, method, args=args, tol=tol, max_steps=steps, history=True
    ).history


def first_gradient_norm(problem: Problem) -> float:
    """‖∇f(x₀)‖, the unit of a relative tolerance."""
    return float(optax.tree.norm(jax.jit(jax.grad(problem.fun))(problem.x0, *problem.args)))


def optimal_value(problem: Problem) -> float:
    """f*: the known one, or else what the library's default method finds."""
    if problem.optimal_value is not None:
        return float(problem.optimal_value)
    result = adgd_jax.minimize(problem.fun, problem.x0, args=problem.args, tol=0.0)
    if result.status not in (adgd_jax.Status.CONVERGED, adgd_jax.Status.STALLED):
        print(f"f* is uncertain: the gradient's norm there is {result.residual:.1e}.")
    return float(result.value)
