"""Line-ups of methods that several experiments share."""

import functools
from typing import Any

import optax

import adgd_jax
from adgd_jax.problems import Problem
from experiments.harness._race import Entrant

ADAPTIVE = (Entrant("adgd", adgd_jax.adgd), Entrant("adgd_accel", adgd_jax.adgd_accel))
BARZILAI_BORWEIN = (
    Entrant("bb_long", adgd_jax.barzilai_borwein),
    Entrant("bb_short", functools.partial(adgd_jax.barzilai_borwein, variant="short")),
)
ARMIJO = Entrant("armijo", adgd_jax.armijo)
ARMIJO_ACCEL = Entrant("armijo_accel", adgd_jax.armijo_accel, calls_per_step=2)
NESTEROV_SEARCH = Entrant("nesterov_linesearch", adgd_jax.nesterov_linesearch, calls_per_step=3)


def textbook(problem: Problem) -> list[Entrant]:
    """GD and both forms of Nesterov's method, with the step 1/L of their theory."""
    step = {"learning_rate": 1 / problem.smoothness}
    # With μ = 0 written out, both forms share one compilation.
    return [
        Entrant("gd", optax.sgd, step),
        Entrant("nesterov", adgd_jax.nesterov, step | {"strong_convexity": 0.0}),
        Entrant(
            "nesterov_strong",
            adgd_jax.nesterov,
            step | {"strong_convexity": problem.strong_convexity},
        ),
    ]


def tuned(rates: Any, nesterov_rates: Any = None) -> list[Entrant]:
    """GD and Nesterov's convex method, each with the best of its ``rates``."""
    return [
        Entrant("gd_tuned", optax.sgd, rates=rates),
        Entrant(
            "nesterov_tuned",
            adgd_jax.nesterov,
            {"strong_convexity": 0.0},
            rates if nesterov_rates is None else nesterov_rates,
        ),
    ]


def tuned_strong(problem: Problem, rates: Any) -> Entrant:
    """Nesterov's strongly convex method, with the best of ``rates``."""
    settings = {"strong_convexity": problem.strong_convexity}
    return Entrant("nesterov_strong_tuned", adgd_jax.nesterov, settings, rates)
