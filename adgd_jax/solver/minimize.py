"""`minimize`: a whole solve as one compiled loop."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from adgd_jax import _checks, _tree
from adgd_jax._tree import Scalar, Tree
from adgd_jax.methods.adproxgd import adproxgd_accel
from adgd_jax.methods.osgm_lbfgs import osgm_lbfgs
from adgd_jax.prox._operator import Operator, check_operator
from adgd_jax.solver import compilation, implicit, introspect, objective
from adgd_jax.solver.loop import Loop
from adgd_jax.solver.progress import ProgressBar
from adgd_jax.solver.result import Result, SolverState, Status

_MOST_STEPS = 2**31 - 1


def minimize(
    fun: Callable[..., Any],
    x0: Tree,
    method: optax.GradientTransformation | None = None,
    *,
    args: tuple[Any, ...] = (),
    prox: Operator | None = None,
    tol: Scalar | None = None,
    max_steps: int | jax.Array = 10_000,
    has_aux: bool = False,
    history: bool = False,
    progress: bool = False,
    state: Any = None,
) -> Result:
    """Minimises ``fun(params, *args)`` from ``x0``, in one compiled loop.

    It succeeds exactly when the residual at the returned point is at most the tolerance. A
    numerical failure never raises: the result has a `Status`, and the best finite point. Calls
    with the same ``fun``, an equal ``method`` and the same shapes share one compilation.

    It composes with ``jit``, ``vmap`` and ``grad``. Derivatives of ``params``, ``value`` and
    ``aux`` with respect to ``args`` and ``prox`` come from the optimality condition, not from the
    steps. They are NaN if the solve did not converge.

    Args:
        fun: The loss, a smooth function with a real scalar value.
        x0: The start, any pytree of floating-point arrays.
        method: Any optax transformation. By default `osgm_lbfgs`, or with ``prox``,
            `adproxgd_accel`.
        args: The data for ``fun``. Unlike what it closes over, they are not compiled in.
        prox: An operator from `adgd_jax.prox`: a constraint, or a penalty to add to the loss.
        tol: The largest residual to accept: the gradient's 2-norm, or with ``prox`` the
            stationarity residual. By default it is ε^¾ ‖H |x|‖, the gradient left at the local
            curvature H by an error in the last quarter of each coordinate's digits. That suits
            the dtype and scales with the loss. Measuring it costs a gradient or a few.
        max_steps: The most steps to take in this call.
        has_aux: Whether ``fun`` returns ``(loss, aux)``. It costs one evaluation, at the end.
        history: Whether to record each step.
        progress: Whether to show a progress bar.
        state: To resume, the ``state`` of an earlier result, with its ``params`` as ``x0``. The
            method's own state, from a loop of yours, also serves.

    Returns:
        A `Result`.

    Examples:
        >>> import jax.numpy as jnp, adgd_jax
        >>> def loss(w, X, y):
        ...     return jnp.mean((X @ w - y) ** 2)
        >>> X, y = jnp.array([[1.0, 0.0], [1.0, 1.0], [1.0, 2.0]]), jnp.array([1.0, 3.0, 5.0])
        >>> result = adgd_jax.minimize(loss, jnp.zeros(2), args=(X, y))
        >>> print(result.success, result.params.round(3))
        True [1. 2.]
    """
    if not (method is None or (hasattr(method, "init") and hasattr(method, "update"))):
        hint = " Call the factory: pass adgd(), not adgd." if callable(method) else ""
        raise TypeError(f"method must be an optax transformation, got {method!r}.{hint}")
    check_arguments(fun, x0, args=args, prox=prox, tol=tol, max_steps=max_steps, history=history)
    if not _checks.is_traced(max_steps):
        max_steps = min(int(max_steps), _MOST_STEPS)
    static = {
        "fun": fun,
        "method": method,
        "has_aux": has_aux,
        "history_size": max_steps + 1 if history else 0,
        "progress": progress,
    }
    dynamic = {
        "x0": x0,
        "args": tuple(args),
        "prox": getattr(method, "prox", None) if prox is None else prox,
        "tol": tol,
        "max_steps": max_steps,
        "state": state.state if isinstance(state, Result) else state,
    }
    return compilation.call(_minimize, static, dynamic)


def check_arguments(
    fun: Any,
    x0: Tree,
    *,
    args: Any = (),
    prox: Any = None,
    tol: Any = None,
    max_steps: Any = 0,
    history: bool = False,
    **_: Any,
) -> None:
    """Checks those arguments of `minimize` that can be checked before they are traced."""
    if not callable(fun):
        raise TypeError(f"fun must be a function fun(params, *args), got a {type(fun).__name__}.")
    if not isinstance(args, tuple | list):
        raise TypeError(f"args must be a tuple, got a {type(args).__name__}: write args=(data,).")
    if prox is not None:
        check_operator(prox)
    _checks.floating_leaves(x0, "x0")
    _checks.in_range("tol", tol, ends="[]")
    _checks.in_range("max_steps", max_steps, ends="[)")
    if _checks.is_traced(max_steps):
        if history:
            raise ValueError("history=True needs a concrete max_steps: it sets the length.")
    elif max_steps is None or max_steps != int(max_steps):
        raise ValueError(f"max_steps must be a whole number, got {max_steps}.")


def _minimize(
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
    problem = objective.trace(fun, x0, args, prox, has_aux)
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
