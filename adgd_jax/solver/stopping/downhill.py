"""The ways down that may be left once the curved directions are settled, and the steps on them."""

from typing import NamedTuple

from adgd_jax._arrays import Scalar, Vec
from adgd_jax.methods._shared._points import Point
from adgd_jax.solver.loop.causes import Cause
from adgd_jax.solver.stopping import probes
from adgd_jax.solver.stopping.directions import Finding
from adgd_jax.solver.stopping.probes import RESOLVED
from adgd_jax.solver.stopping.site import Site
from adgd_jax.solver.stopping.state import Check, Phase, Told

# A start of ones may be this many times too small for the units of the data.
_FARTHEST = 1e6


class _Way(NamedTuple):
    """A direction that may lead downhill, and the multiples of it to try."""

    exists: Scalar
    certain: Scalar
    direction: Vec
    longest: Scalar
    shortest: Scalar


def look(site: Site, check: Check) -> Check:
    """The check, with the next way downhill as its search, if one is left to try."""
    xp, search, flat = site.xp, check.search, check.finding != Finding.CURVED
    noise = entry_noise(site, check)
    ways = [
        _across(site, check.downhill & flat, check.certain & flat, *search[:2]),
        *(() if site.face is None else _off_a_bound(site, check, noise)),
        _steepest_entry(site, check, noise),
        *_off_a_plateau(site, check),
    ]
    tried = xp.where(check.phase == Phase.DOWNHILL, check.ways, 0)
    way, number = ways[0]._replace(exists=xp.asarray(False)), tried
    for index, other in enumerate(ways):
        is_next = other.exists & ~way.exists & (tried <= index)
        way, number = xp.select(
            is_next, (xp.like(other, way), tried * 0 + index + 1), (way, number)
        )
    return check._replace(
        search=search._replace(direction=way.direction, length=way.shortest),
        step=xp.like(way.longest, check.step),
        downhill=way.exists,
        certain=way.certain,
        ways=number,
    )


def _across(site: Site, exists: Scalar, certain: Scalar, direction: Vec, shortest: Scalar) -> _Way:
    """A way whose first step spans the run's extent."""
    xp = site.xp
    longest = xp.minimum(xp.maximum(site.longest(direction) / 2, shortest), site.reach(direction))
    return _Way(exists, certain, direction, longest, shortest)


def entry_noise(site: Site, check: Check) -> Vec:
    """The noise in each entry of what a Newton step leaves of the gradient."""
    xp, basis = site.xp, check.round.basis
    samples = [basis.noise[0], basis.noise[1]]
    if site.has_rows:
        samples = [v - xp.combine(xp.project(basis.steps, v), basis.changes) for v in samples]
    noise = xp.maximum(*map(abs, samples)) + site.eps * (
        abs(xp.to_real(site.centre.grad)) + abs(site.grad)
    )
    return noise if site.centre.grad_error is None else noise + site.centre.grad_error


def _off_a_bound(site: Site, check: Check, noise: Vec) -> tuple[_Way, _Way]:
    """A held entry must press on its bound, once the free ones have gone to their minimum.

    The first way is for those that pull away from it. The second is for those with no slope, such
    as a standard deviation of zero: they may be at a maximum.
    """
    xp, basis, (below, above) = site.xp, check.round.basis, site.room
    inwards = xp.where(check.round.free, 0, xp.sign(above) - xp.sign(below))
    pull = -inwards * basis.residual

    def way(chosen: Vec, certain: Scalar) -> _Way:
        direction = probes.conjugated(site, basis, xp.where(chosen, inwards * site.sizes, 0))
        return _across(site, xp.some(chosen), certain, direction, check.step * 0 + site.shortest)

    return (
        way(pull > RESOLVED * noise, xp.some(pull > RESOLVED**2 * noise)),
        way((inwards != 0) & (pull >= -noise), xp.asarray(False)),
    )


def _steepest_entry(site: Site, check: Check, noise: Vec) -> _Way:
    """An entry that has stayed far below its natural size hardly counts in any probe.

    Its slope stands out from its own noise, and gives that size: where the tangent has used up the
    loss. Steps are tried from there down to where the values would show no gain.
    """
    xp, slopes = site.xp, check.round.basis.residual
    ratios = xp.where(check.round.free, xp.divide(abs(slopes), noise), 0)
    largest = xp.largest(ratios)
    fall = abs(site.value) + abs(site.path.start_value - site.value)
    direction = xp.where(ratios == largest, xp.divide(-fall, slopes), 0)
    shortest = xp.divide(RESOLVED * probes.slack(site, check.round.basis), fall, 1)
    exists = (largest > RESOLVED**2) & (shortest < 1) & (check.finding != Finding.CURVED)
    return _Way(exists, xp.asarray(False), direction, shortest * 0 + 1, shortest)


def ignored(site: Site, check: Check) -> Vec:
    """The entries with no slope, either here or at a probe."""
    return (site.grad == 0) & (check.round.basis.changes[0] == 0)


def _off_a_plateau(site: Site, check: Check) -> tuple[_Way, _Way]:
    """Entries that the loss ignores here may be on a plateau, as a peak outside the data is.

    One that has moved had a slope at the start, so the first way leads back. The second leads
    outwards: the search along the flat direction has already passed through zero.
    """
    xp, one, free = site.xp, check.step * 0 + 1, check.round.free
    stranded = check.concerned & free & ignored(site, check)
    # A bound may have cut a leap onto the plateau short.
    leapt = stranded if site.face is None else stranded | (~free & ignored(site, check))

    def way(direction: Vec, longest: Scalar) -> _Way:
        exists = xp.some(direction != 0) & (check.finding == Finding.FLAT)
        return _Way(exists, xp.asarray(False), direction, longest, one)

    return (
        way(xp.where(leapt, site.origin - site.x, 0), one),
        way(xp.where(stranded, xp.where(site.x == 0, site.sizes, site.x), 0), _FARTHEST * one),
    )


def after_step(site: Site, check: Check, trial: Point) -> Told:
    """The steps start long and shrink to the probe's length. Only a lower value excuses a doubt."""
    xp, search, slack = site.xp, check.search, probes.slack(site, check.round.basis)
    finite = xp.isfinite(trial.value) & xp.all_finite(trial.grad)
    gain, slope = site.value - trial.value, xp.dot(trial.params - site.x, trial.grad)
    moves = finite & ((gain > slack) | (check.certain & (gain >= -slack) & (slope < 0)))
    on_plateau = finite & (xp.dot(abs(trial.params - site.x), abs(site.grad)) == 0)
    goes_back = (trial.params == site.x) | (trial.params == site.origin)
    # From a plateau, a start where the loss has a slope is better if it is no higher.
    moves |= on_plateau & xp.every(goes_back) & (gain >= 0) & (slope != 0)
    # Beyond the dead zone of a penalty the loss is convex, and pushes each entry back.
    is_penalty = (2 * slope >= -gain) & xp.every((trial.params - site.x) * trial.grad >= 0)
    ends = on_plateau & xp.every(check.round.free | goes_back) & (gain < -slack) & ~is_penalty
    still_ignored = on_plateau & (slope == 0) & (abs(gain) <= slack)
    gives_up = ~moves & ((check.step <= search.length) | still_ignored)
    falling = xp.where(check.finding == Finding.FALLING, Cause.SADDLE.value, Cause.NOISE.value)
    direction = search.direction
    if site.face is not None:  # If some held entries now pull away, the others are left behind.
        pushes = xp.where(check.round.free, 0, direction * trial.grad)
        direction = xp.where((pushes > 0) & xp.some(pushes < 0), 0, direction)
    check = check._replace(
        search=search._replace(direction=direction, ends_far_off=search.ends_far_off | ends),
        phase=xp.where(moves | (gives_up & check.certain), Phase.UNFINISHED, check.phase),
        step=xp.maximum(check.step / RESOLVED, search.length),
        noisy=check.noisy & ~moves,
        cause=xp.where(check.certain, xp.where(finite, falling, Cause.DOMAIN.value), check.cause),
    )
    return Told(check, moves, gives_up & ~check.certain)
