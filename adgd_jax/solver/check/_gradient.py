"""The first test: is each entry of the gradient as small as rounding lets it be?

Two probes at x + s and x + 2s, where s changes half of the digits of each entry at random, give the
response y of each entry's gradient and, from the second difference, its noise. An entry passes if
its residual is at most what a relative error of ε^¾ in the params would cause, plus a few times its
noise. Both have the unit of that entry's gradient, so the verdict has none.

The figures count only where the response is linear. Elsewhere the next round probes farther, if
noise hid the response, or nearer, if curvature did.
"""

import jax
import jax.numpy as jnp
from chex import ArrayTree

from adgd_jax import _tree
from adgd_jax.solver.check._state import Check, Gradient, Phase, Site, count, first
from adgd_jax.solver.objective import Iterate

# A response is linear if it is this many times its second difference.
_LINEAR = 16
# One sample of the noise may be smaller than the next by about this factor.
_NOISE_MARGIN = 4
# The shortest probe, in roundings of x.
_ADJACENT = 4
_ROUNDS = 6


def start(site: Site) -> tuple[Gradient, ArrayTree]:
    """The state before the first round, and the first probe's offset."""
    half_digits = site.eps**0.5

    def length(x: jax.Array, v: jax.Array, extent: jax.Array) -> jax.Array:
        guess = jnp.where(v == 0, half_digits * extent, _length_from_noise(site, v, x.dtype))
        return jnp.where(x != 0, half_digits * jnp.abs(x), jnp.where(guess > 0, guess, half_digits))

    zero, zeros = jnp.zeros((), site.dtype), site.constant(0)
    state = Gradient(
        round=jnp.int32(0),
        lengths=jax.tree.map(length, site.x, site.v, site.extent),
        s=zeros,
        y=zeros,
        change=zero,
        tolerance=jax.tree.map(lambda z, rests: jnp.where(rests, z, -1), zeros, site.resting),
        response=zeros,
        failing=jnp.float32(site.size),
        noise=zero,
        noisy=jnp.asarray(False),
    )
    return state, _offset(site, state)


def _length_from_noise(site: Site, v: jax.Array, dtype: jnp.dtype) -> jax.Array:
    """The probe's length for an entry whose residual is all noise.

    Such a residual is about ε|f|/ℓ, where ℓ is the distance over which f changes by its own size.
    For any other residual the result is merely too short.
    """
    length = site.eps**1.5 * _tree.divide(site.magnitude, jnp.abs(v))
    return jnp.where(jnp.isfinite(length), length, 0).astype(dtype)


def _offset(site: Site, state: Gradient) -> ArrayTree:
    """A random s such that x + 2s is within the bounds."""

    def of_leaf(r: jax.Array, h: jax.Array, x: jax.Array, *rest: jax.Array) -> jax.Array:
        rests, below, above = rest[0], x - rest[1], rest[2] - x
        fits = 2 * h <= jnp.where(r > 0, above, below)
        side = jnp.where(fits, jnp.sign(r), jnp.where(above > below, 1, -1))
        room = jnp.maximum(below, above)
        return jnp.where(rests, 0, side * jnp.abs(r) * jnp.minimum(h, room / 2))

    trees = state.lengths, site.x, site.resting, site.lower, site.upper
    return jax.tree.map(of_leaf, site.random(state.round), *trees)


def begin_round(site: Site, check: Check) -> Check:
    """Asks for the near probe of another round."""
    return check._replace(offset=_offset(site, check.gradient))


def after_near(site: Site, check: Check, probe: Iterate) -> Check:
    """Keeps the probe at x + s, and asks for x + 2s unless the first probe has settled it.

    It has if every entry passes with no allowance for noise, and the value fits a parabola.
    """
    s, y = site.pair(probe)
    state = check.gradient._replace(s=s, y=y, change=site.change(probe))
    misfit = _misfit(site, state)[0]
    parabolic = misfit <= _tree.vdot(s, y) / _LINEAR + site.value_rounding

    def allowed(x: jax.Array, y: jax.Array, old: jax.Array) -> jax.Array:
        responds = (x != 0) & _above_underflow(site, jnp.abs(y))
        return jnp.where(responds, _usual_share(site) * jnp.abs(y), old)

    tolerance = jax.tree.map(allowed, site.x, y, state.tolerance)
    passes = _tree.every(lambda v, t: jnp.abs(v) <= t, site.v, tolerance)
    settled = (state.round == 0) & parabolic & passes & (site.coupled is None)
    found = state._replace(tolerance=tolerance, response=jax.tree.map(jnp.abs, y), noise=misfit)
    return check._replace(
        phase=first((settled, Phase.CURVATURE), otherwise=Phase.FAR),
        offset=_tree.scale(2, s),
        gradient=_tree.where(settled, found, state),
    )


def _misfit(site: Site, state: Gradient) -> tuple[jax.Array, jax.Array]:
    """How far the value at the near probe is from what the gradients predict; and the slope."""
    slope, curvature = _tree.vdots((site.v, state.s), (state.s, state.y))
    return jnp.abs(state.change - slope - curvature / 2), slope


def _usual_share(site: Site) -> float:
    """The error that is allowed, over the length of the first probe."""
    return _tree.rounding(site.eps) / site.eps**0.5


def _above_underflow(site: Site, response: jax.Array) -> jax.Array:
    return (site.eps * response > jnp.finfo(response.dtype).tiny) & (response < jnp.inf)


def after_far(site: Site, check: Check, probe: Iterate) -> Check:
    """Judges each entry, and chooses what follows."""
    state, eps = check.gradient, site.eps
    far = site.pair(probe)[1]
    response = jax.tree.map(jnp.abs, state.y)
    noise = jax.tree.map(lambda near, far: jnp.abs(far - 2 * near), state.y, far)
    linear = jax.tree.map(lambda a, b: (a > 0) & (_LINEAR * b <= a), response, noise)
    tolerance = _tolerance(site, state, response, noise, linear, far)

    # A probe that changes the value by less than this may be lost in noise.
    visible = eps**0.5 * site.magnitude
    sizes = jax.tree.map(lambda v, a, b: jnp.abs(v) + a + b, site.v, response, noise)
    faint = jax.tree.map(lambda h, size: h * size <= visible, state.lengths, sizes)
    # A visible slope that does not change at all is linear too.
    linear = jax.tree.map(
        lambda lin, f, a, b: lin | (~f & (a + b == 0)), linear, faint, response, noise
    )
    # An exact zero with a faint response is left to the test for plateaus.
    passes = jax.tree.map(
        lambda v, t, f: (jnp.abs(v) <= t) | ((v == 0) & f), site.v, tolerance, faint
    )
    failing = count(jax.tree.map(lambda ok, lin: ~ok & lin, passes, linear))
    unclear = jax.tree.map(lambda ok, lin: ~ok & ~lin, passes, linear)
    grows = jax.tree.map(jnp.logical_and, unclear, faint)
    drowned = jax.tree.map(lambda g, v, b: g & (jnp.abs(v) < _LINEAR * b), grows, site.v, noise)
    lengths = _next_lengths(site, state.lengths, unclear, grows)

    # Zero has no digits to get right. An entry that tends to it is set to it, and judged there.
    def to_zero(x: jax.Array, extent: jax.Array, v: jax.Array, t: jax.Array) -> jax.Array:
        return jnp.where((jnp.abs(x) <= eps**0.5 * extent) & (jnp.abs(v) > t), -x, 0)

    zeroing = jax.tree.map(to_zero, site.x, site.extent, site.v, tolerance)
    zeroes = ~_tree.every(lambda d: d == 0, zeroing) & (check.otherwise == Phase.PASSED)

    all_pass = _tree.every(lambda ok: ok, passes)
    # Among many entries, some respond little by chance. Other signs cure most of those.
    again = (state.round + 1 < _ROUNDS) & (4 * failing <= state.failing)
    curvature = _tree.vdot(state.s, state.y)
    value_noise = _NOISE_MARGIN * jnp.abs(site.change(probe) - 2 * state.change - curvature)
    measures = ((state.round == 0) | state.noisy) & jnp.isfinite(value_noise)
    # An approximate gradient, as of an adaptive solver, is smooth but disagrees with the values.
    # Then the gain that it can still find is lost in the gain that its error would predict.
    misfit, slope = _misfit(site, state)
    allowed = jnp.abs(slope) / _NOISE_MARGIN + site.value_rounding + value_noise
    disagrees = (misfit > allowed) & (curvature > 0) & (site.coupled is None)
    value_noise = jnp.where(disagrees, _LINEAR * misfit * (misfit / curvature), value_noise)
    state = state._replace(
        round=state.round + 1,
        lengths=lengths,
        tolerance=tolerance,
        response=jax.tree.map(lambda a: jnp.where(jnp.isfinite(a), a, 0), response),
        failing=failing,
        noise=jnp.where(measures, value_noise, state.noise),
        noisy=state.noisy | disagrees | (count(drowned) > 0),
    )
    phase = first((all_pass, Phase.CURVATURE), (again, Phase.NEAR), otherwise=Phase.FAILED)
    return check._replace(
        phase=first((zeroes, Phase.MOVE), otherwise=phase),
        otherwise=first(
            (zeroes, first((again, Phase.NEAR), otherwise=Phase.FAILED)), otherwise=check.otherwise
        ),
        offset=zeroing,
        gradient=state,
    )


def _tolerance(
    site: Site,
    state: Gradient,
    response: ArrayTree,
    noise: ArrayTree,
    linear: ArrayTree,
    far: ArrayTree,
) -> ArrayTree:
    """The largest tolerance that any round has justified."""
    eps, rounding = site.eps, _tree.rounding(site.eps)

    def of_leaf(old: jax.Array, x: jax.Array, h: jax.Array, *found: jax.Array) -> jax.Array:
        a, b, is_linear, far, v, g = found
        # A longer probe than the usual one must not loosen the tolerance.
        share = jnp.clip(rounding * jnp.abs(x) / h, 0, 1 / _NOISE_MARGIN)
        share = jnp.where(state.round == 0, _usual_share(site), share)
        allowed = share * a + _NOISE_MARGIN * b + rounding * jnp.abs(v - g)
        # Within a few roundings of x, linear or not, there is no better point to be had.
        adjacent = (h <= _ADJACENT * eps * jnp.abs(x)) & jnp.isfinite(a)
        # A probe that has grown until it changes f by its own size has left the neighbourhood.
        distant = (state.round > 0) & (h > 2 * eps**0.5 * jnp.abs(x)) & (h * a > site.magnitude)
        new = jnp.where(is_linear & ~distant, allowed, jnp.where(adjacent, share * a, -1))
        # Nor does an exact zero need a linear response, as x⁴ shows. But the response must grow
        # with the distance and be no accident of underflow, or this is the edge of a plateau.
        rises = (jnp.abs(far) > 1.5 * a) & _above_underflow(site, a)
        return jnp.maximum(old, jnp.where(v == 0, jnp.where(rises, 0, -1), new))

    found = response, noise, linear, far, site.v, site.grad
    tolerance = jax.tree.map(of_leaf, state.tolerance, site.x, state.lengths, *found)
    if site.coupled is None:
        return tolerance
    # Such an operator mixes its entries, and so their rounding.
    cancelled = jax.tree.map(lambda v, g: jnp.where(v == 0, 0, g - v), site.v, site.grad)
    mixed = jax.tree.map(lambda c, a: jnp.where(c & jnp.isfinite(a), a, 0), site.coupled, response)
    shared = _NOISE_MARGIN * (rounding * _tree.norm(cancelled) + eps**0.5 * _tree.largest(mixed))
    return jax.tree.map(
        lambda c, t: jnp.where(c, jnp.maximum(t, shared.astype(t.dtype)), t),
        site.coupled,
        tolerance,
    )


def _next_lengths(
    site: Site, lengths: ArrayTree, unclear: ArrayTree, grows: ArrayTree
) -> ArrayTree:
    """The lengths of the next round."""
    factor = site.eps**0.25
    # Any entry's probe may be the one that bends another's response.
    shrinks = ~_tree.every(jnp.equal, unclear, grows)

    def of_leaf(h: jax.Array, x: jax.Array, v: jax.Array, grows: jax.Array) -> jax.Array:
        longer = jnp.maximum(h / factor, _length_from_noise(site, v, h.dtype))
        shorter = jnp.maximum(h * factor, _ADJACENT * site.eps * jnp.abs(x))
        return jnp.where(grows, longer, jnp.where(shrinks, shorter, h)).astype(h.dtype)

    return jax.tree.map(of_leaf, lengths, site.x, site.v, grows)
