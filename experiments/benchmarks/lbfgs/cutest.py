"""CUTEst's unconstrained problems, from ``sif2jax``. No constant was chosen on them."""

from typing import Any

import numpy as np

import adgd_jax
from adgd_jax.problems import Problem
from experiments.benchmarks.lbfgs import solvers
from experiments.benchmarks.lbfgs.solvers import Objective, Solve, Tick

#: Larger problems are left out, for the time that they take.
MOST_PARAMS = 100


def problems() -> dict[str, Problem]:
    """The problems by name. Importing the package takes a minute, as it builds them all."""
    import sif2jax

    def convert(given: Any) -> Problem:
        return Problem(lambda x: given.objective(x, given.args), np.array(given.y0, float), ())

    every = sif2jax.unconstrained_minimisation_problems
    return {each.name: convert(each) for each in every if each.y0.size <= MOST_PARAMS}


def ours(fun: Objective, tick: Tick) -> Solve:
    """A plain `minimize` with `osgm_lbfgs`, which compiles only the loss."""

    counted = solvers.reporting(fun, tick)

    def solve(x0: Any, args: tuple[Any, ...], tol: float) -> Any:
        method = adgd_jax.osgm_lbfgs()
        return adgd_jax.minimize(counted, x0, method, tol=tol, max_steps=solvers.BUDGET).params

    return solve
