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
import numpy as np
from chex import ArrayTree

from adgd_jax._arrays import Scalar, Vec, namespace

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


def empty(x: Vec, size: int) -> Memory:
    """A memory of ``size`` slots, sharded as ``x`` is, in at least float32."""
    xp = namespace(x)
    steps, changes = (xp.zero_rows(x, size) for _ in range(2))
    step, change = (xp.widen(xp.zeros_like(x)) for _ in range(2))
    coupling = xp.dense.zeros((size, size), xp.scalar_dtype(x))
    return Memory(steps, changes, coupling, step, change, xp.asarray(0, "int32"))


def useful_size(unknowns: int, slots: int) -> int:
    """How many of the newest pairs are used: fewer than there are slots on a small problem."""
    return min(max(_PAIRS_PER_UNKNOWN * unknowns, _FEWEST_PAIRS), slots)


def resize(memory: Memory, size: int) -> Memory:
    """The newest pairs, oldest first, in a memory of ``size`` slots."""
    dense, slots = namespace(memory.coupling).dense, len(memory.coupling)
    if size == slots:
        return memory
    kept = min(size, slots)
    order = (memory.slot - dense.arange(kept)[::-1]) % slots

    def moved(rows: jax.Array) -> jax.Array:
        ordered = jax.vmap(lambda i: rows[i])(order) if dense is jnp else rows[order]
        return dense.concatenate([ordered, dense.zeros_like(ordered[:1]).repeat(size - kept, 0)])

    return memory._replace(
        prev_steps=jax.tree.map(moved, memory.prev_steps),
        prev_grad_changes=jax.tree.map(moved, memory.prev_grad_changes),
        coupling=moved(moved(memory.coupling).T).T,
        slot=memory.slot * 0 + (kept - 1),
    )


def push(memory: Memory, s: Vec, y: Vec, keep: Scalar = np.True_) -> Memory:
    """Gives a pair with ⟨s, y⟩ = 1 the oldest slot of a flushed memory, if it is one to keep."""
    pushed = Memory(*memory[:3], s, y, (memory.slot + 1) % len(memory.coupling))
    return namespace(memory.coupling).select(keep, pushed, memory)


def forget(memory: Memory) -> Memory:
    """The memory with no pair in use."""
    zeros = map(namespace(memory.coupling).zeros_like, memory[2:5])
    return Memory(*memory[:2], *zeros, memory.slot)  # type: ignore[call-arg]


def flush(memory: Memory) -> Memory:
    """Writes the newest pair to its slot. Doing so twice changes nothing."""
    steps, changes, coupling, step, change, slot = memory
    xp, slots = namespace(coupling), len(coupling)
    steps, changes = xp.write(steps, slot, step), xp.write(changes, slot, change)
    positions = xp.dense.arange(slots)
    taken = positions == slot
    overlaps = xp.where(taken, 0, xp.project(steps, change))
    coupling = xp.where(taken[None], -xp.times(coupling, overlaps)[:, None], coupling)
    coupling = xp.where(taken[:, None], taken[None], coupling)
    if (useful := useful_size(xp.size(step), slots)) < slots:
        coupling = xp.where(((slot - positions) % slots)[:, None] < useful, coupling, 0)
    return Memory(steps, changes, coupling, step, change, slot)


def precondition(memory: Memory, diagonal: Vec, vector: Vec) -> Vec:
    """H · ``vector`` for a flushed memory, where H₀ is ``diagonal``."""
    steps, changes, coupling = memory[:3]
    xp = namespace(coupling)
    alpha = xp.times(coupling, xp.project(steps, vector))
    inner = diagonal * (vector - xp.combine(alpha, changes))
    beta = xp.times(coupling.T, alpha - xp.project(changes, inner))
    return inner + xp.combine(beta, steps)
