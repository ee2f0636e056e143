"""How often intervals hold the truth, on seeded data."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.stats

import adgd_jax

_TIMES, _TRUTH = np.linspace(0, 8, 100), np.array([3.0, 0.7, 1.0])
_NOISES = np.geomspace(1e-3, 1e3, 7)
ROBUST = "soft_l1", "huber", "cauchy", "arctan"
LEVELS = 0.6827, 0.95


def _decay(t: Any, height: Any, rate: Any, floor: Any) -> Any:
    return height * jnp.exp(-rate * t) + floor


def standard(case: str, count: int) -> np.ndarray:
    """The coverage of ±t standard errors at 95%, for each parameter and each size of noise.

    ``case`` is "plain", "masked", "constrained" or a robust loss, which gets 5% of outliers.
    """
    rng, shape = np.random.default_rng(0), (len(_NOISES), count, len(_TIMES))
    noise = rng.normal(size=shape)
    if case in ROBUST:
        noise *= np.where(rng.random(shape) < 0.05, 10, 1)
    units = np.broadcast_to(_NOISES[:, None], shape[:2])
    ys = units[..., None] * (10 * np.asarray(_decay(_TIMES, *_TRUTH)) + noise)

    def covers(y: jax.Array, unit: jax.Array) -> jax.Array:
        scales = jnp.stack([10 * unit, 1, 10 * unit])
        options: dict[str, Any] = {"loss": case} if case in ROBUST else {}
        if case == "masked":
            options["sigma"] = np.where(np.arange(len(_TIMES)) % 2, np.inf, 1)
        if case == "constrained":
            options["constraints"] = adgd_jax.Constraint(lambda p: p[0] + p[2], *[40 * unit] * 2)
        fit = adgd_jax.curve_fit(_decay, _TIMES, y, scales, **options)
        quantiles = jnp.asarray(scipy.stats.t.ppf(0.975, np.arange(len(_TIMES))))
        width = quantiles[fit.degrees_of_freedom] * fit.standard_errors
        return abs(fit.params - scales * _TRUTH) <= width

    covered = jax.jit(jax.vmap(covers))(ys.reshape(-1, len(_TIMES)), units.ravel())
    return np.reshape(covered, (*shape[:2], -1)).mean(axis=1)


def _waiting_times(mean: Any, times: Any) -> Any:
    return jnp.sum(times / mean + jnp.log(mean))


def _saturation(x: Any, top: Any, half: Any) -> Any:
    return top * x / (half + x)


def profiled(count: int) -> Iterator[dict[str, Any]]:
    """A row for each small sample and level, with the coverage of both kinds of interval."""
    rng, x = np.random.default_rng(0), np.arange(1.0, 7)

    def of_mean(times: jax.Array) -> tuple[Any, ...]:
        options: dict[str, Any] = {"args": (times,), "bounds": (0, None)}
        return _waiting_times, times.mean(), options

    def of_curve(y: jax.Array) -> tuple[Any, ...]:
        fit = adgd_jax.curve_fit(_saturation, x, y, [1.0, 3.0], bounds=(0, [100, 100]))
        return fit, None, {}

    cases = {
        "the mean of 3 waiting times": (of_mean, rng.exponential(size=(count, 3)), [1.0]),
        "a saturation curve of 6 points": (
            of_curve,
            _saturation(x, 1, 3) + 0.07 * rng.normal(size=(count, len(x))),
            [1.0, 3.0],
        ),
    }
    for name, (read, samples, truth) in cases.items():
        for level in LEVELS:

            def one(sample: jax.Array, read: Any = read, level: float = level) -> Any:
                fun, params, options = read(sample)
                return adgd_jax.profile(fun, params, level=level, **options)

            found = jax.device_get(jax.jit(jax.vmap(one))(samples))
            trees = found.lower, found.upper, found.params, found.standard_errors
            lower, upper, values, errors = (np.reshape(x, (count, -1))[:, -1] for x in trees)
            width = scipy.stats.norm.ppf((1 + level) / 2) * errors
            yield {"sample": name, "level": level} | {
                "profile": np.mean((lower <= truth[-1]) & (truth[-1] <= upper)),
                "symmetric": np.mean(abs(values - truth[-1]) <= width),
            }


def area_bias(count: int, bins: int) -> dict[str, Any]:
    """The relative bias of a peak's area at 2 counts a bin."""
    x, truth = np.linspace(-5, 5, bins), np.array([10.0, 0.0, 1.0, 1.0])

    def peak(x: Any, area: Any, centre: Any, width: Any, floor: Any) -> Any:
        return area * jax.scipy.stats.norm.pdf(x, centre, width) + floor

    ys = np.random.default_rng(0).poisson(peak(x, *truth), (count, len(x)))
    fit = jax.jit(jax.vmap(lambda y: adgd_jax.curve_fit(peak, x, y, truth, loss="poisson")))
    errors = np.asarray(fit(ys).params)[:, 0] / truth[0] - 1
    return {"bins": bins, "bias": errors.mean(), "its standard error": errors.std() / count**0.5}
