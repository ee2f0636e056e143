"""When a solve stops: the default tolerance, and the watch for a stall."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from adgd_jax import _tree
from adgd_jax._tree import Tree

# While a run makes progress, it aims this many times below the default tolerance.
_MARGIN = 16
# After this many idle steps a run settles for the default tolerance itself.
_RESTLESS = 10
# It has stalled after this many, or after a quarter of its steps if that is more.
_PATIENCE = 100


class Iterate(NamedTuple):
    """A point with its objective, its residual, and the loss and gradient of the smooth part."""

    params: Tree
    value: jax.Array
    residual: jax.Array
    loss: jax.Array
    grad: Tree

    @property
    def finite(self) -> jax.Array:
        """Whether the objective and the residual are finite."""
        return jnp.isfinite(self.value) & jnp.isfinite(self.residual)


class Watch(NamedTuple):
    """How a run is getting on.

    Attributes:
        best: The finite iterate of lowest value; among values equal to rounding, of lowest
            residual.
        lowest_value: The lowest value so far.
        lowest_residual: The lowest residual so far.
        idle: The steps since either fell that changed nothing beyond rounding, or were not finite.
        saw_non_finite: Whether any of those was not finite.
        params_norm: ‖x‖ at the newest iterate.
        settled: Whether the newest step was short, or left the value as it was.
        guess: A guess at the default tolerance, from the curvature along the newest step.
    """

    best: Iterate
    lowest_value: jax.Array
    lowest_residual: jax.Array
    idle: jax.Array
    saw_non_finite: jax.Array
    params_norm: jax.Array
    settled: jax.Array
    guess: jax.Array


def start_watch(start: Iterate) -> Watch:
    """The watch before the first step."""
    no, zero = jnp.asarray(False), jnp.zeros_like(start.residual)
    idle = jnp.zeros((), jnp.int32)
    return Watch(start, start.value, start.residual, idle, no, _tree.norm(start.params), no, zero)


def observe(watch: Watch, old: Iterate, new: Iterate, floor_norm: jax.Array) -> Watch:
    """The watch after a step from ``old`` to ``new``."""
    eps = _tree.epsilon(new.params)
    value_eps = max(_tree.epsilon(new.value), float(jnp.finfo(new.residual.dtype).eps))
    params_norm, moved, turned = _tree.distances(
        (new.params, None), (new.params, old.params), (new.grad, old.grad)
    )
    size = jnp.maximum(params_norm, floor_norm)
    finite = new.finite & jnp.isfinite(params_norm)

    lowest = watch.lowest_value
    above, unit = new.value - lowest, jnp.abs(lowest)
    tie = 4 * value_eps * unit
    better = (above <= tie) & (
        (new.residual < watch.best.residual) | (new.value < watch.best.value - tie)
    )
    record = finite & ((above < 0) | (new.residual < watch.lowest_residual))
    quiet = ~finite | (above <= value_eps**0.75 * unit) | (moved <= eps**0.75 * size)
    level = jnp.abs(new.value - old.value) <= value_eps**0.75 * unit

    curvature = turned / moved
    measured = jnp.isfinite(curvature)
    return Watch(
        best=_tree.where(finite & better, new, watch.best),
        lowest_value=jnp.where(finite, jnp.minimum(lowest, new.value), lowest),
        lowest_residual=jnp.where(
            finite, jnp.minimum(watch.lowest_residual, new.residual), watch.lowest_residual
        ),
        idle=jnp.where(record, 0, watch.idle + quiet),
        saw_non_finite=~record & (watch.saw_non_finite | ~finite),
        params_norm=params_norm,
        settled=jnp.where(measured, level | (moved <= eps**0.5 * size), watch.settled),
        guess=jnp.where(measured, eps**0.75 * size * curvature, watch.guess),
    )


def stalled(watch: Watch, steps: jax.Array) -> jax.Array:
    """Whether the run has been idle for too long."""
    return watch.idle >= jnp.maximum(_PATIENCE, steps // 4)


def escape_radius(start: Tree) -> jax.Array:
    """The ‖x‖ beyond which a run has run off: where ‖x‖² overflows, for any ordinary start."""
    largest = float(jnp.finfo(_tree.scalar_dtype(start)).max)
    return jnp.clip(_tree.norm(start) / _tree.epsilon(start), largest**0.5, largest)


def floor(start: Tree) -> Tree:
    """The size below which a coordinate counts as zero, since zero has no digits to get right."""
    root = _tree.epsilon(start) ** 0.5
    return _tree.apply(lambda x: root * jnp.minimum(jnp.abs(x), 1), start)


def default_tolerance(point: Iterate, floor: Tree, gradient: Callable[[Tree], Tree]) -> jax.Array:
    """The gradient left by an error in the last quarter of each coordinate's digits.

    That is ε^¾ ‖H |x|‖, with H measured by one finite difference at the point itself: the
    curvature along a step may belong to another place. The difference is taken uphill, away from
    any kink that the point may rest on.
    """
    eps = _tree.epsilon(point.params)

    def nudged(x: jax.Array, g: jax.Array, least: jax.Array) -> jax.Array:
        return x + eps**0.5 * jnp.maximum(jnp.abs(x), least) * jnp.where(g == 0, 1, jnp.sign(g))

    nearby = _tree.cast_like(_tree.apply(nudged, point.params, point.grad, floor), point.params)
    tolerance = eps**0.25 * _tree.distance(gradient(nearby), point.grad)
    return jnp.where(jnp.isfinite(tolerance), tolerance, 0)


def worth_measuring(watch: Watch, ceiling: jax.Array, stopping: jax.Array) -> jax.Array:
    """Whether the best point is likely enough to meet the default tolerance to spend a gradient.

    Args:
        watch: The run so far.
        ceiling: The residual above which an earlier measurement has ruled it out.
        stopping: Whether the run ends here anyway.
    """
    residual = watch.best.residual
    promising = (watch.idle >= _RESTLESS) | (watch.settled & (_MARGIN * residual <= watch.guess))
    last_chance = (watch.idle >= _RESTLESS) | (residual <= watch.guess)
    return watch.best.finite & jnp.where(stopping, last_chance, promising & (residual < ceiling))


def judge(watch: Watch, tolerance: jax.Array, stopping: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Whether the best point is good enough for a measured tolerance, and the next ceiling."""
    residual = watch.best.residual
    aim = jnp.where(stopping | (watch.idle >= _RESTLESS), tolerance, tolerance / _MARGIN)
    return residual <= aim, jnp.maximum(aim, residual / _MARGIN)
