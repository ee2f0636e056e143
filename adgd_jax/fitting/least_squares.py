"""`least_squares`: a whole solve, from residuals."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from chex import ArrayTree, Numeric

from adgd_jax import _checks
from adgd_jax.fitting import flat, jacobian, oracle, robust, verdict
from adgd_jax.fitting.jacobian import Jac
from adgd_jax.fitting.levenberg_marquardt import LevenbergMarquardt
from adgd_jax.prox._operator import Operator
from adgd_jax.solver.derivatives import implicit
from adgd_jax.solver.inputs import call, gradients, mistakes, models, tracing
from adgd_jax.solver.inputs.programs import Staged
from adgd_jax.solver.inputs.space import Space
from adgd_jax.solver.loop import drivers, solve
from adgd_jax.solver.loop.objective import Objective
from adgd_jax.solver.result import Callback, Result

# A Jacobian is formed up to this many entries (128 MB in float64) and this many parameters, for
# which a step takes about a second.
_MOST_ENTRIES, _MOST_PARAMS = 2**24, 1000
# With this few parameters it is formed at any size, since it is a small multiple of the data.
_FEW_PARAMS = 32


def least_squares(
    fun: Callable[..., ArrayTree],
    x0: ArrayTree,
    *,
    args: tuple[Any, ...] = (),
    bounds: Any = None,
    loss: str = "linear",
    f_scale: Numeric = 1.0,
    jac: Jac = None,
    tol: Numeric | None = None,
    max_steps: int | jax.Array = 10_000,
    history: bool = False,
    progress: bool = False,
    callback: Callback | None = None,
) -> Result:
    """Minimises half the sum of the squares of ``fun(params, *args)``, from ``x0``.

    The method is Levenberg-Marquardt with a trust radius (Moré, 1978), and a correction of second
    order for curved valleys. Each evaluation takes the residuals and their Jacobian. Success means
    what it does for `minimize`, and neither it nor the steps depend on any unit.

    Beyond 1,000 parameters, or beyond 32 if the Jacobian has over 2²⁴ entries, it is never formed:
    `osgm_lbfgs` then minimises the same cost from products with it.

    It composes with ``jit``, ``vmap`` and ``grad``, as `minimize` does.

    Args:
        fun: Gives the residuals, as any pytree. A complex one counts as two.
        x0: The start, as for `minimize`.
        args: The data for ``fun``.
        bounds: As for `minimize`. ``fun`` is never evaluated outside them.
        loss: ``"linear"``, or one of SciPy's robust losses: ``"soft_l1"``, ``"huber"``,
            ``"cauchy"`` or ``"arctan"``.
        f_scale: The size of residual from which a robust loss sees an outlier.
        jac: ``"forward"`` or ``"reverse"`` mode; by default the cheaper one that ``fun`` allows. Or
            a function ``jac(params, *args)`` that gives a matrix, with a row for each residual.
        tol: As for `minimize`: the largest 2-norm of the gradient to accept.
        max_steps: The most steps to try.
        history: Whether to record each step.
        progress: Whether to show a progress bar.
        callback: As for `minimize`.

    Returns:
        A `Result`. Its ``value`` is the cost, and ``grad_evals`` counts Jacobians.

    Examples:
        >>> import jax.numpy as jnp, adgd_jax
        >>> def residuals(p, t, y):
        ...     return p[0] * jnp.exp(-p[1] * t) - y
        >>> t = jnp.linspace(0, 4, 9)
        >>> result = adgd_jax.least_squares(residuals, [1, 1], args=(t, 2 * jnp.exp(-t / 2)))
        >>> print(result.success, result.params.round(3))
        True [2.  0.5]
    """
    options = call.options(tol, max_steps, history, progress, callback)
    check_cost(loss, f_scale)
    jac = jacobian.read(jac)
    models.warn_of_statistics(x0)
    given = call.read(fun, x0, args)
    box = given.with_bounds(None, bounds)
    residuals = jacobian.trace(given.bind(fun), given.params, "fun")
    jac = given.bind(jac) if callable(jac) else jac
    result = fit(residuals, jac, given.params, box, loss, f_scale, given.reporting(options))
    return given.with_models(result)


def check_cost(loss: str, f_scale: Numeric) -> None:
    """Checks the arguments that choose the cost."""
    _checks.one_of("loss", loss, robust.LOSSES)
    _checks.in_range("f_scale", f_scale)


def fit(
    residuals: Staged,
    jac: Jac,
    params: ArrayTree,
    box: Operator | None,
    loss: str,
    f_scale: Numeric,
    options: call.Options,
) -> Result:
    """`least_squares`, for residuals that have been traced."""
    count, size = residuals.shapes.size, flat.size(params)
    is_large = size > _MOST_PARAMS or (size > _FEW_PARAMS and count * size > _MOST_ENTRIES)
    if is_large and not callable(jac):
        objective = _objective(residuals, params, box, loss, f_scale)
        return solve.solve(objective, params, None, None, False, options)

    inputs = residuals, box, f_scale
    is_traced = drivers.is_tracing(params, inputs, options[:2])
    constant, fixed_box, scale = jax.lax.stop_gradient(inputs) if is_traced else inputs
    space = Space(params, not is_traced)
    x0, terms = space.pack(space.arrays(params)), space.terms(fixed_box)
    evaluate = oracle.make(jacobian.stage(constant, jac, space, x0), terms, loss, scale, x0)
    problem = solve.make_problem(
        space, x0, LevenbergMarquardt(count), options, terms=terms, judges=True
    )
    outcome, _ = solve.drive(
        problem, drivers.Oracle(evaluate), drivers.Start(), space, options, is_traced
    )
    result = solve.make_result(verdict.at_zero_cost(outcome, x0), space, None)
    if not is_traced:
        return result
    objective = _objective(residuals, params, box, loss, f_scale, differentiable=not callable(jac))
    found, value = implicit.attach(objective, result.params, result.value, result.success)
    return result._replace(params=found, value=value)


def _objective(
    residuals: Staged,
    params: ArrayTree,
    box: Operator | None,
    loss: str,
    f_scale: Numeric,
    differentiable: bool = True,
) -> Objective:
    """The cost as a loss like any other, with its gradient in the mode that the residuals allow."""

    def cost(params: ArrayTree) -> jax.Array:
        values = residuals.inline(params)
        return robust.cost(loss, jax.numpy.asarray(f_scale, values.dtype), values)

    like = jax.tree.map(lambda x: jax.ShapeDtypeStruct(np.shape(x), x.dtype), params)
    only_forward = differentiable and not mistakes.is_differentiable(cost, like, reverse=True)
    function = gradients.with_jac(cost, "forward" if only_forward else None, False)
    return Objective(tracing.trace(lambda x: (function(x), None), params, "fun"), box)
