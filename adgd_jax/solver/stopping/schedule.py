"""The default stop as the core sees it: when its rounds begin, and when they give up."""

from collections.abc import Callable
from typing import NamedTuple

from adgd_jax import _tree
from adgd_jax._arrays import Scalar, Vec, namespace
from adgd_jax.solver.loop.causes import Cause
from adgd_jax.solver.loop.iterate import Iterate
from adgd_jax.solver.stopping import check as checking
from adgd_jax.solver.stopping import downhill, rounds, state
from adgd_jax.solver.stopping import watch as watching
from adgd_jax.solver.stopping.directions import Finding
from adgd_jax.solver.stopping.probes import RESOLVED
from adgd_jax.solver.stopping.site import Site, is_complete
from adgd_jax.solver.stopping.state import Check, Phase
from adgd_jax.solver.stopping.verdict import conclude
from adgd_jax.solver.stopping.watch import Path, Watch

# So many rounds may follow each other before the method has its turn. So many without progress end
# the run, if they are complete: Newton's method has then failed too.
_MOST_ROUNDS = 6
# Noise does not lower the value by this share, nor the squared residual to it.
_PROGRESS = 1e-4


class Stop(NamedTuple):
    """The state of the default stop.

    Attributes:
        path: What it remembers of the iterates.
        check: The check that is under way, or the last one.
        after_zeros: Whether the last evaluation tried exact zeros.
        in_a_row: The rounds of this check.
        probes: Its evaluations.
        fruitless: The rounds since the value last fell or the residual halved.
        record_value: The value then.
        record_residual: The residual then.
        last_check: The step at which the last check ended.
    """

    path: Path
    check: Check
    after_zeros: Scalar
    in_a_row: Scalar
    probes: Scalar
    fruitless: Scalar
    record_value: Scalar
    record_residual: Scalar
    last_check: Scalar


def init(site: Site) -> Stop:
    """The state before the first step."""
    xp, centre = site.xp, site.centre
    zero = xp.asarray(0, "int32")
    value, residual = (xp.asarray(float("inf"), x.dtype) for x in (centre.value, centre.residual))
    return Stop(site.path, state.init(site), zero > 0, zero, zero, zero, value, residual, zero - 1)


def is_checking(stop: Stop) -> Scalar:
    """Whether a check is under way."""
    return (stop.check.phase < Phase.PASSED) | (stop.check.phase == Phase.AGAIN)


def verdict(stop: Stop, watch: Watch, steps: Scalar) -> tuple[Scalar, Scalar]:
    """Whether the point has passed, and whether it has failed for good.

    A check that came too early can fail where the method would go on. So a failure stands only
    once the method has tried for a while, before the check or after it, and gained nothing. One
    that has never gained is still looking for its first step size, and goes on until it stalls.
    """
    tried = namespace(steps).maximum(watch.idle, steps - stop.last_check) >= watching.CHECK_PATIENCE
    phase = stop.check.phase
    return phase == Phase.PASSED, (phase == Phase.FAILED) & tried & stop.path.gained


def follow(stop: Stop, old: Iterate, new: Iterate) -> Stop:
    """The state after a step of the method. Real progress lifts a failure."""
    scale = namespace(new.params).minimum(abs(new.value), abs(stop.path.start_value - new.value))
    lifts = stop.record_value - new.value > _PROGRESS * scale
    lifts |= new.residual < _PROGRESS**0.5 * stop.record_residual
    phase = namespace(new.params).where(lifts, Phase.UNFINISHED, stop.check.phase)
    path = watching.follow(stop.path, old, new)
    return stop._replace(path=path, check=stop.check._replace(phase=phase))


def is_due(
    stop: Stop,
    watch: Watch,
    point: Iterate,
    steps: Scalar,
    last: Scalar,
    welcome: Scalar,
    coupled: Vec | None,
) -> Scalar:
    """Whether the next evaluation is the check's. After one has failed, the method gets as many.

    A check is ``welcome`` unless the method expects to reach a verdict of its own.
    """
    eps = namespace(point.params).epsilon(point.params)
    # From √ε, one Newton step gives every digit.
    complete = is_complete(point.params, coupled)
    error = eps**0.5 if complete else _tree.rounding(eps) / 16
    waited = steps - stop.last_check
    rested = ((waited >= stop.probes) | (last & (waited > 0))) & (stop.check.phase != Phase.FAILED)
    # A run can creep for ever on a gradient that is a little wrong, and never look finished.
    overdue = complete & (waited >= watching.PATIENCE) & (2 * waited >= steps)
    worth_it = overdue | ((welcome | last) & watching.looks_finished(watch, stop.path, error))
    return is_checking(stop) | (rested & worth_it)


def ask(site: Site, stop: Stop) -> tuple[Stop, Vec]:
    """The state, and the params to evaluate."""
    xp, centre = site.xp, site.centre

    def begin_round(stop: Stop) -> Stop:
        first, counts = stop.check.phase != Phase.AGAIN, ~stop.after_zeros
        # In loud noise small records fall by chance, and more rounds would measure only more noise.
        loud = stop.check.cause == Cause.NOISE.value
        share = xp.where(loud, centre.value_eps**0.5, _tree.rounding(centre.value_eps))
        rounding = share * abs(centre.value) + stop.check.round.basis.value_noise
        fell = centre.value < stop.record_value - rounding
        halved = ~loud & (2 * centre.residual < stop.record_residual)
        wasted = counts * xp.where(loud, _MOST_ROUNDS // 2, 1)
        cause = xp.where(loud & fell, Cause.NONE.value, stop.check.cause)
        check = stop.check._replace(noisy=stop.check.noisy & ~first, cause=cause)
        return stop._replace(
            check=rounds.begin_round(site, check, counts),
            in_a_row=xp.where(first, 0, stop.in_a_row) + counts,
            probes=xp.where(first, 0, stop.probes),
            fruitless=xp.where(fell | halved, 0, stop.fruitless + wasted),
            record_value=xp.where(fell, centre.value, stop.record_value),
            record_residual=xp.where(halved, centre.residual, stop.record_residual),
        )

    stop = xp.when(stop.check.phase >= Phase.PASSED, begin_round, stop)
    return stop, checking.ask(site, stop.check)


def tell(
    site_of: Callable[[Iterate, Path], Site],
    stop: Stop,
    centre: Iterate,
    evaluated: Iterate,
    steps: Scalar,
    may_search: bool,
) -> tuple[Stop, Scalar]:
    """The state, and whether the evaluated point takes the place of the centre."""
    site = site_of(centre, stop.path)
    xp, after_zeros = site.xp, stop.check.phase == Phase.ZEROS
    check, moves, settled = checking.tell(site, stop.check, evaluated, may_search)
    path = xp.when(moves, lambda path: watching.follow(path, centre, evaluated), stop.path)
    centre = xp.select(moves, evaluated, centre)
    # Beside a saddle the other directions may never settle. The way down is tried before giving up.
    falls = (check.finding == Finding.FALLING) & (check.cause == Cause.SADDLE.value)
    unsettled = (stop.check.phase == Phase.NEWTON) & (check.phase == Phase.AGAIN)
    settled |= falls & unsettled & (stop.fruitless >= _MOST_ROUNDS)
    check = xp.when(settled, lambda check: conclude(site_of(centre, path), check), check)

    phase = check.phase
    phase = xp.where(
        (phase == Phase.AGAIN) & ~after_zeros & (stop.in_a_row >= _MOST_ROUNDS),
        Phase.UNFINISHED,
        phase,
    )
    if site.has_rows and may_search:
        doubts = ~site.complete & ~after_zeros & (phase >= Phase.PASSED) & _is_doubtful(site, check)
        path = path._replace(doubted=path.doubted | doubts)
        phase = xp.where(doubts, Phase.AGAIN, phase)
        stop = stop._replace(in_a_row=stop.in_a_row * ~doubts, fruitless=stop.fruitless * ~doubts)
        descends = moves & (stop.check.phase != Phase.NEWTON) & ~after_zeros
        gives_up = (
            site.complete & (phase >= Phase.AGAIN) & (stop.fruitless >= _MOST_ROUNDS) & ~descends
        )
        phase = xp.where(gives_up, Phase.FAILED, phase)
    stop = stop._replace(
        path=path,
        check=check._replace(phase=phase),
        after_zeros=after_zeros,
        probes=stop.probes + 1,
        record_value=xp.where(phase == Phase.FAILED, centre.value, stop.record_value),
        record_residual=xp.where(phase == Phase.FAILED, centre.residual, stop.record_residual),
        last_check=steps,
    )
    return stop, moves


def _is_doubtful(site: Site, check: Check) -> Scalar:
    """Whether a shallow direction may hide among those that a round has not measured.

    The signs of an ill-conditioned loss are long probes, and noise that would show in the values.
    An entry that the loss all but ignores has no noise, or a slope that stands out from it.
    """
    size = abs(site.value) + site.eps**0.5 * abs(site.path.start_value)
    is_visible = check.round.basis.noise_decrement > site.eps * size
    noise = downhill.entry_noise(site, check)
    is_ignored = check.round.free & (abs(check.round.basis.residual) >= RESOLVED**3 * noise)
    is_shallow = check.round.distant | is_visible | site.xp.some(is_ignored)
    return is_shallow | (check.phase == Phase.FAILED)


def findings(stop: Stop, point: Iterate, converged: Scalar) -> tuple[Scalar, Vec, Scalar]:
    """The cause, the entries that it concerns, and the tolerance that the point has met."""
    xp, check = namespace(point.params), stop.check
    grown = watching.grown(stop.path, point.params)
    running = xp.some(grown) & (check.cause != Cause.GRADIENT.value)
    running = ~converged & (running | watching.fades_out(stop.path, point))
    tol = xp.where(converged, xp.maximum(check.round.tolerance, point.residual), 0)
    cause = xp.where(running, Cause.RUN_OFF.value, check.cause)
    return cause, xp.select(running, grown, check.concerned), tol
