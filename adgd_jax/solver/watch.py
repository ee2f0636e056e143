"""The progress of a solve: its best point, whether it has stalled, and when a check is due."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from chex import ArrayTree

from adgd_jax import _tree
from adgd_jax.solver.objective import Iterate

# A run has stalled after this many idle steps, or after a quarter of its steps if that is more.
_PATIENCE = 100
# Half as many suffice once the loss is known to be noisy.
_NOISY_PATIENCE = 50
# A residual sets a record below this fraction of the last. Noise sets small records by chance.
_RECORD_FACTOR, _NOISY_RECORD_FACTOR = 0.99, 0.5
# Values that differ by at most this many roundings are equal.
_TIE_ROUNDINGS = 4
# While a run makes progress, its check waits until the error seems this far below the tolerance.
_ERROR_MARGIN = 16
# Whatever the error seems to be, a check is due after this many steps with no significant decrease.
_CHECK_PATIENCE = 25
# It is due sooner if the run has never had one, as when it began at the solution.
_INITIAL_CHECK_PATIENCE = 3
# A run is slow once it has taken this many steps for each entry.
_STEPS_PER_ENTRY = 100
# The wait between checks is at most this many steps, plus one for each `_STEPS_PER_WAIT` taken.
_BASE_WAIT, _STEPS_PER_WAIT = 8, 8
# Up to that limit it doubles with each check, but only this often, so that it cannot overflow.
_MAX_DOUBLINGS = 20


class Watch(NamedTuple):
    """The best point of a run, and its progress.

    Attributes:
        best: The finite iterate of lowest value; among values equal to rounding, of lowest
            residual.
        lowest_value: The lowest value so far.
        record_value: The value when it last fell by more than rounding and noise.
        lowest_residual: The residual when it last set a record.
        idle: Of the steps since either record, those that changed nothing beyond rounding or were
            not finite.
        saw_non_finite: Whether any of those was not finite.
        params_norm: ‖x‖ at the newest iterate.
        noise: The noise in the value, if a check has found the loss to be noisy; else zero.
    """

    best: Iterate
    lowest_value: jax.Array
    record_value: jax.Array
    lowest_residual: jax.Array
    idle: jax.Array
    saw_non_finite: jax.Array
    params_norm: jax.Array
    noise: jax.Array


class Path(NamedTuple):
    """What the default stop remembers of the iterates.

    Attributes:
        extent: The largest magnitude that each entry has had, except where the value rose.
        anchor: The iterate after the last significant decrease of the value: by a fraction √ε, or
            by more in a slow run.
        anchor_value: The value there.
        steps_since_anchor: The steps since then.
        rejections: Up by two for a step that stayed in place, and down by one for any other. It
            climbs where trials keep failing, as they do in noise.
        error: An estimate of the relative error, from the curvature along the last step.
        next_check: The step before which no check is due.
        checks: The checks so far.
        saw_large_error: Whether one of them found a large error behind a gradient that passed.
    """

    extent: ArrayTree
    anchor: ArrayTree
    anchor_value: jax.Array
    steps_since_anchor: jax.Array
    rejections: jax.Array
    error: jax.Array
    next_check: jax.Array
    checks: jax.Array
    saw_large_error: jax.Array


def start_watch(start: Iterate) -> Watch:
    """The watch before the first step."""
    idle, no, noise = jnp.int32(0), jnp.asarray(False), jnp.zeros_like(start.value)
    value, norm = start.value, _tree.norm(start.params)
    return Watch(start, value, value, start.residual, idle, no, norm, noise)


def observe(watch: Watch, old: Iterate, new: Iterate) -> Watch:
    """The watch after a step from ``old`` to ``new``."""
    params_norm, moved = _tree.distances((new.params, None), (new.params, old.params))
    finite = new.finite & jnp.isfinite(params_norm)

    lowest = watch.lowest_value
    above, unit = new.value - lowest, jnp.abs(lowest)
    tie = _TIE_ROUNDINGS * new.value_eps * unit
    better = (above <= tie) & (
        (new.residual < watch.best.residual) | (new.value < watch.best.value - tie)
    )
    rounding = _tree.rounding(new.value_eps) * unit + watch.noise
    lower_value = finite & (new.value < watch.record_value - rounding)
    factor = jnp.where(watch.noise > 0, _NOISY_RECORD_FACTOR, _RECORD_FACTOR)
    lower_residual = finite & (new.residual < factor * watch.lowest_residual)
    record = lower_value | lower_residual
    level = above <= rounding
    quiet = ~finite | level | (moved <= _tree.rounding(_tree.epsilon(new.params)) * params_norm)
    return watch._replace(
        best=_tree.where(finite & better, new, watch.best),
        lowest_value=jnp.where(finite, jnp.minimum(lowest, new.value), lowest),
        record_value=jnp.where(lower_value, new.value, watch.record_value),
        lowest_residual=jnp.where(lower_residual, new.residual, watch.lowest_residual),
        idle=jnp.where(record, 0, watch.idle + quiet),
        saw_non_finite=~record & (watch.saw_non_finite | ~finite),
        params_norm=params_norm,
    )


def candidate(watch: Watch, newest: Iterate, last: jax.Array) -> Iterate:
    """The point to check: the newest, but the best if that is lower or for the ``last`` check."""
    return _tree.where(~last & _is_level(watch, newest), newest, watch.best)


def _is_level(watch: Watch, newest: Iterate) -> jax.Array:
    """Whether the newest iterate is as low as the best, to rounding and noise.

    A check takes a feature that is narrower than its probes for noise, so that has a limit.
    """
    eps, size = newest.value_eps, jnp.abs(watch.best.value)
    slack = _tree.rounding(eps) * size + jnp.minimum(watch.noise, _tree.largest_noise(eps) * size)
    finite = newest.finite & jnp.isfinite(watch.params_norm)
    return finite & (newest.value <= watch.best.value + slack)


def stalled(watch: Watch, steps: jax.Array) -> jax.Array:
    """Whether the run has been idle for too long."""
    return watch.idle >= jnp.where(
        watch.noise > 0, _NOISY_PATIENCE, jnp.maximum(_PATIENCE, steps // 4)
    )


def escape_radius(start: ArrayTree) -> jax.Array:
    """The ‖x‖ beyond which a run has diverged: where ‖x‖² overflows, for any ordinary start."""
    largest = float(jnp.finfo(_tree.scalar_dtype(start)).max)
    return jnp.clip(_tree.norm(start) / _tree.epsilon(start), largest**0.5, largest)


def _magnitudes(tree: ArrayTree) -> ArrayTree:
    return jax.tree.map(jnp.abs, _tree.to_real(tree))


def start_path(start: Iterate) -> Path:
    """The path before the first step."""
    error = jnp.where(start.residual == 0, 0, jnp.full_like(start.residual, jnp.inf))
    extent, zero = _magnitudes(start.params), jnp.int32(0)
    return Path(
        extent, start.params, start.value, zero, zero, error, zero, zero, jnp.asarray(False)
    )


def slowness(steps: jax.Array, params: ArrayTree) -> jax.Array:
    """The steps so far, over the most that a problem of this size ordinarily takes."""
    return steps.astype("float32") / (_STEPS_PER_ENTRY * max(optax.tree.size(params), 1))


def follow(path: Path, old: Iterate, new: Iterate, steps: jax.Array) -> Path:
    """The path after a step from ``old`` to ``new``.

    The error is (gradient ÷ its change) × (step ÷ params). Every sum weights an entry so that its
    unit cancels. An entry counts as at least ε^¼ of its extent, or one that tends to zero would
    never seem accurate.
    """
    eps = _tree.epsilon(new.params)
    x, v = _magnitudes(new.params), _magnitudes(new.stationarity)
    gain, significant = path.anchor_value - new.value, new.value_eps**0.5 * jnp.abs(new.value)
    # A slow run along a valley lowers the value a little at every step, even as it diverges.
    significant *= jnp.maximum(2 * slowness(steps, new.params), 1) ** 2
    gained, level = (new.finite & (gain > least) for least in (significant, -significant))
    extent = _tree.where(level, jax.tree.map(jnp.maximum, path.extent, x), path.extent)
    size = _tree.cast_like(_tree.add_scaled(x, eps**0.25, extent), x)
    s = _magnitudes(_tree.subtract(new.params, old.params))
    y = _magnitudes(_tree.subtract(new.stationarity, old.stationarity))
    left, change, moved = _tree.vdots((v, size), (y, size), (y, s))
    error = jnp.where(new.residual == 0, 0, left / change * (moved / change))
    return path._replace(
        extent=extent,
        anchor=_tree.where(gained, new.params, path.anchor),
        anchor_value=jnp.where(gained, new.value, path.anchor_value),
        steps_since_anchor=jnp.where(gained, 0, path.steps_since_anchor + 1),
        rejections=jnp.clip(path.rejections + jnp.where(moved == 0, 2, -1), 0, 2 * _CHECK_PATIENCE),
        error=jnp.where(jnp.isfinite(error), error, path.error).astype(path.error.dtype),
    )


def check_is_due(
    watch: Watch, path: Path, newest: Iterate, steps: jax.Array, last: jax.Array
) -> jax.Array:
    """Whether the run looks finished enough to spend evaluations on a check.

    This decides only when they are spent. The verdict is the check's alone.

    Args:
        watch: The run's watch.
        path: Its path.
        newest: Its newest iterate.
        steps: Its steps so far.
        last: Whether it ends here anyway.
    """
    eps = _tree.epsilon(path.anchor)
    allowed = _tree.rounding(eps)
    seems_accurate = path.error <= jnp.where(last, allowed, allowed / _ERROR_MARGIN)
    # A method with momentum pauses above its best value, and then goes on.
    at_noise_floor = (watch.idle >= 2) & (path.error <= eps**0.5) & _is_level(watch, newest)
    no_progress = (jnp.maximum(path.steps_since_anchor, watch.idle) >= _CHECK_PATIENCE) | (
        (path.steps_since_anchor == steps) & (steps >= _INITIAL_CHECK_PATIENCE)
    )
    due = seems_accurate | at_noise_floor | no_progress | (path.rejections >= _CHECK_PATIENCE)
    return watch.best.finite & due & (last | (steps >= path.next_check))


def postpone(path: Path, steps: jax.Array, probes: jax.Array, large_error: jax.Array) -> Path:
    """The path after a failed check. The waits grow, so that checks cost a fraction of the run."""
    wait = jnp.minimum(
        2 ** jnp.minimum(path.checks, _MAX_DOUBLINGS), _BASE_WAIT + steps // _STEPS_PER_WAIT
    )
    wait = jnp.maximum(wait, jnp.where(path.checks > 0, 2 * probes, 0))
    return path._replace(
        next_check=steps + wait,
        checks=path.checks + 1,
        saw_large_error=path.saw_large_error | large_error,
    )
