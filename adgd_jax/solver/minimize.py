"""`minimize`: a whole solve."""

from collections.abc import Callable
from typing import Any

import jax
import optax
from chex import ArrayTree, Numeric

from adgd_jax.prox._operator import Operator, check_operator
from adgd_jax.solver.constraints import solve as constrained
from adgd_jax.solver.constraints.given import is_empty
from adgd_jax.solver.inputs import call, gradients, models, precision, tracing
from adgd_jax.solver.loop import solve
from adgd_jax.solver.loop.objective import Objective
from adgd_jax.solver.result import Callback, Result


@precision.as_given("x0", "args")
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
    constraints: Any = (),
) -> Result:
    """Minimises ``fun(params, *args)`` from ``x0``.

    By default it succeeds when the loss curves down in no direction, and a Newton step would lower
    it by less than its own noise. That depends on no unit.

    A numerical failure never raises: the result has a `Status`, a `Cause` and the best finite
    point. Each call traces ``fun`` anew, and compiles it only if more than its data has changed.

    It composes with ``jit``, ``vmap`` and ``grad``. Derivatives of ``params``, ``value`` and
    ``aux`` with respect to ``args`` and ``prox`` come from the optimality condition, not from the
    steps. They are NaN if the solve did not converge.

    Args:
        fun: The loss, a smooth function with a real scalar value.
        x0: The start, any pytree of floating-point arrays; or an Equinox or Flax NNX model, whose
            trainable arrays are fitted. A list or tuple of numbers, or a pandas column, becomes
            an array.
        method: Any optax transformation. By default `osgm_lbfgs`, or for up to 8 unknowns
            `newton`; or `adproxgd_accel`, if ``prox`` is not bounds, `prox.l1` or
            `prox.elastic_net`.
        args: The data for ``fun``. A list of numbers becomes an array.
        prox: An operator from `adgd_jax.prox`: a constraint, or a penalty to add to the loss.
        tol: The largest residual to accept: the gradient's 2-norm, or with ``prox`` the
            stationarity residual. By default Newton's method finishes the solve and judges it.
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
        constraints: One constraint or a list: each a `Constraint`, or SciPy's ``LinearConstraint``,
            ``NonlinearConstraint`` or dict. Success then means a KKT point, and a ``tol`` also
            bounds the violation. They need the default method.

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
    options = call.options(tol, max_steps, history, progress, callback)
    gradients.check(jac)
    prox = getattr(method, "prox", None) if prox is None else prox
    if prox is not None:
        check_operator(prox)
    models.warn_of_statistics(x0)
    given = call.read(fun, x0, args)
    prox = given.with_bounds(prox, bounds)

    loss = gradients.with_jac(given.bind(fun), given.bind(jac) if callable(jac) else jac, has_aux)
    traced = tracing.trace(lambda x: tracing.loss_and_aux(loss(x), has_aux), given.params, "fun")
    objective = Objective(traced, prox)
    if objective.is_coupled(given.params):
        tracing.check_operator(prox, given.params)
    state = state.state if isinstance(state, Result) else state
    options = given.reporting(options)
    if is_empty(constraints):
        result = solve.solve(objective, given.params, method, state, has_aux, options)
    else:
        forward = jac == "forward"
        result = constrained.solve(
            objective, constraints, given, method, state, has_aux, forward, options
        )
    return given.with_models(result)


def _method_hint(method: object) -> str:
    """What the caller probably meant."""
    if isinstance(method, str):
        return f"In place of {method!r}, leave it out: the default is an L-BFGS that takes bounds."
    if callable(method):
        name = getattr(method, "__name__", "adgd")
        return f"Call the factory: pass {name}(), not {name}."
    return f"Got a {type(method).__name__}. If that is the data, pass it as args=(...)."
