"""Arrays on a mesh of devices. An explicit mesh has to be told where whole arrays are needed."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree

T = TypeVar("T")


def is_distributed(tree: ArrayTree) -> bool:
    """Whether any leaf lives on a mesh of several devices."""
    leaves = (leaf for leaf in jax.tree.leaves(tree) if not isinstance(leaf, np.ndarray))
    return any(jax.typeof(leaf).sharding.mesh.size > 1 for leaf in leaves)


def is_explicit(leaf: jax.Array) -> bool:
    """Whether ``leaf`` is sharded along an explicit axis of a mesh."""
    return any(jax.typeof(leaf).sharding.spec)


def on_mesh(tree: T) -> T:
    """``tree``, with each constant replicated on the current mesh, if that has explicit axes.

    A constant belongs to no mesh, so ``vmap`` cannot give it a batch axis that is sharded.
    """
    if not jax.sharding.get_abstract_mesh().explicit_axes:
        return tree
    return jax.tree.map(
        lambda x: jax.sharding.reshard(x, jax.P()) if jax.typeof(x).sharding.mesh.empty else x, tree
    )


def while_loop(condition: Callable[[T], Any], body: Callable[[T], T], state: T) -> T:
    """``lax.while_loop``, in a form that ``vmap`` can spread along an explicit axis."""
    return jax.lax.while_loop(condition, lambda state: on_mesh(body(state)), on_mesh(state))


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
