"""The core of a solve: `ask` says what to evaluate, and `tell` takes the answer.

It never sees the loss or the user's pytree, and holds every numerical rule. It runs in JAX or in
NumPy, as the vectors of its `Problem` do.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

from adgd_jax._arrays import Scalar, Vec, namespace
from adgd_jax.prox import _separable
from adgd_jax.solver.loop.causes import Cause
from adgd_jax.solver.loop.iterate import Evaluation, Iterate, describe
from adgd_jax.solver.loop.state import OPEN, Outcome, Problem, Run, Step, Task
from adgd_jax.solver.result import History, Status
from adgd_jax.solver.stopping import schedule
from adgd_jax.solver.stopping import watch as watching
from adgd_jax.solver.stopping.site import Site


def start(problem: Problem, blank: Evaluation, stored: Any = None, last: Vec = None) -> Run:
    """The run that asks for the start.

    Args:
        problem: The problem.
        blank: Any evaluation, for its shapes and dtypes.
        stored: The method's exported state, to resume.
        last: The iterate to which that belongs, if not the start.
    """
    xp, method = namespace(problem.x0), problem.method
    x0 = problem.x0 if problem.terms is None else _separable.clip(problem.terms, problem.x0)
    point, zero = describe(x0, blank, problem.terms), xp.asarray(0, "int32")
    history = None
    if problem.history_size:
        floats = [(math.nan, x.dtype) for x in (point.value, point.residual, point.residual)]
        history = History(
            *(xp.dense.full(problem.history_size, *x) for x in floats + [(0, "int32")] * 2)
        )
    stop = None
    if problem.tol is None:
        path = watching.start_path(point)
        stop = schedule.init(Site(point, x0, path, problem.terms, problem.coupled, None))
    if last is not None:  # It waits in the place of the first iterate.
        point = point._replace(
            params=last if problem.terms is None else _separable.clip(problem.terms, last)
        )
    return Run(
        task=zero + Task.START,
        asked=x0,
        point=point,
        method=None if method is None else method.init(x0, stored),
        watch=watching.start_watch(point),
        stop=stop,
        steps=zero,
        value_evals=zero,
        grad_evals=zero,
        verdict=zero + OPEN,
        confirmed=xp.asarray(True),
        start_value=point.value,
        escape_radius=watching.escape_radius(x0),
        history=history,
    )


def tell(problem: Problem, run: Run, evaluation: Evaluation, step: Step | None = None) -> Run:
    """The run after the evaluation that it asked for, or after the oracle's own ``step``."""
    xp, task = namespace(run.asked), run.task
    new = describe(run.asked, evaluation, problem.terms)
    made = (1, 1) if step is None else step.evals
    run = run._replace(value_evals=run.value_evals + made[0], grad_evals=run.grad_evals + made[1])
    run = xp.branch(task < Task.STEP, functools.partial(_begin, new), run)
    run = xp.branch(task == Task.STEP, functools.partial(_step, problem, new, step), run)
    if problem.confirms:
        run = xp.when(task == Task.CONFIRM, functools.partial(_confirm, problem, new), run)
    if run.stop is not None:
        run = xp.branch(task == Task.CHECK, functools.partial(_check, problem, new), run)
        passed, failed = schedule.verdict(run.stop, run.watch, run.steps)
        verdict = xp.where(failed, Status.STALLED.value, run.verdict)
        run = run._replace(verdict=xp.where(passed, Status.CONVERGED.value, verdict))
    return _record(run)


def _begin(new: Iterate, run: Run) -> Run:
    xp, first = namespace(new.params), run.task == Task.START
    last = run.point.params
    resumes = first & new.finite & xp.some(last != run.asked) & xp.all_finite(last)
    stop = run.stop and run.stop._replace(path=watching.start_path(new))
    begun = run._replace(
        point=new, watch=watching.start_watch(new), stop=stop, start_value=new.value
    )
    run = xp.select(first, begun, run._replace(point=xp.select(new.finite, new, run.point)))
    return run._replace(task=xp.where(resumes, Task.RESUME, Task.START), asked=last)


def _step(problem: Problem, new: Iterate, step: Step | None, run: Run) -> Run:
    xp, method, state, old = namespace(new.params), problem.method, run.method, run.point
    if method is not None:
        state, accept = method.tell(state, old, new, problem.terms)
        trial, new = new, xp.select(accept, new, old)
    history = run.history
    if history is not None:
        used = step.step_size if method is None and step else method and method.step_size(state)
        history = history._replace(step_size=xp.put(history.step_size, run.steps, used))
    watch = watching.observe(run.watch, old, new)
    if method is not None:
        watch = watch._replace(saw_non_finite=watch.saw_non_finite | ~trial.finite)
    return run._replace(
        point=new,
        method=state,
        watch=watch,
        stop=run.stop and schedule.follow(run.stop, old, new),
        steps=run.steps + 1,
        confirmed=run.confirmed & (not problem.confirms),
        history=history,
    )


def _confirm(problem: Problem, new: Iterate, run: Run) -> Run:
    """A cache that a wrapper has made wrong has also misled the watch, which then starts again."""
    xp, converged = namespace(new.params), _meets_tolerance(problem, run)
    claimed = xp.where(converged, run.point.value, run.watch.best.value)
    slack = new.value_eps**0.5 * (abs(new.value) + abs(claimed))
    misled = ~(abs(new.value - claimed) <= slack) & ~_lost(run)
    fresh = watching.start_watch(new)._replace(idle=run.watch.idle)
    goes_on = misled | converged | _check_is_due(problem, run)
    return run._replace(
        point=xp.select(goes_on, new, run.point),
        watch=xp.select(misled, fresh, run.watch._replace(best=new)),
        confirmed=xp.asarray(True),
    )


def _site(problem: Problem, run: Run) -> Callable[[Iterate, watching.Path], Site]:
    method = problem.method
    precondition = None if method is None else functools.partial(method.precondition, run.method)
    rest = problem.terms, problem.coupled, precondition
    return lambda centre, path: Site(centre, problem.x0, path, *rest)


def _check(problem: Problem, new: Iterate, run: Run) -> Run:
    assert run.stop is not None
    xp, site = namespace(new.params), _site(problem, run)
    stop, moves = schedule.tell(site, run.stop, run.point, new, run.steps, problem.may_search)

    def move(run: Run) -> Run:
        state = None if problem.method is None else problem.method.moved(run.method)
        return run._replace(
            point=new, method=state, watch=watching.observe(run.watch, run.point, new)
        )

    return xp.when(moves, move, run._replace(stop=stop))


def ask(problem: Problem, run: Run) -> Run:
    """The run with its next task, and the point to evaluate for that."""
    xp, method = namespace(run.asked), problem.method
    converged, due = _meets_tolerance(problem, run), _check_is_due(problem, run)
    task = xp.where(converged | _is_over(problem, run), Task.DONE, Task.STEP)
    task = xp.where(due, Task.CHECK, task)
    if problem.confirms:
        task = xp.where(~run.confirmed & (task != Task.STEP), Task.CONFIRM, task)
        run = run._replace(
            asked=xp.select(
                run.task == Task.RESUME,
                run.asked,
                xp.select(converged, run.point.params, run.watch.best.params),
            )
        )
    run = run._replace(task=xp.where(run.task == Task.RESUME, run.task, task))

    def for_check(run: Run) -> Run:
        assert run.stop is not None
        keeps = schedule.is_checking(run.stop) | watching.is_level(run.watch, run.point)
        point = xp.select(keeps, run.point, run.watch.best)
        stop, asked = schedule.ask(_site(problem, run)(point, run.stop.path), run.stop)
        return run._replace(point=point, stop=stop, asked=asked)

    def for_step(run: Run) -> Run:
        assert method is not None
        state, asked = method.ask(run.method, run.point, problem.terms)
        run = run._replace(method=state, asked=asked)
        if not problem.judges:
            return run
        passed = _own_verdict(problem, run)[0]
        verdict = xp.where(passed, Status.CONVERGED.value, run.verdict)
        return run._replace(task=xp.where(passed, Task.DONE, run.task), verdict=verdict)

    if run.stop is not None:
        run = xp.branch(run.task == Task.CHECK, for_check, run)
    return run if method is None else xp.branch(run.task == Task.STEP, for_step, run)


def stop(run: Run, asked: Scalar) -> Run:
    """``run``, with the verdict ``STOPPED`` if a callback has ``asked`` for that."""
    return run._replace(
        verdict=namespace(run.steps).where(asked, Status.STOPPED.value, run.verdict)
    )


def _meets_tolerance(problem: Problem, run: Run) -> Scalar:
    if problem.tol is None:
        return run.verdict == Status.CONVERGED.value
    point = run.point
    return point.finite & (point.residual <= problem.tol) & (run.watch.params_norm < math.inf)


def _lost(run: Run) -> Scalar:
    return ~run.watch.best.finite | ~(run.watch.params_norm <= run.escape_radius)


def _is_over(problem: Problem, run: Run) -> Scalar:
    failed = _lost(run) | watching.stalled(run.watch, run.steps)
    return failed | (run.verdict != OPEN) | (run.steps >= problem.max_steps)


def _check_is_due(problem: Problem, run: Run) -> Scalar:
    if run.stop is None:
        return run.steps < 0
    last = _is_over(problem, run)
    welcome = ~_own_verdict(problem, run)[1] if problem.judges else True
    due = schedule.is_due(run.stop, run.watch, run.point, run.steps, last, welcome, problem.coupled)
    return due & (run.verdict == OPEN) & ~_lost(run)


def _own_verdict(problem: Problem, run: Run) -> tuple[Scalar, Scalar]:
    passed, waits = problem.method.verdict(run.method)  # type: ignore[union-attr]
    return passed & (problem.tol is None), waits


def _record(run: Run) -> Run:
    if run.history is None:
        return run
    xp, (values, residuals, step_sizes, *counts) = namespace(run.steps), run.history
    row = run.point.value, run.point.residual, run.value_evals, run.grad_evals
    filled = [
        xp.put(a, run.steps, x) for a, x in zip((values, residuals, *counts), row, strict=True)
    ]
    return run._replace(history=History._make([*filled[:2], step_sizes, *filled[2:]]))


def finish(problem: Problem, run: Run) -> Outcome:
    """The outcome of a run that is done."""
    xp, watch, best = namespace(run.asked), run.watch, run.watch.best
    converged, stalled = _meets_tolerance(problem, run), watching.stalled(watch, run.steps)
    status = xp.where(stalled, Status.STALLED.value, Status.MAX_STEPS.value)
    status = xp.where(_lost(run), Status.NON_FINITE.value, status)
    status = xp.where(
        converged, Status.CONVERGED.value, xp.where(run.verdict == OPEN, status, run.verdict)
    )
    point = xp.select(converged, run.point, best)
    x = xp.to_real(point.params)

    cause, concerned, tol = status * 0, x != x, problem.tol
    if run.stop is not None:
        cause, concerned, tol = schedule.findings(run.stop, point, converged)
    if problem.judges:  # What an earlier check found does not concern this point.
        cause = xp.where(_own_verdict(problem, run)[0], Cause.NONE.value, cause)
    unknown = ~converged & (cause == Cause.NONE.value)
    cause = xp.where(
        unknown, xp.where(watch.saw_non_finite, Cause.DOMAIN.value, Cause.PRECISION.value), cause
    )
    # A loss that falls without limit ends where its numbers, or the params, are too large to use.
    plunged = best.value * best.value_eps**0.5 < -abs(run.start_value) - 1
    runs_off = ~converged & (_lost(run) | (plunged & (cause != Cause.GRADIENT.value)))
    cause = xp.where(
        best.finite, xp.where(runs_off, Cause.RUN_OFF.value, cause), Cause.DOMAIN.value
    )
    concerned = xp.select(best.finite, concerned, ~xp.isfinite(xp.to_real(best.grad)))
    cut_short = (status == Status.MAX_STEPS.value) | (status == Status.STOPPED.value)
    cause = xp.where(cut_short, Cause.NONE.value, cause)
    status = xp.where(cause == Cause.DOMAIN.value, Status.NON_FINITE.value, status)

    last = xp.select(cut_short & xp.isfinite(watch.params_norm), run.point, point)
    return Outcome(
        point=point,
        last=last.params,
        status=status,
        cause=cause,
        concerned=xp.from_real_flags(concerned | ~xp.some(concerned), point.params),
        tol=xp.asarray(tol, point.residual.dtype),
        method=None if problem.method is None else problem.method.export(run.method, last),
        steps=run.steps,
        value_evals=run.value_evals,
        grad_evals=run.grad_evals,
        history=run.history,
    )
