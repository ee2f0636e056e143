"""One direction of a round: probes along it, until they show what the loss does there.

A probe starts short. It shrinks while the loss is not quadratic over it, and grows only while its
change of slope is lost in the noise. What a short
probe shows is the curvature at x. A long one may have met something else, so it must agree with its
mirror image. If it does not, the direction is flat near x, and bisection finds how that ends: at a
hinge, or by fading out, as where a parameter runs off.
"""

import math
from typing import NamedTuple

import numpy as np

from adgd_jax._arrays import Scalar, Vec
from adgd_jax.solver.stopping.probes import ALLOWANCE, RESOLVED, Basis, Measurement
from adgd_jax.solver.stopping.site import Site

# A probe grows by ε^−¼, but at most by this, so as not to leap over a curved valley.
_LARGEST_GROWTH = 1e3
# Bisection ends when it has an edge to this ratio, and any search after this many probes of a side.
_EDGE, _MOST_PROBES = 1.01, 20


class Finding:
    """What a direction has shown."""

    NOTHING_YET = 0
    CURVED = 1
    FLAT = 2
    FALLING = 3  # Its curvature is negative.
    MISMATCH = 4  # The values do not have the gradient's slope.


class _Side:
    """What the other side of x has shown."""

    UNKNOWN = 0
    LEVEL = 1
    BLOCKED = 2  # By a bound, or by the edge of the domain.
    ROSE = 3


class Search(NamedTuple):
    """The search along one direction. The next probe is ``length`` · ``direction``.

    Attributes:
        direction: A vector of relative length 1.
        length: See above.
        short: The longest length that was lost in the noise.
        long: The shortest that met a wall.
        probes: The probes so far.
        other: A `_Side`.
        bend: That of the last probe, if it had this length.
        mismatch: That of the last probe, over its length.
        slope: The tightest bound so far on the slope.
        open_sides: A bit for each side that stayed flat over the run's extent.
        faded: Whether a wall rose out of the noise gradually.
        underflowed: Whether a wall rose out of underflow.
        ends_far_off: Whether entries that the loss ignores are on a plateau with an end.
    """

    direction: Vec
    length: Scalar
    short: Scalar
    long: Scalar
    probes: Scalar
    other: Scalar
    bend: Scalar
    mismatch: Scalar
    slope: Scalar
    open_sides: Scalar
    faded: Scalar
    underflowed: Scalar
    ends_far_off: Scalar


def begin(site: Site, direction: Vec, length: Scalar) -> Search:
    """The search before its first probe."""
    xp = site.xp
    length = xp.asarray(length, xp.scalar_dtype(site.x))
    zero, no, count = xp.zeros_like(length), xp.asarray(False), xp.asarray(0, "int32")
    far = zero + math.inf
    return Search(direction, length, zero, far, count, count, far, zero, far, count, no, no, no)


def advance(site: Site, basis: Basis, search: Search, found: Measurement) -> tuple[Scalar, Search]:
    """The `Finding` after a probe, and the search for the next one."""
    xp, length, rise = site.xp, search.length, found.rise
    # Rounding grows with the numbers that are rounded.
    noise = found.rise_noise * (1 + xp.minimum(length, 2))
    # The errors of the curved directions add up, so very many must each be resolved better.
    doubt = xp.where(site.path.doubted, ALLOWANCE, 1) * RESOLVED * noise + ALLOWANCE * found.bend
    # A short probe that cannot be made conjugate has met a Hessian that jumps or vanishes at x.
    is_short = length <= RESOLVED * site.shortest
    # Among many entries some always does, and conjugate gradients go on.
    stays_bent = (ALLOWANCE * found.bend >= search.bend) & (ALLOWANCE * rise > found.bend)
    is_rough = is_short & (stays_bent | ~site.complete)
    rising = found.finite & ((rise > doubt) | (is_rough & (rise > RESOLVED**2 * noise)))
    jumped = (found.mismatch > 0) & (search.short > 0)
    falling = found.finite & ~rising & ~jumped & ((rise < -doubt) | (found.mismatch < 0))

    # What was lost in the noise at a shorter length can only have grown as a power of the length.
    growth = xp.divide(length, search.short, math.inf)
    sudden = (rise > RESOLVED * doubt * growth**2) | (found.bend > RESOLVED * noise * growth**4)
    sudden &= abs(rise) + found.bend > site.invisible
    wall = ~found.finite | (jumped & ~rising) | (sudden & (search.bend == math.inf))
    wall |= (search.long < math.inf) & (rising | (found.bend > RESOLVED * noise))
    wall |= rising & (search.other == _Side.LEVEL)
    wall |= found.sloped & found.saturates
    is_local = is_short | (search.other > _Side.LEVEL)
    # A slope excuses a long probe, which the Newton step will test; but not if it is all but zero.
    leads_on = found.sloped & ~found.saturates & (abs(found.slope) * site.gain**2 > rise)
    curved = rising & (leads_on | (is_local & ~wall))

    # A wrong gradient errs in proportion to the length, and noise does not.
    suspect, mismatch = (found.mismatch != 0) & (search.probes == 0), found.mismatch / length
    wrong = abs(mismatch - search.mismatch) < abs(search.mismatch) / RESOLVED
    shrinks = found.overlong & (search.short == 0) & (search.other == _Side.UNKNOWN)
    other_length = length * xp.where(shrinks, 1 / RESOLVED, RESOLVED)
    retry = search._replace(length=other_length, probes=search.probes + 1, mismatch=mismatch)
    suspect |= shrinks & (search.probes < _MOST_PROBES)

    def go_on(_: object) -> tuple[Scalar, Search]:
        return _next_probe(site, basis, search, found, doubt, wall)

    flat, new = xp.when(~(curved | falling), go_on, (xp.asarray(False), search))
    finding = xp.where(flat, Finding.FLAT, Finding.NOTHING_YET)
    finding = xp.where(curved, Finding.CURVED, xp.where(falling, Finding.FALLING, finding))
    finding = xp.where(wrong, Finding.MISMATCH, xp.where(suspect, Finding.NOTHING_YET, finding))
    return finding, xp.select(suspect, retry, new)


def _next_probe(
    site: Site, basis: Basis, search: Search, found: Measurement, doubt: Scalar, wall: Scalar
) -> tuple[Scalar, Search]:
    """Whether both sides are done with, and the search, after a probe that settled nothing."""
    xp, length, noise = site.xp, search.length, found.rise_noise
    target = site.x + _EDGE * length * search.direction
    clipped = xp.some(site.clip(target) != target)
    rose, lost = ~wall & (found.rise > doubt), ~wall & (found.rise <= doubt)
    grows = lost & (search.long == math.inf)

    # A probe that was not conjugate is made so, for as long as that helps.
    refines = (
        grows
        & (~clipped | (site.complete & (length > RESOLVED * site.shortest)))
        & (found.bend > ALLOWANCE * noise)
    )
    again = refines & (ALLOWANCE * found.bend < search.bend)
    turns = refines & ~again & (found.bend > RESOLVED**4 * noise)
    refined = site.unit(length * search.direction - found.excess)
    direction = xp.select(again, refined, search.direction)

    short = xp.where(lost & ~again, length, search.short)
    long = xp.where(wall, length, search.long)
    grown, at_extent, at_end = _longer(site, basis, direction, length, found, doubt)
    next_length = xp.where(long < math.inf, xp.sqrt(short) * xp.sqrt(long), grown)

    # If only the other side rose, that was a wall. It waits until this side is done with.
    patient = search.probes < _MOST_PROBES
    second = (search.other >= _Side.LEVEL) & ~(
        (search.other == _Side.ROSE) & grows & ~again & patient
    )
    blocked = (lost & clipped & ~again) | (~second & wall & (short == 0))
    # How a direction ends matters only if it is level.
    at_edge = long < xp.where(found.sloped, ALLOWANCE, _EDGE) * short
    ends = blocked | turns | rose | (grows & ~again & at_end) | at_edge
    ends |= search.probes >= _MOST_PROBES * (1 + second)

    height = abs(found.rise) + found.bend + abs(found.mismatch)
    faint = found.finite & (height < RESOLVED * (RESOLVED * noise + basis.value_noise))
    underflowed = found.finite & ~lost & (height < float(np.finfo(height.dtype).tiny) ** 0.75)
    is_open = grows & ~clipped & faint & at_extent
    slope = (found.noise + basis.noise_decrement + abs(found.slope)) / length
    search = search._replace(
        direction=direction,
        length=xp.where(again | ends, length, next_length),
        short=short,
        long=long,
        probes=search.probes + 1,
        other=xp.where(second, search.other, _Side.UNKNOWN),
        bend=xp.where(again, found.bend, math.inf),
        mismatch=xp.zeros_like(length),
        slope=xp.minimum(search.slope, slope),
        open_sides=search.open_sides | xp.where(is_open, 1 + second, 0),
        faded=search.faded | (wall & faint),
        underflowed=search.underflowed | underflowed,
    )
    mirrored = search._replace(
        direction=-direction,
        short=xp.where(rose, short, xp.minimum(length, site.shortest)),
        long=length + math.inf,
        other=xp.where(rose, _Side.ROSE, xp.where(blocked, _Side.BLOCKED, _Side.LEVEL)),
    )
    search = xp.select(ends & ~second, mirrored, search)
    reach = xp.maximum(site.reach(search.direction), RESOLVED * site.shortest)
    return ends & second, search._replace(length=xp.minimum(search.length, reach))


def _longer(
    site: Site, basis: Basis, direction: Vec, length: Scalar, found: Measurement, doubt: Scalar
) -> tuple[Scalar, Scalar, Scalar]:
    """The next length, and whether this one has reached the run's extent and the longest.

    An entry may never have left zero, so the extent need not show its scale. A slope does, and so
    does the change of the gradient, which weights each entry as its unit needs.
    """
    xp, weights, extent = site.xp, abs(basis.changes[0]), site.longest(direction)
    leading = xp.where(RESOLVED * abs(direction) > site.sizes, abs(direction), 0)
    natural = xp.divide(*xp.dots((weights, abs(site.x)), (weights, leading)))
    linear = xp.where(found.sloped, length * abs(site.value / found.slope), 0)
    longest = xp.maximum(extent, 2 * xp.maximum(natural, linear))
    emerging = found.rise > RESOLVED * found.rise_noise + 2 * found.bend
    limit = float(np.finfo(length.dtype).max) ** 0.75  # Which leaves room for the products.
    longest = xp.minimum(xp.where(emerging, math.inf, longest), limit)
    most = min(site.eps**-0.25, _LARGEST_GROWTH)
    grown = length * xp.minimum(xp.divide(ALLOWANCE * doubt, abs(found.rise), most), most)
    at_extent = _EDGE * length >= extent
    beyond = xp.clip(grown, xp.minimum(site.shortest * natural, most**2 * length), longest)
    return (
        xp.where(at_extent, beyond, xp.minimum(grown, extent)),
        at_extent,
        _EDGE * length >= longest,
    )
