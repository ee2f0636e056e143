"""The diagonal that `osgm_lbfgs` starts its recursion from: how it is learned, and how far used."""

import math

import jax
import jax.numpy as jnp
import optax
from chex import ArrayTree

from adgd_jax import _tree

# log D stays within this share of the dtype's range, which leaves room to multiply by it.
_RANGE = 0.4
# Entries of one unit differ by chance too, so only what lies beyond this in log D counts.
_CHANCE = 2.0
# So many entries that do not start at zero are enough to show how far the units spread.
_SAMPLE = 16


def zeros(params: ArrayTree) -> ArrayTree:
    """A real zero, of at least float32, for each entry of ``params``."""
    return _tree.zeros_like(_tree.apply(jnp.real, _tree.zeros_like(params)))


def from_units(params: ArrayTree, grad: ArrayTree) -> ArrayTree:
    """A first log D, from the units that the start shows.

    An entry in a small unit has a large value and a small gradient. Either can also be chance, so
    this takes the lesser of the two signs, and nothing where they disagree. An entry that starts
    at zero has only its gradient to go by, if that is above rounding.

    A network's biases start at zero, where symmetry can all but cancel their gradients. That looks
    like a tiny unit, and would send them far into saturation. So where enough other entries show
    their units, none at zero gets a larger D than they do.
    """
    x, g = _tree.apply(jnp.abs, params), _tree.apply(jnp.abs, grad)
    least = _tree.epsilon(grad) * _tree.largest(g)
    both = _tree.apply(lambda x, g: ((x > 0) & (g > 0)).astype(x.dtype), x, g)
    only_g = _tree.apply(lambda x, g: ((x == 0) & (g > least)).astype(x.dtype), x, g)
    log_x, log_g = (_tree.apply(lambda z: jnp.log(jnp.where(z > 0, z, 1)), z) for z in (x, g))
    count, sum_x, sum_g, others, sum_others = _tree.vdots(
        (both, both), (both, log_x), (both, log_g), (only_g, only_g), (only_g, log_g)
    )
    mean_x = _tree.divide(sum_x, count)
    mean_g = _tree.divide(sum_g, count, _tree.divide(sum_others, others))

    def of_leaf(both: jax.Array, only_g: jax.Array, *logs: jax.Array) -> jax.Array:
        by_value, by_gradient = 2 * (logs[0] - mean_x), 2 * (mean_g - logs[1])
        agreed = jnp.clip(by_value, jnp.minimum(by_gradient, 0), jnp.maximum(by_gradient, 0))
        guess = both * agreed + only_g * by_gradient
        return (guess * (1 - _CHANCE**2 / jnp.maximum(guess**2, _CHANCE**2))).astype(both.dtype)

    guess = jax.tree.map(of_leaf, both, only_g, log_x, log_g)
    top = _tree.largest(jax.tree.map(jnp.multiply, both, guess))
    top = jnp.where(count >= _SAMPLE, top, jnp.inf)
    return jax.tree.map(lambda u: jnp.minimum(u, top.astype(u.dtype)), guess)


def squared_norms(diagonal: ArrayTree, s: ArrayTree, y: ArrayTree) -> tuple[jax.Array, jax.Array]:
    """⟨s, D⁻¹s⟩ and ⟨y, Dy⟩, with 1 in place of zero."""
    # XLA would turn a division by exp(u) into a second exponential, which it cannot vectorise here.
    diagonal = jax.lax.optimization_barrier(diagonal)
    over, under = _tree.vdots(
        (s, _tree.apply(jnp.divide, s, diagonal)), (y, _tree.apply(jnp.multiply, y, diagonal))
    )
    return jnp.where(over == 0, 1, over), jnp.where(under == 0, 1, under)


def misfit(log_diagonal: ArrayTree, s: ArrayTree, y: ArrayTree) -> jax.Array:
    """The surrogate log⟨s, D⁻¹s⟩ + log⟨y, Dy⟩.

    It is convex in log D and blind to the scale of D, and it is least where Dy is parallel to s.
    """
    over, under = squared_norms(jax.tree.map(jnp.exp, log_diagonal), s, y)
    return jnp.log(over) + jnp.log(under)


def trusted(log_diagonal: ArrayTree) -> ArrayTree:
    """D, from the part of a learned log D that stands out from the learner's noise.

    Any D but the identity breaks up the clusters of eigenvalues that L-BFGS thrives on, so a D that
    is mostly noise does harm. AdaGrad at rate 1 leaves noise of about 1 in each entry. This is the
    James-Stein estimate for such noise, which is exactly zero until the entries spread more widely,
    with Efron and Morris's limit: no entry shrinks by more than the largest of n noise terms.
    """
    size = max(optax.tree.size(log_diagonal), 1)
    ones = jax.tree.map(jnp.ones_like, log_diagonal)
    total, squares = _tree.vdots((log_diagonal, ones), (log_diagonal, log_diagonal))
    mean = total / size
    noise_share = 1 / jnp.maximum(squares / size - mean**2, 1)
    limit = math.sqrt(2 * math.log(size))

    def of_leaf(u: jax.Array) -> jax.Array:
        largest = math.log(jnp.finfo(u.dtype).max) * _RANGE
        shrunk = (u - mean) - noise_share * jnp.clip(u - mean, -limit, limit)
        return jnp.exp(jnp.clip(shrunk, -largest, largest)).astype(u.dtype)

    return jax.tree.map(of_leaf, log_diagonal)
