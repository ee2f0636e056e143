"""Newton's steps, until the slope along every axis is noise or no step makes progress."""

import math
from typing import NamedTuple

from adgd_jax._arrays import Scalar, Vec, namespace
from adgd_jax.methods.newton import _model, _step
from adgd_jax.methods.newton._model import Model, Precision
from adgd_jax.solver.loop import descend, kinks, krylov
from adgd_jax.solver.loop import watch as watching
from adgd_jax.solver.loop.evidence import Evidence, Levels, Trial, levels_at, renewed, weigh
from adgd_jax.solver.loop.iterate import Iterate
from adgd_jax.solver.loop.kinks import Kinks
from adgd_jax.solver.loop.state import OPEN, Run
from adgd_jax.solver.loop.surface import Surface
from adgd_jax.solver.loop.watch import NEGLIGIBLE

# After so many trials without progress, a point passes if Newton's step promises no more than the
# loss's last digit; then if it promises only what is negligible; and then the point has failed.
_IDLE_IN_ROUNDING, _IDLE_IN_NOISE, _IDLE_AT_LAST = 1, 8, 30
# After so many trials, a method that has descended gets its turn again.
_MOST_TRIALS = 60
# A step that changes no entry by this share is short. What it meets belongs to this point.
_SHORT = 0.01
# A model serves for another step if that gains this share of the dtype's digits.
_DIGITS_A_STEP = 1 / 6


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
    evidence = renewed(search.evidence, decrement < rate * search.evidence.record, decrement)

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
    model, precision = search.model, surface.precision(run.point)
    here, there = surface.point(run.point), surface.point(new, run.point)
    tolerated = xp.where(decrement <= levels.tolerated, levels.tolerated, 0)
    verdict = _step.judge(model, here, there, precision, plan, search.trust, tolerated)
    sizes = _model.typical_sizes(here, precision, surface.real(run.path.extent))
    moved = xp.largest(abs(there.params - here.params) / sizes)
    verdict, moved = xp.fused((verdict._replace(accept=verdict.accept & new.finite), moved))
    # Across a curved kink, the value jumps a little beside the slope. That is no noise.
    bend = _SHORT * abs(xp.dot(there.grad - here.grad, there.params - here.params))
    jump = xp.where((moved < _SHORT) & (verdict.jump > levels.rounding + bend), verdict.jump, 0)
    # A kink hides most of what is left to gain. So it is followed far below what is negligible,
    # and through the noise that longer steps have met.
    least_gain = levels.rounding + NEGLIGIBLE * levels.negligible
    follows_kink = search.is_on_kink & (decrement > least_gain)
    is_smooth = (jump == 0) & (follows_kink | (plan.predicted >= _model.ROUNDINGS * search.noise))
    trial = Trial(here, there, plan, verdict, decrement, moved < _SHORT, jump, is_smooth)

    is_resolved = search.is_on_kink & (decrement <= kinks.resolution(precision) * levels.scale)
    overshoots = is_smooth & ~verdict.accept & (plan.predicted > levels.rounding) & ~is_resolved
    widens = is_smooth & (plan.step_size < 1) & (verdict.trust.radius > 2 * plan.length)
    holds = _model_holds(surface, model, precision, trial, levels, sizes)
    holds &= xp.every(surface.point(new).free == model.free) & (verdict.jump <= levels.rounding)
    is_louder = jump > 2 * search.noise
    is_stale = (verdict.accept & ~holds) | _is_unsure(model, precision)
    after = search._replace(
        is_stale=is_stale | (is_louder & _is_differenced(model, precision)),
        noise=xp.where(is_louder, jump, search.noise),
        trust=verdict.trust,
        mismatch=verdict.mismatch,
        evidence=weigh(search.evidence, trial, levels, search.mismatch, overshoots | widens),
        trials=search.trials + 1,
    )
    if search.kinks is not None:
        met = kinks.update(search.kinks, model, precision, trial, levels.scale)
        has_changed = xp.some(met.matrix != search.kinks.matrix)
        # The new curvature shortens the next step by itself.
        radius = xp.select(has_changed & ~verdict.accept, search.trust.radius, verdict.trust.radius)
        trust = verdict.trust._replace(radius=radius)
        after = after._replace(kinks=met, trust=trust, is_stale=after.is_stale | has_changed)
        # Kinks from farther back may be what blocks the way, so they are met again from here.
        is_old = after.is_on_kink & (met.first_value - here.value > least_gain)
        fresh = start(surface, run, after.goes_on)._replace(model=model, trials=after.trials)
        after = xp.select(is_old & (after.evidence.idle >= _IDLE_IN_NOISE), fresh, after)

    def move(run: Run) -> Run:
        return run._replace(point=new, path=watching.follow(run.path, new))

    run = xp.when(verdict.accept, move, run).counted(1)
    return run.stepped(plan.step_size) if takes_steps(surface) else run, after


def _model_holds(
    surface: Surface, model: Model, precision: Precision, trial: Trial, levels: Levels, sizes: Vec
) -> Scalar:
    """Whether the model serves at the trial's end: the step cannot change its least curvature."""
    xp, here, verdict = namespace(sizes), trial.here, trial.verdict
    if not surface.problem.is_dense:  # Three axes say nothing of what is left after a real gain.
        is_exact_fit = (verdict.gain <= 0) & (abs(here.value) <= levels.rounding)
        return (trial.plan.predicted <= levels.last_digit) | is_exact_fit
    own = abs(here.params) + precision.grad**0.25 * sizes
    change = xp.largest(abs(trial.there.params - here.params) / own)
    change = xp.maximum(change, xp.where(verdict.gain > 0, abs(verdict.left), 0))
    allowed = precision.grad**_DIGITS_A_STEP
    return (change <= allowed) & xp.every(change * model.gross <= allowed * abs(model.curvatures))
