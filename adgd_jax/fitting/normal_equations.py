"""The Gauss-Newton step by conjugate gradients, with no dense Jacobian."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from adgd_jax._arrays import namespace
from adgd_jax.fitting.sparsity import Pattern
from adgd_jax.fitting.trust_region import ROUNDINGS, Box

# Without a pattern, this many random products give each column's norm to about a fifth.
_PROBES = 16
# The mean square of an entry of a probe, which is uniform between ½ and 1.
_PROBE_SQUARE = 7 / 12
# A step is solved to this relative residual.
_FORCING = 0.01
# If a product for each parameter has not reached that, as many again give the matrix, which is
# then factorised. Up to this many parameters it takes at most 128 MB.
_MOST_FACTORISED = 2**12

Function = Callable[[jax.Array], jax.Array]


class Normal(NamedTuple):
    """JᵀJ, with each row of J times its robust weight.

    Attributes:
        times: Its product with a vector.
        norms: Those of J's columns.
    """

    times: Function
    norms: jax.Array


def from_model(residuals: Function, weights: Function, x: jax.Array) -> Normal:
    """JᵀJ from reverse mode and its transpose, which a custom reverse rule has too."""
    values, pullback = jax.vjp(residuals, x)
    transposed, roots = jax.vjp(pullback, values)[1], jnp.sqrt(weights(values))

    def reverse(vector: jax.Array) -> jax.Array:
        return _finite(pullback(roots * vector)[0])

    def add_probe(seed: jax.Array, norms: jax.Array) -> jax.Array:
        return jnp.hypot(norms, reverse(namespace(values).random_like(values, seed)))

    norms = jax.lax.fori_loop(0, _PROBES, add_probe, jnp.zeros_like(x))
    return Normal(
        lambda v: reverse(roots * _finite(transposed((v,))[0])),
        norms / (_PROBES * _PROBE_SQUARE) ** 0.5,
    )


def from_pattern(residuals: Function, weights: Function, x: jax.Array, pattern: Pattern) -> Normal:
    """JᵀJ from the nonzeros of J. Its products do not run the model."""
    values, entries = pattern.entries(residuals, x)
    rows, columns = pattern.rows, pattern.columns
    entries = _finite(entries * jnp.sqrt(weights(values))[rows]).astype(x.dtype)

    def times(vector: jax.Array) -> jax.Array:
        image = jax.ops.segment_sum(entries * vector[columns], rows, len(values))
        return jax.ops.segment_sum(entries * image[rows], columns, len(x))

    return Normal(times, jnp.sqrt(jax.ops.segment_sum(entries**2, columns, len(x))))


def _finite(x: jax.Array) -> jax.Array:
    """A slope that is infinite on a bound spoils its row. The step is then made without it."""
    return jnp.where(jnp.isfinite(x), x, 0)


class _Iterate(NamedTuple):
    """Conjugate gradients' state, in scaled parameters. The model's gradient is ``slope``."""

    step: jax.Array
    slope: jax.Array
    direction: jax.Array
    done: jax.Array


def step(
    normal: Normal, grad: jax.Array, damping: jax.Array, box: Box | None
) -> tuple[jax.Array, jax.Array]:
    """The s with (JᵀJ + ``damping``²)s = −grad, and the decrease that J predicts for it.

    The damping is a diagonal. Entries that would cross a bound stop on it, and the others are then
    solved for again.
    """
    xp = namespace(grad)
    units = xp.divide(1, jnp.hypot(normal.norms, damping))
    shift, target = (damping * units) ** 2, units * grad
    if box is not None:
        target = jnp.where(box.free, target, 0)
    # Everything is solved for a gradient of length 1, so that no square leaves the dtype's range.
    length = xp.norm(target)
    target, lengths = xp.divide(target, length), length * units

    def times(vector: jax.Array) -> jax.Array:
        return units * normal.times(units * vector) + shift * vector

    def solve(free: jax.Array, scaled: jax.Array, slope: jax.Array) -> tuple[jax.Array, jax.Array]:
        def iterate(now: _Iterate) -> _Iterate:
            product, old = times(now.direction), xp.dot(free * now.slope, now.slope)
            size = xp.divide(old, xp.dot(now.direction, product))
            slope = now.slope + size * product
            direction = xp.dot(free * slope, slope) / old * now.direction - free * slope
            return _Iterate(now.step + size * now.direction, slope, direction, now.done + 1)

        def goes_on(now: _Iterate) -> jax.Array:
            return (xp.dot(free * now.slope, now.slope) > _FORCING**2) & (now.done < len(grad))

        def factorise(now: _Iterate) -> _Iterate:
            eye = jnp.eye(len(grad), dtype=grad.dtype)
            matrix = jnp.where(free[:, None] * free[None], jax.lax.map(times, eye), eye)
            factor = jax.scipy.linalg.cho_factor(matrix + ROUNDINGS * xp.epsilon(grad) * eye)
            change = _finite(jax.scipy.linalg.cho_solve(factor, -(free * now.slope)))
            return now._replace(step=now.step + change, slope=now.slope + times(change))

        start = _Iterate(scaled, slope, -(free * slope), jnp.int32(0))
        end = jax.lax.while_loop(goes_on, iterate, start)
        if len(grad) <= _MOST_FACTORISED:
            end = xp.branch(end.done == len(grad), factorise, end)
        return end[:2]

    zeros = jnp.zeros_like(grad)
    if box is None:
        scaled, slope = solve(zeros + 1, zeros, target)
        found = lengths * scaled
    else:

        def within_box(carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
            _, free, held, scaled, slope = carry
            scaled, _ = solve(free, scaled, slope)
            found = jnp.where(free, jnp.clip(lengths * scaled, box.lower, box.upper), held)
            crossed = free & (found != lengths * scaled) & jnp.isfinite(found)
            scaled = jnp.where(free, xp.divide(found, lengths), scaled)
            return jnp.any(crossed), free & ~crossed, found, scaled, target + times(scaled)

        start: tuple[jax.Array, ...] = jnp.asarray(True), box.free, zeros, zeros, target
        found, scaled, slope = jax.lax.while_loop(lambda c: c[0], within_box, start)[2:]
    return found, length**2 * xp.dot(scaled, shift * scaled - slope - target) / 2
