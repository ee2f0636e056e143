"""Tasks for `least_squares` and `curve_fit`. A size counts parameters, or a curve's points."""

import functools
from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import scipy.optimize

import adgd_jax
from experiments.benchmarks.calls import sparse_fits
from experiments.benchmarks.calls.job import Job, Side, Task, noisy

# SciPy's default.
_TOLERANCE = 1e-8
_TRUTH, _START = (2.0, 0.4, 3.0), np.array([1.5, 0.6, 2.8])


def _optimistix(residuals: Callable[..., Any], x0: np.ndarray, y: Any) -> jax.Array:
    method: Any = optimistix.LevenbergMarquardt(_TOLERANCE, _TOLERANCE)
    return optimistix.least_squares(residuals, method, jnp.asarray(x0), y, throw=False).value


def least_squares(size: int) -> Job:
    """A comb of lines, each with a height and a place."""
    rng, places = np.random.default_rng(0), np.arange(size // 2)
    grid = np.linspace(-1, len(places), 40 + 5 * size)

    def residuals(p: Any, y: Any) -> Any:
        heights, shifts = p.reshape(2, -1)
        return heights @ (1 / (1 + (4 * (grid[None] - (places + shifts)[:, None])) ** 2)) - y

    x0 = np.repeat([1.0, 0.0], len(places))
    fun, jac = jax.jit(residuals), jax.jit(jax.jacfwd(residuals))
    return Job(
        lambda y: adgd_jax.least_squares(residuals, x0, args=(y,)).params,
        noisy(np.asarray(jax.jit(lambda p: residuals(p, 0))(rng.normal(x0, 0.1))), 0.02),
        Side("SciPy", lambda y: scipy.optimize.least_squares(fun, x0, jac, args=(y,)).x),
        Side("optimistix LM", functools.partial(_optimistix, residuals, x0)),
        batch=4000 // size,
    )


def _ringing(module: Any, t: Any, height: Any, rate: Any, frequency: Any) -> Any:
    return height * module.exp(-rate * t) * module.cos(frequency * t)


_RINGING = functools.partial(_ringing, jnp)


def _by_ode(t: Any, height: Any, rate: Any, frequency: Any) -> Any:
    term: Any = diffrax.ODETerm(lambda _, y, args: -rate * y)
    saved = diffrax.SaveAt(ts=t)
    decay = diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 5, 0.1, height, saveat=saved).ys
    return decay * jnp.cos(frequency * t)


def _by_root(t: Any, height: Any, rate: Any, frequency: Any) -> Any:
    method: Any = optimistix.Newton(1e-10, 1e-10)
    decay = optimistix.root_find(lambda z, _: jnp.log(z) + rate * t, method, 0 * t + 0.01).value
    return height * decay * jnp.cos(frequency * t)


def curve_fit(size: int, model: Any = _RINGING) -> Job:
    """The answer is the parameters and their errors. SciPy gets the same model, jitted."""
    t, jitted = np.linspace(0, 5, size), jax.jit(model)

    def by(fit: Callable[..., Any], model: Any, y: Any) -> Any:
        values, covariance = fit(model, t, y, _START)
        module = jnp if isinstance(values, jax.Array) else np
        return module.concatenate([values, covariance.diagonal() ** 0.5])

    def residuals(p: Any, y: Any) -> Any:
        return model(t, *p) - y

    def with_errors(y: Any) -> jax.Array:
        p = _optimistix(residuals, _START, y)
        jacobian, variance = jax.jacfwd(residuals)(p, y), jnp.sum(residuals(p, y) ** 2) / (size - 3)
        return jnp.append(p, jnp.diag(variance * jnp.linalg.inv(jacobian.T @ jacobian)) ** 0.5)

    return Job(
        functools.partial(by, adgd_jax.curve_fit, model),
        noisy(_ringing(np, t, *_TRUTH), 0.1),
        Side("SciPy", functools.partial(by, scipy.optimize.curve_fit, jitted)),
        Side("optimistix LM", with_errors),
        batch=500_000 // size,
    )


def bootstrap(size: int) -> Job:
    """``size`` fits of 50 points. SciPy gets the model in NumPy."""
    t, model, job = np.linspace(0, 5, 50), functools.partial(_ringing, np), curve_fit(50)
    peer = Side("SciPy with NumPy", lambda y: scipy.optimize.curve_fit(model, t, y, _START)[0])
    return Job(lambda y: job.ours(y)[:3], job.data, peer, batch=size)


def large(name: str, has_pattern: bool, size: int) -> Job:
    """The answer is the cost. SciPy always has the pattern, and scales by the Jacobian."""
    fit = sparse_fits.FITS[name](size)
    fun, args = jax.jit(fit.fun), jax.device_put(fit.args)
    pattern = fit.pattern if has_pattern else None

    def ours(x0: Any) -> Any:
        return adgd_jax.least_squares(fit.fun, x0, args=args, jac_sparsity=pattern).value

    def theirs(x0: Any) -> Any:
        options = {"jac_sparsity": fit.pattern, "x_scale": "jac"}
        return scipy.optimize.least_squares(fun, x0, args=args, **options).cost

    return Job(ours, noisy(fit.x0, 0), Side("SciPy with jac_sparsity", theirs))


TASKS = {
    "least_squares": Task(least_squares, (4, 40, 400)),
    "curve_fit": Task(curve_fit, (50, 500, 5_000)),
    "fit_with_diffrax": Task(functools.partial(curve_fit, model=_by_ode), (50,), ("plain",)),
    "fit_with_optimistix": Task(functools.partial(curve_fit, model=_by_root), (50,), ("plain",)),
    "bootstrap": Task(bootstrap, (2_000,), ("vmap",)),
} | {
    name + "_with_pattern" * has_pattern: Task(
        functools.partial(large, name, has_pattern), (size,), ("plain", "jit")
    )
    for name, size in zip(sparse_fits.FITS, (4_600, 5_000, 1_203), strict=True)
    for has_pattern in (False, True)
}
