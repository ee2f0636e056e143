"""The loop of `minimize`: the method steps, and this module decides when to stop."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from chex import ArrayTree

from adgd_jax import _tree
from adgd_jax.solver import check as checks
from adgd_jax.solver import introspect
from adgd_jax.solver import watch as watching
from adgd_jax.solver.check import Check, Phase, Site
from adgd_jax.solver.objective import Iterate, Objective
from adgd_jax.solver.progress import ProgressBar
from adgd_jax.solver.result import History, Status
from adgd_jax.solver.stepper import Stepper

# The status of a run that nothing has ended yet but its watch or its step limit.
_OPEN = -1
# How many checks may follow each other, each from a better point that the last one found.
_CHECKS_IN_A_ROW = 3


class Run(NamedTuple):
    """What the loop carries.

    Attributes:
        point: The newest iterate.
        opt_state: The method's state.
        watch: The best iterate, and how the run is getting on.
        path: What the default stop remembers; ``None`` with an explicit tolerance.
        steps: The steps so far.
        evals: The evaluations so far of the value and of the gradient.
        tol: The tolerance: the user's, or the default once it is met.
        verdict: The `Status` that a check has ended the run with, if any.
        checks: The checks since the last step; `_CHECKS_IN_A_ROW` if no more may follow.
        confirmed: Whether the point and the best iterate were evaluated where they say.
        history: The record of each step, if one is kept.
    """

    point: Iterate
    opt_state: optax.OptState
    watch: watching.Watch
    path: watching.Path | None
    steps: jax.Array
    evals: jax.Array
    tol: jax.Array
    verdict: jax.Array
    checks: jax.Array
    confirmed: jax.Array
    history: History | None


@dataclasses.dataclass(frozen=True)
class Loop:
    """What stays fixed during a solve.

    Attributes:
        objective: f + h.
        stepper: The method.
        exact: Whether the method's cached value and gradient, if any, can be trusted.
        x0: The start.
        escape_radius: The ‖x‖ beyond which the run has diverged.
        tol: The user's tolerance, if any.
        max_steps: The step limit.
        bar: The progress bar, if any.
        stop_asked: Called with each new run, and whether its step was a real one. It says whether
            to stop.
    """

    objective: Objective
    stepper: Stepper
    exact: bool
    x0: ArrayTree
    escape_radius: jax.Array
    tol: jax.Array | None
    max_steps: jax.Array
    bar: ProgressBar | None
    stop_asked: Callable[[Run, jax.Array], jax.Array] | None = None

    def start(self, opt_state: optax.OptState, last_params: ArrayTree, history_size: int) -> Run:
        """The run before its first step, at ``last_params`` if it resumes, else at ``x0``."""
        point = self.objective.evaluate(self.x0)
        watch, evals = watching.start_watch(point), jnp.ones(2, jnp.int32)
        if last_params is not None:
            elsewhere = ~_tree.every(jnp.equal, last_params, self.x0) & point.finite
            last = jax.lax.cond(
                elsewhere, lambda: self.objective.evaluate(last_params), lambda: point
            )
            evals += elsewhere
            point = _tree.where(last.finite, last, point)
        zero = jnp.zeros_like(point.residual)
        history = None
        if history_size:
            blank = functools.partial(jnp.full, history_size)
            floats = (blank(jnp.nan, x.dtype) for x in (point.value, zero, zero))
            history = History(*floats, blank(0, jnp.int32), blank(0, jnp.int32))  # type: ignore[call-arg]
        run = Run(
            point=point,
            opt_state=opt_state,
            watch=watch,
            path=watching.start_path(point) if self.tol is None else None,
            steps=jnp.int32(0),
            evals=evals,
            tol=zero if self.tol is None else jnp.asarray(self.tol).astype(zero.dtype),
            verdict=jnp.int32(_OPEN),
            checks=jnp.int32(0),
            confirmed=jnp.asarray(True),
            history=history,
        )
        return self._record(run)

    @property
    def examines(self) -> bool:
        """Whether `examine` can have anything to do."""
        return self.tol is None or not self.exact

    def solve(self, run: Run) -> Run:
        """Goes on until the run has ended."""
        if not self.examines:
            return self.take_steps(run, self.max_steps)
        # Checks are rare, so they have an outer loop: under vmap, a branch within the step would
        # run at every step.
        return jax.lax.while_loop(
            lambda run: ~self.ended(run),
            lambda run: self.examine(self.take_steps(run, self.max_steps)),
            run,
        )

    def take_steps(self, run: Run, until: jax.Array) -> Run:
        """Steps until something else comes next, or the run has taken ``until`` steps in all."""

        def step(run: Run) -> Run:
            new = self.step(run)
            if self.stop_asked is None:
                return new
            # Under vmap, a run that has ended goes on taking steps, which are thrown away.
            return stop(new, self.stop_asked(new, self.steps_next(run)))

        return jax.lax.while_loop(
            lambda run: self.steps_next(run) & (run.steps < until), step, self.prepare(run)
        )

    def examine(self, run: Run) -> Run:
        """Confirms a cached point, and makes a check, as far as either is due."""
        if not self.exact:
            run = jax.lax.cond(self._confirms_next(run), self._confirm, lambda run: run, run)
        if self.tol is not None:
            return run
        site, due = self.site(run), self.checks_next(run)
        check = jax.lax.while_loop(
            lambda check: due & checks.unfinished(check),
            functools.partial(checks.advance, site),
            checks.begin(site),
        )
        return self.conclude(run, site, check)

    def steps_next(self, run: Run) -> jax.Array:
        """Whether a step of the method comes next."""
        return ~(self._stops(run) | self._check_is_due(run))

    def checks_next(self, run: Run) -> jax.Array:
        """Whether a check comes next."""
        return self._check_is_due(run) & run.confirmed

    def ended(self, run: Run) -> jax.Array:
        """Whether nothing comes next."""
        return self._stops(run) & ~self._check_is_due(run) & run.confirmed

    def outcome(self, run: Run) -> tuple[Iterate, jax.Array]:
        """The point to return, and the status."""
        watch, converged = run.watch, self._converged(run)
        stalled = watching.stalled(watch, run.steps)
        status = jnp.where(stalled, int(Status.STALLED), int(Status.MAX_STEPS))
        lost = self._lost(run) | (stalled & watch.saw_non_finite)
        status = jnp.where(lost, int(Status.NON_FINITE), status)
        status = jnp.where(run.verdict == _OPEN, status, run.verdict)
        status = jnp.where(converged, int(Status.CONVERGED), status)
        return _tree.where(converged, run.point, watch.best), status.astype(jnp.int32)

    def _converged(self, run: Run) -> jax.Array:
        if self.tol is None:
            return run.verdict == Status.CONVERGED
        point = run.point
        return point.finite & (point.residual <= run.tol) & jnp.isfinite(run.watch.params_norm)

    def _lost(self, run: Run) -> jax.Array:
        return ~run.watch.best.finite | ~(run.watch.params_norm <= self.escape_radius)

    def _stops(self, run: Run) -> jax.Array:
        failed = self._lost(run) | watching.stalled(run.watch, run.steps) | (run.verdict != _OPEN)
        return self._converged(run) | failed | (run.steps >= self.max_steps)

    def _check_is_due(self, run: Run) -> jax.Array:
        if run.path is None:
            return jnp.asarray(False)
        due = watching.check_is_due(run.watch, run.path, run.point, run.steps, self._stops(run))
        return (due | (run.checks > 0)) & (run.checks < _CHECKS_IN_A_ROW) & (run.verdict == _OPEN)

    def _confirms_next(self, run: Run) -> jax.Array:
        return ~run.confirmed & ~self.steps_next(run)

    def prepare(self, run: Run) -> Run:
        """The run, ready for `step`."""
        return run._replace(opt_state=self.stepper.prepare(run.point, run.opt_state))

    def step(self, run: Run) -> Run:
        """One step of the method."""
        point = run.point
        new, opt_state, made = self.stepper.step(point, run.opt_state)
        history = run.history
        if history is not None:
            used = jnp.asarray(introspect.step_size(opt_state)).astype(history.step_size.dtype)
            history = history._replace(step_size=history.step_size.at[run.steps].set(used))
        return self._record(
            run._replace(
                point=new,
                opt_state=opt_state,
                watch=watching.observe(run.watch, point, new),
                path=None if run.path is None else watching.follow(run.path, point, new, run.steps),
                steps=run.steps + 1,
                evals=run.evals + made,
                checks=jnp.zeros_like(run.checks),
                confirmed=jnp.asarray(self.exact),
                history=history,
            )
        )

    def _confirm(self, run: Run) -> Run:
        """Evaluates the point that is about to be checked or returned, and goes on from there.

        A cache that a wrapper has made wrong has also misled the watch, which then starts again.
        """
        claimed = _tree.where(self._converged(run), run.point, run.watch.best)
        point = self.objective.evaluate(claimed.params)
        slack = point.value_eps**0.5 * (jnp.abs(point.value) + jnp.abs(claimed.value))
        misled = ~(jnp.abs(point.value - claimed.value) <= slack) & ~self._lost(run)
        fresh = watching.start_watch(point)._replace(idle=run.watch.idle)
        watch = _tree.where(misled, fresh, run.watch._replace(best=point))
        goes_on = misled | self._converged(run) | self._check_is_due(run)
        return run._replace(
            point=_tree.where(goes_on, point, run.point),
            watch=watch,
            evals=run.evals + 1,
            confirmed=jnp.asarray(True),
        )

    def site(self, run: Run) -> Site:
        """The point that the next check examines."""
        assert run.path is not None
        # A move that the last check made is the next one's point.
        last = self._stops(run) & (run.checks == 0)
        point = watching.candidate(run.watch, run.point, last) if self.exact else run.watch.best
        return Site(self.objective, point, self.x0, run.path, run.steps)

    def conclude(self, run: Run, site: Site, check: Check) -> Run:
        """The run after a check. One that made no probe changes nothing."""
        assert run.path is not None
        passed, moved, plateau = (
            check.phase == p for p in (Phase.PASSED, Phase.MOVED, Phase.PLATEAU)
        )
        made, again = check.evals > 0, moved & (run.watch.noise == 0)
        point = _tree.where(passed, site.point, _tree.where(moved, check.probe, run.point))
        watch = _tree.where(moved, watching.observe(run.watch, run.point, point), run.watch)
        noise = (check.gradient.noise + site.value_rounding).astype(watch.noise.dtype)
        noise = jnp.where(check.gradient.noisy, noise, jnp.where(watch.idle > 0, watch.noise, 0))
        verdict = jnp.where(plateau, int(Status.STALLED), run.verdict)
        return self._record(
            run._replace(
                point=point,
                watch=watch._replace(noise=jnp.where(made, noise, watch.noise)),
                path=_tree.where(
                    made,
                    watching.postpone(
                        run.path, run.steps, check.evals, checks.found_large_error(site, check)
                    ),
                    run.path,
                ),
                evals=run.evals + check.evals,
                tol=jnp.where(passed, checks.tolerance(site, check), run.tol),
                verdict=jnp.where(passed, int(Status.CONVERGED), verdict),
                checks=jnp.where(
                    made,
                    jnp.where(again, run.checks + 1, _CHECKS_IN_A_ROW),
                    run.checks,
                ),
            )
        )

    def _record(self, run: Run) -> Run:
        point, history = run.point, run.history
        if self.bar is not None:
            self.bar.report(run.steps, self.max_steps, point.value, point.residual)
        if history is None:
            return run
        row = {
            "value": point.value,
            "residual": point.residual,
            "value_evals": run.evals[0],
            "grad_evals": run.evals[1],
        }
        filled = {name: getattr(history, name).at[run.steps].set(x) for name, x in row.items()}
        return run._replace(history=history._replace(**filled))


def stop(run: Run, asked: jax.Array) -> Run:
    """``run``, with the verdict ``STOPPED`` if that was ``asked`` for and it has no other."""
    stops = asked & (run.verdict == _OPEN)
    return run._replace(verdict=jnp.where(stops, int(Status.STOPPED), run.verdict))
