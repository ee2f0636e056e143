"""A lasso path on raw features, beside scikit-learn's coordinate descent."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import sklearn.linear_model

import adgd_jax
from experiments import datasets
from experiments.benchmarks.bounded.suite import dense, squares
from experiments.harness._report import Report
from experiments.harness._timing import least_times, seconds

POINTS = 50


def _fit(x0: jax.Array, strength: jax.Array, *data: jax.Array) -> jax.Array:
    return adgd_jax.minimize(squares, x0, args=data, prox=adgd_jax.prox.l1(strength)).params


@jax.jit
def _together(x0: jax.Array, strengths: jax.Array, *data: jax.Array) -> jax.Array:
    return jax.vmap(lambda strength: _fit(x0, strength, *data))(strengths)


@jax.jit
def _in_turn(x0: jax.Array, strengths: jax.Array, *data: jax.Array) -> jax.Array:
    return jax.lax.scan(lambda x, strength: (_fit(x, strength, *data),) * 2, x0, strengths)[1]


def measure(report: Report, data: datasets.Dataset) -> None:
    """Reports the time of a path, and its worst error against a far tighter solve."""
    features, targets = dense(data), data.labels
    critical = np.abs(features.T @ targets).max() / len(targets)
    # Raw features need six decades before the smallest of them enters.
    strengths = critical * np.logspace(0, -6, POINTS)
    inputs = jnp.zeros(features.shape[1]), *jax.device_put((strengths, features, targets))

    def theirs(**options: float) -> np.ndarray:
        path = sklearn.linear_model.lasso_path
        return path(features, targets, alphas=strengths, max_iter=10**6, **options)[1].T

    calls: dict[str, Any] = {
        "minimize, one vmap": lambda: _together(*inputs),
        "minimize, a scan of warm starts": lambda: _in_turn(*inputs),
        "scikit-learn, default tol": theirs,
        "scikit-learn, tol 1e-10": lambda: theirs(tol=1e-10),
    }
    first_calls = [seconds(call) for call in calls.values()]
    warm, exact = least_times(list(calls.values()), turns=3), theirs(tol=1e-14)
    rows = [
        {
            "solver": name,
            "warm, ms": 1e3 * later,
            "first call, ms": 1e3 * first,
            "worst error": f"{np.abs(call() - exact).max():.0e}",
        }
        for (name, call), first, later in zip(calls.items(), first_calls, warm, strict=True)
    ]
    report.table("path", f"A lasso path of {POINTS} points", data.note, rows, ".1f")
