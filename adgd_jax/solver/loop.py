"""The loop of `minimize`: the method steps, and this module decides when to stop."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from adgd_jax import _tree
from adgd_jax._tree import Tree
from adgd_jax.solver import introspect, stopping
from adgd_jax.solver.objective import Objective
from adgd_jax.solver.progress import ProgressBar
from adgd_jax.solver.result import History, Status
from adgd_jax.solver.stopping import Iterate


class Run(NamedTuple):
    """What the loop carries.

    Attributes:
        point: The newest iterate.
        opt_state: The method's state.
        watch: The best iterate, and how the run is getting on.
        steps: The steps so far.
        evals: The evaluations so far of the value and of the gradient.
        tol: The tolerance: the user's, or the default as last measured.
        ceiling: The residual above which the default tolerance is not worth measuring again.
        certified: Whether the best iterate met the default tolerance.
        history: The record of each step, if one is kept.
    """

    point: Iterate
    opt_state: optax.OptState
    watch: stopping.Watch
    steps: jax.Array
    evals: jax.Array
    tol: jax.Array
    ceiling: jax.Array
    certified: jax.Array
    history: History | None


@dataclasses.dataclass(frozen=True)
class Loop:
    """What stays fixed during a solve."""

    objective: Objective
    method: optax.GradientTransformationExtraArgs
    x0: Tree
    tol: jax.Array | None
    max_steps: jax.Array
    bar: ProgressBar | None

    def start(self, opt_state: optax.OptState, last_params: Tree, history_size: int) -> Run:
        """The run before its first step, at ``last_params`` if it resumes, else at ``x0``."""
        point = self.objective.evaluate(self.x0)
        watch, evals = stopping.start_watch(point), jnp.ones(2, jnp.int32)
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
        tol = zero if self.tol is None else jnp.asarray(self.tol).astype(zero.dtype)
        steps, certified = jnp.zeros((), jnp.int32), jnp.asarray(False)
        return self._record(
            Run(point, opt_state, watch, steps, evals, tol, zero + jnp.inf, certified, history)
        )

    def solve(self, run: Run) -> Run:
        """Steps until the run stops."""
        radius, floor = stopping.escape_radius(self.x0), stopping.floor(self.x0)
        step = functools.partial(self._step, floor_norm=_tree.norm(floor))

        def stops(run: Run) -> jax.Array:
            return self.converged(run) | self._fails(run, radius) | (run.steps >= self.max_steps)

        if self.tol is not None:
            return jax.lax.while_loop(lambda run: ~stops(run), step, run)

        # Measuring the default tolerance is rare, so it has an outer loop of its own: a branch
        # within the step would run at every step under vmap.
        def measures(run: Run) -> jax.Array:
            worth = stopping.worth_measuring(run.watch, run.ceiling, stops(run))
            return worth & ~self.converged(run)

        def stage(carry: tuple[Run, jax.Array]) -> tuple[Run, jax.Array]:
            run = jax.lax.while_loop(lambda run: ~(stops(run) | measures(run)), step, carry[0])
            run = jax.lax.cond(
                measures(run), lambda: self._measure(run, floor, stops(run)), lambda: run
            )
            return run, ~stops(run)

        return jax.lax.while_loop(lambda carry: carry[1], stage, (run, jnp.asarray(True)))[0]

    def converged(self, run: Run) -> jax.Array:
        """Whether the run has a point that meets the tolerance."""
        return run.certified | self._arrived(run)

    def outcome(self, run: Run) -> tuple[Iterate, jax.Array]:
        """The point to return, and the status."""
        watch = run.watch
        lost = ~watch.best.finite | ~(watch.params_norm <= stopping.escape_radius(self.x0))
        stalled = stopping.stalled(watch, run.steps)
        status = jnp.where(stalled, int(Status.STALLED), int(Status.MAX_STEPS))
        status = jnp.where(lost | (stalled & watch.saw_non_finite), int(Status.NON_FINITE), status)
        status = jnp.where(self.converged(run), int(Status.CONVERGED), status)
        return _tree.where(self._arrived(run), run.point, watch.best), status.astype(jnp.int32)

    def _arrived(self, run: Run) -> jax.Array:
        tol = 0 if self.tol is None else run.tol
        return run.point.finite & (run.point.residual <= tol) & jnp.isfinite(run.watch.params_norm)

    def _fails(self, run: Run, radius: jax.Array) -> jax.Array:
        watch = run.watch
        lost = ~watch.best.finite | ~(watch.params_norm <= radius)
        return lost | stopping.stalled(watch, run.steps)

    def _step(self, run: Run, floor_norm: jax.Array) -> Run:
        objective, point = self.objective, run.point
        calls = introspect.Calls(objective.loss)
        prox = None if objective.prox is None else introspect.Offer(objective.prox)
        updates, opt_state = self.method.update(
            point.grad,
            run.opt_state,
            point.params,
            value=point.loss,
            grad=point.grad,
            value_fn=calls.value_fn,
            **({} if prox is None else {"prox": prox}),
        )
        if prox is not None and not prox.taken:
            raise ValueError(
                "This method cannot honour prox. Leave method out, or pass "
                "adgd_jax.adproxgd(prox) or adgd_jax.adproxgd_accel(prox)."
            )
        made = jnp.stack(calls.made(run.opt_state, opt_state)).astype(jnp.int32)
        opt_state = _like(opt_state, run.opt_state)
        params = objective.project(optax.apply_updates(point.params, updates))
        cache = introspect.cache(opt_state)
        if cache is None:
            new, made = objective.evaluate(params), made + 1
        else:
            new = objective.describe(params, cache.value.astype(point.loss.dtype), cache.grad)

        history = run.history
        if history is not None:
            used = jnp.asarray(introspect.step_size(opt_state)).astype(history.step_size.dtype)
            history = history._replace(step_size=history.step_size.at[run.steps].set(used))
        return self._record(
            run._replace(
                point=new,
                opt_state=opt_state,
                watch=stopping.observe(run.watch, point, new, floor_norm),
                steps=run.steps + 1,
                evals=run.evals + made,
                history=history,
            )
        )

    def _measure(self, run: Run, floor: Tree, stops: jax.Array) -> Run:
        objective, best = self.objective, run.watch.best
        tol = stopping.default_tolerance(
            best, floor, lambda params: objective.gradient(objective.project(params))
        )
        tol += _tree.epsilon(best.params) ** 0.75 * objective.cancelled(best)
        certified, ceiling = stopping.judge(run.watch, tol, stops)
        return run._replace(tol=tol, certified=certified, ceiling=ceiling, evals=run.evals + 1)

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


def _like(new: optax.OptState, old: optax.OptState) -> optax.OptState:
    """``new`` with the dtypes of ``old``, which a loop needs and not every method keeps."""
    return jax.tree.map(
        lambda x, y: x if jax.typeof(x).dtype == y.dtype else jnp.asarray(x, y.dtype), new, old
    )
