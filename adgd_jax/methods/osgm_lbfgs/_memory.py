"""The memory of L-BFGS, and its inverse Hessian as four matrix-vector products.

Let the rows of S and Y be the pairs, scaled so that ⟨s, y⟩ = 1, and let R be the triangle of SYᵀ in
which s is no newer than y. The BFGS updates of a start matrix H₀ then come to

    H = VᵀH₀V + SᵀTᵀTS,    V = I − YᵀTS,    T = R⁻¹

(Byrd, Nocedal and Schnabel, 1994). T does not involve H₀, which may therefore change freely. A new
pair adds a column to T and the oldest takes away a row, so T is kept as it is, in the order of the
ring buffer: there is nothing to solve or to shift, and a slot whose row is zero is empty.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from chex import ArrayTree

from adgd_jax import _rows, _tree

# Pairs beyond twice the number of unknowns add work and no knowledge, but a few are always useful.
_PAIRS_PER_UNKNOWN, _FEWEST_PAIRS = 2, 8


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

    prev_steps: ArrayTree
    prev_grad_changes: ArrayTree
    coupling: jax.Array
    prev_step: ArrayTree
    prev_grad_change: ArrayTree
    slot: jax.Array

    def pairs(self) -> tuple[ArrayTree, ArrayTree, jax.Array]:
        """S and Y, oldest first, and which of their rows are in use."""
        memory = flush(self)
        order = (memory.slot + 1 + jnp.arange(len(memory.coupling))) % len(memory.coupling)
        steps, changes = jax.tree.map(lambda rows: rows[order], memory[:2])
        filled = jax.vmap(_tree.vdot)(steps, changes) > 0
        return steps, changes, filled & (jnp.diag(memory.coupling)[order] != 0)


def empty(params: ArrayTree, size: int) -> Memory:
    """A memory of ``size`` slots, sharded as ``params`` is, in at least float32."""
    steps, changes = (_rows.zeros(params, size) for _ in range(2))
    step, change = (_tree.widen(_tree.zeros_like(params)) for _ in range(2))
    coupling = jnp.zeros((size, size), _tree.scalar_dtype(params))
    return Memory(steps, changes, coupling, step, change, jnp.zeros((), jnp.int32))


def useful_size(memory: Memory) -> int:
    """How many of the newest pairs are used: fewer than there are slots on a small problem."""
    useful = max(_PAIRS_PER_UNKNOWN * optax.tree.size(memory.prev_step), _FEWEST_PAIRS)
    return min(useful, len(memory.coupling))


def resize(memory: Memory, size: int) -> Memory:
    """The newest pairs, oldest first, in a memory of ``size`` slots."""
    slots = len(memory.coupling)
    if size == slots:
        return memory
    kept = min(size, slots)
    order = (memory.slot - jnp.arange(kept)[::-1]) % slots

    def moved(rows: jax.Array) -> jax.Array:
        ordered = jax.vmap(lambda index: rows[index])(order)
        return jnp.pad(ordered, [(0, size - kept)] + [(0, 0)] * (rows.ndim - 1))

    return memory._replace(
        prev_steps=jax.tree.map(moved, memory.prev_steps),
        prev_grad_changes=jax.tree.map(moved, memory.prev_grad_changes),
        coupling=moved(moved(memory.coupling).T).T,
        slot=jnp.full_like(memory.slot, kept - 1),
    )


def push(memory: Memory, s: ArrayTree, y: ArrayTree, keep: jax.Array) -> Memory:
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
    steps = _rows.write(memory.prev_steps, memory.slot, memory.prev_step)
    changes = _rows.write(memory.prev_grad_changes, memory.slot, memory.prev_grad_change)
    slots = len(memory.coupling)
    taken = jnp.arange(slots) == memory.slot
    overlaps = jnp.where(taken, 0, _rows.project(steps, memory.prev_grad_change))
    coupling = jnp.where(taken[None], -_times(memory.coupling, overlaps)[:, None], memory.coupling)
    coupling = jnp.where(taken[:, None], taken[None], coupling)
    if useful_size(memory) < slots:
        ages = (memory.slot - jnp.arange(slots)) % slots
        coupling = jnp.where(ages[:, None] < useful_size(memory), coupling, 0)
    return memory._replace(prev_steps=steps, prev_grad_changes=changes, coupling=coupling)


def precondition(memory: Memory, diagonal: ArrayTree, vector: ArrayTree) -> ArrayTree:
    """H · ``vector`` for a flushed memory, where H₀ is ``diagonal``."""
    steps, changes, coupling = memory[:3]
    alpha = _times(coupling, _rows.project(steps, vector))
    corrected = _tree.subtract(vector, _rows.combine(alpha, changes))
    inner = _tree.apply(jnp.multiply, diagonal, corrected)
    beta = _times(coupling.T, alpha - _rows.project(changes, inner))
    return _tree.apply(jnp.add, inner, _rows.combine(beta, steps))


def _times(matrix: jax.Array, vector: jax.Array) -> jax.Array:
    """A small product, as a sum, which XLA fuses with its neighbours."""
    return jnp.sum(matrix * jnp.broadcast_to(vector, (1, len(matrix))), axis=1)
