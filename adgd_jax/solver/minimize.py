"""`minimize`: a whole solve as one compiled loop."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import optax
from chex import ArrayTree, Numeric

from adgd_jax import _checks
from adgd_jax.prox._operator import Operator, check_operator
from adgd_jax.solver import chunks, driver, gradients, launch
from adgd_jax.solver.result import Callback, Result

_MOST_STEPS = 2**31 - 1


def minimize(
    fun: Callable[..., Any],
    x0: ArrayTree,
    method: optax.GradientTransformation | None = None,
    *,
    args: tuple[Any, ...] = (),
    prox: Operator | None = None,
    tol: Numeric | None = None,
    max_steps: int | jax.Array = 10_000,
    has_aux: bool = False,
    history: bool = False,
    progress: bool = False,
    state: Any = None,
    bounds: Any = None,
    jac: gradients.Jac = None,
    callback: Callback | None = None,
) -> Result:
    """Minimises ``fun(params, *args)`` from ``x0``, in one compiled loop.

    By default it succeeds when every parameter is as good as the dtype and the loss's own rounding
    allow, whatever its unit; fits with a condition number beyond 1e7 need float64. A numerical
    failure never raises: the result has a `Status`, and the best finite point. Outside ``jit``,
    Ctrl-C ends a long solve within about a second. Calls with the same ``fun``, an equal ``method``
    and the same shapes share one compilation, unless something that ``fun`` holds has changed. Its
    globals are read once, as with ``jax.jit``.

    It composes with ``jit``, ``vmap`` and ``grad``. Derivatives of ``params``, ``value`` and
    ``aux`` with respect to ``args`` and ``prox`` come from the optimality condition, not from the
    steps. They are NaN if the solve did not converge.

    Args:
        fun: The loss, a smooth function with a real scalar value.
        x0: The start, any pytree of floating-point arrays; or a list of numbers, a pandas column,
            or an Equinox or Flax NNX model, whose trainable arrays are fitted.
        method: Any optax transformation. By default `osgm_lbfgs`; or `adproxgd_accel`, if ``prox``
            is not bounds, `prox.l1` or `prox.elastic_net`.
        args: The data for ``fun``. Unlike what it closes over, they are not compiled in,
            but for those whose value it needs, such as an integer that is a shape.
        prox: An operator from `adgd_jax.prox`: a constraint, or a penalty to add to the loss.
        tol: The largest residual to accept: the gradient's 2-norm, or with ``prox`` the
            stationarity residual. By default a few more evaluations near the point judge each
            parameter on its own, and tell a minimum from a plateau.
        max_steps: The most steps to take in this call.
        has_aux: Whether ``fun`` returns ``(loss, aux)``. It costs one evaluation, at the end.
        history: Whether to record each step.
        progress: Whether to show a progress bar.
        state: To resume, the ``state`` of an earlier result, with its ``params`` as ``x0``. The
            method's own state, from a loop of yours, also serves.
        bounds: A tuple ``(lower, upper)``, each a number, an array or a tree like ``x0``; a list
            with a pair ``(low, high)`` for each parameter; or a ``scipy.optimize.Bounds``. ``None``
            is no bound, at any depth. They combine with `prox.l1` and `prox.elastic_net`.
        jac: Where the gradient comes from: ``None`` for reverse mode; ``"forward"`` for forward
            mode, as a ``while_loop`` needs; a function ``jac(params, *args)``; or ``True`` if
            ``fun`` returns ``(value, gradient)``, or with ``has_aux`` ``((value, aux), gradient)``.
        callback: ``callback(now)`` runs on the host after each step, with ``now.params``,
            ``now.value``, ``now.residual`` and ``now.steps``. If it returns true, the solve ends
            as ``STOPPED``.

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
        raise TypeError(f"method must be an optax transformation. {_method_hint(method)}")
    static, dynamic = sort_arguments(
        fun,
        x0,
        args=args,
        prox=getattr(method, "prox", None) if prox is None else prox,
        tol=tol,
        max_steps=max_steps,
        has_aux=has_aux,
        history=history,
        progress=progress,
        state=state,
        bounds=bounds,
        jac=jac,
    )
    if not (callback is None or callable(callback)):
        raise TypeError(f"callback must be a function callback(now), got {callback!r}.")
    static.update(method=method, pause=_pause(dynamic["max_steps"], callback))
    return launch.launch(launch.run, static, dynamic, callback)


def _method_hint(method: object) -> str:
    """What the caller probably meant."""
    if isinstance(method, str):
        return f"In place of {method!r}, leave it out: the default is an L-BFGS that takes bounds."
    if callable(method):
        name = getattr(method, "__name__", "adgd")
        return f"Call the factory: pass {name}(), not {name}."
    return f"Got a {type(method).__name__}. If that is the data, pass it as args=(...)."


def _pause(max_steps: int, callback: Callback | None) -> str:
    """When the solve should return to the host. Several processes would not agree on the times."""
    if not driver.is_eager():
        return "never"
    if callback is not None:
        return "each step"
    if jax.process_count() > 1:
        return "never"
    return "if slow" if max_steps <= chunks.SHORT else "at times"


def sort_arguments(
    fun: Any,
    x0: ArrayTree,
    *,
    args: Any,
    prox: Any,
    tol: Any,
    max_steps: Any,
    has_aux: bool,
    history: bool,
    progress: bool,
    state: Any,
    bounds: Any,
    jac: Any,
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Checks the arguments of `minimize`, and gives those that shape the program and the others."""
    if not callable(fun):
        raise TypeError(f"fun must be a function fun(params, *args), got a {type(fun).__name__}.")
    if isinstance(x0, Result):
        raise TypeError("x0 is a Result: pass result.params, and state=result.state to resume.")
    if not isinstance(args, tuple | list):
        raise TypeError(f"args must be a tuple, got a {type(args).__name__}: write args=(data,).")
    if prox is not None:
        check_operator(prox)
    gradients.check(jac)
    if not (isinstance(tol, float) and tol >= 0):
        _checks.in_range("tol", tol, ends="[]")
        tol = float(tol) if isinstance(tol, int | np.integer) else tol
    max_steps = _step_limit(max_steps, history)
    static = {
        "fun": fun,
        "jac": jac,
        "has_aux": has_aux,
        "history_size": max_steps + 1 if history else 0,
        "progress": progress,
    }
    dynamic = {
        "x0": x0,
        "args": tuple(args),
        "prox": prox,
        "bounds": bounds,
        "tol": tol,
        "max_steps": max_steps,
        "state": state.state if isinstance(state, Result) else state,
    }
    return static, dynamic


def _step_limit(max_steps: Any, history: bool) -> Any:
    if not (isinstance(max_steps, int) and max_steps >= 0):
        _checks.in_range("max_steps", max_steps, ends="[)")
        if _checks.is_traced(max_steps):
            if history:
                raise ValueError("history=True needs a concrete max_steps: it sets the length.")
            return max_steps
        if max_steps is None or max_steps != int(max_steps):
            raise ValueError(f"max_steps must be a whole number, got {max_steps}.")
    return min(int(max_steps), _MOST_STEPS)
