"""Arrays on a mesh of devices. An explicit mesh has to be told where whole arrays are needed."""

import jax
import jax.numpy as jnp
from chex import ArrayTree


def is_distributed(tree: ArrayTree) -> bool:
    """Whether any leaf lives on a mesh of several devices."""
    return any(jax.typeof(leaf).sharding.mesh.size > 1 for leaf in jax.tree.leaves(tree))


def is_explicit(leaf: jax.Array) -> bool:
    """Whether ``leaf`` is sharded along an explicit axis of a mesh."""
    return any(jax.typeof(leaf).sharding.spec)


def gather(tree: ArrayTree) -> ArrayTree:
    """``tree``, with a whole copy of each leaf on every device."""

    def of_leaf(x: jax.Array) -> jax.Array:
        if not is_explicit(x):
            return jnp.asarray(x)
        return jax.sharding.reshard(x, jax.typeof(x).sharding.update(spec=jax.P()))

    return jax.tree.map(of_leaf, tree)


def scatter(tree: ArrayTree, like: ArrayTree) -> ArrayTree:
    """``tree``, sharded as ``like`` is."""
    return jax.tree.map(
        lambda x, y: jax.sharding.reshard(x, jax.typeof(y).sharding) if is_explicit(y) else x,
        tree,
        like,
    )
