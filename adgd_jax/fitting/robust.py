"""SciPy's robust losses. The cost is ½ Σ c² ρ(z), with z = (r/c)² for a residual r."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy

from adgd_jax._arrays import Scalar, Vec, namespace

# One of `LOSSES`; or SciPy's function of z, which gives ρ and its two derivatives as rows.
Name = str | Callable[[Any], Any]


class Loss(NamedTuple):
    """ρ and its first two derivatives, each a function of NumPy's or JAX's module and of z."""

    rho: Callable[[Any, Vec], Vec]
    slope: Callable[[Any, Vec], Vec]
    curvature: Callable[[Any, Vec], Vec]


LOSSES = {
    "linear": Loss(lambda np, z: z, lambda np, z: np.ones_like(z), lambda np, z: np.zeros_like(z)),
    "soft_l1": Loss(
        lambda np, z: 2 * z / (np.sqrt(1 + z) + 1),  # 2(√(1 + z) − 1), without its cancellation
        lambda np, z: (1 + z) ** -0.5,
        lambda np, z: -0.5 * (1 + z) ** -1.5,
    ),
    "huber": Loss(
        lambda np, z: np.where(z <= 1, z, 2 * np.sqrt(np.maximum(z, 1)) - 1),
        lambda np, z: np.maximum(z, 1) ** -0.5,
        lambda np, z: np.where(z <= 1, 0, -0.5 * np.maximum(z, 1) ** -1.5),
    ),
    "cauchy": Loss(
        lambda np, z: np.log1p(z), lambda np, z: 1 / (1 + z), lambda np, z: -((1 + z) ** -2)
    ),
    "arctan": Loss(
        lambda np, z: np.arctan(z),
        lambda np, z: 1 / (1 + z**2),
        lambda np, z: -2 * z / (1 + z**2) ** 2,
    ),
}
# The f_scale, in standard deviations, at which each has 95% of the efficiency of least squares on
# normal noise.
TUNING: dict[Any, float] = {"soft_l1": 1.287, "huber": 1.345, "cauchy": 2.385, "arctan": 2.571}


def cost(loss: Name, scale: Scalar, residuals: Vec) -> Scalar:
    """The objective."""
    np = namespace(residuals).dense
    if loss == "linear":
        return np.sum(residuals**2) / 2
    return scale**2 * np.sum(_read(loss).rho(np, (residuals / scale) ** 2)) / 2


def weights(loss: Name, scale: Scalar, residuals: Vec) -> tuple[Vec, Vec]:
    """The cost's first derivative in each residual, over that residual; and its second."""
    np, z = namespace(residuals).dense, (residuals / scale) ** 2
    slope = _read(loss).slope(np, z)
    return slope, slope + 2 * z * _read(loss).curvature(np, z)


def variance(loss: Name, scale: Scalar, residuals: Vec, counted: Vec, rank: Scalar) -> Scalar:
    """The factor s² of the covariance s²(JᵀJ)⁺, from the residuals that are ``counted``.

    For a robust loss it is Huber's estimate (Robust Statistics, 1981, section 7.6). It needs more
    inliers than parameters, since the fit passes through that many points whatever the noise.
    """
    xp, (slope, curvature) = namespace(residuals), weights(loss, scale, residuals)
    count, curvature = xp.total(counted.astype(residuals.dtype)), xp.where(counted, curvature, 0)
    mean, mean_square = xp.total(curvature) / count, xp.dot(curvature, curvature) / count
    correction = 1 + rank / count * (mean_square / mean**2 - 1)
    total = xp.total((slope * residuals * correction / mean) ** 2)
    inliers = count * mean**2 / mean_square
    return xp.where(inliers >= rank + 0.5, total / xp.maximum(count - rank, 1), math.inf)


def _read(loss: Name) -> Loss:
    if isinstance(loss, str):
        return LOSSES[loss]
    return Loss(*(functools.partial(_row, loss, order) for order in range(3)))


def _row(loss: Callable[[Any], Any], order: int, module: Any, z: Vec) -> Vec:
    """A row of the user's loss, which may be NumPy's code, and so is called on the host."""
    if module is numpy:
        rows = numpy.asarray(loss(z), z.dtype)
        if rows.shape != (3, len(z)):
            raise ValueError(f"loss(z) must return shape {(3, len(z))}, got {rows.shape}.")
        return rows[order]

    # XLA may call back on a thread where float64 is off, so the numbers travel as bytes.
    def of_bytes(data: Any) -> numpy.ndarray:
        row = _row(loss, order, numpy, numpy.array(data).view(dtype)[:, 0])
        return row[:, None].copy().view("uint8")

    @jax.custom_jvp
    def row(z: jax.Array) -> jax.Array:
        data = jax.lax.bitcast_convert_type(z, "uint8")
        found = jax.pure_callback(of_bytes, data, data, vmap_method="sequential")
        return jax.lax.bitcast_convert_type(found, dtype)

    dtype = z.dtype
    row.defjvps(lambda dz, _, z: dz * (_row(loss, order + 1, jnp, z) if order < 2 else math.nan))
    return row(z)
