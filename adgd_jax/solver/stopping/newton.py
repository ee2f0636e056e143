"""The Newton steps that follow a round, and remove the slope along its curved directions."""

from adgd_jax import _tree
from adgd_jax._arrays import Scalar
from adgd_jax.methods._shared import _points
from adgd_jax.methods._shared._points import Point
from adgd_jax.solver.loop.causes import Cause
from adgd_jax.solver.stopping.directions import Finding
from adgd_jax.solver.stopping.probes import ALLOWANCE, RESOLVED
from adgd_jax.solver.stopping.site import Site
from adgd_jax.solver.stopping.state import Check, Phase, Round, Told, with_phase

# A rejected Newton step shrinks by this factor, this many times at most.
_SHRINKAGE, _MOST_SHRINKS = 4.0, 5


def after_round(site: Site, check: Check, may_search: bool) -> Told:
    """A Newton step follows, even from a point that passes: it shows a slope taken for noise."""
    xp, measured = site.xp, check.round
    passes, wrong = _is_settled(site, measured), check.finding == Finding.MISMATCH
    needless = (check.finding != Finding.CURVED) | xp.every(site.x + measured.newton == site.x)
    step = xp.minimum(check.step * 0 + 1, site.reach(measured.newton))
    length = site.length(measured.newton, site.scales)
    astray = measured.distant & (measured.excess > measured.basis.noise_decrement)
    astray |= (length * RESOLVED > 1) & (measured.outreach > 1)
    stepping = with_phase(check, Phase.NEWTON, step=step, round=measured._replace(astray=astray))
    if not may_search:
        is_long = (measured.outreach > 1) & (length * site.gain > 1)
        stepping = xp.select(
            is_long & ~passes, _ended(check, Phase.UNFINISHED, Cause.NONE), stepping
        )
    check = xp.select(wrong, _ended(check, Phase.FAILED, Cause.GRADIENT), stepping)
    return Told(check, xp.asarray(False), passes & needless & ~wrong)


def after_step(site: Site, check: Check, trial: Point, may_search: bool) -> Told:
    """After a step comes another in the same basis, a shorter one, a new round, or the verdict."""
    xp, measured, basis = site.xp, check.round, check.round.basis
    whole, passed, no = check.step == 1, _is_settled(site, measured), xp.asarray(False)
    change = _points.change(site.here, trial, site.centre.value_eps)
    slack = _tree.rounding(site.centre.value_eps) * abs(site.value) + ALLOWANCE * basis.value_noise
    there, flatter = site.either(
        lambda: _at_trial(site, measured, trial), lambda: _along_step(site, measured, trial)
    )
    improved = flatter & (change <= slack)
    near = _is_near(site, measured, trial) & (site.complete | passed)

    # Within short probes the loss is known to be quadratic, so what a step leaves there is noise.
    target, left = site.x + measured.newton, trial.grad - basis.residual
    quadratic = (measured.outreach <= 1) & xp.every(site.clip(target) == target)
    quadratic &= ~measured.distant | (basis.decrement <= site.invisible)
    stuck = whole & quadratic & ~passed & ~improved & xp.isfinite(change) & (change >= -slack)
    noise = xp.when(stuck, lambda rows: xp.write(rows, 1, left), basis.noise)
    loud = (xp.norm(left) > RESOLVED * measured.tolerance) & (basis.decrement > site.invisible)
    cause = xp.where(loud, Cause.NOISE.value, Cause.PRECISION.value)
    cause = xp.where(stuck | (whole & ~improved & ~(change < 0)), cause, check.cause)

    # Against a wrong gradient, the loss rises in proportion to the step.
    rate, before = (trial.value - site.value) / check.step, check.search.mismatch
    wrong = (rate * check.step > slack) & (abs(rate - before) < before / RESOLVED)
    wrong &= ~passed & (xp.dot(measured.newton, trial.grad) < 0) & xp.some(trial.grad != site.grad)
    wrong &= ~measured.distant
    blamed = Told(_ended(check, Phase.FAILED, Cause.GRADIENT), no, no)

    keeps_basis = improved & whole & near
    moves = keeps_basis | (~passed & ~stuck & (improved | (change < 0)))
    gives_up = check.step * _SHRINKAGE**_MOST_SHRINKS <= 1
    goes_on = keeps_basis | passed | ~(moves | stuck | gives_up)
    arrived = keeps_basis & ~passed & _is_settled(site, there)
    # What was flat or shallow beside the minimum need not be so at it, and is measured again.
    doubtful = arrived & ((check.finding != Finding.CURVED) | measured.astray)
    again = stuck | doubtful | (moves & (whole | may_search) & site.complete)
    phase = xp.where(again, Phase.AGAIN, Phase.UNFINISHED)
    check = check._replace(
        phase=xp.where(goes_on & ~doubtful, check.phase, phase),
        round=xp.select(keeps_basis, there, measured._replace(basis=basis._replace(noise=noise))),
        step=xp.where(keeps_basis, check.step, check.step / _SHRINKAGE),
        search=check.search._replace(mismatch=xp.like(rate, before)),
        noisy=stuck | (check.noisy & (near | ~moves)),
        cause=xp.where(xp.isfinite(change), cause, Cause.DOMAIN.value),
    )
    return xp.select(wrong, blamed, Told(check, moves, passed | (arrived & ~doubtful)))


def _is_settled(site: Site, measured: Round) -> Scalar:
    """Whether each slope is within its noise. Among very many, some exceed theirs by chance."""
    among_many = site.path.doubted | ~site.complete
    return measured.excess <= site.xp.where(among_many, measured.basis.noise_decrement, 0)


def _along_step(site: Site, measured: Round, trial: Point) -> tuple[Round, Scalar]:
    """The round as it was, and whether the slope along the step is less at ``trial``."""
    slope = site.xp.dot(trial.params - site.x, trial.grad)
    return measured, ALLOWANCE * abs(slope) <= measured.basis.decrement


def _at_trial(site: Site, measured: Round, trial: Point) -> tuple[Round, Scalar]:
    """The round with the slopes at ``trial``, and whether those are less."""
    xp, basis = site.xp, measured.basis
    slopes = xp.project(basis.steps, trial.grad)
    beyond, decrement = xp.maximum(abs(slopes) - measured.allowed, 0), xp.dot(slopes, slopes)
    residual = trial.grad - xp.combine(slopes, basis.changes)
    there = measured._replace(
        basis=basis._replace(residual=residual, decrement=decrement),
        newton=-xp.combine(slopes, basis.steps),
        excess=xp.dot(beyond, beyond),
        outreach=measured.outreach * xp.sqrt(decrement / basis.decrement),
    )
    return there, ALLOWANCE * there.excess <= measured.excess


def _is_near(site: Site, measured: Round, trial: Point) -> Scalar:
    """Whether what was measured at x holds at ``trial``. The weights cancel each entry's unit."""
    xp, weights = site.xp, abs(measured.basis.noise[0]) + abs(trial.grad - site.grad)
    # An entry of a finer dtype counts for less, or a large one would make any move seem short.
    sizes = site.precision * abs(site.x)
    moved, size = xp.dots((weights, abs(trial.params - site.x)), (weights, sizes))
    same_face = xp.every(site.free(trial.params) == measured.free)
    return same_face & ((moved * site.gain <= size) | (measured.outreach <= 1))


def _ended(check: Check, phase: int, cause: Cause) -> Check:
    return with_phase(check, phase, cause=check.cause * 0 + cause.value)
