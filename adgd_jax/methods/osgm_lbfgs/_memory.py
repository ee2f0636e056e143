"""The memory of L-BFGS, and its inverse Hessian as four matrix-vector products.

Let the rows of S and Y be the pairs, scaled so that ⟨s, y⟩ = 1, and let R be the triangle of SYᵀ in
which s is no newer than y. The BFGS updates of a start matrix H₀ then come to

    H = VᵀH₀V + SᵀTᵀTS,    V = I − YᵀTS,    T = R⁻¹

(Byrd, Nocedal and Schnabel, 1994). T does not involve H₀, which may therefore change freely. A new
pair adds a column to T and the oldest takes away a row, so T is kept as it is, in the order of the
ring buffer: there is nothing to solve or to shift, and a slot whose row is zero is empty.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from adgd_jax import _tree
from adgd_jax._tree import Tree

# Below this many entries, a product written as a sum runs about as fast and compiles much faster.
_SMALL = 2**12


class Memory(NamedTuple):
    """A ring buffer of curvature pairs.

    The newest pair waits outside the ring until `flush`. A step thus writes the ring before it
    reads it, and XLA needs no copy.

    Attributes:
        prev_steps: S: a tree like the params, with a leading axis of slots.
        prev_grad_changes: Y, likewise.
        coupling: T.
        prev_step: The newest s; zero if there is none.
        prev_grad_change: The newest y.
        slot: Where that pair belongs.
    """

    prev_steps: Tree
    prev_grad_changes: Tree
    coupling: jax.Array
    prev_step: Tree
    prev_grad_change: Tree
    slot: jax.Array


def empty(params: Tree, size: int) -> Memory:
    """A memory of ``size`` slots, sharded as ``params`` is, in at least float32."""

    def zeros(*slots: int) -> Tree:
        return _tree.apply(lambda x: jax.lax.broadcast(x, slots), _tree.zeros_like(params))

    coupling = jnp.zeros((size, size), _tree.scalar_dtype(params))
    return Memory(zeros(size), zeros(size), coupling, zeros(), zeros(), jnp.zeros((), jnp.int32))


def push(memory: Memory, s: Tree, y: Tree, keep: jax.Array) -> Memory:
    """If ``keep``, gives a pair with ⟨s, y⟩ = 1 the oldest slot of a flushed memory."""
    return memory._replace(
        prev_step=_tree.where(keep, s, memory.prev_step),
        prev_grad_change=_tree.where(keep, y, memory.prev_grad_change),
        slot=jax.lax.rem(memory.slot + keep, jnp.int32(len(memory.coupling))),
    )


def forget(memory: Memory, condition: jax.Array) -> Memory:
    """Empties the memory if ``condition`` holds."""
    names = "coupling", "prev_step", "prev_grad_change"
    kept = {name: getattr(memory, name) for name in names}
    return memory._replace(**jax.tree.map(lambda x: jnp.where(condition, 0, x), kept))


def flush(memory: Memory) -> Memory:
    """Writes the newest pair to its slot. Doing so twice changes nothing."""

    def write(rows: jax.Array, row: jax.Array) -> jax.Array:
        return jax.lax.dynamic_update_index_in_dim(
            rows, row, memory.slot, axis=0, allow_negative_indices=False
        )

    steps = jax.tree.map(write, memory.prev_steps, memory.prev_step)
    changes = jax.tree.map(write, memory.prev_grad_changes, memory.prev_grad_change)
    taken = jnp.arange(len(memory.coupling)) == memory.slot
    overlaps = jnp.where(taken, 0, _project(steps, memory.prev_grad_change, memory.coupling))
    coupling = jnp.where(taken[None], -_times(memory.coupling, overlaps)[:, None], memory.coupling)
    coupling = jnp.where(taken[:, None], taken[None], coupling)
    return memory._replace(prev_steps=steps, prev_grad_changes=changes, coupling=coupling)


def precondition(memory: Memory, diagonal: Tree, vector: Tree) -> Tree:
    """H · ``vector`` for a flushed memory, where H₀ is ``diagonal``."""
    steps, changes, coupling = memory[:3]
    alpha = _times(coupling, _project(steps, vector, coupling))
    inner = _tree.apply(lambda h, v, u: h * (v - u), diagonal, vector, _combine(alpha, changes))
    beta = _times(coupling.T, alpha - _project(changes, inner, coupling))
    return _tree.apply(jnp.add, inner, _combine(beta, steps))


def _times(matrix: jax.Array, vector: jax.Array) -> jax.Array:
    """A small product, as a sum, which XLA fuses with its neighbours."""
    return jnp.sum(matrix * vector[None], axis=1)


def _project(rows: Tree, vector: Tree, like: jax.Array) -> jax.Array:
    """The real inner product of each row with ``vector``, in the dtype of ``like``."""

    def of_leaf(matrix: jax.Array, x: jax.Array) -> jax.Array:
        x = jnp.conj(x).astype(matrix.dtype)
        if matrix.size < _SMALL:
            return jnp.sum(matrix * x[None], axis=range(1, matrix.ndim)).real
        # On an explicit mesh, JAX must be told where a sum over a sharded axis goes.
        sharding: Any = jax.typeof(matrix).sharding
        whole = sharding.update(spec=jax.P()) if any(sharding.spec) else None
        return jnp.tensordot(matrix, x, x.ndim, precision="highest", out_sharding=whole).real

    terms = jax.tree.leaves(jax.tree.map(of_leaf, rows, vector))
    return sum(terms, jnp.zeros(len(like), like.dtype))


def _combine(weights: jax.Array, rows: Tree) -> Tree:
    """The sum of the rows, with real ``weights``."""

    def of_leaf(matrix: jax.Array) -> jax.Array:
        column = weights.astype(matrix.dtype)
        if matrix.size < _SMALL:
            return jnp.sum(jnp.expand_dims(column, range(1, matrix.ndim)) * matrix, axis=0)
        return jnp.tensordot(column, matrix, 1, precision="highest")

    return jax.tree.map(of_leaf, rows)
