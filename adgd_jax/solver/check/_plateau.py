"""The third test: does the point lie on a plateau?

An entry that the value is insensitive to has passed on its gradient alone, and on a plateau
rounding can give that a false zero. Two probes, far enough to change the value, must bracket it.

An entry is flat if its gradient is exactly zero and stays so nearby. Such an entry is unused, or in
a region of minimisers as with a squared hinge, or on a plateau where its gradient has underflowed.
A few distant probes tell the first from the others. Bisection then finds the edge of the flat
region. There the slope sets in at an ordinary size if the region is truly flat, and near underflow
if it is a plateau.
"""

import jax
import jax.numpy as jnp
from chex import ArrayTree

from adgd_jax import _tree
from adgd_jax.solver.check._site import Site
from adgd_jax.solver.check._state import Check, Phase, PlateauState, all_zero, select_phase
from adgd_jax.solver.objective import Iterate

_DISTANT_PROBES, _BISECTIONS = 4, 20
# Each side of a bracket should raise the value by this many roundings.
_BRACKET_RISE = 16
# The value is insensitive to an entry if that takes this many times its finite-difference step.
_INSENSITIVE_RATIO = 64
# Two slopes are alike within this factor.
_SLOPE_RATIO = 4
# The nearer of the two random distant probes, in units of |x|: over a decade away.
_FAR = 30


def init(site: Site) -> PlateauState:
    """The state before the first probe."""
    zero = jnp.zeros((), site.dtype)
    return PlateauState(
        probes=jnp.int32(0),
        inside=zero,
        outside=zero + jnp.inf,
        edge_slope=zero,
        steepest=zero,
        underflows=jnp.asarray(False),
        side_curvature=zero,
    )


def begin(site: Site, check: Check) -> Check:
    """Asks for the first probe that is needed; if none is, the check has passed."""
    side = _bracket_step(site, check)
    brackets = (check.phase == Phase.BRACKET) & ~all_zero(side)
    if site.coupled is not None:
        brackets = jnp.asarray(False)
    scans = ~_tree.every(jnp.logical_not, _flat_entries(check))
    return check._replace(
        phase=select_phase((brackets, Phase.BRACKET), (scans, Phase.SCAN), default=Phase.PASSED),
        offset=_tree.where(brackets, side, _distant_step(site, check, jnp.int32(0))),
    )


def _flat_entries(check: Check) -> ArrayTree:
    """The entries that passed the gradient test with no tolerance, by an exact zero."""
    return jax.tree.map(lambda tolerance: tolerance < 0, check.gradient.tolerance)


def _bracket_step(site: Site, check: Check) -> ArrayTree:
    """A step that should just raise the value, in the entries that it is insensitive to.

    Only those count that have travelled outwards, as an entry does on its way to a plateau.
    """
    rise = _BRACKET_RISE * site.point.value_eps * site.abs_value

    def has_moved_outwards(x: jax.Array, start: jax.Array, extent: jax.Array) -> jax.Array:
        return (2 * jnp.abs(x - start) >= jnp.abs(x)) & (2 * jnp.abs(x) >= extent)

    def longest_step(x: jax.Array, lower: jax.Array, upper: jax.Array) -> jax.Array:
        return jnp.minimum(jnp.abs(x) / 4, jnp.minimum(x - lower, upper - x))

    def of_leaf(
        s: jax.Array, signal: jax.Array, outwards: jax.Array, longest: jax.Array
    ) -> jax.Array:
        step = jnp.abs(s)
        curvature = signal * step
        length = jnp.minimum(step * jnp.sqrt(rise / curvature), longest)
        insensitive = outwards & (curvature > 0) & (length > _INSENSITIVE_RATIO * step)
        return jnp.where(insensitive, jnp.sign(s) * length, 0).astype(s.dtype)

    outwards = jax.tree.map(has_moved_outwards, site.x, site.start, site.extent)
    longest = jax.tree.map(longest_step, site.x, site.lower, site.upper)
    return jax.tree.map(of_leaf, check.gradient.s, check.gradient.signal, outwards, longest)


def after_bracket(site: Site, check: Check, probe: Iterate) -> Check:
    """Takes in one side of a bracket. The slope must rise on both, and about equally."""
    curvature, other_side = _tree.vdot(*site.secant_pair(probe)), check.plateau.side_curvature
    alike = (curvature < _SLOPE_RATIO * other_side) & (other_side < _SLOPE_RATIO * curvature)
    phase = select_phase(
        (probe.finite & (site.value_change(probe) < -site.value_noise(check)), Phase.MOVED),
        ((curvature > 0) & (other_side == 0), Phase.BRACKET),
        (alike, Phase.SCAN),
        default=Phase.FAILED,
    )
    return check._replace(
        phase=phase,
        offset=jax.tree.map(jnp.negative, check.offset),
        plateau=check.plateau._replace(side_curvature=curvature),
    )


def _distant_step(site: Site, check: Check, index: jax.Array) -> ArrayTree:
    """The step to distant probe number ``index``, within the bounds.

    The flat entries go to the start, to zero, far to one side, and very far to the other.
    """

    def unbounded(x: jax.Array, start: jax.Array, random: jax.Array) -> jax.Array:
        unit = jnp.where(x == 0, 1, jnp.abs(x)) * random
        very_far = -unit / site.eps**1.25  # Beyond |x|/ε, where x itself is lost to rounding.
        choices = start - x, -x, _FAR * unit, very_far
        step = jnp.select([index == k for k in range(_DISTANT_PROBES)], choices)
        return jnp.where(step == 0, jnp.where(index == 0, unit, -unit), step)

    def bounded(
        step: jax.Array, flat: jax.Array, x: jax.Array, lower: jax.Array, upper: jax.Array
    ) -> jax.Array:
        return jnp.where(flat, jnp.clip(step, lower - x, upper - x), 0)

    step = jax.tree.map(unbounded, site.x, site.start, site.random(jnp.int32(0)))
    return jax.tree.map(bounded, step, _flat_entries(check), site.x, site.lower, site.upper)


def after_scan(site: Site, check: Check, probe: Iterate) -> Check:
    """Takes in a distant probe or a bisection, and asks for the next or gives the verdict."""
    segment = _tree.scale(1 / _probed_fraction(check.plateau), check.offset)
    _, y = site.secant_pair(probe)
    slope, change, noise = _tree.vdot(y, segment), site.value_change(probe), site.value_noise(check)
    state = _narrow(site, check.plateau, probe.finite, slope, change, noise)
    bisecting = _is_bisecting(state)
    phase = select_phase(
        (probe.finite & (change < -noise), Phase.MOVED),
        (state.probes < jnp.where(bisecting, _BISECTIONS, _DISTANT_PROBES), Phase.SCAN),
        (_is_plateau(site, state, _flat_entries(check)), Phase.PLATEAU),
        default=Phase.PASSED,
    )
    middle = _tree.scale(_midpoint(state), segment)
    offset = _tree.where(bisecting, middle, _distant_step(site, check, state.probes))
    return check._replace(phase=phase, offset=offset, plateau=state)


def _is_bisecting(state: PlateauState) -> jax.Array:
    return state.outside < jnp.inf


def _midpoint(state: PlateauState) -> jax.Array:
    return (state.inside + state.outside) / 2


def _probed_fraction(state: PlateauState) -> jax.Array:
    """Where on its segment the probe lies that ``state`` asks for. A distant one is the end."""
    return jnp.where(_is_bisecting(state), _midpoint(state), 1)


def _narrow(
    site: Site,
    state: PlateauState,
    finite: jax.Array,
    slope: jax.Array,
    change: jax.Array,
    noise: jax.Array,
) -> PlateauState:
    """Places a probe inside or outside the flat region, by its slope and its change of value."""
    bisecting, fraction, abs_slope = _is_bisecting(state), _probed_fraction(state), jnp.abs(slope)
    sloped = finite & (slope != 0)
    # While f still falls along the segment, a lower value lies farther on.
    rises = finite & ((slope > 0) | (change > noise))
    differs = finite & (jnp.maximum(change, abs_slope) > noise)
    # Only the way back to the start is known to lead into the loss's domain.
    undefined = ~finite & (bisecting | (state.probes == 0))
    outside = undefined | jnp.where(bisecting, rises, differs)
    steepest = jnp.maximum(state.steepest, jnp.maximum(abs_slope, change))
    state = state._replace(
        probes=jnp.where(outside & ~bisecting, 0, state.probes + 1),
        inside=jnp.where(bisecting & ~outside, fraction, state.inside),
        outside=jnp.where(outside, fraction, state.outside),
        edge_slope=jnp.where(sloped, abs_slope, state.edge_slope),
        steepest=jnp.where(outside & finite, steepest, state.steepest),
    )
    too_small = sloped & (abs_slope <= _least_edge_slope(site, state))
    return state._replace(underflows=state.underflows | (_is_bisecting(state) & too_small))


def _least_edge_slope(site: Site, state: PlateauState) -> jax.Array:
    """A slope far below any at a true edge, where it sets in as a low power of the distance."""
    width, scale = state.outside - state.inside, jnp.maximum(state.steepest, site.abs_value)
    return site.eps ** (2 / 3) * width**2 * scale


def _is_plateau(site: Site, state: PlateauState, flat_entries: ArrayTree) -> jax.Array:
    """Whether a finished scan has shown neither unused entries nor a region with a true edge."""
    # If the slope is still steep, the edge is too far away to have been found.
    no_edge = (state.edge_slope == 0) | (_SLOPE_RATIO * state.edge_slope > state.steepest)
    # If the loss is constant in every entry, nothing tells a minimum from a plateau.
    constant = _tree.every(lambda flat: flat, flat_entries)

    # An entry that has run so far that its start is lost to rounding is not an unused one.
    def has_diverged(flat: jax.Array, x: jax.Array, start: jax.Array) -> jax.Array:
        return flat & (start != 0) & (jnp.abs(start) < site.rounding * jnp.abs(x))

    diverged = ~all_zero(jax.tree.map(has_diverged, flat_entries, site.x, site.start))
    is_used = constant | diverged | (state.edge_slope > 0)
    return jnp.where(_is_bisecting(state), state.underflows | no_edge, is_used)
