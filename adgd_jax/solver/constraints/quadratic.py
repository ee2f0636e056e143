"""The quadratic programme of an SQP step, by a dual active-set method.

    minimise ⟨g, d⟩ + ½⟨d, Bd⟩  subject to  lower ≤ (d, Jd − δ(y − y₀)) ≤ upper

Each round solves the KKT system of an active set. If a multiplier would change sign on the way to
that solution, its index leaves the set; otherwise all violated ones join. This is Lawson and
Hanson's method on the dual, which rises at every move, so it cannot cycle. The tiny δ makes each
system regular, even for redundant rows, and vanishes from the answer as y settles (Wright, 1998).
"""

from typing import NamedTuple

from adgd_jax import _tree
from adgd_jax._arrays import Scalar, Vec, namespace

# The limit on the rounds, for each parameter and each constraint.
_ROUNDS_PER_INDEX = 4


class Programme(NamedTuple):
    """B, g, J, y₀, and the limits of d followed by those of Jd."""

    hessian: Vec
    grad: Vec
    jacobian: Vec
    multipliers: Vec
    lower: Vec
    upper: Vec


class Solution(NamedTuple):
    """The answer to a `Programme`.

    Attributes:
        step: d.
        multipliers: y.
        sides: For each entry of (d, Jd), −1 at its lower limit, 1 at its upper, and else 0.
        solved: Whether it is the answer, and not merely the last attempt.
    """

    step: Vec
    multipliers: Vec
    sides: Vec
    solved: Scalar


class _Round(NamedTuple):
    count: Scalar
    sides: Vec
    duals: Vec
    unknowns: Vec
    changed: Scalar


def solve(programme: Programme, sides: Vec) -> Solution:
    """The solution, starting from the active set ``sides``."""
    hessian, grad, jacobian, multipliers, lower, upper = programme
    xp, n, size = namespace(grad), len(grad), len(sides)
    dense, eps = xp.dense, xp.epsilon(grad)
    join, positions, identity = (
        dense.concatenate,
        dense.arange(size),
        dense.eye(size, dtype=grad.dtype),
    )
    is_step, is_equality = positions < n, lower == upper

    # In these units B has a unit diagonal and J has unit rows.
    columns = 1 / xp.sqrt(dense.diagonal(hessian))
    rows = xp.sqrt(dense.sum((jacobian * columns[None]) ** 2, axis=1))
    rows = 1 / xp.where(rows > 0, rows, 1)
    jacobian, delta = rows[:, None] * jacobian * columns[None], _tree.rounding(eps)
    top = join([columns[:, None] * hessian * columns[None], jacobian.T], 1)
    matrix = join([top, join([jacobian, -delta * identity[n:, n:]], 1)])
    offset = join([columns * grad, delta * multipliers / rows])
    lower, upper = (limit * join([1 / columns, rows]) for limit in (lower, upper))

    def next_round(last: _Round) -> _Round:
        active = last.sides != 0
        ends = xp.where(active, xp.where(last.sides < 0, lower, upper), 0)
        unknown, known = is_step != active, xp.where(is_step, ends, 0)
        system = xp.where(unknown[:, None] & unknown[None], matrix, identity)
        right = xp.where(unknown, ends - offset - xp.times(matrix, known), 0)
        z = xp.where(unknown, xp.solve(system, right), known)

        image = xp.times(matrix, z) + offset
        noise = 4 * eps * (xp.times(abs(matrix), abs(z)) + abs(offset))
        values, duals = xp.where(is_step, z, image), xp.where(is_step, -image, z)
        # The multipliers move towards this solution, but only until one of them would change sign.
        wrong_sign = (duals * last.sides < -noise) & ~is_equality
        shares = xp.where(wrong_sign, abs(last.duals) / (abs(last.duals) + abs(duals)), 1)
        share = dense.min(shares)
        fewer = xp.where(wrong_sign & (shares <= share), 0, last.sides)
        crossed = xp.sign(values - xp.clip(values, lower - noise, upper + noise))
        sides = xp.select(xp.some(wrong_sign), fewer, xp.where(active, last.sides, crossed))
        duals = xp.where(active & (sides != 0), last.duals + share * (duals - last.duals), 0)
        changed = xp.some(sides != last.sides) & xp.all_finite(z)
        return _Round(last.count + 1, sides, duals, z, changed)

    count, zeros, most = xp.asarray(0, "int32"), xp.zeros_like(sides), _ROUNDS_PER_INDEX * size
    start = _Round(count, xp.where(is_equality, 1, sides), zeros, zeros, count == 0)
    end = xp.while_loop(lambda last: last.changed & (last.count < most), next_round, start)
    solved = ~end.changed & xp.all_finite(end.unknowns)
    return Solution(columns * end.unknowns[:n], rows * end.unknowns[n:], end.sides, solved)
