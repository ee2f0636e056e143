"""`Uncertainty`: the error bars of a fit, which print as a table."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np
from chex import ArrayTree

from adgd_jax._arrays import Vec, namespace
from adgd_jax.fitting import factorisations, flat
from adgd_jax.fitting.covariance import Spread

# A table shows this many parameters, and this many of the correlations from this size up.
_MOST_ROWS, _MOST_PAIRS, _STRONG = 40, 10, 0.9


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

    def __repr__(self) -> str:
        if not is_single(self):
            return f"Uncertainty(standard_errors={self.standard_errors!r}, ...)"
        return "\n".join(table(self, names(self.params)))


def from_spread(params: ArrayTree, spread: Spread, held: Vec) -> Uncertainty:
    """The error bars, in the arrays of ``spread``'s kind."""
    xp, (rows, variance, determined, _) = namespace(spread.rows), spread
    failed = variance != variance
    determined = determined & ~failed
    norms = factorisations.column_norms(xp.where(determined[None], rows, 1))
    unit_rows = rows * xp.divide(1, norms)[None]
    known = determined[:, None] & determined[None]
    correlation = xp.where(known, xp.clip(xp.matmul(unit_rows.T, unit_rows), -1, 1), math.nan)
    errors = xp.where(variance < math.inf, norms * xp.sqrt(variance), variance)
    covariance = xp.where(known, errors[:, None] * correlation * errors[None], math.nan)
    errors = xp.where(held | failed, math.nan, xp.where(determined, errors, math.inf))
    diagonal = xp.dense.eye(len(errors), dtype=bool)
    covariance = xp.where(diagonal, errors[None] ** 2, covariance)
    trees = (flat.split(x, params) for x in (errors, determined, held))
    return Uncertainty(params, *trees, covariance, correlation)  # type: ignore[call-arg]


def is_single(found: Uncertainty) -> bool:
    """Whether it holds the numbers of one fit: no batch, and no tracers or other stand-ins."""
    matrix = found.covariance
    is_array = isinstance(matrix, jax.Array | np.ndarray)
    return is_array and not isinstance(matrix, jax.core.Tracer) and matrix.ndim == 2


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
    columns = [np.concatenate([np.ravel(x) for x in jax.tree.leaves(t)]).tolist() for t in trees]
    rows: list[tuple[str, ...]] = [("", "value", "std. error", "")]
    rows += [_row(*entry) for entry in list(zip(labels, *columns, strict=True))[:_MOST_ROWS]]
    name, value, error = (max(len(row[i]) for row in rows) for i in range(3))
    lines = [f"{a:<{name}}  {b:>{value}}  {c:>{error}}  {d}".rstrip() for a, b, c, d in rows]
    if len(labels) > _MOST_ROWS:
        lines.append(f"({len(labels) - _MOST_ROWS:,} more parameters are not shown)")
    if found.covariance.dtype != np.float64 and not np.all(np.logical_or(*columns[2:])):
        lines.append("In float32 a strong correlation can look undetermined. Check in float64.")

    correlation = np.triu(np.nan_to_num(np.asarray(found.correlation)), 1)
    pairs = np.argwhere(abs(correlation) >= _STRONG)
    pairs = pairs[np.argsort(-abs(correlation[*pairs.T]), kind="stable")[:_MOST_PAIRS]]
    if len(pairs):
        lines.append("Strong correlations:")
        lines += [f"  {labels[i]}, {labels[j]}: {correlation[i, j]:+.4f}" for i, j in pairs]
    return lines


def _row(name: str, value: float, error: float, determined: Any, held: Any) -> tuple[str, ...]:
    if held:
        return name, f"{value:.6g}", "-", "on a bound"
    if math.isnan(error):
        return name, f"{value:.6g}", "-", "unknown: the point is no minimum"
    if math.isinf(error):
        note = "unknown: no degree of freedom is left" if determined else "not determined"
        return name, f"{value:.6g}", "inf", note
    # The value shows at least the digits that its error does.
    digits = 3 + math.ceil(math.log10(abs(value) / error)) if 0 < error < abs(value) else 0
    return name, f"{value:.{min(max(digits, 6), 12)}g}", f"{error:.3g}", ""
