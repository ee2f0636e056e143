"""The diagonal that `osgm_lbfgs` starts its recursion from: how it is learned, and how far used."""

import math

import jax
import jax.numpy as jnp
import optax

from adgd_jax import _tree
from adgd_jax._tree import Tree


def zeros(params: Tree) -> Tree:
    """A real zero, of at least float32, for each entry of ``params``."""
    return _tree.zeros_like(_tree.apply(jnp.real, _tree.zeros_like(params)))


def squared_norms(diagonal: Tree, s: Tree, y: Tree) -> tuple[jax.Array, jax.Array]:
    """⟨s, D⁻¹s⟩ and ⟨y, Dy⟩, with 1 in place of zero."""
    over, under = _tree.vdots(
        (s, _tree.apply(jnp.divide, s, diagonal)), (y, _tree.apply(jnp.multiply, y, diagonal))
    )
    return jnp.where(over == 0, 1, over), jnp.where(under == 0, 1, under)


def misfit(log_diagonal: Tree, s: Tree, y: Tree) -> jax.Array:
    """The surrogate log⟨s, D⁻¹s⟩ + log⟨y, Dy⟩.

    It is convex in log D and blind to the scale of D, and it is least where Dy is parallel to s.
    """
    over, under = squared_norms(jax.tree.map(jnp.exp, log_diagonal), s, y)
    return jnp.log(over) + jnp.log(under)


def trusted(log_diagonal: Tree) -> Tree:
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
        largest = math.log(jnp.finfo(u.dtype).max) / 4
        shrunk = (u - mean) - noise_share * jnp.clip(u - mean, -limit, limit)
        return jnp.exp(jnp.clip(shrunk, -largest, largest)).astype(u.dtype)

    return jax.tree.map(of_leaf, log_diagonal)
