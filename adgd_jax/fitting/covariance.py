"""A covariance from a Jacobian or a Hessian, which may be singular.

Each matrix is scaled so that no unit matters, restricted to the directions that bounds and
constraints leave free, and whitened. A direction whose curvature is no more than its rounding is
hidden. `is_determined` decides from those what has an error bar.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from adgd_jax._arrays import Scalar, Vec, namespace
from adgd_jax.fitting import factorisations
from adgd_jax.fitting.factorisations import column_norms

# A singular value under this many roundings of the largest is zero. One that is just above still
# gives an error bar to a few percent.
ROUNDINGS = 16
# A curvature is real if it is this share of itself and of its changes between measurements. In a
# curved valley a Newton step removes all of it, and on an exponential tail 1 − 1/e.
_REAL = 2 / 3
# The hidden directions may add at most this share to an error, in quadrature.
_LEAK = 0.25
# A Hessian is measured along these multiples of a basis, each of which rounds in its own way.
_MULTIPLES = 1, 0.7, 1.3


class Spread(NamedTuple):
    """A covariance of variance · WᵀW, which holds for what is determined.

    Attributes:
        rows: W.
        hidden: Like W, for the hidden directions, with the most curvature that they may have.
        variance: The factor: ∞ if no degree of freedom is left, and NaN away from a minimum.
        determined: Whether each parameter is.
        rank: How many directions are.
        units: The error that each parameter would have alone, for a variance of 1.
    """

    rows: Vec
    hidden: Vec
    variance: Scalar
    determined: Vec
    rank: Scalar
    units: Vec


class Face(NamedTuple):
    """Where the parameters may move.

    Attributes:
        held: Whether each rests on a bound; ``None`` if there are no bounds and no constraints.
        normals: The gradient of each constraint, as a row; zero unless it is active.
    """

    held: Vec | None = None
    normals: Vec | None = None

    def units(self, norms: Vec) -> Vec:
        """1 / ``norms``. A parameter with no effect of its own takes its unit from a constraint."""
        xp = namespace(norms)
        units = xp.divide(1, norms)
        if self.normals is not None:
            lengths = column_norms((self.normals * units[None]).T)
            shares = abs(self.normals) * xp.divide(1, lengths)[:, None]
            units = xp.where(norms > 0, units, xp.divide(1, shares.max(axis=0)))
        return xp.where(units > 0, units, 1)

    def across(self, units: Vec) -> Vec:
        """The projector on the directions that are not free, for parameters in ``units``."""
        xp = namespace(units)
        fixed = xp.dense.diag((units < 0 if self.held is None else self.held).astype(units.dtype))
        if self.normals is None:
            return fixed
        normals = self._scaled(units)[0]
        return fixed + xp.matmul(_pseudoinverse(normals), normals)

    def multipliers(self, units: Vec, grad: Vec) -> Vec:
        """The y that makes ∇f + Σ y∇c least."""
        xp, (normals, weights) = namespace(units), self._scaled(units)
        return -weights * xp.times(_pseudoinverse(normals).T, xp.where(self.held, 0, units * grad))

    def _scaled(self, units: Vec) -> tuple[Vec, Vec]:
        xp = namespace(units)
        normals = xp.where(self.held[None], 0, self.normals) * units[None]  # type: ignore[index]
        weights = xp.divide(1, column_norms(normals.T))
        return weights[:, None] * normals, weights


def is_determined(errors: Vec, hidden_errors: Vec) -> Vec:
    """Whether the hidden directions add no more to an error than their rounding would."""
    return hidden_errors <= _LEAK * errors


def of_jacobian(columns: Vec, face: Face) -> Spread:
    """(JᵀJ)⁺."""
    xp, size = namespace(columns), len(columns)
    finite = xp.dense.isfinite(columns)
    factor = factorisations.triangular_factor(xp.where(finite, columns, 0))
    units = face.units(column_norms(factor))
    factor, across = factor * units[None], face.across(units)
    if face.held is None:
        stacked = [factor, xp.zero_rows(units, size - len(factor))]
    else:
        stacked, finite = [factor - xp.matmul(factor, across), across], finite | face.held[:, None]
    _, sizes, directions = xp.dense.linalg.svd(xp.dense.concatenate(stacked), full_matrices=False)
    floor = ROUNDINGS * xp.epsilon(columns) * xp.maximum(sizes[0], 1)
    basis = directions / xp.maximum(sizes, floor)[:, None]
    return _spread(basis, sizes > floor, finite.all(), across, units)


def of_hessian(hessian: Vec, face: Face, measure: Callable[[Vec, float], Vec]) -> Spread:
    """H⁺, with the digits of a Jacobian. ``measure(V, c)`` gives VHVᵀ, from products with cV.

    A Hessian squares the condition number, but its products with a nearly whitened basis V do not.
    They are taken at the point, for c = 1, and at two others nearby, which show what is error.
    """
    xp, eps = namespace(hessian), ROUNDINGS * namespace(hessian).epsilon(hessian)
    constant = _unchanged if isinstance(hessian, np.ndarray) else jax.lax.stop_gradient
    finite = xp.dense.isfinite(hessian)
    hessian = constant(xp.where(finite, hessian, 0))
    units = constant(face.units(xp.sqrt(abs(hessian.diagonal()))))
    across, eye = face.across(units), xp.dense.eye(len(units), dtype=units.dtype)
    scaled = _within(eye - constant(across), units[:, None] * hessian * units[None])
    sizes, vectors = xp.dense.linalg.eigh(scaled + constant(across))
    top = xp.largest(abs(sizes), 1)
    first = vectors.T / xp.sqrt(xp.maximum(abs(sizes), eps * top))[:, None]

    free = xp.matmul(first, eye - across) * units[None]
    measured = [measure(free, c) for c in _MULTIPLES]
    is_finite = xp.dense.isfinite(measured[0]).all()
    here, *others = (xp.where(xp.isfinite(m), (m + m.T) / 2, 0) for m in measured)
    drift = constant(sum(_absolute(constant(other - here)) for other in others) / 2)
    here = here + _within(first, across)
    total = _absolute(constant(here)) + drift + eps**2 * top * xp.matmul(first, first.T)
    sizes, vectors = xp.dense.linalg.eigh(total)
    second = vectors.T / xp.sqrt(xp.maximum(sizes, eps))[:, None]
    shares, vectors = xp.dense.linalg.eigh(constant(_within(second, here)))
    second, kept = xp.matmul(vectors.T, second), shares > _REAL
    factor = xp.dense.linalg.cholesky(
        xp.where(kept[:, None] & kept[None], _within(second, here), eye)
    )
    basis = xp.matmul(xp.solve(factor, second), first)

    # A zero on the diagonal with another entry in its row is a saddle, which no scale would show.
    blank = (hessian.diagonal() == 0) & (across.diagonal() == 0)
    is_saddle = (blank[:, None] & blank[None] & (hessian != 0)).any()
    is_saddle |= xp.dense.linalg.eigvalsh(constant(here) + 2 * drift)[0] < -_REAL
    return _spread(basis, kept, is_finite & ~is_saddle, across, units)


def sandwich(bread: Spread, scores: Vec) -> Spread:
    """H⁺GᵀGH⁺, where ``scores`` is Gᵀ: a row for each parameter, and a column for each term.

    Its ``variance`` is the mean ratio to H⁺, so that the rows keep their size.
    """
    xp = namespace(scores)
    scores = xp.where((bread.rows != 0).any(axis=0)[:, None], scores, 0)
    meat = factorisations.triangular_factor(xp.matmul(bread.rows, scores))
    meat = xp.dense.concatenate([meat, xp.zero_rows(bread.units, len(scores) - len(meat))])
    ratio = xp.divide((meat**2).sum(), bread.rank)
    rows = xp.matmul(meat, bread.rows) * xp.divide(1, xp.sqrt(ratio))
    variance = bread.variance * xp.where(bread.rank < scores.shape[1], ratio, math.inf)
    return bread._replace(rows=rows, variance=variance)


def _spread(basis: Vec, kept: Vec, is_minimum: Scalar, across: Vec, units: Vec) -> Spread:
    """The spread from a whitened ``basis``, which includes the directions that are not free."""
    xp = namespace(basis)
    resolved, reach = xp.where(kept[:, None], basis, 0), xp.epsilon(basis) ** -0.5
    # A redundancy leaves a gap in the spectrum. Without one, the hidden directions are probably
    # real ones far below rounding, such as that of a cubic in years, and may matter to any error.
    has_gap = ROUNDINGS * abs(resolved).max() < reach
    parts = resolved, xp.where(kept[:, None], 0, xp.where(has_gap, basis, reach * basis))
    rows, hidden = ((part - xp.matmul(part, across)) * units[None] for part in parts)
    rank = xp.dense.round(xp.total(kept.astype(basis.dtype)) - across.trace())
    variance = xp.where(is_minimum, xp.asarray(1, basis.dtype), math.nan)
    return Spread(rows, hidden, variance, is_determined(*map(column_norms, parts)), rank, units)


def _within(basis: Vec, matrix: Vec) -> Vec:
    xp = namespace(matrix)
    return xp.matmul(xp.matmul(basis, (matrix + matrix.T) / 2), basis.T)


def _absolute(matrix: Vec) -> Vec:
    """A symmetric matrix, with each eigenvalue made positive."""
    sizes, vectors = namespace(matrix).dense.linalg.eigh(matrix)
    return namespace(matrix).matmul(vectors * abs(sizes)[None], vectors.T)


def _pseudoinverse(matrix: Vec) -> Vec:
    xp = namespace(matrix)
    matrix = xp.where(xp.isfinite(matrix), matrix, 0)
    return xp.dense.linalg.pinv(matrix, rtol=ROUNDINGS * xp.epsilon(matrix))


def _unchanged(value: Vec) -> Vec:
    return value
