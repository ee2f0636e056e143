"""A solve from its start to its outcome.

Converged means that the loss curves down in no direction, and that a Newton step would lower it by
less than its own noise.
"""

import math
from typing import Any, Protocol

from adgd_jax._arrays import Scalar, Vec, namespace
from adgd_jax.prox import _separable
from adgd_jax.prox._separable import Terms
from adgd_jax.solver.loop import descend, finish, verdict
from adgd_jax.solver.loop import watch as watching
from adgd_jax.solver.loop.causes import Cause
from adgd_jax.solver.loop.finish import Search
from adgd_jax.solver.loop.iterate import Evaluation, Iterate, describe
from adgd_jax.solver.loop.state import OPEN, Outcome, Run
from adgd_jax.solver.loop.surface import Surface
from adgd_jax.solver.result import History, Status

# A start that is not finite on a bound moves inside, by this share of the bound or of the box.
_INSIDE = 0.01


class Driver(Protocol):
    """Runs functions whose first argument is the surface. See `drivers`."""

    @property
    def surface(self) -> Surface:
        """The problem and its oracle."""

    def call(self, function: Any, state: Any, *constants: Any) -> Any:
        """``function(surface, state, *constants)``, which may overwrite ``state``."""

    def repeat(self, goes_on: Any, function: Any, state: Any) -> Any:
        """`call`, as long as ``goes_on(surface, state)``. An observer sees each result."""

    def loop(self, goes_on: Any, body: Any, run: Run) -> Run:
        """``body(run)``, as long as ``goes_on(surface, run)``."""

    def show(self, run: Run) -> Run:
        """Shows an observer a run that has taken no step."""


def solve(driver: Driver, run: Run) -> Run:
    """The run when it has ended."""

    def one_round(run: Run) -> Run:
        run = driver.show(driver.call(arrive, run))
        if run.watch is not None:
            run = driver.repeat(descend.goes_on, descend.step, run)
        if driver.surface.problem.confirms:
            run = driver.call(descend.confirm, run)
        return conclude(driver, run)

    return driver.loop(is_open, one_round, run)


def conclude(driver: Driver, run: Run) -> Run:
    """What follows a descent: Newton's steps, the look around, and the run's status."""
    if driver.surface.problem.tol is not None:
        return driver.call(_close, run)
    run, search = driver.call(_hand_over, run)
    # The method's state and its watch stay outside the loop, which would otherwise copy them.
    alone = run._replace(method=None, watch=None), search
    ended, search = driver.repeat(finish.goes_on, finish.turn, alone)
    return driver.call(_judge, ended._replace(method=run.method, watch=run.watch), search)


def is_open(surface: Surface, run: Run) -> Scalar:
    """Whether the run has no status yet."""
    return run.status == OPEN


def start(surface: Surface, blank: Evaluation, state: Any) -> Run:
    """The run before its first evaluation. ``blank`` is any, for its shapes and dtypes."""
    problem, xp = surface.problem, namespace(surface.problem.x0)
    x0 = problem.x0 if problem.terms is None else _separable.clip(problem.terms, problem.x0)
    point, zero = describe(x0, blank, problem.terms), xp.asarray(0, "int32")
    history, path = None, watching.start_path(point)
    if problem.history_size:
        fills = [(math.nan, x.dtype) for x in (point.value, point.residual, point.residual)]
        history = History(
            *(xp.dense.full(problem.history_size, *x) for x in fills + [(0, "int32")] * 2)
        )
    unknown = xp.zeros_like(point.value) + math.inf
    return Run(
        point=point._replace(params=x0),
        is_evaluated=zero > 0,
        method=state,
        watch=None if finish.takes_steps(surface) else watching.start_watch(point),
        path=path._replace(start_value=unknown),
        steps=zero,
        value_evals=zero,
        grad_evals=zero,
        wait_until=zero,
        judged_value=unknown,
        fruitless=zero,
        status=zero + OPEN,
        cause=zero,
        concerned=path.extent < 0,
        tol=xp.zeros_like(point.residual),
        history=history,
    )


def arrive(surface: Surface, run: Run) -> Run:
    """The run with its point evaluated."""

    def evaluate(run: Run) -> Run:
        return at(run, surface.evaluate(run.point.params)).counted(1).recorded()

    return namespace(run.steps).branch(~run.is_evaluated, evaluate, run)


def at(run: Run, new: Iterate) -> Run:
    """The run at a point that no step has led to: its start, or one to go on from."""
    xp, is_first = namespace(run.steps), ~(abs(run.path.start_value) < math.inf)
    path = xp.select(is_first, watching.start_path(new), watching.follow(run.path, new))
    watch = run.watch
    if watch is not None:
        fresh = watching.start_watch(new)
        later = watching.observe(watch, watch.best, new)._replace(
            idle=fresh.idle, error=fresh.error
        )
        watch = xp.select(is_first, fresh, later)
        new = xp.select(new.finite, new, watch.best)
    return run._replace(point=new, is_evaluated=xp.asarray(True), path=path, watch=watch)


def resume(surface: Surface, run: Run, last: Vec) -> Run:
    """The run that goes on from ``last``, and remembers its start as the best point so far."""
    xp, terms, run = namespace(last), surface.problem.terms, arrive(surface, run)
    last = last if terms is None else _separable.clip(terms, last)
    differs = run.point.finite & xp.some(last != run.point.params) & xp.all_finite(last)
    return xp.select(differs, _moved_to(run, last), run)


def inside(terms: Terms, x: Vec) -> Vec:
    """``x``, with each entry that lies on a bound a little inside it."""
    xp, width = namespace(x), terms.upper - terms.lower
    gap = _INSIDE * xp.minimum(xp.where(x == 0, 1, abs(x)), width)
    return xp.like(x + xp.where(x <= terms.lower, gap, xp.where(x >= terms.upper, -gap, 0)), x)


def _moved_to(run: Run, x: Vec) -> Run:
    return run._replace(point=run.point._replace(params=x), is_evaluated=run.steps < 0)


def _hand_over(surface: Surface, run: Run) -> tuple[Run, Search]:
    """Newton's method starts from the best point, if it is its turn."""
    problem, xp = surface.problem, namespace(run.steps)
    is_due = descend.has_slowed(problem, run) & ~descend.is_lost(problem, run)
    is_due &= run.status == OPEN
    if run.watch is not None:
        goes_back = is_due & ~watching.is_level(run.watch, run.point)
        run = run._replace(point=xp.select(goes_back, run.watch.best, run.point))
    return run, finish.start(surface, run, is_due)


def _judge(surface: Surface, run: Run, search: Search) -> Run:
    """The run after the finish: with a status, with a better point, or for the method to go on."""
    problem, xp, point = surface.problem, namespace(run.steps), run.point
    found = verdict.reach(surface, run, search)
    # A method may get past the place where Newton's has failed, so it has one more turn.
    has_one_more = (found.fruitless == 0) & (not finish.takes_steps(surface))
    failed = search.has_settled | (search.has_failed & ~has_one_more)
    status = xp.where(failed, Status.STALLED.value, OPEN)
    status = xp.where(found.passes, Status.CONVERGED.value, status)
    after = run.counted(found.evals)._replace(
        wait_until=run.steps + xp.where(found.reopens, 1, descend.IDLE_STEPS + run.steps // 2),
        judged_value=xp.minimum(run.judged_value, point.value),
        fruitless=found.fruitless,
        status=xp.where(found.reopens | (run.status != OPEN), run.status, status),
        cause=xp.where(found.reopens, 0, found.cause),
        concerned=found.concerned,
        tol=found.tol,
    )
    if run.watch is not None:
        watch = watching.observe(run.watch, run.watch.best, point)._replace(best=point)
        after = after._replace(watch=watch._replace(error=watch.error + math.inf))
    if problem.method is not None:
        after = after._replace(method=problem.method.moved(run.method))
    after = xp.select(found.reopens, _moved_to(after, found.better), after)
    had_its_turn = ~search.is_stale | (search.trials > 0)
    return _close(surface, xp.select(had_its_turn, xp.like(after, run), run))


def _close(surface: Surface, run: Run) -> Run:
    """The run with its status, if it has met the tolerance or can go no further."""
    problem, xp = surface.problem, namespace(run.steps)
    if problem.terms is not None:
        x = inside(problem.terms, run.point.params)
        never_began = ~(abs(run.path.start_value) < math.inf) | ~run.point.finite
        may_begin = never_began & (run.value_evals == 1) & xp.some(x != run.point.params)
        unknown = run.path._replace(start_value=run.judged_value)
        run = xp.select(may_begin, _moved_to(run, x)._replace(path=unknown), run)
    status = xp.where(descend.is_stalled(run), Status.STALLED.value, Status.MAX_STEPS.value)
    status = xp.where(descend.is_lost(problem, run), Status.NON_FINITE.value, status)
    ends = (run.status == OPEN) & run.is_evaluated & descend.is_over(problem, run)
    status = xp.where(ends, status, run.status)
    status = xp.where(descend.meets_tolerance(problem, run), Status.CONVERGED.value, status)
    return run._replace(status=xp.like(status, run.status)).recorded()


def outcome(surface: Surface, run: Run) -> Outcome:
    """The outcome of a run that has ended."""
    problem, xp, status, watch = surface.problem, namespace(run.steps), run.status, run.watch
    converged, point = status == Status.CONVERGED.value, run.point
    cause, concerned, is_bounded = run.cause, run.concerned, point.finite
    if watch is not None:
        point, is_bounded = xp.select(converged, point, watch.best), xp.isfinite(watch.params_norm)
        guess = xp.where(watch.saw_non_finite, Cause.DOMAIN.value, Cause.PRECISION.value)
        cause = xp.where(~converged & (cause == Cause.NONE.value), guess, cause)
    # A loss that falls without limit ends where its numbers, or the params, are too large to use.
    plunged = point.value * point.value_eps**0.5 < -abs(run.path.start_value) - 1
    grown, runs_off = concerned, plunged
    if problem.tol is None:
        grown = watching.grown(run.path, point.params)
        runs_off |= (
            xp.some(grown) & ~xp.some(concerned) & (cause != Cause.NOISE.value)
        ) | watching.fades_out(run.path, point)
    runs_off = ~converged & (
        (runs_off & (cause != Cause.GRADIENT.value)) | descend.is_lost(problem, run)
    )
    cause, concerned = xp.select(runs_off, (Cause.RUN_OFF.value, grown), (cause, concerned))
    broken = Cause.DOMAIN.value, ~xp.isfinite(xp.to_real(point.grad))
    cause, concerned = xp.select(
        point.finite, (cause, concerned), xp.like(broken, (cause, concerned))
    )
    cut_short = (status == Status.MAX_STEPS.value) | (status == Status.STOPPED.value)
    cause = xp.asarray(xp.where(cut_short, Cause.NONE.value, cause), "int32")

    last = xp.select(cut_short & is_bounded, run.point, point)
    tol = xp.where(converged, run.tol, 0) if problem.tol is None else problem.tol
    return Outcome(
        point=point,
        last=last.params,
        status=xp.where(cause == Cause.DOMAIN.value, Status.NON_FINITE.value, status),
        cause=cause,
        concerned=xp.from_real_flags(concerned | ~xp.some(concerned), point.params),
        tol=xp.asarray(tol, point.residual.dtype),
        method=run.method if problem.method is None else problem.method.export(run.method, last),
        steps=run.steps,
        value_evals=run.value_evals,
        grad_evals=run.grad_evals,
        history=run.history,
    )
