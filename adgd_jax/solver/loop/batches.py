"""Many solves, in turn or as one compiled, vmapped program."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree

from adgd_jax.solver.inputs import precision, programs
from adgd_jax.solver.result import Result


def solve_in_turn(solve: Callable[[Any], Result], rows: ArrayTree) -> Result:
    """``solve`` of each row along the first axis, by plain calls."""
    rows, count = jax.device_get(rows), len(jax.tree.leaves(rows)[0])
    results = [solve(jax.tree.map(operator.itemgetter((i, ...)), rows)) for i in range(count)]
    if any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(results[0])):
        return jax.tree.map(lambda *runs: jnp.stack(runs), *results)
    return precision.from_host(jax.tree.map(lambda *runs: np.stack(runs), *results))


def solve_each(
    solve: Callable[[Any], Result],
    rows: ArrayTree,
    is_traced: bool,
    batch_size: int | None,
    devices: Sequence[Any] | None,
) -> Result:
    """``solve`` of each row along the first axis. The last two arguments are those of `sweep`."""
    if batch_size is not None and not (isinstance(batch_size, int | np.integer) and batch_size > 0):
        raise ValueError(f"batch_size must be a positive whole number, got {batch_size!r}.")
    if devices is not None and not len(devices):
        raise ValueError("devices is empty: pass some of jax.devices(), or None.")
    one = programs.stage(solve, jax.tree.map(lambda x: x[0], rows), differentiable=is_traced)
    mesh = None if devices is None else jax.sharding.Mesh(np.array(devices), "runs")
    if mesh is not None:
        one = jax.device_put(one, jax.NamedSharding(mesh, jax.P()))
    solve_all = programs.cached(
        (_solve_all, one.program),
        lambda: jax.jit(functools.partial(_solve_all), static_argnums=(2, 3)),
    )
    return solve_all(one, rows, batch_size, mesh)


def _solve_all(
    one: programs.Staged,
    rows: ArrayTree,
    batch_size: int | None,
    mesh: jax.sharding.Mesh | None,
) -> Result:
    runs, shards = len(jax.tree.leaves(rows)[0]), 1 if mesh is None else mesh.size
    each = math.ceil(runs / shards)
    batches = math.ceil(each / (batch_size or each))
    width = math.ceil(each / batches)

    def solve_shard(rows: ArrayTree, one: programs.Staged) -> Result:
        if batches > 1:
            return jax.lax.map(one.inline, rows, batch_size=width)
        return jax.vmap(one.inline)(rows)

    if mesh is not None:
        split = jax.P("runs")
        solve_shard = jax.shard_map(
            solve_shard, mesh=mesh, in_specs=(split, jax.P()), out_specs=split, check_vma=False
        )
    # Copies of the last run fill the last batch, so that one program serves every batch.
    spare = shards * batches * width - runs
    rows = jax.tree.map(lambda x: jnp.pad(x, [(0, spare)] + [(0, 0)] * (x.ndim - 1), "edge"), rows)
    return jax.tree.map(lambda x: x[:runs], solve_shard(rows, one))
