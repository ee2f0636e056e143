"""How a leaf learns its rate. Nothing here mixes two leaves, so none can set another's rate.

The hypergradient is OSGM's (Gao, Chu, Ye and Udell, "Gradient methods with online scaling", 2024),
taken over the whole run. The part of the ceiling that grows with the distance travelled follows
DoG (Ivgi, Hinder and Carmon, 2023). One batch's hypergradient is mostly noise, so the learner is
regularised: it leans towards a prior rate, which the leaf's size and shape give.
"""

import math
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp

from adgd_jax import _sharding, _tree

# Learning reads more memory than Adam's whole step, so it is done once in this many, on average.
PERIOD = 5
# 2³² over the golden ratio, whose multiples spread evenly along any arithmetic progression.
_GOLDEN = 0x9E3779B9
# The rest were chosen on the benchmark's development tasks.
_GAIN = 2.0  # log η moves by about this over √t at a time.
_TARGET = 0.3  # Above 0, so that the rates exceed the greedy ones: momentum averages their noise.
_PULL = 0.5  # The target rises by this for each factor of e that η is below the prior,
_LARGEST_TARGET = 0.9  # but stays under 1, so that a steady hypergradient overrules any prior.
_RMS_DECAY = 0.9  # Of the mean square that makes a hypergradient's size about 1.
_WALK = 2.5  # A random walk at the ceiling moves a leaf by this many times its first size,
_WALK_STEPS = 250  # in the steps so far and this many more.
_USUAL_SIZE = 0.1  # Of weights: the ceiling assumes at least this, and the prior at most.
# A step of low rank has a spectral norm that grows with a matrix's width. Beyond this width, the
# prior falls as its inverse, as in μP (Yang and others, 2022).
_WIDE = 48
_STEADY = 0.7  # Travel is steady if g and its running mean both give an h below minus this.
# Under 1, so that a random walk cannot raise its own ceiling: only steady travel does.
_TRAVEL = 0.5
# A running sum over a longer row would lose too many digits.
_LONGEST_ROW = 2**16


class Signals(NamedTuple):
    """What a leaf shows at one step: scalars, or vectors with an entry for each leaf.

    Attributes:
        hypergradient: h, in [−1, 1]. It is negative if longer steps would have lowered the loss.
        distance: rms(x − x_0).
        size: rms(x_0).
        width: The shorter side of the leaf, as a matrix.
        kept: The share of v to keep.
        grad_squares: ‖g/√v‖². A leaf with no gradient, such as one not yet in use, learns nothing.
    """

    hypergradient: jax.Array
    distance: jax.Array
    size: jax.Array
    width: int | jax.Array
    kept: jax.Array
    grad_squares: jax.Array


def is_due(count: jax.Array) -> jax.Array:
    """Whether to learn at this step. A fixed period would miss leaves that are used in turn."""
    return count.astype("uint32") * jnp.uint32(_GOLDEN) < jnp.uint32(2**32 // PERIOD)


def measure(
    x: jax.Array,
    start: jax.Array,
    grad: jax.Array,
    decay: chex.Numeric,
    momentum: jax.Array,
    root: jax.Array,
) -> Signals:
    """One leaf's signals. ``root`` is √v, and ``decay`` is weight_decay·x."""
    moved, scaled = x - start, grad / root
    slopes = _dot(grad + root * decay, moved)
    slope, scale, mean_slope, squares, start_squares, scaled_squares = _sums(
        slopes,
        jnp.abs(slopes),
        _dot(root * momentum, moved),
        _dot(moved, moved),
        _dot(start, start),
        _dot(scaled, scaled),
    )
    # v's long memory is there to average noise. Where a leaf travels without noise, it would only
    # hold the steps down for thousands of steps after a far larger gradient.
    steady = jnp.maximum(slope, mean_slope) < -_STEADY * scale
    # A leaf on its way back slopes upwards along x − x_0 at any rate. That is no sign of noise,
    # and a lower rate would only keep the leaf from returning.
    returning = jnp.maximum(mean_slope, 0)
    return Signals(
        # If it has not moved, its steps were lost to rounding.
        hypergradient=_tree.divide(slope - returning, scale + returning, -1.0 * (squares == 0)),
        distance=_tree.sqrt(squares / max(x.size, 1)),
        size=_tree.sqrt(start_squares / max(x.size, 1)),
        width=_width(x.shape),
        kept=jnp.where(steady & (scale > 0), jnp.clip(scaled_squares / max(x.size, 1), 0.5, 1), 1),
        grad_squares=scaled_squares,
    )


def learn(
    rates: jax.Array, mean_squares: jax.Array, signals: Signals, t: jax.Array, age: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The next η and mean of h², entry by entry, at step t, where τ is ``age``."""
    h, distance, size, width, _, grad_squares = signals
    walk = _WALK / jnp.sqrt(age + _WALK_STEPS)
    own_size = jnp.where(size > 0, jnp.minimum(size, _USUAL_SIZE), _USUAL_SIZE)
    prior = walk / 2 * own_size * jnp.minimum(1, _WIDE / width)
    target = jnp.clip(_TARGET + _PULL * jnp.log(prior / rates), 0, _LARGEST_TARGET)

    squares = _RMS_DECAY * mean_squares + (1 - _RMS_DECAY) * h**2
    rms = _tree.sqrt(squares / (1 - _RMS_DECAY ** (t / PERIOD)))
    proposed = rates * jnp.exp(_GAIN / jnp.sqrt(t) * (target - _tree.divide(h, rms)))

    travel = _TRAVEL * distance / jnp.sqrt(age + 1)
    ceiling = jnp.maximum(walk * jnp.maximum(size, _USUAL_SIZE), travel)
    proposed = jnp.clip(proposed, distance / t, ceiling)

    learns = (grad_squares > 0) & jnp.isfinite(proposed) & jnp.isfinite(squares)
    return jnp.where(learns, proposed, rates), jnp.where(learns, squares, mean_squares)


def _width(shape: tuple[int, ...]) -> int:
    """The shorter side of the squarest matrix that a split of the axes gives; 1 for a vector."""
    sides = (min(math.prod(shape[:i]), math.prod(shape[i:])) for i in range(len(shape)))
    return max(sides, default=1)


def _dot(a: chex.Numeric, b: jax.Array) -> jax.Array:
    return jnp.real(jnp.conj(a) * b)


@jax.custom_jvp
def _sums(*arrays: jax.Array) -> tuple[jax.Array, ...]:
    """The sum of each array, in one pass. On a CPU, separate sums take five times as long."""
    shape, dtypes = arrays[0].shape, {x.dtype for x in arrays}
    is_split = any(map(_sharding.is_explicit, arrays))
    if shape and shape[-1] <= _LONGEST_ROW and len(dtypes) == 1 and not is_split:
        zeros = (jnp.zeros((), *dtypes),) * len(arrays)
        arrays = jax.lax.reduce(
            arrays, zeros, lambda a, b: tuple(map(jax.lax.add, a, b)), [len(shape) - 1]
        )
    return tuple(map(jnp.sum, arrays))


_sums.defjvp(lambda primals, tangents: (_sums(*primals), tuple(map(jnp.sum, tangents))))
