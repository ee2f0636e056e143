"""Thousands of small logistic fits under ``vmap``, in float64, with the default stop."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import expit

import adgd_jax
from experiments.benchmarks.lbfgs import solvers
from experiments.benchmarks.speed.rows import Row, row
from experiments.harness._timing import least_times

ROWS, PARAMETERS = 50, 4
#: Each peer gets the loosest of `TOLERANCES` that brings every parameter this near to Newton's.
ACCURACY = 1e-5
TOLERANCES = np.logspace(-3, -12, 19)
OURS = "minimize, default stop"

# A small penalty, so that separable data have a solution too.
_L2 = 1e-3
_NEWTON_STEPS = 20


def _loss(w: jax.Array, features: jax.Array, labels: jax.Array) -> jax.Array:
    scores = features @ w
    return jnp.mean(jax.nn.softplus(scores) - labels * scores) + _L2 / 2 * w @ w


def _newton(features: np.ndarray, labels: np.ndarray) -> np.ndarray:
    w = np.zeros((len(features), PARAMETERS))
    for _ in range(_NEWTON_STEPS):
        p = expit(np.einsum("fri,fi->fr", features, w))
        grad = np.einsum("fri,fr->fi", features, p - labels) / ROWS + _L2 * w
        hessian = (features.mT * (p * (1 - p))[:, None]) @ features / ROWS
        w -= np.linalg.solve(hessian + _L2 * np.eye(PARAMETERS), grad[..., None])[..., 0]
    return w


def _minimize(x0: jax.Array, data: Any, tol: Any) -> jax.Array:
    return adgd_jax.minimize(_loss, x0, args=data, tol=tol).params


def _optimistix(x0: jax.Array, data: Any, tol: Any) -> jax.Array:
    import optimistix

    solver: Any = optimistix.BFGS(rtol=tol, atol=tol)
    return optimistix.minimise(lambda w, data: _loss(w, *data), solver, x0, data, throw=False).value


def measure(fits: int) -> tuple[list[Row], list[Row]]:
    """The ratio against the faster peer; and each solver's tolerance, error and time."""
    rng = np.random.default_rng(0)
    features = rng.normal(size=(fits, ROWS, PARAMETERS))
    scores = np.einsum("fri,fi->fr", features, rng.normal(size=(fits, PARAMETERS)))
    labels = (rng.random(scores.shape) < expit(scores)).astype(float)
    exact, data = _newton(features, labels), jax.device_put((features, labels))

    def error(call: Callable[[], jax.Array]) -> float:
        return np.abs(call() - exact).max()

    def tuned(solve: Callable[..., jax.Array], tolerances: Any) -> functools.partial[jax.Array]:
        together = jax.jit(jax.vmap(solve, (None, 0, None)))
        calls = [functools.partial(together, np.zeros(PARAMETERS), data, tol) for tol in tolerances]
        return next((call for call in calls if error(call) <= ACCURACY), calls[-1])

    peers = {"Optimistix BFGS": _optimistix, "optax.lbfgs": solvers.optax_lbfgs(_loss, None)}
    calls = {OURS: tuned(_minimize, [None])}
    calls |= {name: tuned(solve, TOLERANCES) for name, solve in peers.items()}
    times = dict(zip(calls, least_times(list(calls.values()), turns=3), strict=True))
    faster = min(peers, key=times.__getitem__)
    ratios = [row(f"{fits:,} vmapped fits, default stop", times[OURS], faster, times[faster])]
    details = [
        {"solver": name, "tol": call.args[-1], "worst error": error(call), "seconds": times[name]}
        for name, call in calls.items()
    ]
    return ratios, details
