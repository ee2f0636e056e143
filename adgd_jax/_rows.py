"""Matrices whose rows are trees: each leaf has one more axis, in front, and keeps its sharding."""

from typing import Any

import jax
import jax.numpy as jnp
from chex import ArrayTree

from adgd_jax import _tree

# Below this many entries, a product written as a sum runs about as fast and compiles much faster.
_SMALL = 2**12
# XLA splits a sum over a longer row into three kernels, which a product beats on both counts.
_SHORT_ROW = 32
# Below this many entries, it is as cheap to write all rows as one.
_TINY = 2**9


def zeros(like: ArrayTree, count: int) -> ArrayTree:
    """``count`` rows of zeros, in at least float32."""
    return _tree.apply(lambda x: jax.lax.broadcast(x, (count,)), _tree.zeros_like(like))


def read(rows: ArrayTree, index: jax.Array) -> ArrayTree:
    """One of the rows. Under ``vmap`` an index is a gather, which a sharded batch refuses."""

    def of_leaf(matrix: jax.Array) -> jax.Array:
        chosen = jnp.expand_dims(jnp.arange(len(matrix)) == index, range(1, matrix.ndim))
        return jnp.where(chosen, matrix, 0).sum(axis=0).astype(matrix.dtype)

    return jax.tree.map(of_leaf, rows)


def write(rows: ArrayTree, index: jax.Array, row: ArrayTree) -> ArrayTree:
    """``rows`` with one replaced."""

    def of_leaf(matrix: jax.Array, x: jax.Array) -> jax.Array:
        if matrix.size < _TINY:  # Under vmap, an update in place would be a slow scatter.
            chosen = jnp.expand_dims(jnp.arange(len(matrix)) == index, range(1, matrix.ndim))
            return jnp.where(chosen, x.astype(matrix.dtype)[None], matrix)
        return jax.lax.dynamic_update_index_in_dim(
            matrix, x.astype(matrix.dtype), index, axis=0, allow_negative_indices=False
        )

    return jax.tree.map(of_leaf, rows, row)


def project(rows: ArrayTree, vector: ArrayTree) -> jax.Array:
    """The real inner product of each row with ``vector``."""

    def of_leaf(matrix: jax.Array, x: jax.Array) -> jax.Array:
        x = jnp.conj(x).astype(matrix.dtype)
        if matrix.size < _SMALL and x.size <= _SHORT_ROW:
            return jnp.sum(matrix * x[None], axis=range(1, matrix.ndim)).real
        return jnp.tensordot(matrix, x, x.ndim, **_contraction(matrix)).real

    return _tree.add_leaves(jax.tree.map(of_leaf, rows, vector))


def combine(weights: jax.Array, rows: ArrayTree) -> ArrayTree:
    """The sum of the rows, with real ``weights``."""

    def of_leaf(matrix: jax.Array) -> jax.Array:
        column = weights.astype(matrix.dtype)
        if matrix.size < _SMALL:
            return jnp.sum(jnp.expand_dims(column, range(1, matrix.ndim)) * matrix, axis=0)
        return jnp.tensordot(column, matrix, 1, precision="highest")

    return jax.tree.map(of_leaf, rows)


def gram(left: ArrayTree, weights: ArrayTree, right: ArrayTree) -> jax.Array:
    """The inner product of each real row of ``left`` with each of ``right``, with ``weights``."""

    def of_leaf(a: jax.Array, w: jax.Array, b: jax.Array) -> jax.Array:
        axes = tuple(range(1, a.ndim))
        return jnp.tensordot(a * w[None], b, (axes, axes), **_contraction(a))

    return _tree.add_leaves(jax.tree.map(of_leaf, left, weights, right))


def _contraction(matrix: jax.Array) -> dict[str, Any]:
    """Full precision, which is not an accelerator's default, and the sharding of a small result."""
    sharding: Any = jax.typeof(matrix).sharding
    whole = sharding.update(spec=jax.P()) if any(sharding.spec) else None
    return {"precision": "highest", "out_sharding": whole}
