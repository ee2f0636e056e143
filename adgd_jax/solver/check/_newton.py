"""The second test: is the Newton step small?

A gradient at the level of rounding can still hide a large error along a flat direction. Conjugate
directions, whose curvature one probe each measures, find that step: all of it on a small problem,
and on a large one as much as a fraction of the run's cost allows. Sizes are sums in which each
entry is weighted by its gradient's response, so they have no unit.
"""

import jax
import jax.numpy as jnp
from chex import ArrayTree

from adgd_jax import _rows, _tree
from adgd_jax.solver import watch
from adgd_jax.solver.check._state import Check, Newton, Phase, Site, count, first
from adgd_jax.solver.objective import Iterate

# The directions that a new one is made conjugate to; beyond `_LARGE` entries, only the last two.
_SLOTS, _LARGE = 12, 2**12
# A check may spend this many probes here, and one more for each `_STEPS_PER_PROBE` steps taken.
_PROBES, _STEPS_PER_PROBE, _MOST_PROBES = 2, 8, 24
# A curvature below this many ε of the usual one is rounding.
_FLAT = 4
# Ordinary fits have relative curvatures down to about this, so none above it counts as flat.
_SLIGHT = 1e-5
# A gain over a move as large as x is real if it is this many times the value's noise.
_GAIN = 16
# Params that moved by this share, while the value stayed level, were running off.
_RUN_OFF = 0.1
# The factor by which a move that finds no lower value is shortened.
_SHORTER = 1 / 8


def empty(site: Site) -> Newton:
    """The state before the first direction."""
    slots = 2 if site.size > _LARGE else max(min(site.size, _SLOTS), 1)
    rows, zero = _rows.zeros(site.x, slots), jnp.zeros((), site.dtype)
    no = jnp.asarray(False)
    return Newton(jnp.int32(0), rows, rows, site.constant(0), site.v, no, no, zero)


def largest_error(site: Site) -> float:
    """The relative error that passes if rounding allows no better: 5e-3 in float32, else 6e-6."""
    return float(site.eps ** (1 / 3))


class _Scale:
    """Measures steps against the probe s of the first test, and against x."""

    def __init__(self, site: Site, check: Check) -> None:
        self._weights = check.gradient.response
        self.probe = self.weighted(check.gradient.s)
        # Params near zero are measured against the distance over which f changes by its own size.
        self.params = self.weighted(site.x) + jnp.sqrt(site.magnitude) * jnp.sqrt(self.probe)

    def weighted(self, step: ArrayTree) -> jax.Array:
        return _tree.vdot(self._weights, jax.tree.map(jnp.abs, step))

    def relative(self, step: ArrayTree) -> jax.Array:
        return _tree.divide(self.weighted(step), self.params)


def after_probe(site: Site, check: Check, s: ArrayTree, y: ArrayTree) -> Check:
    """Takes in the direction s with its response y, and chooses the next or the verdict."""
    state, gradient, scale = check.newton, check.gradient, _Scale(site, check)
    # Rounding and bounds have changed s a little, so it is made conjugate again.
    overlaps = _rows.project(state.grad_changes, s)
    s = _tree.subtract(s, _rows.combine(overlaps, state.steps))
    y = _tree.subtract(y, _rows.combine(overlaps, state.grad_changes))
    slope, curvature = _tree.vdots((state.residual, s), (s, y))
    length = scale.weighted(s)
    least = _FLAT * site.eps * length * _tree.divide(length, scale.probe)
    new = (length > site.eps**0.25 * scale.probe) & jnp.isfinite(curvature)
    curved = new & (curvature > least)
    # The first direction is random. One that lies flat by chance says nothing of the others.
    flat = new & ~curved & ((state.count > 0) | (curvature < -least))

    # The gradient's noise overstates a curvature by up to about √ε. So does a straight probe in a
    # bent valley, which shows by making a run crawl.
    overstated = _FLAT * site.eps**0.5
    slight = jnp.where(watch.crawl(site.steps, site.x) > 1, overstated, min(overstated, _SLIGHT))
    valley = curvature < slight * length * _tree.divide(length, scale.probe)

    unit = jnp.where(curved, jax.lax.rsqrt(curvature), 0)
    p, q = (
        jax.tree.map(lambda z: jnp.where(curved, unit * z, 0).astype(z.dtype), t) for t in (s, y)
    )
    slot = state.count % len(overlaps)
    step = _tree.cast_like(_tree.add_scaled(state.step, -slope * unit, p), p)
    state = Newton(
        count=state.count + 1,
        steps=_rows.write(state.steps, slot, p),
        grad_changes=_rows.write(state.grad_changes, slot, q),
        step=step,
        residual=_tree.cast_like(_tree.add_scaled(state.residual, -slope * unit, q), q),
        flat=state.flat | flat | (new & valley),
        unresolved=state.unresolved | (new & _is_unresolved(site, check, slope, curvature, s)),
        error=scale.relative(step),
    )

    drift = jax.tree.map(
        lambda x, a, w: jnp.where(w > 0, x - a, 0), site.x, site.anchor, gradient.response
    )
    drifted = scale.relative(drift)
    direction = _next_direction(
        site, check._replace(newton=state), drift, drifted > site.eps**0.25, y
    )
    length = scale.weighted(direction)
    free = count(jax.tree.map(lambda a: a > 0, gradient.response))
    enough = _enough_probes(site, check._replace(newton=state))

    # Along a flat direction there is no Newton step, so a long one shows whether f falls.
    reach = jnp.where(slope > 0, -1, 1) * _tree.divide(site.eps**0.125, scale.relative(s))
    sloped = flat & (jnp.abs(slope * reach) > site.value_noise(check))
    falls = sloped | (flat & (curvature < -least))
    # After a flat direction the residual would lead to the same one again, unless it was the drift.
    goes_on = (~flat | ((state.count == 2) & ~falls)) & (state.count < free)
    goes_on &= (state.count <= enough) & (length > 0) & (length < jnp.inf)
    move = _tree.where(falls, _tree.scale(reach, s), step)
    move = _tree.scale(1 / jnp.maximum(scale.relative(move), 1), move)
    # Noise makes this estimate vary, and a run must not pass just by being checked often enough.
    allowed = jnp.where(site.doubted, site.eps**0.5, largest_error(site))
    accurate = (state.error <= allowed) & ~sloped & ~state.unresolved
    verdict = first(
        (state.flat & (drifted > _RUN_OFF), Phase.PLATEAU),
        (accurate, Phase.BRACKET),
        otherwise=Phase.FAILED,
    )
    moves = (state.error > site.eps**0.5) | falls | state.unresolved
    offset = _tree.where(goes_on, _tree.scale(_tree.divide(scale.probe, length), direction), move)
    return check._replace(
        phase=first((goes_on, Phase.CURVATURE), (moves, Phase.MOVE), otherwise=verdict),
        otherwise=verdict,
        offset=_tree.cast_like(offset, site.x),
        newton=state,
    )


def _enough_probes(site: Site, check: Check) -> jax.Array:
    """How many directions to measure after the first: more, the more a flatter one could hide."""
    residual, gradient, scale = check.newton.residual, check.gradient, _Scale(site, check)
    usual = _PROBES + site.steps // _STEPS_PER_PROBE
    left = _tree.vdot(*(jax.tree.map(jnp.abs, z) for z in (residual, gradient.s)))
    # Below one rounding of x, only a long run suggests that there is more to find.
    probes = jnp.where(left <= site.eps**0.5 * scale.probe, 1 + usual // 6, usual)
    # Where large terms cancel, as with uncentred features, even that residual can hide a real gain.
    shares = jax.tree.map(lambda r, a: _tree.divide(jnp.abs(r), a), residual, gradient.response)
    hides_gain = _tree.largest(shares) * scale.weighted(site.x) > _GAIN * site.value_noise(check)
    return jnp.minimum(jnp.where(hides_gain, jnp.maximum(usual, _SLOTS), probes), _MOST_PROBES)


def _is_unresolved(
    site: Site, check: Check, slope: jax.Array, curvature: jax.Array, s: ArrayTree
) -> jax.Array:
    """Whether s has a real slope, and a curvature so slight that a probe may have overstated it.

    The Newton step along s may then be far longer than it seems. Rounding x alone gives a relative
    slope of about ε times the root of the relative curvature.
    """
    scale = _Scale(site, check)
    length = scale.weighted(s)
    relative = curvature / length * (scale.probe / length)
    from_rounding = _FLAT * site.eps**0.5 * _tree.sqrt(relative) * length
    gain = _tree.divide(jnp.abs(slope), scale.relative(s))
    is_real = (jnp.abs(slope) > from_rounding) & (gain > _GAIN * site.value_noise(check))
    return (check.newton.count > 0) & (relative < _FLAT * site.eps**0.5) & is_real


def _next_direction(
    site: Site, check: Check, drift: ArrayTree, drifted: jax.Array, y: ArrayTree
) -> ArrayTree:
    """A direction that is conjugate to the stored ones.

    The flattest direction is likely the one that the run last drifted along, so that comes first.
    Then comes the scaled residual, or at an exact zero, where a saddle may hide, the last response.
    """
    state, gradient = check.newton, check.gradient
    force = _tree.where(_tree.every(lambda r: r == 0, state.residual), y, state.residual)
    # Each entry gets the length that would make its response that of the whole probe. Its own size
    # will not do: an entry that has yet to leave zero may be the one that is wrong.
    probe = _Scale(site, check).probe
    scaled = jax.tree.map(
        lambda r, a: -_tree.divide(r, a) * _tree.divide(probe, a), force, gradient.response
    )
    direction = _tree.where((state.count == 1) & drifted, drift, scaled)
    overlaps = _rows.project(state.grad_changes, direction)
    return _tree.subtract(direction, _rows.combine(overlaps, state.steps))


def after_move(site: Site, check: Check, probe: Iterate) -> Check:
    """Takes the probe if it is better, tries a shorter move, or goes on to ``check.otherwise``."""
    s, y = site.pair(probe)
    slope, curvature = _tree.vdots((site.v, s), (s, y))
    change, noise = site.change(probe), site.value_noise(check)
    # Where the values are level, the gradients tell. But a point that has passed stays.
    zeroing = check.newton.count == 0
    likely = zeroing | ((slope + curvature / 2 < 0) & (check.otherwise == Phase.FAILED))
    better = probe.finite & ((change < -noise) | ((change <= noise) & likely))
    relative = _Scale(site, check).relative(check.offset)
    shorter = ~zeroing & ~(change <= noise) & (_SHORTER * relative > site.eps**0.5)
    return check._replace(
        phase=first((better, Phase.MOVED), (shorter, Phase.MOVE), otherwise=check.otherwise),
        offset=_tree.cast_like(_tree.scale(_SHORTER, check.offset), site.x),
    )
