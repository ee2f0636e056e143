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
from adgd_jax.solver.inputs.jaxprs import Jaxpr, inner

T = TypeVar("T")

# Enough runs to outweigh the cost of launching a kernel.
_RUNS_PER_CORE = 64
# With fewer groups than this, little waiting is saved.
_FEWEST_GROUPS = 4


def when_vmapped(solve: Callable[..., T], args: tuple[Any, ...], jaxprs: list[Jaxpr]) -> T:
    """``solve(*args)``, in groups if they are batched. The user's code in it is ``jaxprs``."""
    if jax.default_backend() != "cpu" or any(map(_needs_whole_batch, jaxprs)):
        return solve(*args)
    inputs, structure = jax.tree.flatten(args)

    def pure(inputs: list[jax.Array]) -> T:
        return solve(*jax.tree.unflatten(structure, inputs))

    inputs = [jnp.asarray(x) for x in inputs]
    state_size = sum(leaf.size for leaf in jax.tree.leaves(jax.eval_shape(pure, inputs)))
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
                return together(
                    [jnp.take(x, runs, 0, mode="clip") if own else x for x, own in pairs]
                )

            runs = jnp.arange(size + -size % count).reshape(count, -1)
            results = jax.lax.map(solve_group, runs)
            return jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2)[:size], results)

        result = together(inputs) if count < _FEWEST_GROUPS else in_turn(inputs)
        return result, jax.tree.map(lambda _: True, result)

    return grouped(inputs)


def _needs_whole_batch(jaxpr: Jaxpr) -> bool:
    """Whether a run may depend on the others: by a side effect, a collective or its random numbers.

    Under ``vmap``, keys other than Threefry's draw the numbers of all runs from the first key.
    """

    def draws_for_the_batch(equation: Any) -> bool:
        dtypes = (getattr(v.aval, "dtype", bool) for v in equation.invars)
        is_key = (jnp.issubdtype(t, jax.dtypes.prng_key) and t != _threefry() for t in dtypes)
        return any(is_key) or equation.primitive.name == "rng_bit_generator"

    return (
        bool(jaxpr.effects)
        or any(map(draws_for_the_batch, jaxpr.eqns))
        or any(_needs_whole_batch(body) for equation in jaxpr.eqns for body in inner(equation))
    )


def _threefry() -> Any:
    return jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32")).dtype


def _group_count(size: int, batched: list[bool], inputs: list[jax.Array], state_size: int) -> int:
    """How many groups to make of ``size`` runs, each with a state of ``state_size`` entries."""
    entries = sum(x.size for x in inputs)
    if jax.export.is_symbolic_dim(entries + state_size) or _sharding.is_distributed(inputs):
        return 1
    own = sum(x.size // max(size, 1) for x, own in zip(inputs, batched, strict=True) if own)
    # Every group reads all the data that the runs share, so it should have as much of its own.
    for_shared_data = (entries - size * own) // (own + state_size)
    return size // max(_RUNS_PER_CORE * (os.cpu_count() or 1), for_shared_data)
