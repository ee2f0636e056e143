"""Whether float32 has cost a fit of data the digits that its error bars need."""

import jax
import jax.numpy as jnp
import numpy as np

from adgd_jax import _checks
from adgd_jax._arrays import Vec
from adgd_jax.fitting.observations import Observations
from adgd_jax.fitting.point import Point, Reading
from adgd_jax.solver.inputs import mistakes, ranges
from adgd_jax.solver.loop import causes
from adgd_jax.solver.loop.causes import Cause
from adgd_jax.solver.result import Result, Status

# Rounding may move a fit by this many standard errors.
_LARGEST_SHIFT = 0.3
# It moves any fit of data without noise by more. So it must also be a share of their range, which
# shows that an offset has taken their digits: the first if they show noise, and else the second.
_WITH_NOISE, _WITHOUT_NOISE = 1e-6, 1e-4


def checked(
    result: Result, point: Point, reading: Reading, data: Observations, levels: Vec
) -> Result:
    """``result``, unless it is lost to rounding: a traced one then fails, and a plain one raises.

    Data that were given in float32 have lost nothing, but a traced call cannot know that.
    """
    xp, counted, rounding = point.xp, reading.counted, reading.rounding
    arrays = {"xdata": data.x, "ydata": data.y}
    if point.x.dtype == np.float64:
        return result
    if not _checks.is_traced(arrays):
        arrays = {name: x for name, x in arrays.items() if ranges.is_rounded(x)}
        if not (arrays and np.ptp(data.y)):
            return result
    span = xp.where(counted, levels, -np.inf).max() - xp.where(counted, levels, np.inf).min()
    noise, largest = xp.norm(reading.values) / xp.sqrt(xp.total(counted)), xp.largest(rounding)
    is_lost = largest > span * xp.where(noise > largest, _WITH_NOISE, _WITHOUT_NOISE)
    is_lost &= xp.norm(rounding) > _LARGEST_SHIFT * noise
    # If points of x have merged, the fit may end where x, and so its rounding, has no effect.
    for x in mistakes.floating([x for x in jax.tree.leaves(data.x) if _checks.is_traced(x)]):
        width = jnp.ptp(x.real)
        is_coarse = xp.epsilon(x) * abs(x).max() > ranges.LARGEST_ERROR * width
        is_lost |= is_coarse & ((width > 0) | ~xp.every(reading.spread.determined))
    is_lost &= result.success
    if point.space.on_host:
        if is_lost:
            fault = "have more digits than this fit can keep in"
            raise ranges.error(" or ".join(arrays), point.x.dtype, fault)
        return result
    best, last = result.state.best_params, result.state.last_params
    marked = causes.mark(best, jax.tree.map(jnp.isfinite, best), Cause.PRECISION.value)
    return result._replace(
        status=jnp.where(is_lost, Status.STALLED.value, result.status),
        success=result.success & ~is_lost,
        state=result.state._replace(last_params=xp.select(is_lost, marked, last)),
    )
