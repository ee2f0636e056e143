"""What `scipy_method` and L-BFGS-B each add to an evaluation."""

import functools
from typing import Any

import numpy as np
import scipy.optimize

import adgd_jax
from experiments.benchmarks.speed.rows import Row, row
from experiments.harness._timing import least_times


def overhead(size: int) -> Row:
    """The time of a solve over its evaluations, on a quadratic that costs next to nothing."""
    weights = np.geomspace(1e-3, 1, size)

    def fun(x: np.ndarray) -> tuple[float, np.ndarray]:
        grad = weights * (x - 1)
        return grad @ (x - 1) / 2, grad

    def solve(method: Any) -> int:
        options = {"ftol": 0, "gtol": 1e-12} if method == "L-BFGS-B" else {}
        found = scipy.optimize.minimize(
            fun, np.zeros(size), jac=True, method=method, options=options
        )
        return int(found.nfev)

    calls = [functools.partial(solve, method) for method in (adgd_jax.scipy_method, "L-BFGS-B")]
    ours, theirs = (t / call() for t, call in zip(least_times(calls, 10), calls, strict=True))
    return row(f"an evaluation of scipy_method, n = {size}", ours, "L-BFGS-B", theirs)
