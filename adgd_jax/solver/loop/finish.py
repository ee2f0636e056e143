"""Newton's steps, until the slope along every axis is noise or no step makes progress."""

import math
from typing import NamedTuple

from adgd_jax._arrays import Scalar, namespace
from adgd_jax.methods.newton import _model, _step
from adgd_jax.methods.newton._model import Model, Point, Precision
from adgd_jax.solver.loop import descend, kinks, krylov
from adgd_jax.solver.loop import watch as watching
from adgd_jax.solver.loop.causes import Cause
from adgd_jax.solver.loop.iterate import Iterate
from adgd_jax.solver.loop.kinks import Kinks
from adgd_jax.solver.loop.state import OPEN, Problem, Run
from adgd_jax.solver.loop.surface import Surface
from adgd_jax.solver.loop.watch import NEGLIGIBLE, TOLERATED

# After so many trials without progress, a point passes if Newton's step promises no more than the
# loss's last digit; then if it promises only what is negligible; and then the point has failed.
_IDLE_IN_ROUNDING, _IDLE_IN_NOISE, _IDLE_AT_LAST = 1, 8, 30
# After so many trials, a method that has descended gets its turn again.
_MOST_TRIALS = 60
# A step that changes no entry by this share is short. What it meets belongs to this point.
_SHORT = 0.01


class Evidence(NamedTuple):
    """What the trials have shown since the last progress.

    Attributes:
        record: The decrement then: the decrease that Newton's step promises.
        idle: How many there were. One that only fits the radius to a smooth loss does not count.
        fault: `Cause.GRADIENT` if the values contradicted the slopes alike at two lengths; else
            `Cause.DOMAIN` if a short one was not finite, or `Cause.NOISE` if its value jumped.
    """

    record: Scalar
    idle: Scalar
    fault: Scalar


class Search(NamedTuple):
    """The state of the finish.

    Attributes:
        model: The quadratic model.
        is_stale: Whether it must be measured again.
        kinks: See `kinks`; ``None`` unless the model is dense.
        noise: The largest jump of the value over a short trial, beyond its rounding.
        trust: The trust region.
        mismatch: That of the last trial.
        evidence: What the latest trials have shown.
        trials: How many there have been in all.
        goes_on: Whether there is a next one.
        has_settled: Whether the point has passed.
    """

    model: Model
    is_stale: Scalar
    kinks: Kinks | None
    noise: Scalar
    trust: _step.Trust
    mismatch: Scalar
    evidence: Evidence
    trials: Scalar
    goes_on: Scalar
    has_settled: Scalar

    @property
    def is_on_kink(self) -> Scalar:
        """Whether the model holds any curvature that stands for a kink."""
        xp = namespace(self.trials)
        return self.trials < 0 if self.kinks is None else xp.some(self.kinks.matrix != 0)

    @property
    def has_failed(self) -> Scalar:
        """Whether Newton's method has given up."""
        return ~self.has_settled & (self.evidence.idle >= _IDLE_AT_LAST)


class Levels(NamedTuple):
    """The amounts that a change of the loss is compared with.

    Attributes:
        scale: The size of the loss, without any constant that it carries.
        last_digit: The rounding of that.
        rounding: The most that rounding the params and the loss can change it.
        negligible: What noise may leave to be gained.
        tolerated: The noise in the values that is no failure.
    """

    scale: Scalar
    last_digit: Scalar
    rounding: Scalar
    negligible: Scalar
    tolerated: Scalar


def start(surface: Surface, run: Run, is_due: Scalar) -> Search:
    """The state before the first trial."""
    xp, x, dense = namespace(run.steps), surface.real(run.point.params), surface.problem.is_dense
    model = _model.empty(x, len(x) if dense else krylov.AXES)
    zero, count, no = model.error, xp.asarray(0, "int32"), xp.asarray(False)
    return Search(
        model=model,
        is_stale=~no,
        kinks=Kinks(model.axes, zero) if dense else None,
        noise=zero,
        trust=_step.Trust(zero, zero + 1),
        mismatch=zero + math.nan,
        evidence=Evidence(zero + math.inf, count, count),
        trials=count,
        goes_on=is_due,
        has_settled=no,
    )


def takes_steps(surface: Surface) -> bool:
    """Whether Newton's method is the solve's own, so that its trials are the steps."""
    return surface.problem.method is None and surface.oracle.step is None


def goes_on(surface: Surface, state: tuple[Run, Search]) -> Scalar:
    """Whether the finish takes another turn."""
    return state[1].goes_on & (state[0].status == OPEN)


def levels_at(
    problem: Problem, run: Run, model: Model, here: Point, precision: Precision
) -> Levels:
    """The levels at ``here``, the run's point."""
    xp, lengths = namespace(run.steps), model.lengths(here.params)
    fall = xp.like(xp.maximum(run.path.start_value - here.value, 0), here.value)
    varies = xp.maximum(fall, xp.dot(lengths, model.curvatures * lengths))
    scale = xp.minimum(varies, abs(here.value))
    last_digit = _model.noise_from(0 * scale, here._replace(value=scale), precision)
    share = max(TOLERATED, TOLERATED / NEGLIGIBLE * problem.negligible)
    # Terms that cancel at the minimum keep the rounding that they had at the start.
    tolerated = share * scale + _model.ROUNDINGS * precision.value * fall
    slopes = xp.where(model.free, abs(here.grad), 0)  # They vanish, except on a kink.
    rounding = _model.value_noise(model, here, precision)
    rounding += _model.ROUNDINGS * xp.dot(slopes, precision.params * abs(here.params))
    return xp.fused(Levels(scale, last_digit, rounding, problem.negligible * scale, tolerated))


def turn(surface: Surface, state: tuple[Run, Search]) -> tuple[Run, Search]:
    """Judges the point by its model, and makes a trial unless that ends the finish."""
    (run, search), problem, xp = state, surface.problem, namespace(state[0].steps)
    here, precision = surface.point(run.point), surface.precision(run.point)
    known = search.model, 0 * run.steps
    model, evals = xp.branch(search.is_stale, lambda _: _measure(surface, run, search), known)
    levels = levels_at(problem, run, model, here, precision)
    newton = _step.newton_terms(model, here, precision)
    halves = xp.divide(newton.slopes, 2 * newton.curvatures)
    # Along a flat axis the model knows no minimum. There, the look at the values decides.
    certain = xp.where(model.doubtful & (model.gross > 0), 0, halves)
    decrement, promised = xp.dots((newton.slopes, halves), (newton.slopes, certain))
    # Far below the loss's last digit, a step must gain digits to count. On a tail none does.
    rate = xp.where(decrement > precision.value**2 * abs(here.value), 1 / 4, NEGLIGIBLE)
    evidence = _unless(decrement < rate * search.evidence.record, decrement, search.evidence)

    is_clean = (evidence.idle >= _IDLE_IN_ROUNDING) & (decrement <= levels.last_digit)
    is_clean = (is_clean | xp.every(newton.slopes == 0)) & ~search.is_on_kink
    is_noise = (evidence.idle >= _IDLE_IN_NOISE) & (promised <= levels.rounding + levels.negligible)
    settled = is_clean | (is_noise & (evidence.fault == 0))
    settled &= ~_is_unsure(model, precision) | (evidence.idle >= _IDLE_AT_LAST)

    if takes_steps(surface):
        plan = _step.propose(model, here, newton, search.trust)
        may_try = run.steps < problem.max_steps
    else:
        plan = _step.propose(model, here, newton, search.trust, precision.grad**0.5)
        may_try = search.trials < _MOST_TRIALS
        if not problem.may_search:  # A longer step is the method's own job.
            size = _model.rounding_cost(model, surface.real(run.path.extent)) + levels.scale
            may_try &= plan.predicted <= precision.grad**0.5 * size
    tries = ~settled & (evidence.idle < _IDLE_AT_LAST) & may_try & ~descend.is_lost(problem, run)
    tries, settled = xp.fused((tries, settled))
    search = search._replace(
        model=model, is_stale=run.steps < 0, evidence=evidence, goes_on=tries, has_settled=settled
    )
    trial = surface.reach(run.point, plan.params)
    new = xp.branch(tries, lambda _: surface.evaluate(trial), run.point)
    now = xp.like((run.counted(evals), search), state)
    return xp.when(tries, lambda now: _after_trial(surface, now, new, plan, levels, decrement), now)


def _unless(has_progressed: Scalar, decrement: Scalar, evidence: Evidence) -> Evidence:
    zero = 0 * evidence.idle
    return namespace(zero).select(has_progressed, Evidence(decrement, zero, zero), evidence)


def _is_unsure(model: Model, precision: Precision) -> Scalar:
    """Whether a second measurement, along the model's own axes, may show more."""
    is_flat = namespace(model.gross).some(model.doubtful & (model.gross > 0))
    return model.is_rough & (is_flat | _is_differenced(model, precision))


def _is_differenced(model: Model, precision: Precision) -> Scalar:
    return model.error > 2 * _model.exact_error(precision)


def _measure(surface: Surface, run: Run, search: Search) -> tuple[Model, Scalar]:
    """The model at the run's point, and the evaluations that it took."""
    extent = surface.real(run.path.extent)
    if search.kinks is None:
        budget = watching.PATIENCE + run.steps // 2
        return krylov.measure(surface, run.point, search.model, extent, search.noise, budget)
    here = surface.point(run.point)
    frame = _model.frame(search.model, here, extent)
    products, error, evals = surface.curvature(run.point, frame, extent, search.noise)
    return _model.fit(frame, here, products, error, extent, search.kinks.matrix), evals


def _after_trial(
    surface: Surface,
    state: tuple[Run, Search],
    new: Iterate,
    plan: _step.Plan,
    levels: Levels,
    decrement: Scalar,
) -> tuple[Run, Search]:
    (run, search), xp = state, namespace(decrement)
    old, model, precision = run.point, search.model, surface.precision(run.point)
    here, there = surface.point(old), surface.point(new, old)
    tolerated = xp.where(decrement <= levels.tolerated, levels.tolerated, 0)
    verdict = _step.judge(model, here, there, precision, plan, search.trust, tolerated)
    sizes = _model.typical_sizes(here, precision, surface.real(run.path.extent))
    moved = xp.largest(abs(there.params - here.params) / sizes)
    verdict, moved = xp.fused((verdict._replace(accept=verdict.accept & new.finite), moved))
    accept, is_short = verdict.accept, moved < _SHORT
    jump = xp.where(is_short & (verdict.jump > levels.rounding), verdict.jump, 0)

    fault = xp.where(jump > levels.tolerated + levels.rounding, Cause.NOISE.value, 0)
    fault = xp.where(is_short & ~new.finite, Cause.DOMAIN.value, fault)
    fault = xp.where(abs(verdict.mismatch - search.mismatch) < 0.1, Cause.GRADIENT.value, fault)
    is_resolved = search.is_on_kink & (decrement <= kinks.resolution(precision) * levels.scale)
    is_smooth = (jump == 0) & (plan.predicted >= _model.ROUNDINGS * search.noise)
    overshoots = ~accept & (plan.predicted > levels.rounding) & ~is_resolved
    widens = (plan.step_size < 1) & (verdict.trust.radius > 2 * plan.length)
    record, idle, worst = search.evidence
    evidence = Evidence(
        record,
        idle + ~(is_smooth & (overshoots | widens)),
        xp.like(xp.maximum(worst, fault), worst),
    )
    gains = verdict.gain > TOLERATED * xp.minimum(decrement, TOLERATED * levels.scale)

    if surface.problem.is_dense:  # The model holds if the step cannot change its least curvature.
        own = abs(here.params) + precision.grad**0.25 * sizes
        change = xp.largest(abs(there.params - here.params) / own)
        change = xp.maximum(change, xp.where(verdict.gain > 0, abs(verdict.left), 0))
        holds = xp.every(10 * change * model.gross <= abs(model.curvatures))
    else:  # Three axes say nothing of what is left after a real gain.
        is_exact_fit = (verdict.gain <= 0) & (abs(here.value) <= levels.rounding)
        holds = (plan.predicted <= levels.last_digit) | is_exact_fit
    holds &= xp.every(surface.point(new).free == model.free)
    is_louder = jump > 2 * search.noise
    is_stale = (accept & ~holds) | _is_unsure(model, precision)
    is_stale |= is_louder & _is_differenced(model, precision)
    after = search._replace(
        is_stale=is_stale,
        noise=xp.where(is_louder, jump, search.noise),
        trust=verdict.trust,
        mismatch=verdict.mismatch,
        evidence=_unless(gains, decrement, evidence),
        trials=search.trials + 1,
    )
    if search.kinks is not None:
        trial = kinks.Trial(here, there, plan, verdict, is_short & is_smooth)
        met = kinks.update(search.kinks, model, precision, trial, levels.scale)
        has_changed = xp.some(met.matrix != search.kinks.matrix)
        # The new curvature shortens the next step by itself.
        radius = xp.select(has_changed & overshoots, search.trust.radius, verdict.trust.radius)
        trust = verdict.trust._replace(radius=radius)
        after = after._replace(kinks=met, trust=trust, is_stale=is_stale | has_changed)
        # Kinks from farther back may be what blocks the way, so they are met again from here.
        is_old = after.is_on_kink & (met.first_value - here.value > levels.negligible)
        fresh = start(surface, run, after.goes_on)._replace(model=model, trials=after.trials)
        after = xp.select(is_old & (after.evidence.idle >= _IDLE_IN_NOISE), fresh, after)

    run = xp.when(
        accept, lambda run: run._replace(point=new, path=watching.follow(run.path, new)), run
    ).counted(1)
    return run.stepped(plan.step_size) if takes_steps(surface) else run, after
