"""The progress of a run: its best point, whether it has stalled, and when a check is due."""

import math
from typing import NamedTuple

import numpy as np

from adgd_jax import _tree
from adgd_jax._arrays import Scalar, Vec, namespace
from adgd_jax.solver.loop.iterate import Iterate

# A run has stalled after this many idle steps, or after a quarter of its steps if that is more.
PATIENCE = 100
# A check is due after this many steps that gained nothing, whatever the error seems to be.
CHECK_PATIENCE = 12
# A residual sets a record below this fraction of the last.
_RECORD_FACTOR = 0.99
# Values that differ by at most this many roundings are equal.
_TIE_ROUNDINGS = 4


class Watch(NamedTuple):
    """The best point of a run, and its progress.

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
    """

    best: Iterate
    lowest_value: Scalar
    record_value: Scalar
    lowest_residual: Scalar
    idle: Scalar
    saw_non_finite: Scalar
    params_norm: Scalar


class Path(NamedTuple):
    """What the default stop remembers of the iterates. Its vectors are magnitudes, in reals.

    Attributes:
        extent: The largest that each entry has been, except where the value rose.
        anchor: The iterate after the last significant decrease of the value: by a fraction √ε.
        anchor_value: The value there.
        start_value: The value at the start.
        last_size: ‖x‖ when the value was last above √ε of that.
        gained: Whether there has been such a decrease.
        doubted: Whether a round of some directions has called for one of them all.
        error: An estimate of the relative error, from the curvature along the last step.
    """

    extent: Vec
    anchor: Vec
    anchor_value: Scalar
    start_value: Scalar
    last_size: Scalar
    gained: Scalar
    doubted: Scalar
    error: Scalar


def start_watch(start: Iterate) -> Watch:
    """The watch before the first step."""
    xp, value = namespace(start.params), start.value
    idle, no = xp.asarray(0, "int32"), xp.asarray(False)
    return Watch(start, value, value, start.residual, idle, no, xp.norm(start.params))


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
    return Watch(
        best=xp.select(finite & better, new, best),
        lowest_value=xp.where(finite & (above < 0), new.value, lowest),
        record_value=xp.where(lower_value, new.value, watch.record_value),
        lowest_residual=xp.where(lower_residual, new.residual, watch.lowest_residual),
        idle=xp.where(record, 0, watch.idle + (~finite | (above <= rounding) | still)),
        saw_non_finite=~record & (watch.saw_non_finite | ~finite),
        params_norm=params_norm,
    )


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
    xp = namespace(start.params)
    error = xp.where(start.residual == 0, start.residual, math.inf)
    x = abs(xp.to_real(start.params))
    no = xp.asarray(False)
    return Path(x, x, start.value, start.value, xp.norm(x), no, no, error)


def follow(path: Path, old: Iterate, new: Iterate) -> Path:
    """The path after a step from ``old`` to ``new``.

    The error is (gradient ÷ its change) × (step ÷ params). Every sum weights an entry so that its
    unit cancels. An entry counts as at least ε^¼ of its extent, or one that tends to zero would
    never seem accurate.
    """
    xp = namespace(new.params)
    x, before, v, v_before = xp.to_real((new.params, old.params, new.slope, old.slope))
    s, y, x = abs(x - before), abs(v - v_before), abs(x)
    # A value on its way to underflow gains nothing more.
    floor = float(np.finfo(new.value.dtype).tiny) ** 0.5
    gain, significant = path.anchor_value - new.value, new.value_eps**0.5 * (abs(new.value) + floor)
    finite = new.finite
    gained = finite & (gain > significant)
    extent = xp.select(finite & (gain > -significant), xp.maximum(path.extent, x), path.extent)
    size = x + xp.epsilon(new.params) ** 0.25 * extent
    left, change, moved = xp.dots((abs(v), size), (y, size), (y, s))
    error = xp.where(new.residual == 0, 0, left / change * (moved / change))
    anchor, anchor_value = xp.select(gained, (x, new.value), (path.anchor, path.anchor_value))
    error = xp.select(xp.isfinite(error), error, path.error)
    return path._replace(
        extent=extent,
        anchor=anchor,
        anchor_value=anchor_value,
        last_size=xp.select(_has_vanished(path, new), path.last_size, xp.norm(x)),
        gained=path.gained | gained,
        error=error,
    )


def looks_finished(watch: Watch, path: Path, error: float) -> Scalar:
    """Whether to spend evaluations on a check. The verdict is the check's alone.

    A run that has never gained anything may have begun at the answer, and waits less.
    """
    return (path.error <= error) | (watch.idle * (4 - 3 * path.gained) >= CHECK_PATIENCE)


def grown(path: Path, params: Vec) -> Vec:
    """Which entries have grown by half while the loss stayed level, and so may be running off."""
    x = abs(namespace(params).to_real(params))
    return (x > 1.5 * path.anchor) & (1.5 * x > path.extent) & (path.anchor > 0)


def fades_out(path: Path, point: Iterate) -> Scalar:
    """Whether x has grown by half since the loss was all but zero, as when classes separate."""
    size = namespace(point.params).norm(point.params)
    return _has_vanished(path, point) & (size > 1.5 * path.last_size)


def _has_vanished(path: Path, point: Iterate) -> Scalar:
    return abs(point.value) < point.value_eps**0.5 * path.start_value
