"""The measurements of one round: the noise, then each direction."""

import math

import numpy as np

from adgd_jax._arrays import Scalar, Vec
from adgd_jax.methods._shared._points import Point
from adgd_jax.solver.stopping import directions, probes, state
from adgd_jax.solver.stopping.directions import Finding
from adgd_jax.solver.stopping.probes import ALLOWANCE, RESOLVED, Measurement
from adgd_jax.solver.stopping.site import MOST_DIRECTIONS, Site
from adgd_jax.solver.stopping.state import Check, Phase, is_loud, with_phase

# Conjugate gradients end when they have cut ⟨r, H⁻¹r⟩ to this share.
_REDUCTION = 1e-4


def begin_round(site: Site, check: Check, tries_zeros: Scalar) -> Check:
    """A new round at ``site``. It first tries exact zeros, which steps would approach for ever."""
    xp, fresh, old = site.xp, state.init(site), check.round.basis
    basis = fresh.round.basis._replace(residual=site.grad, noise=old.noise)
    check = check._replace(
        round=fresh.round._replace(basis=basis, free=site.free(site.x)), rounds=check.rounds + 1
    )
    vanishing = (abs(site.x) < site.eps**0.5 * site.path.extent) & check.round.free
    step = site.clip(xp.where(vanishing, 0, site.x)) - site.x
    zeros = with_phase(check, Phase.ZEROS, search=directions.begin(site, step, 1))
    return xp.select(xp.some(step != 0) & tries_zeros, zeros, _jitter(site, check, 0))


def _random(site: Site, check: Check, index: Scalar) -> Vec:
    return site.xp.random_like(site.x, check.rounds % 4 * (MOST_DIRECTIONS + 2) + index)


def _jitter(site: Site, check: Check, sample: Scalar) -> Check:
    offset = site.precision * abs(site.x) * _random(site, check, MOST_DIRECTIONS + sample)
    offset = offset if site.face is None else site.xp.where(check.round.free, offset, 0)
    search = directions.begin(site, site.xp.like(offset, site.x), site.jitter)
    return with_phase(check, Phase.NOISE, search=search._replace(probes=search.probes + sample))


def after_jitter(site: Site, check: Check, probe: Point) -> tuple[Scalar, Check]:
    """Whether the noise is measured, and the check with one more sample of it."""
    xp, basis, sample = site.xp, check.round.basis, check.search.probes
    finite = xp.isfinite(probe.value) & xp.all_finite(probe.grad)
    change = xp.where(finite, probe.grad - site.grad, 0)
    error = probe.value - site.value - xp.dot(site.grad, probe.params - site.x)
    error = xp.where(finite, abs(error), 0) + 3 * site.centre.value_eps * abs(site.value)
    error += float(np.finfo(error.dtype).tiny) / site.eps  # Underflow is noise too.
    basis = basis._replace(
        noise=xp.write(basis.noise, sample, change),
        value_noise=xp.like(xp.maximum(basis.value_noise, error), basis.value_noise),
    )
    tolerance = xp.maximum(check.round.tolerance, ALLOWANCE * xp.norm(change))
    measured = check.round._replace(basis=basis, tolerance=tolerance)
    if site.coupled is not None:
        noise = xp.norm(xp.where(site.coupled, change, 0))
        measured = measured._replace(coupled_noise=xp.maximum(measured.coupled_noise, noise))
    check = check._replace(round=measured)
    done = (sample == 1) | check.noisy
    first = check._replace(search=check.search._replace(length=check.search.length * site.gain))
    return done, xp.when(~done, lambda _: _jitter(site, check, 1), first)


def next_direction(site: Site, check: Check) -> tuple[Scalar, Check]:
    """Whether the round has all its directions, and the check at the start of the next one.

    Conjugate gradients start from the gradient plus its noise. From the gradient alone, they would
    find the direction in which its noise looks most like a slope.
    """
    xp, measured = site.xp, check.round
    basis, free = measured.basis, measured.free
    candidate = xp.where(free, site.sizes * _random(site, check, measured.curved), 0)
    if site.face is not None:
        # An entry that is near one bound goes away from it, so that the probe has room to grow.
        below, above = (xp.minimum(room, 2 * site.sizes) for room in site.room)
        candidate = xp.where(below == above, candidate, xp.sign(above - below) * abs(candidate))
    done, first = measured.curved >= xp.total(free), measured.curved == 0

    def by_gradient() -> tuple[Vec, Scalar, Scalar]:
        residual = xp.where(free, basis.residual + first * basis.noise[0], 0)
        descent = xp.where(free, site.precondition(residual), 0)
        progress = xp.dot(residual, descent)
        ends = (measured.curved >= MOST_DIRECTIONS) | (progress < _REDUCTION * measured.progress)
        direction = xp.select((progress > 0) & (progress < math.inf), descent, candidate)
        return direction, done | ends, xp.where(first, progress, measured.progress)

    candidate, done, progress = site.either(
        lambda: (candidate, done, measured.progress), by_gradient
    )
    measured = measured._replace(progress=progress)
    search = directions.begin(site, probes.conjugated(site, basis, candidate), check.search.length)
    finding = check.finding * 0 + Finding.CURVED
    return done, with_phase(check, Phase.DIRECTION, round=measured, search=search, finding=finding)


def after_probe(site: Site, check: Check, probe: Point) -> tuple[Scalar, Check]:
    """Whether to begin again from a probe along a direction, and the check with its `Finding`.

    Where the gradients give no Newton step, the values may still show a lower point.
    """
    xp, measured = site.xp, check.round
    found = probes.measure(site, measured.basis, probe)
    finding, search = directions.advance(site, measured.basis, check.search, found)
    # Along the first direction, the noise from rounding x is a small part of the rise.
    loud = (found.noise * search.length > site.eps**0.5 * abs(found.rise)) & (found.rise != 0)
    measured = measured._replace(loud=xp.where(measured.curved == 0, loud, measured.loud))
    margin = probes.slack(site, measured.basis) + measured.basis.decrement
    lost = (finding == Finding.FLAT) | (finding == Finding.FALLING)
    lost |= (finding == Finding.NOTHING_YET) & ~found.sloped
    # A slope is followed downhill later, without the entries that the loss ignores.
    lost &= ~found.sloped | xp.every((found.step != 0) | (probe.params == site.x))
    lower = lost & found.finite & (site.value - probe.value > margin)
    phase = xp.where(lower, Phase.AGAIN, check.phase)
    check = check._replace(phase=phase, finding=finding, search=search, round=measured)
    check = xp.when(finding > Finding.CURVED, lambda old: _with_flat(site, old, found), check)
    check = xp.when(finding == Finding.CURVED, lambda old: _with_curved(site, old, found), check)
    return lower, check


def _with_flat(site: Site, check: Check, found: Measurement) -> Check:
    """A direction that is not curved ends the round: it is a random one of all that are left."""
    xp, measured, search = site.xp, check.round, check.search
    # It could hide a gain as large as its noise. That must be negligible beside the loss; or, in a
    # close fit that is otherwise well conditioned, beside the rest of the noise.
    hidden = search.slope * xp.maximum(search.length, site.longest(search.direction))
    is_close = (site.value >= 0) & ~measured.distant & ~is_loud(check)
    floor = xp.where(is_close, measured.basis.noise_decrement, 0)
    negligible = hidden <= abs(site.value) / site.gain**2 + RESOLVED**3 * floor

    falling, ratios = check.finding == Finding.FALLING, abs(search.direction) / site.scales
    descent = xp.where(found.step == 0, 0, -xp.sign(found.slope) * search.direction)
    return check._replace(
        round=measured._replace(imprecise=measured.imprecise | ~negligible),
        search=search._replace(direction=xp.select(found.sloped, descent, search.direction)),
        downhill=falling | found.sloped,
        certain=falling | (found.sloped & (abs(found.slope) > RESOLVED**2 * found.rise_noise)),
        concerned=ratios * RESOLVED**3 > xp.largest(ratios),
    )


def _with_curved(site: Site, check: Check, found: Measurement) -> Check:
    xp, measured = site.xp, check.round
    unit = 1 / xp.sqrt(found.rise)
    step, change = xp.like((unit * found.step, unit * found.change), (site.x, site.x))
    slope, noise = unit * found.slope, unit * found.noise
    basis, row = measured.basis, measured.curved % len(measured.allowed)
    basis = basis._replace(
        steps=xp.write(basis.steps, row, step),
        changes=xp.write(basis.changes, row, change),
        residual=basis.residual - slope * change,
        decrement=basis.decrement + slope**2,
        noise_decrement=basis.noise_decrement + noise**2,
    )
    # Noise may excuse an error that is small beside the parameters, or else beside the loss.
    excused = noise * site.length(step, site.scales) * site.gain <= 1
    excused |= noise**2 <= site.eps**0.5 * abs(site.value)
    measured = measured._replace(
        basis=basis,
        allowed=xp.put(measured.allowed, row, ALLOWANCE * noise),
        newton=measured.newton - slope * step,
        curved=measured.curved + 1,
        excess=measured.excess + xp.maximum(abs(slope) - ALLOWANCE * noise, 0) ** 2,
        outreach=xp.maximum(measured.outreach, abs(slope) * unit),
        distant=measured.distant | (check.search.length > RESOLVED * site.shortest),
        imprecise=measured.imprecise | ~excused,
    )
    # The next direction is likely to be shallower, so its first probe suits this one's noise.
    length = check.search.length * site.gain * xp.sqrt(basis.noise_decrement) * unit
    length = xp.clip(
        length, xp.minimum(site.shortest, check.search.length), RESOLVED * site.shortest
    )
    return check._replace(round=measured, search=check.search._replace(length=length))
