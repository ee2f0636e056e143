"""A check as ask and tell: each evaluation goes to the phase that asked for it."""

from adgd_jax._arrays import Vec
from adgd_jax.solver.loop.iterate import Iterate
from adgd_jax.solver.stopping import downhill, newton, rounds
from adgd_jax.solver.stopping.directions import Finding
from adgd_jax.solver.stopping.probes import RESOLVED
from adgd_jax.solver.stopping.site import Site
from adgd_jax.solver.stopping.state import Check, Phase, Told, with_phase


def ask(site: Site, check: Check) -> Vec:
    """The params to evaluate."""
    xp, search = site.xp, check.search
    direction = xp.select(check.phase == Phase.NEWTON, check.round.newton, search.direction)
    return site.displaced(
        xp.where(check.phase < Phase.NEWTON, search.length, check.step) * direction
    )


def tell(site: Site, check: Check, evaluated: Iterate, may_search: bool) -> Told:
    """Takes in the point that `ask` gave. If it is ``settled``, `verdict.conclude` must follow.

    Unless it ``may_search``, the check takes no long Newton step, and leaves that to the method.
    """
    xp, probe, phase, no = site.xp, site.real(evaluated), check.phase, site.xp.asarray(False)

    def zeros(_: Told) -> Told:
        better = (probe.value <= site.value) & (evaluated.residual <= site.centre.residual)
        # If the entries were a mere rounding beside the others, both points are as good.
        weights, roundings = abs(probe.grad - site.grad), site.eps * site.precision * abs(site.x)
        moved, rounding = xp.dots((weights, abs(probe.params - site.x)), (weights, roundings))
        better |= evaluated.finite & (moved < RESOLVED * rounding)
        return Told(with_phase(check, Phase.AGAIN), better, no)

    def measuring(_: Told) -> Told:
        probed = phase == Phase.DIRECTION
        ready, new = xp.when(
            ~probed, lambda _: rounds.after_jitter(site, check, probe), (no, check)
        )
        lower, new = xp.when(probed, lambda _: rounds.after_probe(site, check, probe), (no, new))
        ready |= probed & (new.finding == Finding.CURVED)
        ended = probed & ~lower & (new.finding > Finding.CURVED)
        ended, new = xp.when(ready, lambda _: rounds.next_direction(site, new), (ended, new))
        return xp.when(
            ended, lambda _: newton.after_round(site, new, may_search), Told(new, lower, no)
        )

    def stepping(_: Told) -> Told:
        return newton.after_step(site, check, probe, may_search)

    told = xp.when(phase == Phase.ZEROS, zeros, Told(check, no, no))
    told = xp.when((phase == Phase.NOISE) | (phase == Phase.DIRECTION), measuring, told)
    told = xp.when(phase == Phase.NEWTON, stepping, told)
    return xp.when(phase == Phase.DOWNHILL, lambda _: downhill.after_step(site, check, probe), told)
