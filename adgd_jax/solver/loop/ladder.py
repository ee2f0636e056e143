"""The values along one direction, at lengths that grow until the value rises or stops falling."""

import math
from collections.abc import Callable
from typing import NamedTuple

from adgd_jax._arrays import Scalar, namespace

# A curvature shows plainly where it raises the value by this many times the noise.
PLAIN = 100
# The halvings that locate the foot of a wall.
_BISECTIONS = 14
# Over the length value/slope, the slope of eˣ grows by e, and that of x³ or a lower power by at
# most 1.8.
_EXPONENTIAL = 1.9


class Probe(NamedTuple):
    """What the evaluation at one length shows.

    Attributes:
        rise: The change of the value; infinite if the point is not finite.
        noise: The noise in that.
        change: The slope there, times the length.
        is_better: Whether to prefer the point, if it is no higher.
        is_blocked: Whether the bounds allow no step at all.
    """

    rise: Scalar
    noise: Scalar
    change: Scalar
    is_better: Scalar
    is_blocked: Scalar


class Line(NamedTuple):
    """A direction. Lengths are multiples of it.

    Attributes:
        curvature: The model's second derivative.
        plain: The length at which that shows plainly in the values.
        start: A length to include, such as the one that leads back to where the run began; or ∞.
        span: The length over which the params change by their own size.
        reach: The longest length.
        least: How much lower a better point must be.
        bisects: Whether to locate the foot of a wall, and find its shape.
    """

    curvature: Scalar
    plain: Scalar
    start: Scalar
    span: Scalar
    reach: Scalar
    least: Scalar
    bisects: Scalar


class Ladder(NamedTuple):
    """The search along a line.

    Attributes:
        length: The next one to try, or 0 at the end.
        level: The longest at which the value was level.
        wall: The shortest at which it was higher, or ∞.
        rise: How much higher.
        slope: The derivative there.
        best: The length of a better point, or 0.
        fall: How much lower that is.
        bisections: Those that are left. One more evaluation then shows the wall's shape.
        evals: The evaluations so far.
        is_quadratic: Whether the first wall is the one that the curvature predicts.
        is_tail: Whether the wall fades out towards its foot.
        is_concave: Whether it levels off.
    """

    length: Scalar
    level: Scalar
    wall: Scalar
    rise: Scalar
    slope: Scalar
    best: Scalar
    fall: Scalar
    bisections: Scalar
    evals: Scalar
    is_quadratic: Scalar
    is_tail: Scalar
    is_concave: Scalar

    @property
    def is_kink(self) -> Scalar:
        """Whether the value rises at once, and in a straight line."""
        return abs(self.slope * self.wall - self.rise) < self.rise / 4

    def is_level_to(self, length: Scalar) -> Scalar:
        """Whether the value stays level so far, or up to the edge of the loss's domain."""
        is_blocked = (self.wall == math.inf) & (self.level == 0)
        return ~is_blocked & ((self.wall >= length) | (self.rise == math.inf))


def blank(zero: Scalar) -> Ladder:
    """A search that has found nothing."""
    count = namespace(zero).asarray(0, "int32")
    return Ladder._make([zero, zero, zero + math.inf, *[zero] * 4, count, count, *[count > 0] * 3])


def climb(line: Line, probe: Callable[[Scalar], Probe]) -> Ladder:
    """The search at its end."""
    xp, empty = namespace(line.span), blank(0 * line.span)
    first = xp.minimum(xp.minimum(line.plain, line.span), line.start)
    start = empty._replace(length=first, bisections=xp.where(line.bisects, _BISECTIONS, -1))

    def advance(now: Ladder) -> Ladder:
        return xp.like(_after(now, line, probe(now.length)), empty)

    return xp.while_loop(lambda now: now.length > 0, advance, xp.like(start, empty))


def _after(now: Ladder, line: Line, probe: Probe) -> Ladder:
    xp, t, (rise, noise, change, *_) = namespace(now.length), now.length, probe
    is_wall, had_wall = rise > noise, now.wall < math.inf
    is_last = had_wall & (now.bisections == 0)
    is_nearer = is_wall & ~is_last
    wall, wall_rise, slope = xp.select(is_nearer, (t, rise, change / t), now[2:5])
    level = xp.where(is_wall | probe.is_blocked, now.level, t)
    is_located = is_nearer & (rise <= PLAIN * noise)
    bisections = xp.where(is_located, xp.minimum(now.bisections, 0), now.bisections - had_wall)

    longer = xp.maximum(xp.sqrt(t) * xp.sqrt(line.span), t * xp.maximum(4, t / line.span))
    for landmark in line.plain, line.start, line.span:  # At the span, the line leads through zero.
        longer = xp.where(t < landmark, xp.minimum(longer, landmark), longer)
    longer = xp.where((t < line.reach) & ~probe.is_blocked, xp.minimum(longer, line.reach), 0)
    outwards = xp.where((slope > 0) & (bisections == 0) & ~is_last, wall + wall_rise / slope, 0)
    length = xp.where(bisections > 0, (level + wall) / 2, outwards)
    length = xp.where(wall < math.inf, length, longer)

    is_lower = -rise > now.fall + noise + line.least
    is_lower |= probe.is_better & ~is_wall & (now.best == 0) & (line.least == 0)
    best, fall = xp.select(is_lower, (t, -rise), now[5:7])
    # A wall that is one power of the length starts right here, and has no foot to locate.
    power = now.slope * now.wall / now.rise
    is_power = is_wall & (abs(change / rise / power - 1) < abs(t / now.wall - 1) / 5)
    is_power &= (now.level == 0) | (power > 1.5)
    ends = is_power | (
        (best > 0) & ~(is_lower & ~had_wall & (t < xp.maximum(line.span, line.plain)))
    )
    predicted = line.curvature * t * t
    is_quadratic = is_wall & ~had_wall & (abs(change - predicted) < predicted / 2)
    return Ladder(
        *(xp.where(ends | ~(length < math.inf), 0, length), level, wall, wall_rise, slope),
        *(best, fall, bisections, now.evals + 1),
        is_quadratic=now.is_quadratic | is_quadratic,
        is_tail=is_last & ~is_power & (change / t > _EXPONENTIAL * now.slope),
        is_concave=now.is_concave | (is_nearer & (rise < math.inf) & (rise > 2 * change + noise)),
    )
