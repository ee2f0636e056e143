"""The wait for a first fit, and for many fits of a peak."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import scipy.optimize

import adgd_jax
from experiments.benchmarks.least_squares.nist import Regression
from experiments.harness import _timing

_POINTS = np.linspace(-5, 5, 100)
_START = np.array([1.0, 0.0, 1.0, 0.0])
# A loop over SciPy is timed on this many of the fits.
_LOOPED = 500
# Optimistix's tolerance, which is SciPy's default.
_TOLERANCE = 1e-8


def first_answers(problems: Sequence[Regression]) -> list[dict[str, Any]]:
    """A row for each model but the first, which warms the process. Compiling is included."""
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)

    def row(problem: Regression) -> dict[str, Any]:
        def residuals(b: Any, x: Any, y: Any) -> Any:
            return problem.model(jnp, x, b) - y

        def ours() -> Any:
            return adgd_jax.least_squares(residuals, problem.starts[1], args=data)

        def theirs() -> Any:
            fun, jac = jax.jit(residuals), jax.jit(jax.jacfwd(residuals))
            return scipy.optimize.least_squares(fun, problem.starts[1], jac, args=data).x

        data = problem.x, problem.y
        # The first of the two traces jax.numpy's own functions for both, so that is ours.
        a, b = _timing.seconds(ours), _timing.seconds(theirs)
        return {"model": problem.name, "ours, ms": 1e3 * a, "SciPy, ms": 1e3 * b, "ratio": a / b}

    return [row(problem) for problem in problems][1:]


def peak(xp: Any, x: Any, height: Any, centre: Any, width: Any, floor: Any) -> Any:
    """A Gaussian on a constant."""
    return height * xp.exp(-0.5 * ((x - centre) / width) ** 2) + floor


def peaks(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Seeded parameters and data, with a row for each peak."""
    rng = np.random.default_rng(0)
    truth = rng.uniform([1, -1, 0.6, 0], [3, 1, 1.4, 0.5], (count, 4))
    clean = peak(np, _POINTS, *truth.T[:, :, None])
    return truth, clean + 0.1 * rng.normal(size=clean.shape)


def fit_peaks(ys: np.ndarray) -> Any:
    """`curve_fit` of each row."""
    model = functools.partial(peak, jnp)
    return jax.jit(jax.vmap(lambda y: adgd_jax.curve_fit(model, _POINTS, y, _START)))(ys)


def _misfit(xp: Any, p: Any, y: Any) -> Any:
    return peak(xp, _POINTS, *p) - y


def _ours(y: jax.Array) -> jax.Array:
    return adgd_jax.least_squares(functools.partial(_misfit, jnp), _START, args=(y,)).params


def _optimistix(y: jax.Array) -> jax.Array:
    method: Any = optimistix.LevenbergMarquardt(_TOLERANCE, _TOLERANCE)
    residuals = functools.partial(_misfit, jnp)
    return optimistix.least_squares(residuals, method, jnp.asarray(_START), y, throw=False).value


def _scipy_least_squares(y: np.ndarray) -> np.ndarray:
    return scipy.optimize.least_squares(functools.partial(_misfit, np), _START, args=(y,)).x


def _scipy_curve_fit(y: np.ndarray) -> np.ndarray:
    return scipy.optimize.curve_fit(functools.partial(peak, np), _POINTS, y, _START)[0]


def many_fits(count: int, turns: int) -> list[dict[str, Any]]:
    """A row for each way to fit ``count`` peaks. The vmapped ones are timed once compiled."""
    ys = peaks(count)[1]

    def vmapped(solve: Callable[..., Any]) -> Callable[[], Any]:
        return functools.partial(jax.jit(jax.vmap(solve)), jnp.asarray(ys))

    def looped(solve: Callable[..., Any]) -> Callable[[], Any]:
        return lambda: np.array([solve(y) for y in ys[:_LOOPED]])

    calls = {
        "vmap of least_squares": vmapped(_ours),
        "vmap of Optimistix's LevenbergMarquardt": vmapped(_optimistix),
        "loop over SciPy's least_squares": looped(_scipy_least_squares),
        "loop over SciPy's curve_fit (MINPACK)": looped(_scipy_curve_fit),
    }
    answers, firsts = zip(*map(_timing.timed, calls.values()), strict=True)
    times = np.divide(_timing.least_times(list(calls.values()), turns), list(map(len, answers)))

    def costs(params: Any) -> np.ndarray:
        return np.sum(_misfit(np, np.asarray(params).T[:, :, None], ys[: len(params)]) ** 2, axis=1)

    lowest = np.fmin(costs(answers[0]), costs(answers[1]))
    return [
        {"solver": name, "fits": len(params), "first call, s": first, "µs a fit": 1e6 * time}
        | {"times ours": time / times[0]}
        | {"at the minimum": int(np.sum(costs(params) <= (1 + 1e-6) * lowest[: len(params)]))}
        for name, params, first, time in zip(calls, answers, firsts, times, strict=True)
    ]
