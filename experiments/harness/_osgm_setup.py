"""What the OSGM experiments share: the start, the stopping rule and the methods."""

import copy
import functools

import jax.numpy as jnp
import numpy as np
import optax

import adgd_jax
from adgd_jax.problems import Problem
from experiments.harness._race import Entrant
from experiments.harness._tuning import powers

TOLERANCE = 1e-10

RATIO = functools.partial(adgd_jax.osgm, "ratio")
GRADIENT_NORM = functools.partial(adgd_jax.osgm, "gradient_norm")
HYPERGRADIENT = functools.partial(adgd_jax.osgm, "hypergradient")
MOMENTUM = Entrant("osgm_momentum", functools.partial(adgd_jax.osgm, momentum=True))
# optax's default accumulator and ε would swamp small gradients.
ADAGRAD = Entrant(
    "adagrad_tuned",
    functools.partial(optax.adagrad, initial_accumulator_value=0.0, eps=1e-30),
    rates=powers(10**0.5, -6, 12),
)


def from_unit_sphere(problem: Problem) -> Problem:
    """``problem``, from a random start of length 1."""
    start = np.random.default_rng(1).standard_normal(len(problem.x0))
    moved = copy.copy(problem)
    moved.x0 = jnp.asarray(start / np.linalg.norm(start))
    return moved


def online_rates(problem: Problem) -> np.ndarray:
    """The rates to try for OSGM's AdaGrad: 0.01/L to 1,000/L."""
    return powers(10**0.5, -4, 6, 1 / problem.smoothness)


def diagonal(rates: np.ndarray | None, lower_bound: float | None) -> list[Entrant]:
    """OSGM-R, -G and -H, with the best of ``rates``, or with none and so untuned."""
    suffix = "" if rates is None else "_tuned"
    bound = {} if lower_bound is None else {"lower_bound": lower_bound}
    return [
        Entrant(f"osgm_r{suffix}", RATIO, bound, rates),
        Entrant(f"osgm_g{suffix}", GRADIENT_NORM, {}, rates, calls_per_step=2),
        Entrant(f"osgm_h{suffix}", HYPERGRADIENT, {}, rates),
    ]
