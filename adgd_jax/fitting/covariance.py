"""A covariance from a Jacobian or a Hessian, which may be singular.

Each matrix is first scaled so that no unit matters. The directions in which it is zero to rounding
are left out, and a parameter that takes part in one of them is not determined.
"""

import math
from typing import NamedTuple

from adgd_jax._arrays import Scalar, Vec, namespace
from adgd_jax.fitting import factorisations, robust

# A singular value or an eigenvalue under this many roundings of the largest is zero. One that is
# just above still gives an error bar to a few percent.
_ROUNDINGS = 16
# An eigenvalue is not the minimum's if a Newton step changes it by this share. In a flat valley
# the step removes all of it, and on an exponential tail 1 − 1/e.
_DRIFT = 0.5


class Spread(NamedTuple):
    """A covariance of variance · WᵀW, which holds for the determined parameters.

    Attributes:
        rows: W.
        variance: Its factor: ∞ if no degree of freedom is left, and NaN away from a minimum.
        determined: Whether each parameter is.
        rank: How many directions are.
    """

    rows: Vec
    variance: Scalar
    determined: Vec
    rank: Scalar


def of_residuals(
    values: Vec, columns: Vec, free: Vec, is_absolute: bool, loss: str = "linear", scale: Scalar = 1
) -> Spread:
    """s²(JᵀJ)⁺, with s² = 1 if the residuals' unit ``is_absolute``.

    For a robust loss s² is Huber's estimate (Robust Statistics, 1981, section 7.6). It needs more
    inliers than parameters, since the fit passes through that many points whatever the noise.
    """
    xp, count = namespace(values), len(values)
    columns = xp.where(free[:, None], columns, 0)
    finite = xp.all_finite(values) & xp.dense.isfinite(columns).all()
    factor = factorisations.triangular_factor(xp.where(xp.isfinite(columns), columns, 0))
    missing = xp.zero_rows(factor[0], len(free) - len(factor))
    units = xp.divide(1, factorisations.column_norms(factor))
    _, sizes, directions = xp.dense.linalg.svd(
        xp.dense.concatenate([factor, missing]) * units[None]
    )
    floor = _ROUNDINGS * xp.epsilon(columns) * sizes[0]
    kept = sizes > floor
    rows = (kept / xp.where(kept, sizes, 1))[:, None] * directions * units[None]
    rank = xp.total(kept).astype(values.dtype)

    slope, curvature = robust.weights(loss, scale, values)
    correction = 1 + rank / count * curvature.var() / curvature.mean() ** 2
    variance = xp.total((slope * values * correction / curvature.mean()) ** 2)
    inliers = xp.total(curvature) ** 2 / xp.dot(curvature, curvature)
    variance = xp.where(inliers >= rank + 0.5, variance / xp.maximum(count - rank, 1), math.inf)
    if is_absolute and loss == "linear":
        variance = xp.asarray(1, values.dtype)
    determined = _determined(directions, sizes, kept, floor) & free
    return Spread(rows, xp.where(finite, variance, math.nan), determined, rank)


def with_rounding(spread: Spread, x: Vec, columns: Vec) -> Spread:
    """``spread``, with rounding as the least noise if that alone leaves a parameter in doubt.

    On constant data a decay has a height of mere rounding, and fits exactly at any rate.
    """
    xp = namespace(x)
    rounding = xp.epsilon(x) * xp.largest(xp.times(abs(columns).T, abs(x)))
    in_doubt = (rounding * factorisations.column_norms(spread.rows) > abs(x)) & (x != 0)
    least = xp.where(xp.some(in_doubt & spread.determined), rounding**2, 0)
    return spread._replace(variance=xp.maximum(spread.variance, xp.like(least, spread.variance)))


def of_hessian(hessian: Vec, free: Vec, moved: Vec | None = None) -> Spread:
    """H⁺. ``moved`` is the Hessian after a Newton step, which shows what of H is error."""
    xp, both = namespace(hessian), free[:, None] & free[None]
    hessian = xp.where(both, hessian, 0)
    finite = xp.dense.isfinite(hessian).all()
    hessian = xp.where(xp.isfinite(hessian), hessian, 0)
    units = xp.divide(1, xp.sqrt(abs(hessian.diagonal())))

    def scaled(matrix: Vec) -> Vec:
        return units[:, None] * (matrix + matrix.T) / 2 * units[None]

    sizes, vectors = xp.dense.linalg.eigh(scaled(hessian))
    directions, floor = vectors.T, _ROUNDINGS * xp.epsilon(hessian) * xp.largest(abs(sizes))
    resolved = abs(sizes) > floor
    if moved is not None:
        change = scaled(xp.where(both & xp.isfinite(moved), moved - hessian, 0))
        drift = abs((xp.matmul(directions, change) * directions).sum(axis=1))
        resolved &= drift < _DRIFT * abs(sizes)
        floor += _ROUNDINGS * xp.largest(xp.where(resolved, 0, abs(sizes)))
        floor = xp.minimum(floor, _DRIFT**2 * xp.where(resolved, abs(sizes), math.inf).min())
    kept = resolved & (sizes > 0)
    rows = (kept / xp.sqrt(xp.where(kept, sizes, 1)))[:, None] * directions * units[None]
    # A zero on the diagonal with another entry in its row is a saddle, which no scale would show.
    crossed = ((units == 0)[:, None] & (units == 0)[None] & (hessian != 0)).any()
    is_minimum = finite & ~xp.some(resolved & (sizes < 0)) & ~crossed
    variance = xp.where(is_minimum, xp.asarray(1, sizes.dtype), math.nan)
    determined = _determined(directions, sizes, kept, floor) & free
    return Spread(rows, variance, determined, xp.total(kept).astype(sizes.dtype))


def sandwich(bread: Spread, scores: Vec) -> Spread:
    """H⁺GᵀGH⁺, where ``scores`` is Gᵀ: a row for each parameter, and a column for each term."""
    xp = namespace(scores)
    scores = xp.where((bread.rows != 0).any(axis=0)[:, None], scores, 0)
    meat = factorisations.triangular_factor(xp.matmul(bread.rows, scores))
    variance = xp.where(bread.rank < scores.shape[1], bread.variance, bread.variance * math.inf)
    return bread._replace(rows=xp.matmul(meat, bread.rows), variance=variance)


def _determined(directions: Vec, sizes: Vec, kept: Vec, error: Scalar) -> Vec:
    """Whether each entry's part in the null space is no more than ``error`` would put there."""
    xp = namespace(sizes)
    balance = xp.where(kept, (error / xp.where(kept, sizes, 1)) ** 2, -1)
    return xp.times(directions.T**2, balance) > 0
