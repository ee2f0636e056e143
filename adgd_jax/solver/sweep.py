"""`sweep`: a grid of solves as one vmapped program."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from chex import ArrayTree

from adgd_jax.solver.inputs import call, models, precision
from adgd_jax.solver.inputs import grid as grids
from adgd_jax.solver.loop import batches, drivers
from adgd_jax.solver.minimize import minimize
from adgd_jax.solver.result import Result, Status, is_readable

# A longer table shows its first and last rows, and the best.
_MOST_ROWS = 40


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
        best, count = self._best_row(), len(runs.status)
        ends = np.arange(min(count, _MOST_ROWS // 2))
        rows = np.unique([*ends, *(count - 1 - ends), best])

        def column(name: str, values: Any, style: str = "") -> list[str]:
            return [name, *(format(x, style) for x in np.asarray(values)[rows].tolist())]

        columns = [["", *("*" * int(row == best) for row in rows)]]
        columns += [column(name, values, ".4g") for name, values in self.hyperparams.items()]
        columns += [
            ["status", *(Status(code).name for code in np.asarray(runs.status)[rows])],
            column("steps", runs.steps),
            column("evaluations", runs.value_evals),
            column("value", runs.value, ".9g"),
            column("residual", runs.residual, ".2e"),
        ]
        padded = [[cell.rjust(max(map(len, column))) for cell in column] for column in columns]
        lines = ["  ".join(row) for row in zip(*padded, strict=True)]
        note = [f"({count - len(rows):,} of {count:,} runs are not shown)"] * (count > len(rows))
        return "\n".join(lines + note)


@precision.as_given("x0", "args")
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
    inspect.signature(minimize).bind(fun, x0, None, **minimize_options)
    if minimize_options.get("callback") is not None:
        raise ValueError("A sweep takes no callback. Use history=True, or call minimize in turn.")
    given = call.read(fun, x0, minimize_options.get("args", ()))
    hyperparams = grids.expand(factory, grid)

    def solve(row: dict[str, jax.Array]) -> Result:
        result = minimize(fun, x0, grids.build(factory, row, given.params), **minimize_options)
        return result._replace(params=models.split(result.params)[0])

    is_traced = drivers.is_tracing(hyperparams, x0, minimize_options)
    results = batches.solve_each(solve, hyperparams, is_traced, batch_size, devices)
    return SweepResult(hyperparams, given.with_models(results))
