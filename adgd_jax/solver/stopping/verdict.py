"""The verdict on a point whose slopes are within their noise."""

import math

from adgd_jax import _tree
from adgd_jax._arrays import Scalar
from adgd_jax.solver.loop.causes import Cause
from adgd_jax.solver.stopping import downhill, watch
from adgd_jax.solver.stopping.directions import Finding
from adgd_jax.solver.stopping.probes import ALLOWANCE, Basis
from adgd_jax.solver.stopping.site import Site
from adgd_jax.solver.stopping.state import Check, Phase, is_loud, with_phase


def conclude(site: Site, check: Check) -> Check:
    """The verdict at a point that is settled; or a step, if there is still a way downhill."""
    looked = downhill.look(site, check)
    descent = with_phase(looked, Phase.DOWNHILL)
    return site.xp.when(~looked.downhill, lambda _: _verdict(site, check), descent)


def _verdict(site: Site, check: Check) -> Check:
    xp, measured, search = site.xp, check.round, check.search
    flat = check.finding != Finding.CURVED
    # Conjugate gradients never find an entry that the loss ignores, but the jitter of x shows it.
    ignored = downhill.ignored(site, check) & (measured.basis.noise[0] == 0) & (site.x != 0)
    concerned = xp.select(flat, check.concerned, ignored & measured.free & ~site.complete)
    loud = is_loud(check)
    is_zero = _is_exact_fit(site, measured.basis)
    imprecise = measured.imprecise & (loud | ~is_zero)
    # A flat direction that fades out is the tail of a slope, and not a minimum.
    fades = flat & (search.underflowed | (search.faded & (search.open_sides > 0) & ~imprecise))
    grown = xp.some(concerned & watch.grown(site.path, site.centre.params))
    running = (fades | grown) & ~(loud & imprecise)
    # With no wall in sight, nothing shows a minimum in entries that matter somewhere, or in all.
    blank = (search.ends_far_off & ~is_zero) | ((measured.curved == 0) & xp.every(measured.free))
    blank &= flat & (search.open_sides == 3)
    blurred = xp.where(loud, Cause.NOISE.value, Cause.PRECISION.value)
    cause = xp.where(
        imprecise, blurred, xp.where(flat | xp.some(concerned), Cause.FLAT.value, Cause.NONE.value)
    )
    phase = xp.where(running | blank | imprecise, Phase.FAILED, Phase.PASSED)
    if site.coupled is not None:
        slope = xp.norm(xp.where(site.coupled, xp.to_real(site.centre.slope), 0))
        rounding = _tree.rounding(site.eps) * xp.norm(xp.where(site.coupled, site.grad, 0))
        phase = xp.where(
            slope <= ALLOWANCE * (measured.coupled_noise + rounding), phase, Phase.UNFINISHED
        )
    is_far = grown | xp.some(concerned & (abs(site.x) > 2 * abs(site.origin)))
    cause = xp.where(running, xp.where(is_far, Cause.RUN_OFF.value, Cause.FLAT.value), cause)
    return check._replace(phase=phase, cause=cause, concerned=concerned)


def _is_exact_fit(site: Site, basis: Basis) -> Scalar:
    """Whether the loss is zero to its rounding. Any rounding will do that is far below the data.

    In a sum of squares xᵀHx is of the data's size. Without all of H, the start stands in for it.
    """
    xp, path = site.xp, site.path
    data = site.either(
        lambda: xp.total(xp.project(basis.changes, site.x) ** 2),
        lambda: xp.where(path.gained, path.start_value, math.inf),
    )
    most = xp.minimum(ALLOWANCE**2 * basis.noise_decrement, site.eps**0.5 * data)
    return (site.value >= 0) & (site.value <= most)
