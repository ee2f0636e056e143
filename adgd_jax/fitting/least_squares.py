"""`least_squares`: a whole solve, from residuals."""

from collections.abc import Callable
from typing import Any

import jax
from chex import ArrayTree, Numeric

from adgd_jax import _checks
from adgd_jax.fitting import jacobian, robust, solve
from adgd_jax.fitting.jacobian import Jac
from adgd_jax.fitting.problem import Problem
from adgd_jax.solver.inputs import call, models, precision
from adgd_jax.solver.result import Callback, Result


@precision.as_given("x0", "args")
def least_squares(
    fun: Callable[..., ArrayTree],
    x0: ArrayTree,
    *,
    args: tuple[Any, ...] = (),
    bounds: Any = None,
    constraints: Any = (),
    loss: robust.Name = "linear",
    f_scale: Numeric = 1.0,
    jac: Jac = None,
    jac_sparsity: Any = None,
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
    each step then comes from conjugate gradients on products with it.

    It composes with ``jit``, ``vmap`` and ``grad``, as `minimize` does.

    Args:
        fun: Gives the residuals, as any pytree. A complex one counts as two.
        x0: The start, as for `minimize`.
        args: The data for ``fun``.
        bounds: As for `minimize`. ``fun`` is never evaluated outside them.
        constraints: As for `minimize`, whose method then takes the steps.
        loss: ``"linear"``, or one of SciPy's robust losses: ``"soft_l1"``, ``"huber"``,
            ``"cauchy"`` or ``"arctan"``; or its function ``loss(z)``.
        f_scale: The size of residual from which a robust loss sees an outlier.
        jac: ``"forward"`` or ``"reverse"`` mode; by default the cheaper one that ``fun`` allows. Or
            a function ``jac(params, *args)`` that gives a matrix, with a row for each residual.
        jac_sparsity: SciPy's: a matrix, sparse or not, that is zero where the Jacobian always is.
            It makes a large fit faster if ``fun`` is costly, and never changes the cost.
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
    problem = Problem(residuals, given, box, constraints, loss, f_scale, jac, jac_sparsity)
    return given.with_models(solve.fit(problem, given.params, given.reporting(options)))


def check_cost(loss: robust.Name, f_scale: Numeric | None, others: tuple[str, ...] = ()) -> None:
    """Checks the arguments that choose the cost."""
    if not callable(loss):
        _checks.one_of("loss", loss, (*robust.LOSSES, *others))
    _checks.in_range("f_scale", f_scale)
