"""The start and the end of a solve: from the user's trees to the loop's, and back to a result."""

import jax
import jax.numpy as jnp
import optax
from chex import ArrayTree

from adgd_jax import _tree
from adgd_jax._packing import Packing
from adgd_jax.methods._shared._transformation import Transformation
from adgd_jax.methods.adproxgd import AdProxGDAccelState, adproxgd_accel
from adgd_jax.methods.osgm_lbfgs import OSGMLBFGSState, osgm_lbfgs
from adgd_jax.prox import _separable
from adgd_jax.prox._operator import Operator
from adgd_jax.solver import implicit, introspect, stepper, watch
from adgd_jax.solver.loop import Loop, Run
from adgd_jax.solver.objective import Objective
from adgd_jax.solver.progress import ProgressBar
from adgd_jax.solver.result import Progress, Result, SolverState, Status


class Solver:
    """Translates between the user's trees and those of the `Loop`, which are packed.

    A packable method runs on packed trees too. Any other sees the user's. The steps must not be
    differentiated, so the arguments must have their gradients stopped.
    """

    def __init__(
        self,
        problem: Objective,
        x0: ArrayTree,
        method: optax.GradientTransformation | None,
        tol: jax.Array | None,
        max_steps: jax.Array,
        bar: ProgressBar | None = None,
    ) -> None:
        if method is None:
            method = default_method(problem.prox, x0)
        self._problem, self._method = problem, method
        self._hints = (
            method
            if isinstance(method, Transformation)
            else Transformation(method.init, method.update)
        )
        self._packing = packing = Packing(x0)
        self._state_packing = packing if self._hints.packable else Packing()

        prox = problem.prox
        objective = Objective(
            lambda x, data: problem.fun(packing.unpack(x), data),
            problem.data,
            packing.pack_operator(prox, x0),
        )
        start = objective.project(packing.pack(x0))
        self._method_x0 = start if self._hints.packable else packing.unpack(start)
        self.state_shapes = jax.eval_shape(method.init, self._method_x0)
        self.loop = Loop(
            objective=objective,
            stepper=stepper.Stepper(
                objective=objective,
                stages=self._hints.stages or stepper.whole(method),
                packing=Packing() if self._hints.packable else packing,
                prox=objective.prox if self._hints.packable else prox,
            ),
            exact=introspect.has_exact_cache(
                method, self.state_shapes, jax.eval_shape(objective.loss, start)
            ),
            x0=start,
            escape_radius=watch.escape_radius(start),
            tol=tol,
            max_steps=max_steps,
            bar=bar,
        )

    def start(self, state: SolverState | optax.OptState | None, history_size: int = 0) -> Run:
        """The run before its first step. ``state`` is an earlier result's, or a method's own."""
        return self.loop.start(*self.restore(state), history_size)

    def restore(
        self, state: SolverState | optax.OptState | None
    ) -> tuple[optax.OptState, ArrayTree | None]:
        """The method's first state, and the params to resume from, if any."""
        last_params = None
        opt_state = state.opt_state if isinstance(state, SolverState) else state
        if opt_state is None or self._is_of_the_other_default(opt_state):
            opt_state = jax.tree.map(jnp.asarray, self._method.init(self._method_x0))
        else:
            self._check_state(opt_state)
            opt_state = self._state_packing.pack_state(opt_state, self.state_shapes)
            if isinstance(state, SolverState):
                best, last = map(self._packing.pack, (state.best_params, state.last_params))
                x0 = self.loop.x0
                last_params = _tree.where(_tree.every(jnp.equal, x0, best), last, x0)
                last_params = self.loop.objective.project(last_params)
        return self._hints.compact(opt_state, self._method_x0), last_params

    def _is_of_the_other_default(self, opt_state: optax.OptState) -> bool:
        """Whether the state is of one proximal default, and the method is the other.

        0.1.0's default for bounds and L1 was `adproxgd_accel`, so a program may store the state of
        either and resume with the other. The method then starts afresh from x0.
        """
        kinds = {type(opt_state), type(self.state_shapes)}
        return self._problem.prox is not None and kinds == {AdProxGDAccelState, OSGMLBFGSState}

    def _check_state(self, opt_state: optax.OptState) -> None:
        expected, got = (
            (jax.tree.structure(tree), [jnp.shape(leaf) for leaf in jax.tree.leaves(tree)])
            for tree in (jax.eval_shape(self._state_packing.unpack, self.state_shapes), opt_state)
        )
        if expected != got:
            raise ValueError(
                "state does not belong to this method and this x0. Pass result.state, with the "
                "method that made it and parameters of the same shapes."
            )

    def progress(self, run: Run) -> Progress:
        """What a callback sees."""
        point = run.point
        return Progress(self._packing.unpack(point.params), point.value, point.residual, run.steps)

    def finish(self, run: Run, problem: Objective, has_aux: bool = False) -> Result:
        """The result of a run that has ended, as a differentiable function of ``problem``."""
        loop, unpack = self.loop, self._packing.unpack
        run = jax.lax.stop_gradient(run)
        point, status = loop.outcome(run)
        newest, best, success = run.point.params, run.watch.best.params, status == Status.CONVERGED
        # XLA would compile a `where` anew for each leaf that is unpacked from it, but not a switch.
        cases = [lambda: (best, best), lambda: (best, newest), lambda: (newest, newest)]
        case = jnp.where(success, 2, jnp.isfinite(run.watch.params_norm))
        params, last = jax.lax.switch(case, cases)
        opt_state = self._hints.expand(run.opt_state, self.state_shapes)
        if loop.bar is not None:
            loop.bar.close(run.steps, loop.max_steps, point.value, point.residual)

        point = unpack(point._replace(params=params))
        params, value = implicit.attach(problem, point, success)
        return Result(
            params=params,
            value=value,
            residual=point.residual,
            status=status,
            success=success,
            steps=run.steps,
            value_evals=run.evals[0] + has_aux,
            grad_evals=run.evals[1],
            aux=problem.fun(params, problem.data)[1] if has_aux else None,
            state=SolverState(self._state_packing.unpack(opt_state), unpack(last), point.params),
            history=run.history,
            tol=run.tol,
        )


def default_method(prox: Operator | None, x0: ArrayTree) -> optax.GradientTransformation:
    """`osgm_lbfgs`, unless it cannot honour ``prox``."""
    if prox is None or _separable.is_separable(prox, x0):
        return osgm_lbfgs()
    return adproxgd_accel(prox)
