"""How a leaf learns its rate. Nothing here mixes two leaves, so none can set another's rate.

The hypergradient is OSGM's (Gao, Chu, Ye and Udell, "Gradient methods with online scaling", 2024),
taken over the whole run. The part of the ceiling that grows with the distance travelled follows
DoG (Ivgi, Hinder and Carmon, 2023).
"""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp

from adgd_jax import _sharding, _tree

# Learning reads more memory than Adam's whole step, so it is done once in this many, on average.
PERIOD = 5
# 2³² over the golden ratio, whose multiples spread evenly along any arithmetic progression.
_GOLDEN = 0x9E3779B9
# The rest were chosen on the development tasks of `experiments.benchmarks minibatch`.
_GAIN = 2.0  # log η moves by about this over √t at a time.
_TARGET = 0.3  # Above 0, so that the rates exceed the greedy ones: momentum averages their noise.
_RMS_DECAY = 0.9  # Of the mean square that makes a hypergradient's size about 1.
_WALK = 2.5  # A random walk at the ceiling moves a leaf by this many times its first size,
_WALK_STEPS = 100  # in the steps so far and this many more.
_LEAST_SIZE = 0.1  # The size of a leaf that starts at or near zero.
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
        grad_norm: ‖g‖₁. A leaf with no gradient, such as one not yet in use, learns nothing.
    """

    hypergradient: jax.Array
    distance: jax.Array
    size: jax.Array
    grad_norm: jax.Array


def is_due(count: jax.Array) -> jax.Array:
    """Whether to learn at this step. A fixed period would miss leaves that are used in turn."""
    return count.astype("uint32") * jnp.uint32(_GOLDEN) < jnp.uint32(2**32 // PERIOD)


def measure(
    x: jax.Array, start: jax.Array, grad: jax.Array, pull: chex.Numeric, mean_grad: jax.Array
) -> Signals:
    """One leaf's signals. ``pull`` is its weight decay and ``mean_grad`` its momentum, times √v."""
    moved = x - start
    slopes = _dot(grad + pull, moved)
    slope, scale, mean_slope, squares, start_squares, grad_norm = _sums(
        slopes,
        jnp.abs(slopes),
        _dot(mean_grad, moved),
        _dot(moved, moved),
        _dot(start, start),
        jnp.broadcast_to(jnp.abs(grad), x.shape),
    )
    # A leaf on its way back slopes upwards along x − x_0 at any rate. That is no sign of noise,
    # and a lower rate would only keep the leaf from returning.
    returning = jnp.maximum(mean_slope, 0)
    return Signals(
        # If it has not moved, its steps were lost to rounding.
        hypergradient=_tree.divide(slope - returning, scale + returning, -1.0 * (squares == 0)),
        distance=_tree.sqrt(squares / max(x.size, 1)),
        size=_tree.sqrt(start_squares / max(x.size, 1)),
        grad_norm=grad_norm,
    )


def learn(
    rates: jax.Array, mean_squares: jax.Array, signals: Signals, t: jax.Array, age: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The next η and mean of h², entry by entry, at step t, where τ is ``age``."""
    h, distance, size, grad_norm = signals
    squares = _RMS_DECAY * mean_squares + (1 - _RMS_DECAY) * h**2
    rms = _tree.sqrt(squares / (1 - _RMS_DECAY ** (t / PERIOD)))
    proposed = rates * jnp.exp(_GAIN / jnp.sqrt(t) * (_TARGET - _tree.divide(h, rms)))

    walk = _WALK * jnp.maximum(size, _LEAST_SIZE) / jnp.sqrt(age + _WALK_STEPS)
    ceiling = jnp.maximum(walk, _TRAVEL * distance / jnp.sqrt(age + 1))
    proposed = jnp.clip(proposed, distance / t, ceiling)

    learns = (grad_norm > 0) & jnp.isfinite(proposed) & jnp.isfinite(squares)
    return jnp.where(learns, proposed, rates), jnp.where(learns, squares, mean_squares)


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
