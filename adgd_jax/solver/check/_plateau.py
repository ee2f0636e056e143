"""The third test: does the point lie on a plateau?

An entry that the value hardly feels has passed on its gradient alone, and on a plateau rounding can
give that a false zero. Two probes, far enough for the value to feel, must bracket it.

An entry is silent if its gradient is exactly zero and stays so nearby.
Such an entry is unused, or in a flat region of minimisers as with a squared hinge, or on a plateau
where its gradient has underflowed. A few distant probes tell the first from the others. Bisection
then finds the edge of the flat region. The slope sets in there at a visible size if the region is
truly flat, and from the depths of underflow if it is a plateau.
"""

import jax
import jax.numpy as jnp
from chex import ArrayTree

from adgd_jax import _tree
from adgd_jax.solver.check._state import Check, Phase, Scan, Site, first
from adgd_jax.solver.objective import Iterate

_DISTANT_PROBES, _BISECTIONS = 4, 20
# A change of the value by this many roundings is visible.
_VISIBLE = 16
# An entry is faint if the value feels it only at this many times the usual probe.
_FAINT = 64
# The largest ratio between the slopes on the two sides of a minimum.
_UNEVEN = 4


def empty(site: Site) -> Scan:
    """The state before the first probe."""
    zero = jnp.zeros((), site.dtype)
    return Scan(jnp.int32(0), zero, zero + jnp.inf, zero, zero, jnp.asarray(False), zero)


def _silent(check: Check) -> ArrayTree:
    return jax.tree.map(lambda tolerance: tolerance < 0, check.gradient.tolerance)


def _to_faint_side(site: Site, check: Check) -> ArrayTree:
    """An offset that should just raise the value, for the entries that it hardly feels.

    Only those count that have travelled outwards, as an entry does on its way to a plateau.
    """
    visible = _VISIBLE * site.point.value_eps * site.magnitude

    def of_leaf(x: jax.Array, s: jax.Array, a: jax.Array, *rest: jax.Array) -> jax.Array:
        start, extent, lower, upper = rest
        energy, size = a * jnp.abs(s), jnp.abs(x)
        outwards = (2 * jnp.abs(x - start) >= size) & (2 * size >= extent)
        room = jnp.minimum(size / 4, jnp.minimum(x - lower, upper - x))
        length = jnp.minimum(jnp.abs(s) * jnp.sqrt(visible / energy), room)
        faint = outwards & (energy > 0) & (length > _FAINT * jnp.abs(s))
        return jnp.where(faint, jnp.sign(s) * length, 0).astype(x.dtype)

    trees = check.gradient.s, check.gradient.response, site.start, site.extent
    return jax.tree.map(of_leaf, site.x, *trees, site.lower, site.upper)


def begin(site: Site, check: Check) -> Check:
    """Asks for the first probe that is needed; if none is, the check has passed."""
    side = _to_faint_side(site, check)
    brackets = (check.phase == Phase.BRACKET) & ~_tree.every(lambda d: d == 0, side)
    if site.coupled is not None:
        brackets = jnp.asarray(False)
    scans = ~_tree.every(jnp.logical_not, _silent(check))
    return check._replace(
        phase=first((brackets, Phase.BRACKET), (scans, Phase.SCAN), otherwise=Phase.PASSED),
        offset=_tree.where(brackets, side, _distant(site, check, jnp.int32(0))),
    )


def after_side(site: Site, check: Check, probe: Iterate) -> Check:
    """Takes in one side of a bracket. The slope must rise on both, and about equally."""
    rise, other = _tree.vdot(*site.pair(probe)), check.scan.rise
    even = (rise < _UNEVEN * other) & (other < _UNEVEN * rise)
    phase = first(
        (probe.finite & (site.change(probe) < -site.value_noise(check)), Phase.MOVED),
        ((rise > 0) & (other == 0), Phase.BRACKET),
        (even, Phase.SCAN),
        otherwise=Phase.FAILED,
    )
    offset = jax.tree.map(jnp.negative, check.offset)
    return check._replace(phase=phase, offset=offset, scan=check.scan._replace(rise=rise))


def _distant(site: Site, check: Check, index: jax.Array) -> ArrayTree:
    """The silent entries go to the start, to zero, far to one side, and very far to the other."""

    def of_leaf(
        silent: jax.Array, x: jax.Array, start: jax.Array, r: jax.Array, *box: jax.Array
    ) -> jax.Array:
        size = jnp.where(x == 0, 1, jnp.abs(x)) * r
        choices = start - x, -x, 30 * size, -size / site.eps**1.25
        offset = jnp.select([index == k for k in range(_DISTANT_PROBES)], choices)
        offset = jnp.where(offset == 0, jnp.where(index == 0, size, -size), offset)
        return jnp.where(silent, jnp.clip(offset, box[0] - x, box[1] - x), 0)

    trees = site.x, site.start, site.random(jnp.int32(0)), site.lower, site.upper
    return jax.tree.map(of_leaf, _silent(check), *trees)


def after_probe(site: Site, check: Check, probe: Iterate) -> Check:
    """Takes in a distant probe or a bisection, and chooses the next or the verdict."""
    state = check.scan
    bisecting = state.outside < jnp.inf
    share = jnp.where(bisecting, (state.inside + state.outside) / 2, 1)
    segment = _tree.scale(1 / share, check.offset)
    slope, change = _tree.vdot(site.pair(probe)[1], segment), site.change(probe)
    noise = site.value_noise(check)
    lower = probe.finite & (change < -noise)
    sloped = probe.finite & (slope != 0)
    # While f still falls along the segment, a lower value lies farther on.
    rises = probe.finite & ((slope > 0) | (change > noise))
    # Only the way back to the start is known to lead into the loss's domain.
    undefined = ~probe.finite & (bisecting | (state.count == 0))
    felt = probe.finite & (jnp.maximum(change, jnp.abs(slope)) > noise)
    outside = undefined | jnp.where(bisecting, rises, felt)
    state = state._replace(
        count=jnp.where(outside & ~bisecting, 0, state.count + 1),
        inside=jnp.where(bisecting & ~outside, share, state.inside),
        outside=jnp.where(outside, share, state.outside),
        edge_slope=jnp.where(sloped, jnp.abs(slope), state.edge_slope),
        steepest=jnp.where(
            outside & probe.finite,
            jnp.maximum(state.steepest, jnp.maximum(jnp.abs(slope), change)),
            state.steepest,
        ),
    )
    bisecting = state.outside < jnp.inf
    # At a true edge the slope sets in as a low power of the distance.
    width, scale = state.outside - state.inside, jnp.maximum(state.steepest, site.magnitude)
    too_small = sloped & (jnp.abs(slope) <= site.eps ** (2 / 3) * width**2 * scale)
    state = state._replace(vanishes=state.vanishes | (bisecting & too_small))
    # If the slope is still steep, the edge is too far away to have been found.
    no_edge = (state.edge_slope == 0) | (_UNEVEN * state.edge_slope > state.steepest)
    # If no entry responds anywhere, nothing tells a minimum from a plateau.
    constant = _tree.every(lambda silent: silent, _silent(check))
    phase = first(
        (lower, Phase.MOVED),
        (state.count < jnp.where(bisecting, _BISECTIONS, _DISTANT_PROBES), Phase.SCAN),
        (
            jnp.where(bisecting, state.vanishes | no_edge, constant | (state.edge_slope > 0)),
            Phase.PLATEAU,
        ),
        otherwise=Phase.PASSED,
    )
    middle = _tree.scale((state.inside + state.outside) / 2, segment)
    offset = _tree.where(bisecting, middle, _distant(site, check, state.count))
    return check._replace(phase=phase, offset=offset, scan=state)
