"""The method's steps, until they meet the tolerance, slow down or run out."""

import math

from adgd_jax import _tree
from adgd_jax._arrays import Scalar, namespace
from adgd_jax.solver.loop import watch as watching
from adgd_jax.solver.loop.iterate import describe
from adgd_jax.solver.loop.state import OPEN, Problem, Run
from adgd_jax.solver.loop.surface import Surface

# A method has slowed down after this many steps that gained nothing, whatever the error seems.
IDLE_STEPS = 12


def step(surface: Surface, run: Run) -> Run:
    """The run after one step of the method."""
    assert run.watch is not None
    (problem, oracle), old, xp = surface, run.point, namespace(run.steps)
    if problem.method is None:
        state, evaluation, made = oracle.step(run.method, old.params, old.loss, old.grad)
        new = trial = describe(old.params, evaluation, problem.terms)
        evals, step_size = made
    else:
        state, x = problem.method.ask(run.method, old, problem.terms)
        trial = surface.evaluate(x)
        state, accept = problem.method.tell(state, old, trial, problem.terms)
        new, evals, step_size = (
            xp.select(accept, trial, old),
            (1, 1),
            problem.method.step_size(state),
        )
    watch, path = watching.observe(run.watch, old, new), run.path
    watch = watch._replace(saw_non_finite=watch.saw_non_finite | ~trial.finite)
    if problem.tol is None:
        path = watching.follow(path, new)
        watch = watching.with_error(watch, path, old, new)
    counts = {"value_evals": run.value_evals + evals[0], "grad_evals": run.grad_evals + evals[1]}
    after = run._replace(point=new, method=state, watch=watch, path=path, **counts)
    return xp.like(after.stepped(step_size), run)


def goes_on(surface: Surface, run: Run) -> Scalar:
    """Whether the method takes another step."""
    problem = surface.problem
    ended = meets_tolerance(problem, run) | is_over(problem, run) | has_slowed(problem, run)
    return (run.status == OPEN) & ~ended


def meets_tolerance(problem: Problem, run: Run) -> Scalar:
    """Whether the newest iterate meets the user's tolerance."""
    if problem.tol is None or run.watch is None:
        return run.steps < 0
    point = run.point
    return point.finite & (point.residual <= problem.tol) & (run.watch.params_norm < math.inf)


def is_lost(problem: Problem, run: Run) -> Scalar:
    """Whether the run has no finite point, or has diverged."""
    best, norm = run.point, namespace(run.steps).norm(run.point.params)
    if run.watch is not None:
        best, norm = run.watch.best, run.watch.params_norm
    return ~best.finite | ~(norm <= watching.escape_radius(problem.x0))


def is_stalled(run: Run) -> Scalar:
    """Whether the method has long gained nothing."""
    return run.steps < 0 if run.watch is None else watching.stalled(run.watch, run.steps)


def is_over(problem: Problem, run: Run) -> Scalar:
    """Whether the method may take no further step."""
    return is_lost(problem, run) | is_stalled(run) | (run.steps >= problem.max_steps)


def has_slowed(problem: Problem, run: Run) -> Scalar:
    """Whether it is the turn of Newton's method. The verdict is that method's alone."""
    watch, eps = run.watch, namespace(run.steps).epsilon(run.point.params)
    if problem.tol is not None or watch is None:
        return (run.steps >= 0) & (problem.tol is None)
    # From √ε, one step with the whole Hessian gives every digit.
    is_cheap = problem.is_dense and problem.coupled is None
    is_near = watch.error <= (eps**0.5 if is_cheap else _tree.rounding(eps) / 16)
    if own_rule := getattr(problem.method, "has_slowed", None):
        is_near = own_rule(run.method, run.point)
    # A run that has never gained anything may have begun at the answer, and waits less.
    has_gained = run.path.anchor_value < run.path.start_value
    is_idle = watch.idle * (4 - 3 * has_gained) >= IDLE_STEPS
    # A run can creep for ever on a gradient that is a little wrong, and never look finished.
    size = namespace(run.steps).size(run.point.params) if is_cheap else 0
    is_overdue = is_cheap & (run.steps >= 2 * run.wait_until + watching.PATIENCE + size)
    is_rested = (run.steps >= run.wait_until) | is_stalled(run)
    return is_rested & (is_near | is_idle | is_overdue)


def confirm(surface: Surface, run: Run) -> Run:
    """Evaluates the point that a descent has ended at, whose cached value a wrapper may have moved.

    A wrong cache has also misled the watch, which then starts again.
    """
    assert run.watch is not None
    xp, problem, watch = namespace(run.steps), surface.problem, run.watch
    converged = meets_tolerance(problem, run)
    claimed = xp.select(converged, run.point, watch.best)
    new = surface.evaluate(claimed.params)
    slack = new.value_eps**0.5 * (abs(new.value) + abs(claimed.value))
    misled = ~(abs(new.value - claimed.value) <= slack) & ~is_lost(problem, run)
    fresh = watching.start_watch(new)._replace(idle=watch.idle)
    return run.counted(1)._replace(
        point=xp.select(misled | converged | has_slowed(problem, run), new, run.point),
        watch=xp.select(misled, fresh, watch._replace(best=new)),
    )
