"""Under ``vmap`` on a CPU, solves a large batch in groups, one after the other.

A vmapped loop steps all of its runs until the slowest has ended. A group waits only for its own
slowest run, and its arrays stay in the cache. An accelerator needs the whole batch to be busy.
"""

import os
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.extend.core
import jax.numpy as jnp

from adgd_jax import _sharding
from adgd_jax.solver import tracing

T = TypeVar("T")

# Enough runs to outweigh the cost of launching a kernel.
_RUNS_PER_CORE = 16
# With fewer groups than this, little waiting is saved.
_FEWEST_GROUPS = 4


def when_vmapped(solve: Callable[[], T]) -> T:
    """``solve()``, in groups if what it closes over is batched. It has no derivative."""
    jitted = jax.jit(solve)
    traced = jitted.trace()
    if _needs_whole_batch(traced.jaxpr.jaxpr):
        return jitted()
    pure, inputs = tracing.hoist(jitted)
    state_size = sum(leaf.size for leaf in jax.tree.leaves(traced.out_info))
    grouped = jax.custom_batching.custom_vmap(pure)

    @grouped.def_vmap
    def _(size: int, in_batched: list[list[bool]], inputs: list[jax.Array]) -> tuple[T, Any]:
        (batched,) = in_batched
        together = jax.vmap(pure, ([0 if own else None for own in batched],))
        count = _group_count(size, batched, inputs, state_size)

        def in_turn(inputs: list[jax.Array]) -> T:
            def solve_group(runs: jax.Array) -> T:
                # Clipping repeats the last run, to fill the last groups.
                pairs = zip(inputs, batched, strict=True)
                return together([x.at[runs].get(mode="clip") if own else x for x, own in pairs])

            runs = jnp.arange(size + -size % count).reshape(count, -1)
            results = jax.lax.map(solve_group, runs)
            return jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2)[:size], results)

        if count < _FEWEST_GROUPS:
            result = together(inputs)
        else:
            result = jax.lax.platform_dependent(inputs, cpu=in_turn, default=together)
        return result, jax.tree.map(lambda _: True, result)

    return grouped(jax.lax.stop_gradient(inputs))


def _needs_whole_batch(jaxpr: jax.extend.core.Jaxpr) -> bool:
    """Whether a run may depend on the others: by a side effect, a collective or its random numbers.

    Under ``vmap``, keys other than Threefry's draw the numbers of all runs from the first key.
    """

    def draws_for_the_batch(equation: jax.extend.core.JaxprEqn) -> bool:
        dtypes = {str(getattr(v.aval, "dtype", "")) for v in equation.invars} - {"key<fry>"}
        is_key = (dtype.startswith("key<") for dtype in dtypes)
        return any(is_key) or equation.primitive.name == "rng_bit_generator"

    return (
        bool(jaxpr.effects)
        or any(map(draws_for_the_batch, jaxpr.eqns))
        or any(map(_needs_whole_batch, jax.extend.core.subjaxprs(jaxpr)))
    )


def _group_count(size: int, batched: list[bool], inputs: list[jax.Array], state_size: int) -> int:
    """How many groups to make of ``size`` runs, each with a state of ``state_size`` entries."""
    entries = sum(x.size for x in inputs)
    if jax.export.is_symbolic_dim(entries + state_size) or _sharding.is_distributed(inputs):
        return 1
    own = sum(x.size // max(size, 1) for x, own in zip(inputs, batched, strict=True) if own)
    # Every group reads all the data that the runs share, so it should have as much of its own.
    for_shared_data = (entries - size * own) // (own + state_size)
    return size // max(_RUNS_PER_CORE * (os.cpu_count() or 1), for_shared_data)
