"""`Uncertainty`: the error bars of a fit, which print as a table."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree

from adgd_jax._arrays import Vec, flat, namespace
from adgd_jax._migrations import errors as stored
from adgd_jax.fitting import covariance, jacobian
from adgd_jax.fitting.covariance import Spread
from adgd_jax.fitting.factorisations import column_norms
from adgd_jax.fitting.point import Point
from adgd_jax.fitting.problem import Problem
from adgd_jax.solver.inputs import arguments, call, precision

# A table shows this many parameters, and this many of the correlations from this size up.
_MOST_ROWS, _MOST_PAIRS, _STRONG = 40, 10, 0.9
# A sentence gives the values of this many.
_MOST_NAMED = 8


class Derived(NamedTuple):
    """A function of the fitted parameters. Both fields have the shape of what it returns."""

    value: ArrayTree
    standard_error: ArrayTree


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Uncertainty:
    """The outcome of `uncertainty`: a pytree of arrays, which prints as a table.

    Attributes:
        params: The point.
        standard_errors: Shaped as ``params``. An error is infinite if the data do not determine
            the parameter, or leave no degree of freedom. It is NaN for a parameter on a bound, and
            for all if the point is no minimum.
        determined: Shaped as ``params``: whether the data determine each.
        at_bound: Shaped as ``params``: whether each rests on a bound. The errors of the others are
            those with it held there.
        covariance: A matrix, in the order of ``jax.tree.leaves(params)``. A parameter with no
            finite error has the square of that error on the diagonal, and NaN beside it.
        correlation: Likewise.
    """

    params: ArrayTree
    standard_errors: ArrayTree
    determined: ArrayTree
    at_bound: ArrayTree
    covariance: jax.Array
    correlation: jax.Array
    # W with WᵀW for the covariance, which holds even where that is singular; then the rows of the
    # hidden directions.
    _rows: jax.Array = dataclasses.field(default=None, kw_only=True)  # type: ignore[assignment]

    def derived(self, fn: Callable[[ArrayTree], ArrayTree]) -> Derived:
        """The value of ``fn(params)``, which may be any pytree, and its error to first order.

        The error is finite if the data determine the quantity, even if they do not determine its
        parameters. One that rests on a bound counts as a constant. The error of a complex number
        holds those of its two parts.
        """
        if not callable(fn):
            raise TypeError(f"fn must be a function fn(params), got a {type(fn).__name__}.")
        if self.covariance.ndim != 2:
            raise ValueError("This is a batch: write jax.vmap(lambda one: one.derived(fn))(batch).")
        return precision.run(lambda: _derive(self, fn), self.params, {})

    def __repr__(self) -> str:
        if not is_matrix(self.covariance):
            return f"Uncertainty(standard_errors={self.standard_errors!r}, ...)"
        return "\n".join(table(self, names(self.params)))


def from_spread(params: ArrayTree, spread: Spread, held: Vec) -> Uncertainty:
    """The error bars, in the arrays of ``spread``'s kind."""
    xp, (rows, hidden, variance, determined, *_) = namespace(spread.rows), spread
    failed = variance != variance
    determined = determined & ~failed & ~held
    norms = column_norms(xp.where(determined[None], rows, 1))
    unit_rows = rows * xp.divide(1, norms)[None]
    known = determined[:, None] & determined[None]
    correlation = xp.where(known, xp.clip(xp.matmul(unit_rows.T, unit_rows), -1, 1), math.nan)
    errors = xp.where(variance < math.inf, norms * xp.sqrt(variance), variance)
    matrix = xp.where(known, errors[:, None] * correlation * errors[None], math.nan)
    errors = xp.where(held | failed, math.nan, xp.where(determined, errors, math.inf))
    diagonal = xp.dense.eye(len(errors), dtype=bool)
    matrix = xp.where(diagonal, errors[None] ** 2, matrix)
    errors, determined, held = (flat.split(x, params) for x in (errors, determined, held))
    both = xp.dense.concatenate([rows, hidden])
    both = xp.where(variance < math.inf, both * xp.sqrt(variance), variance)
    return Uncertainty(params, errors, determined, held, matrix, correlation, _rows=both)


@np.errstate(all="ignore")
def _derive(found: Uncertainty, fn: Callable[[ArrayTree], ArrayTree]) -> Derived:
    # Under jit, the numbers of a plain fit take the dtype of JAX.
    given, shapes = call.Given(arguments.start(found.params), None, ()), []

    def outputs(params: ArrayTree) -> ArrayTree:
        value = jax.tree.map(jnp.asarray, given.bind(fn)(params))
        shapes.append(jax.tree.map(lambda x: np.empty(x.shape, x.dtype), value))
        return value

    function = jacobian.trace(outputs, given.params, "fn")
    point = Point(Problem(function, given, None), given.params)
    xp, (values, columns) = point.xp, point.linearised(function)
    held = xp.dense.concatenate([xp.dense.ravel(x) for x in jax.tree.leaves(found.at_bound)])
    rows = xp.dense.asarray(stored.rows(found), columns.dtype)
    changes = xp.matmul(rows, xp.where(held[:, None], 0, columns))
    errors = column_norms(changes[: len(held)])
    is_known = covariance.is_determined(errors, column_norms(changes[len(held) :]))
    errors = xp.where(is_known | (errors != errors), errors, math.inf)
    errors = xp.where(rows[0, 0] == math.inf, math.inf, errors)
    return Derived(*(flat.unravel(x, shapes[:1])[0] for x in (values, errors)))


def is_matrix(matrix: Any) -> bool:
    """Whether this is one matrix of numbers: no batch, and no tracer or other stand-in."""
    is_array = isinstance(matrix, jax.Array | np.ndarray)
    return is_array and not isinstance(matrix, jax.core.Tracer) and matrix.ndim == 2


def entries(tree: ArrayTree) -> list[Any]:
    """Python's number for each entry, in the order of the covariance."""
    return [entry for leaf in jax.tree.leaves(tree) for entry in np.ravel(leaf).tolist()]


def listed(labels: tuple[str, ...], params: ArrayTree) -> str:
    """A point in words."""
    pairs = [f"{name} = {x:.6g}" for name, x in zip(labels, entries(params), strict=True)]
    return ", ".join(pairs[:_MOST_NAMED]) + ", …" * (len(pairs) > _MOST_NAMED)


def names(params: ArrayTree) -> list[str]:
    """A name for each entry, in the order of the covariance."""
    found = []
    for path, leaf in jax.tree.leaves_with_path(params):
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        name = name if name[:1].isalpha() else "params" + jax.tree_util.keystr(path)
        found += [f"{name}{list(index) or ''}" for index in np.ndindex(np.shape(leaf))]
    return found


def table(found: Uncertainty, labels: list[str]) -> list[str]:
    """The lines that show the values, their errors and the strong correlations."""
    trees = found.params, found.standard_errors, found.determined, found.at_bound
    columns = list(map(entries, trees))
    rows: list[tuple[str, ...]] = [("", "value", "std. error", "")]
    rows += [_row(*entry) for entry in zip(labels, *columns, strict=True)]
    lines = aligned(rows)
    if found.covariance.dtype != np.float64 and not np.all(np.any(columns[2:], axis=0)):
        lines.append("What float32 does not determine, float64 may.")

    correlation = np.triu(np.nan_to_num(np.asarray(found.correlation)), 1)
    pairs = np.argwhere(abs(correlation) >= _STRONG)
    pairs = pairs[np.argsort(-abs(correlation[*pairs.T]), kind="stable")[:_MOST_PAIRS]]
    if len(pairs):
        lines.append("Strong correlations:")
        lines += [f"  {labels[i]}, {labels[j]}: {correlation[i, j]:+.4f}" for i, j in pairs]
    return lines


def aligned(rows: list[tuple[str, ...]]) -> list[str]:
    """A heading and a row for each parameter as lines. A row is a name, numbers and a note."""
    kept, spare = rows[: _MOST_ROWS + 1], len(rows) - 1 - _MOST_ROWS
    first, *widths, _ = (max(map(len, column)) for column in zip(*kept, strict=True))
    lines = [
        "  ".join([name.ljust(first), *map(str.rjust, numbers, widths), note]).rstrip()
        for name, *numbers, note in kept
    ]
    return lines + [f"({spare:,} more parameters are not shown)"] * (spare > 0)


def shown(value: float, error: float) -> str:
    """``value``, with at least the digits that its error has."""
    is_finer = 0 < error < abs(value) < math.inf
    digits = 3 + math.ceil(math.log10(abs(value) / error)) if is_finer else 0
    return f"{value:.{min(max(digits, 6), 15)}g}"


def _row(name: str, value: float, error: float, determined: Any, held: Any) -> tuple[str, ...]:
    if held:
        return name, f"{value:.6g}", "-", "on a bound"
    if math.isnan(error):
        return name, f"{value:.6g}", "-", "unknown: the point is no minimum"
    if math.isinf(error):
        note = "unknown: no degree of freedom is left" if determined else "not determined"
        return name, f"{value:.6g}", "inf", note
    return name, shown(value, error), f"{error:.3g}", ""
