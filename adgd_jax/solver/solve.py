"""A solve as one traced program: from the checked arguments of `minimize` to its result."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from adgd_jax import _tree
from adgd_jax._tree import Tree
from adgd_jax.methods.adproxgd import adproxgd_accel
from adgd_jax.methods.osgm_lbfgs import osgm_lbfgs
from adgd_jax.solver import implicit, introspect, tracing
from adgd_jax.solver.loop import Loop
from adgd_jax.solver.progress import ProgressBar
from adgd_jax.solver.result import Result, SolverState, Status


def solve(
    *,
    fun: Callable[..., Any],
    x0: Tree,
    method: optax.GradientTransformation | None,
    args: tuple[Any, ...],
    prox: Any,
    tol: jax.Array | None,
    max_steps: jax.Array,
    has_aux: bool,
    history_size: int,
    progress: bool,
    state: Any,
) -> Result:
    x0 = _tree.cast_like(x0, x0)
    problem = tracing.trace(fun, x0, args, prox, has_aux)
    if method is None:
        method = osgm_lbfgs() if prox is None else adproxgd_accel(prox)
    # The steps are never differentiated.
    x0, data, prox, tol, state = jax.lax.stop_gradient((x0, problem.data, prox, tol, state))
    frozen = problem._replace(data=data, prox=prox)
    x0 = frozen.project(x0)
    bar = ProgressBar() if progress else None
    loop = Loop(frozen, optax.with_extra_args_support(method), x0, tol, max_steps, bar)
    run = loop.solve(loop.start(*_resume(method, x0, state), history_size))
    run = jax.lax.stop_gradient(run)
    point, status = loop.outcome(run)
    last_params = _tree.where(jnp.isfinite(run.watch.params_norm), run.point.params, point.params)

    evals = run.evals
    if _is_inexact(introspect.cache(run.opt_state), point.loss):
        point, evals = frozen.evaluate(point.params), evals + 1
        refuted = (status == Status.CONVERGED) & ~(point.residual <= run.tol)
        status = jnp.where(refuted, int(Status.STALLED), status)
    if bar is not None:
        bar.close(run.steps, max_steps, point.value, point.residual)

    success = status == Status.CONVERGED
    params, value = implicit.attach(problem, point, success)
    return Result(
        params=params,
        value=value,
        residual=point.residual,
        status=status,
        success=success,
        steps=run.steps,
        value_evals=evals[0] + has_aux,
        grad_evals=evals[1],
        aux=problem.fun(params, problem.data)[1] if has_aux else None,
        state=SolverState(run.opt_state, last_params, point.params),
        history=run.history,
        tol=run.tol,
    )


def _resume(
    method: optax.GradientTransformation, x0: Tree, state: Any
) -> tuple[optax.OptState, Tree]:
    """The method's state to start with, and the iterate it belongs to if that may not be x0."""
    if state is None:
        return jax.tree.map(jnp.asarray, method.init(x0)), None
    opt_state = state.opt_state if isinstance(state, SolverState) else state
    expected, got = (
        (jax.tree.structure(tree), [jnp.shape(leaf) for leaf in jax.tree.leaves(tree)])
        for tree in (jax.eval_shape(method.init, x0), opt_state)
    )
    if expected != got:
        raise ValueError(
            "state does not belong to this method and this x0. Pass result.state, with the method "
            "that made it and parameters of the same shapes."
        )
    if not isinstance(state, SolverState):
        return opt_state, None
    continues = _tree.every(jnp.equal, x0, state.best_params)
    return opt_state, _tree.where(continues, state.last_params, x0)


def _is_inexact(cache: Any, loss: jax.Array) -> bool:
    """Whether a cached value and gradient may differ from fresh ones.

    This library's methods, which also count their evaluations, evaluate exactly at the new
    params. Others may round that point differently, and any may store a narrower value.
    """
    if cache is None:
        return False
    return not hasattr(cache, "value_evals") or cache.value.dtype.itemsize < loss.dtype.itemsize
