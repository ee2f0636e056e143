"""Random directions to probe a function along. They need no key, and keep their sharding."""

import jax
import jax.numpy as jnp
from chex import ArrayTree

# The multipliers of MurmurHash3's finaliser, and 2³² over the golden ratio to spread the seeds.
_HASH_FACTORS, _SEED_FACTOR = (0x85EBCA6B, 0xC2B2AE35), 0x9E3779B9
# This keeps the seeds of different leaves apart.
_SEEDS_PER_LEAF = 1009


def random_like(tree: ArrayTree, seed: jax.Array) -> ArrayTree:
    """A number of either sign and a size from ½ to 1 for each entry, by an integer hash.

    So none is small, and two equal coefficients do not cancel.
    """

    def of_leaf(index: int, x: jax.Array) -> jax.Array:
        leaf_seed = seed + _SEEDS_PER_LEAF * index + 1
        positions = jnp.arange(x.size, dtype="uint32").reshape(x.shape)
        bits = jnp.zeros_like(x, jnp.uint32) + positions  # The zeros have the sharding of x.
        bits += leaf_seed.astype(jnp.uint32) * jnp.uint32(_SEED_FACTOR)
        for factor in _HASH_FACTORS:
            bits = (bits ^ (bits >> 16)) * jnp.uint32(factor)
        uniform = (bits >> 8).astype(x.dtype) / 2**24 - 0.5
        return uniform + jnp.where(uniform < 0, -0.5, 0.5)

    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, [of_leaf(i, x) for i, x in enumerate(leaves)])
