"""The search for one end of a profile interval.

It walks away from the estimate, and minimises over the other parameters at each point. The root of
twice the rise in the loss is nearly linear in the distance, so the secant method finds where it
meets the quantile in about four points.
"""

import enum
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from adgd_jax._arrays import Scalar, Vec, namespace

MOST_POINTS = 64
# An end is found when the root is within this share of the quantile. One more secant step, which
# costs nothing, then gives about five digits.
_TOLERANCE = 1e-3
# A point is at most this many times as far out as the last. Beyond this many first steps, the
# interval is open.
_GROWTH, _FARTHEST = 4, 1e6
# A loss that is lower by this much is a new minimum. The estimate is within half that of its own.
_LOWER = 0.01
# The quasi-Newton steps end when they predict no more than this decrease, or fail after this many.
_SETTLED, _MOST_STEPS = 1e-6, 25


class End(enum.IntEnum):
    """How an end of a profile interval was found. The results hold integers that equal these.

    Attributes:
        CLOSED: The loss has risen to the level.
        BOUND: A bound, a constraint or the edge of the loss's domain came first. The end is there.
        OPEN: The loss never rises so far. The end is infinite.
        LOWER: A lower minimum was found, so there is no interval. The end is NaN.
        FAILED: A solve failed, or rounding hides the rise. The end is NaN.
    """

    CLOSED = 0
    BOUND = 1
    OPEN = 2
    LOWER = 3
    FAILED = 4


_RUNNING = -1


class Setting(NamedTuple):
    """What all ends share.

    Attributes:
        x: The estimate.
        lower: Its lower bounds.
        upper: Its upper bounds.
        rows: W with WᵀW for its covariance.
        errors: The size of a first step for each parameter.
        least: The cost at the minimum.
        unit: The change in the cost that is 1 in the log-likelihood.
        noise: The rounding of the log-likelihood.
        quantile: The root at an end.
    """

    x: Vec
    lower: Vec
    upper: Vec
    rows: Vec
    errors: Vec
    least: Scalar
    unit: Scalar
    noise: Scalar
    quantile: Scalar


class Solution(NamedTuple):
    """The minimum with one parameter held.

    Attributes:
        x: The point.
        value: The cost there; infinite if the start was outside the domain, or infeasible.
        has_failed: Whether the value is not to be trusted.
        is_regular: Whether the point shows where the next will be.
        memory: What the solver keeps for that one.
    """

    x: Vec
    value: Scalar
    has_failed: Scalar
    is_regular: Scalar
    memory: Any = None


class Walk(NamedTuple):
    """A search. Distances are from the estimate.

    Attributes:
        end: An `End`, once it is over.
        distance: That of the next point, or of the end.
        inside: The farthest distance that is known to be within the interval.
        outside: The nearest that is known to be beyond it.
        longest: The longest step to take from inside, after one that left the domain.
        last: The distance and the root of the last point.
        x: That point.
        tangent: How the parameters change with the distance there.
        memory: The solver's.
        turn: The points so far.
        visited: Their distances and roots, as rows.
    """

    end: Scalar
    distance: Scalar
    inside: Scalar
    outside: Scalar
    longest: Scalar
    last: Vec
    x: Vec
    tangent: Vec
    memory: Any
    turn: Scalar
    visited: Vec


Solve = Callable[[Vec, Vec, Any], Solution]


def search(solve: Solve, setting: Setting, chosen: Vec, sign: Scalar, memory: Any = None) -> Walk:
    """The end on the side ``sign`` for one parameter, by ``solve(x, chosen, memory)``."""
    xp, x0, target = namespace(setting.x), setting.x, setting.quantile

    def own(vector: Vec) -> Scalar:
        return xp.total(xp.where(chosen, vector, 0))

    bound = own(xp.where(sign > 0, setting.upper, setting.lower))
    room, first = abs(bound - own(x0)), target * own(setting.errors) / 2
    tolerance = xp.maximum(_TOLERANCE * target, setting.noise / target)

    def visit(walk: Walk) -> Walk:
        here = xp.where(walk.distance < room, own(x0) + sign * walk.distance, bound)
        distance, (before, root_before) = abs(here - own(x0)), walk.last
        guess = xp.clip(walk.x + (distance - before) * walk.tangent, setting.lower, setting.upper)
        found = solve(xp.where(chosen, here, guess), chosen, walk.memory)
        rise = (found.value - setting.least) / setting.unit
        root, is_valid = xp.sqrt(2 * xp.maximum(rise, 0)), rise < math.inf
        inside = xp.where(is_valid & (root < target), distance, walk.inside)
        outside = xp.where(is_valid & (root >= target), distance, walk.outside)
        longest = xp.where(is_valid, 1.5 * walk.longest, (distance - inside) / 2)

        secant = distance + (target - root) * (distance - before) / (root - root_before)
        is_bracketed, is_met = outside < math.inf, abs(root - target) <= tolerance
        limit = xp.where(is_bracketed, outside, _GROWTH * xp.maximum(inside, first))
        fallback = xp.where(is_bracketed, (inside + outside) / 2, limit)
        fallback = xp.where(is_met, distance, fallback)
        ahead = xp.where((secant > inside) & (secant < limit), secant, fallback)
        ahead = xp.minimum(xp.minimum(ahead, inside + longest), room)

        least_step = xp.maximum(_TOLERANCE / 10 * inside, _TOLERANCE**2 * first)
        least_step = xp.maximum(least_step, xp.epsilon(x0) * abs(here))
        is_at_edge = (inside >= room) | (longest <= least_step)
        reasons = [
            (found.has_failed, End.FAILED),
            (rise < -_LOWER - setting.noise, End.LOWER),
            (is_met | (outside - inside <= least_step), End.CLOSED),
            (is_at_edge, End.BOUND),
            (~is_bracketed & (inside > _FARTHEST * first), End.OPEN),
            (walk.turn + 1 >= MOST_POINTS, End.FAILED),
        ]
        end = xp.asarray(_RUNNING, "int32")
        for holds, kind in reversed(reasons):
            end = xp.where(holds, xp.asarray(kind.value, "int32"), end)

        point = xp.dense.stack([distance, root])
        tangent = xp.divide(found.x - walk.x, distance - before) * found.is_regular
        new = walk._replace(last=point, x=found.x, tangent=tangent, memory=found.memory)
        ahead = xp.where(end == End.BOUND.value, inside, ahead)
        visited = xp.put(walk.visited, walk.turn, point)
        walk = xp.select(is_valid, new, walk)._replace(end=end, distance=ahead, visited=visited)
        return walk._replace(inside=inside, outside=outside, longest=longest, turn=walk.turn + 1)

    column = xp.times(setting.rows, chosen.astype(x0.dtype))
    tangent = sign * xp.divide(xp.times(setting.rows.T, column), xp.dot(column, column))
    zero, is_possible = 0 * first, (first < math.inf) & (setting.noise < _LOWER * target)
    end = xp.where(first > 0, xp.where(room > 0, _RUNNING, End.BOUND.value), End.CLOSED.value)
    end = xp.where(is_possible, end, xp.where(first == math.inf, End.OPEN.value, End.FAILED.value))
    far, visited = zero + math.inf, xp.dense.full((MOST_POINTS, 2), math.nan, x0.dtype)
    end, count, last = xp.asarray(end, "int32"), xp.asarray(0, "int32"), xp.dense.stack([zero] * 2)
    ahead = xp.minimum(first, room)
    start = Walk(end, ahead, zero, far, far, last, x0, tangent, memory, count, visited)
    return xp.while_loop(lambda walk: walk.end == _RUNNING, visit, start)


def search_inside(evaluate: Callable[[Vec], Any], setting: Setting, chosen: Vec, sign: Any) -> Walk:
    """`search`, by BFGS from the covariance. It fails unless all goes well, away from any bound.

    From so good a start a solve takes a few gradients, so that checking it would cost the most.
    """
    column = setting.rows @ chosen.astype(setting.x.dtype)
    others = setting.rows - jnp.outer(column, column @ setting.rows) / (column @ column)
    basis = jnp.where(chosen[None], 0, others)

    def at(x: Vec) -> tuple[Scalar, Vec]:
        value, grad = evaluate(jnp.clip(x, setting.lower, setting.upper))
        is_inside = jnp.all((x >= setting.lower) & (x <= setting.upper))
        return jnp.where(is_inside, value, jnp.nan).astype(x.dtype), basis @ grad / setting.unit

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        x, value, slope, inverse, length, count = state
        move = jnp.where(count == 0, 0, -length * inverse @ slope)
        trial = x + move @ basis
        new_value, new_slope = at(trial)
        change = new_slope - slope
        curvature = move @ change
        turn = jnp.eye(len(x), dtype=x.dtype) - jnp.outer(move, change) / curvature
        updated = turn @ inverse @ turn.T + jnp.outer(move, move) / curvature
        inverse = jnp.where(curvature > 0, updated, inverse)
        is_lower = new_value <= value + setting.noise * setting.unit
        kept = namespace(x).select(is_lower, (trial, new_value, new_slope), (x, value, slope))
        return *kept, inverse, jnp.where(is_lower, 1, length / 2), count + 1

    def is_settled(state: tuple[Any, ...]) -> Scalar:
        _, value, slope, inverse, _, _ = state
        return (value < jnp.inf) & (slope @ inverse @ slope <= _SETTLED + setting.noise)

    def solve(x: Vec, _: Vec, inverse: Vec) -> Solution:
        start = x, setting.least + jnp.inf, 0 * x, inverse, jnp.ones((), x.dtype), 0
        end = jax.lax.while_loop(lambda s: ~is_settled(s) & (s[-1] < _MOST_STEPS), step, start)
        return Solution(end[0], end[1], ~is_settled(end), True, end[3])

    return search(solve, setting, chosen, sign, jnp.eye(len(chosen), dtype=basis.dtype))
