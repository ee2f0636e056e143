"""Under ``vmap`` on a CPU, solves a large batch in groups, one after the other.

A vmapped loop steps all of its runs until the slowest has ended. A group waits only for its own
slowest run, and its arrays stay in the cache. An accelerator needs the whole batch to be busy.
"""

import os
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from adgd_jax import _sharding
from adgd_jax.solver import tracing

T = TypeVar("T")

# Enough runs to outweigh the cost of launching a kernel, and to keep a product of matrices fast.
_RUNS_PER_CORE = 32
# With fewer groups than this, little waiting is saved.
_FEWEST_GROUPS = 4


def when_vmapped(solve: Callable[[], T]) -> T:
    """``solve()``, in groups if what it closes over is batched. It has no derivative."""
    jitted = jax.jit(solve)
    if jitted.trace().jaxpr.effects:  # Callbacks and collectives must see the batch as it is.
        return jitted()
    pure, inputs = tracing.hoist(jitted)
    grouped = jax.custom_batching.custom_vmap(pure)

    @grouped.def_vmap
    def _(size: int, batched: list[list[bool]], inputs: list[jax.Array]) -> tuple[T, Any]:
        result = _map(pure, size, batched[0], inputs)
        return result, jax.tree.map(lambda _: True, result)

    return grouped(jax.lax.stop_gradient(inputs))


def _map(
    solve: Callable[[list[jax.Array]], T], size: int, batched: list[bool], inputs: list[jax.Array]
) -> T:
    """``solve`` for each of ``size`` runs, which lie along the first axis of a batched input."""
    together = jax.vmap(solve, ([0 if own else None for own in batched],))
    if jax.export.is_symbolic_dim(size) or _sharding.is_distributed(inputs):
        return together(inputs)
    count = size // (_RUNS_PER_CORE * (os.cpu_count() or 1))
    if count < _FEWEST_GROUPS:
        return together(inputs)
    width = -(-size // count)

    def in_turn(inputs: list[jax.Array]) -> T:
        def solve_group(runs: jax.Array) -> T:
            pairs = zip(inputs, batched, strict=True)
            return together([x.at[runs].get(mode="clip") if own else x for x, own in pairs])

        # The last run is repeated to fill the last group.
        groups = jax.lax.map(solve_group, jnp.arange(count * width).reshape(count, width))
        return jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2)[:size], groups)

    return jax.lax.platform_dependent(inputs, cpu=in_turn, default=together)
