"""The progress of a run: its records, whether it has stalled, and how far it has travelled."""

import math
from typing import NamedTuple

import numpy as np

from adgd_jax import _tree
from adgd_jax._arrays import Scalar, Vec, namespace
from adgd_jax.solver.loop.iterate import Iterate

# Beside the loss, values may have this much noise, and a Newton step may promise this much. In a
# fit to 100 points, those are 0.4 and 0.01 of χ²: the second is a tenth of an error bar.
TOLERATED, NEGLIGIBLE = 4e-3, 1e-4
# A run has stalled after this many idle steps, or after a quarter of its steps if that is more.
PATIENCE = 100
# A residual sets a record below this fraction of the last.
_RECORD_FACTOR = 0.99
# Values that differ by at most this many roundings are equal.
_TIE_ROUNDINGS = 4


class Watch(NamedTuple):
    """The best point of a method's descent, and its progress.

    Attributes:
        best: The finite iterate of lowest value; among values equal to rounding, of lowest
            residual.
        lowest_value: The lowest value so far.
        record_value: The value when it last fell by more than rounding.
        lowest_residual: The residual when it last set a record.
        idle: Of the steps since either record, those that changed nothing beyond rounding or were
            not finite.
        saw_non_finite: Whether any of those was not finite.
        params_norm: ‖x‖ at the newest iterate.
        error: An estimate of its relative error, from the curvature along the last step.
    """

    best: Iterate
    lowest_value: Scalar
    record_value: Scalar
    lowest_residual: Scalar
    idle: Scalar
    saw_non_finite: Scalar
    params_norm: Scalar
    error: Scalar


class Path(NamedTuple):
    """What a run remembers of its iterates. The vectors are in reals.

    Attributes:
        start_value: The value at the start.
        last_size: ‖x‖ when the value was last above √ε of that.
        extent: The largest that each entry has been, except where the value rose.
        anchor: The iterate after the last significant decrease of the value.
        anchor_value: The value there.
    """

    start_value: Scalar
    last_size: Scalar
    extent: Vec
    anchor: Vec
    anchor_value: Scalar


def start_watch(start: Iterate) -> Watch:
    """The watch before the first step."""
    xp, value = namespace(start.params), start.value
    idle, no = xp.asarray(0, "int32"), xp.asarray(False)
    error = xp.where(start.residual == 0, start.residual, math.inf)
    return Watch(start, value, value, start.residual, idle, no, xp.norm(start.params), error)


def observe(watch: Watch, old: Iterate, new: Iterate) -> Watch:
    """The watch after a step from ``old`` to ``new``."""
    xp = namespace(new.params)
    params_norm, moved = xp.norm(new.params), xp.norm(xp.widen(new.params) - old.params)
    finite, eps = new.finite & xp.isfinite(params_norm), new.value_eps

    lowest, best = watch.lowest_value, watch.best
    above, unit = new.value - lowest, abs(lowest)
    tie, rounding = _TIE_ROUNDINGS * eps * unit, _tree.rounding(eps) * unit
    better = (above <= tie) & ((new.residual < best.residual) | (new.value < best.value - tie))
    lower_value = finite & (new.value < watch.record_value - rounding)
    lower_residual = finite & (new.residual < _RECORD_FACTOR * watch.lowest_residual)
    record = lower_value | lower_residual
    still = moved <= _tree.rounding(xp.epsilon(new.params)) * params_norm
    return watch._replace(
        best=xp.select(finite & better, new, best),
        lowest_value=xp.where(finite & (above < 0), new.value, lowest),
        record_value=xp.where(lower_value, new.value, watch.record_value),
        lowest_residual=xp.where(lower_residual, new.residual, watch.lowest_residual),
        idle=xp.where(record, 0, watch.idle + (~finite | (above <= rounding) | still)),
        saw_non_finite=~record & (watch.saw_non_finite | ~finite),
        params_norm=params_norm,
    )


def with_error(watch: Watch, path: Path, old: Iterate, new: Iterate) -> Watch:
    """The watch with the error of ``new``: (gradient ÷ its change) × (step ÷ params).

    Every sum weights an entry so that its unit cancels. An entry counts as at least ε^¼ of its
    extent, or one that tends to zero would never seem accurate.
    """
    xp = namespace(new.params)
    x, before, v, v_before = xp.to_real((new.params, old.params, new.slope, old.slope))
    size, y = abs(x) + xp.epsilon(new.params) ** 0.25 * path.extent, abs(v - v_before)
    left, change, moved = xp.dots((abs(v), size), (y, size), (y, abs(x - before)))
    error = xp.where(new.residual == 0, 0, left / change * (moved / change))
    return watch._replace(error=xp.select(xp.isfinite(error), error, watch.error))


def is_level(watch: Watch, newest: Iterate) -> Scalar:
    """Whether the newest iterate is as low as the best, to rounding."""
    lowest = watch.best.value
    return newest.finite & (newest.value <= lowest + _tree.rounding(newest.value_eps) * abs(lowest))


def stalled(watch: Watch, steps: Scalar) -> Scalar:
    """Whether the run has been idle for too long."""
    return (watch.idle >= PATIENCE) & (watch.idle >= steps // 4)


def escape_radius(start: Vec) -> Scalar:
    """The ‖x‖ beyond which a run has diverged: where 1/‖x‖² underflows, for any ordinary start."""
    xp = namespace(start)
    limits = np.finfo(xp.scalar_dtype(start))
    return xp.clip(
        xp.norm(start) / xp.epsilon(start), float(limits.tiny) ** -0.5, float(limits.max)
    )


def start_path(start: Iterate) -> Path:
    """The path before the first step."""
    x = namespace(start.params).to_real(start.params)
    return Path(start.value, namespace(x).norm(x), abs(x), x, start.value)


def follow(path: Path, new: Iterate) -> Path:
    """The path after a step to ``new``."""
    xp = namespace(new.params)
    x, size, gain = xp.to_real(new.params), abs(new.value), path.anchor_value - new.value
    significant = TOLERATED * xp.clip(path.start_value - new.value, 0, size)
    # A value on its way to underflow gains nothing more.
    significant += _tree.rounding(new.value_eps) * size + xp.tinies(size) ** 0.5
    grows = new.finite & (gain > -significant)
    extent = xp.select(grows, xp.maximum(path.extent, abs(x)), path.extent)
    anchor = xp.select(new.finite & (gain > significant), (x, new.value), path[3:])
    last_size = xp.select(_has_vanished(path, new), path.last_size, xp.norm(x))
    return Path(path.start_value, last_size, extent, *anchor)


def grown(path: Path, params: Vec) -> Vec:
    """Which entries have grown by half while the loss stayed level, and so may be running off."""
    x = abs(namespace(params).to_real(params))
    return (x > 1.5 * abs(path.anchor)) & (1.5 * x > path.extent) & (path.anchor != 0)


def fades_out(path: Path, point: Iterate) -> Scalar:
    """Whether x has grown by half since the loss was all but zero, as when classes separate."""
    size = namespace(point.params).norm(point.params)
    return _has_vanished(path, point) & (size > 1.5 * path.last_size)


def _has_vanished(path: Path, point: Iterate) -> Scalar:
    return abs(point.value) < point.value_eps**0.5 * path.start_value
