"""`sweep`: a grid of solves as one vmapped program."""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
import optax
from chex import ArrayTree

from adgd_jax import _checks
from adgd_jax.solver import compilation, launch
from adgd_jax.solver import grid as grids
from adgd_jax.solver.minimize import minimize, sort_arguments
from adgd_jax.solver.result import Result, Status, is_readable


class SweepResult(NamedTuple):
    """The outcome of `sweep`. It prints as a table, with the best run starred.

    Attributes:
        hyperparams: For each name in the grid, an array with a row for each run. The first name
            varies slowest.
        results: A `Result` whose every array has that leading axis.
    """

    hyperparams: dict[str, Any]
    results: Result

    def best(self) -> tuple[dict[str, Any], Result]:
        """The hyperparameters and the result of the best run.

        That is the one that converged in the fewest evaluations; if none converged, the one with
        the lowest finite value.
        """
        row = self._best_row()
        hyperparams = {name: values[row].item() for name, values in self.hyperparams.items()}
        return hyperparams, jax.tree.map(lambda x: x[row] if np.ndim(x) else x, self.results)

    def _best_row(self) -> int:
        runs = self.results
        value = np.asarray(runs.value, float)
        cost = np.where(runs.success, np.asarray(runs.value_evals), np.inf)
        return int(np.lexsort((np.where(np.isfinite(value), value, np.inf), cost))[0])

    def __repr__(self) -> str:
        runs = self.results
        if not is_readable(runs) or runs.status.ndim != 1:
            return f"SweepResult(hyperparams={self.hyperparams!r}, results={runs!r})"
        best = self._best_row()
        columns = [["", *("*" * (row == best) for row in range(len(runs.status)))]]
        columns += [[name, *(f"{x:.4g}" for x in xs)] for name, xs in self.hyperparams.items()]
        columns += [
            ["status", *(Status(code).name for code in runs.status.tolist())],
            ["steps", *map(str, runs.steps.tolist())],
            ["evaluations", *map(str, runs.value_evals.tolist())],
            ["value", *(f"{x:.9g}" for x in runs.value.tolist())],
            ["residual", *(f"{x:.2e}" for x in runs.residual.tolist())],
        ]
        padded = [[cell.rjust(max(map(len, column))) for cell in column] for column in columns]
        return "\n".join("  ".join(row) for row in zip(*padded, strict=True))


def sweep(
    fun: Callable[..., Any],
    x0: ArrayTree,
    factory: Callable[..., optax.GradientTransformation],
    grid: Mapping[str, Any],
    *,
    batch_size: int | None = None,
    devices: Sequence[Any] | None = None,
    **minimize_options: Any,
) -> SweepResult:
    """Runs `minimize` with ``factory(**hyperparams)`` for every combination in ``grid``.

    The runs are one compiled, vmapped program, so they share each pass over the data. Each has
    its own status and counts, and stops changing when it ends; a batch lasts as long as its
    slowest run.

    Args:
        fun: The loss, as for `minimize`.
        x0: The start of every run.
        factory: Makes a method from keyword arguments: one of this library's or of optax's. Fix
            any other arguments with ``functools.partial``.
        grid: For each argument to vary, its values. They must be numbers.
        batch_size: The most runs to have under way at once on a device. By default, all.
        devices: Devices to spread the runs over, such as ``jax.devices()``. Each gets a copy of
            the data.
        **minimize_options: Any keyword arguments of `minimize` but ``callback``.

    Returns:
        A `SweepResult`.

    Examples:
        >>> import jax.numpy as jnp, optax, adgd_jax
        >>> loss = lambda x: jnp.sum((x - 3.0) ** 2)
        >>> grid = {"learning_rate": [0.01, 0.4, 2.0]}
        >>> adgd_jax.sweep(loss, jnp.zeros(2), optax.sgd, grid, tol=1e-4).best()[0]
        {'learning_rate': 0.4}
    """
    call = inspect.signature(minimize).bind(fun, x0, None, **minimize_options)
    call.apply_defaults()
    options = call.kwargs
    if options.pop("callback") is not None:
        raise ValueError("A sweep takes no callback. Use history=True, or call minimize in turn.")
    static, shared = sort_arguments(fun, x0, **options)
    if batch_size is not None and not (isinstance(batch_size, int | np.integer) and batch_size > 0):
        raise ValueError(f"batch_size must be a positive whole number, got {batch_size!r}.")
    if devices is not None and not len(devices):
        raise ValueError("devices is empty: pass some of jax.devices(), or None.")
    hyperparams = grids.expand(factory, grid)

    mesh = None
    if devices is not None:
        mesh = jax.sharding.Mesh(np.array(devices), "runs")
        everywhere = jax.NamedSharding(mesh, jax.P())
        shared = jax.tree.map(
            lambda x: jax.device_put(x, everywhere) if isinstance(x, jax.Array) else x, shared
        )
    layout = {"factory": factory, "batch_size": batch_size, "mesh": mesh}
    results = launch.launch(_sweep, static | layout, shared | {"hyperparams": hyperparams})
    return SweepResult(hyperparams, results)


def _sweep(
    *,
    factory: Callable[..., optax.GradientTransformation],
    batch_size: int | None,
    mesh: jax.sharding.Mesh | None,
    hyperparams: dict[str, jax.Array],
    **shared: Any,
) -> Result:
    runs, shards = len(next(iter(hyperparams.values()))), 1 if mesh is None else mesh.size
    each = math.ceil(runs / shards)
    batches = math.ceil(each / (batch_size or each))
    width = math.ceil(each / batches)
    flags = {name: value for name, value in shared.items() if not _checks.is_traced(value)}
    arrays, rebuild = compilation.partition({k: v for k, v in shared.items() if k not in flags})

    def solve_shard(rows: dict[str, jax.Array], arrays: list[Any]) -> Result:
        options = rebuild(arrays) | flags

        def solve(row: dict[str, jax.Array]) -> Result:
            method = grids.build(factory, row, options["x0"])
            own = {"prox": getattr(method, "prox", None)} if options["prox"] is None else {}
            return cast(Result, launch.run(method=method, **options | own))

        return jax.lax.map(solve, rows, batch_size=width) if batches > 1 else jax.vmap(solve)(rows)

    if mesh is not None:
        split = jax.P("runs")
        solve_shard = jax.shard_map(
            solve_shard, mesh=mesh, in_specs=(split, jax.P()), out_specs=split, check_vma=False
        )
    # Copies of the last run fill the last batch, so that one program serves every batch.
    spare = shards * batches * width - runs
    rows = jax.tree.map(lambda x: jnp.pad(x, (0, spare), mode="edge"), hyperparams)
    return jax.tree.map(lambda x: x[:runs], solve_shard(rows, arrays))
