"""`multistart`: a solve from each of many starts."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from chex import ArrayTree

from adgd_jax.solver.inputs import call, models, precision
from adgd_jax.solver.loop import batches, drivers
from adgd_jax.solver.loop.causes import Cause
from adgd_jax.solver.minimize import minimize
from adgd_jax.solver.result import Result, Status, is_readable

# The table shows this many minima, and this many parameters of each.
_MOST_ROWS, _MOST_PARAMS = 20, 6
# Minima of one value are distinct if they differ by this share of the spread of the starts, or of
# their own size if that is less.
_APART = 0.01
# Compiling the whole solver takes as long as hundreds of small plain solves, so up to this many
# starts are solved in turn.
_MOST_IN_TURN = 800


class MultistartResult(NamedTuple):
    """The outcome of `multistart`. It prints the distinct minima, and how often each was found.

    Attributes:
        starts: The starts.
        results: A `Result` whose every array has their leading axis.
    """

    starts: ArrayTree
    results: Result

    def best(self) -> Result:
        """The lowest of the runs that converged; if none did, the lowest of the most feasible."""
        runs = self.results
        module = np if is_readable(runs) else jax.numpy
        value, failed = module.asarray(runs.value), ~module.asarray(runs.success)
        finite = module.where(module.isfinite(value), value, np.inf)
        return self._run(
            module.lexsort((finite, failed * module.asarray(runs.violation), failed))[0]
        )

    def minima(self) -> list[tuple[Result, int]]:
        """Each distinct minimum, lowest first, with the number of runs that converged to it."""
        return [(self._run(rows[0]), len(rows)) for rows in self._groups()]

    def _run(self, row: Any) -> Result:
        return jax.tree.map(lambda x: x[row] if np.ndim(x) else x, self.results)

    def _groups(self) -> list[np.ndarray]:
        """The converged runs, by minimum. The points of a flat valley of one value are one."""
        runs = self.results
        value, slope = (np.asarray(x, float) for x in (runs.value, runs.residual))
        points = _as_rows(runs.state.best_params, len(value))
        spread = _as_rows(self.starts, len(value)).std(axis=0)
        is_flat = np.asarray(runs.cause) == Cause.FLAT
        half_digits = float(jax.numpy.finfo(runs.value.dtype).eps) ** 0.5

        groups, left = [], np.argsort(value, kind="stable")
        left = left[np.asarray(runs.success)[left]]
        while len(left):
            first, size = left[0], abs(points[left[0]])
            gaps = abs(points[left] - points[first])
            scale = np.where(spread > 0, np.minimum(spread, size + _APART * spread), size)
            near = gaps <= _APART * scale + half_digits * size
            # Within one convex basin, the slopes bound the difference of two values.
            slack = (slope[left] + slope[first]) * np.linalg.norm(gaps, axis=1)
            level = value[left] - value[first] <= slack + half_digits * abs(value[first])
            same = (level & (near.all(axis=1) | (is_flat[left] & is_flat[first]))) | (left == first)
            groups.append(left[same])
            left = left[~same]
        return groups

    def __repr__(self) -> str:
        runs = self.results
        if not is_readable(runs) or runs.status.ndim != 1:
            return f"MultistartResult(results={runs!r}, ...)"
        groups, value, status = self._groups(), np.asarray(runs.value), np.asarray(runs.status)
        points = _as_rows(runs.state.best_params, len(value))
        noun = "minimum" if len(groups) == 1 else "minima"
        lines = [f"{len(groups):,} distinct {noun} from {len(value):,} starts"]
        lines += [f"{'found':>7}  {'value':>15}  params"] * bool(groups)
        for rows in groups[:_MOST_ROWS]:
            shown = ", ".join(f"{x:.6g}" for x in points[rows[0], :_MOST_PARAMS].tolist())
            shown += ", …" * (points.shape[1] > _MOST_PARAMS)
            lines.append(f"{len(rows):>7,}  {float(value[rows[0]]):>15.9g}  {shown}")
        if len(groups) > _MOST_ROWS:
            lines.append(f"({len(groups) - _MOST_ROWS:,} higher minima are not shown)")
        for kind in Status:
            if kind != Status.CONVERGED and (count := np.sum(status == kind)):
                lowest = np.fmin.reduce(value[status == kind].astype(float))
                lines.append(f"{count:,} ended as {kind.name}, the lowest at {lowest:.9g}")
        return "\n".join(lines)


def _as_rows(tree: ArrayTree, count: int) -> np.ndarray:
    leaves = [np.asarray(x).reshape(count, -1) for x in jax.tree.leaves(tree)]
    return np.hstack([x.astype(complex if x.dtype.kind == "c" else float) for x in leaves])


def _are_like_arrays(parts: list[Any]) -> bool:
    shapes = {getattr(part, "shape", ()) for part in parts}
    return len(shapes) == 1 and shapes != {()}


@precision.as_given("starts", "args")
def multistart(
    fun: Callable[..., Any],
    starts: ArrayTree,
    *,
    solver: Callable[..., Result] = minimize,
    batch_size: int | None = None,
    devices: Sequence[Any] | None = None,
    **options: Any,
) -> MultistartResult:
    """Runs ``solver(fun, start, **options)`` from each of ``starts``.

    Up to 800 starts are solved in turn, which compiles least. More are solved as one vmapped
    program, and so are any under ``jit``, or with a ``batch_size`` or ``devices``.

    Args:
        fun: The loss, or whatever else ``solver`` takes.
        starts: A tree like the parameters, with one more axis in front of each leaf.
        solver: `minimize` or `least_squares`.
        batch_size: As for `sweep`.
        devices: As for `sweep`.
        **options: Any keyword arguments of ``solver`` but ``callback``.

    Returns:
        A `MultistartResult`.

    Examples:
        >>> import jax.numpy as jnp, adgd_jax
        >>> runs = adgd_jax.multistart(lambda x: (x**2 - 1) ** 2 + x / 4, jnp.linspace(-2, 2, 8))
        >>> [f"{result.params:.2f}" for result, count in runs.minima()]
        ['-1.03', '0.97']
    """
    if options.get("callback") is not None:
        raise ValueError("multistart takes no callback. Use history=True, or solve in turn.")
    if type(starts) is list and len(starts) > 1 and _are_like_arrays(starts):
        raise ValueError(
            "starts is a list of arrays of one shape, which is ambiguous. If each is a start, pass "
            "jnp.stack(starts). If each is a leaf, with a row for each start, pass tuple(starts)."
        )
    given = call.read(fun, starts, options.get("args", ()))
    lengths = {np.shape(x)[:1] for x in jax.tree.leaves(given.params)}
    if len(lengths) != 1 or lengths <= {(), (0,)}:
        raise ValueError(
            "Each leaf of starts needs a first axis of the same length, with a row for each start; "
            f"got shapes {jax.tree.map(np.shape, given.params)}."
        )

    def solve(start: ArrayTree) -> Result:
        try:
            result = solver(fun, models.merge(start, given.frozen), **options)
        except (TypeError, IndexError) as error:
            shapes = jax.tree.map(np.shape, start)
            error.add_note(f"Each row of starts is one start, so the params have shape {shapes}.")
            raise
        if not isinstance(result, Result):
            raise TypeError("solver must return a Result, as minimize and least_squares do.")
        return result._replace(params=models.split(result.params)[0])

    is_traced = drivers.is_tracing(given.params, options)
    ((count,),) = lengths
    if count <= _MOST_IN_TURN and not is_traced and batch_size is None and devices is None:
        results = batches.solve_in_turn(solve, given.params)
    else:
        results = batches.solve_each(solve, given.params, is_traced, batch_size, devices)
    return MultistartResult(given.params, given.with_models(results))
