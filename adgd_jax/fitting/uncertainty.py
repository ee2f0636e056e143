"""`uncertainty`: standard errors for any fit."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree, Numeric

from adgd_jax import _checks
from adgd_jax._arrays import Vec, namespace
from adgd_jax.fitting import covariance, errors, flat, jacobian
from adgd_jax.fitting.covariance import Spread
from adgd_jax.fitting.errors import Uncertainty
from adgd_jax.prox import _separable
from adgd_jax.prox._operator import Operator
from adgd_jax.solver.inputs import call, mistakes, precision
from adgd_jax.solver.inputs.programs import Staged
from adgd_jax.solver.inputs.space import Space
from adgd_jax.solver.loop import drivers
from adgd_jax.solver.result import Result

_KINDS = "likelihood", "residuals", "sandwich"


@precision.as_given("params", "args")
def uncertainty(
    fun: Callable[..., ArrayTree],
    params: ArrayTree,
    *,
    args: tuple[Any, ...] = (),
    bounds: Any = None,
    kind: str = "likelihood",
    absolute_sigma: bool = False,
) -> Uncertainty:
    """The standard errors of ``params``, which minimise a loss.

    A parameter that the data do not determine, to the precision of its dtype, gets an infinite
    error, and the others keep theirs. It composes with ``jit`` and ``vmap``.

    Args:
        fun: ``fun(params, *args)``, which gives what ``kind`` says.
        params: The minimiser, such as ``result.params``: any pytree of real arrays, or a model.
        args: The data for ``fun``.
        bounds: Those of the fit. A parameter that rests on one is marked, and held there.
        kind: ``"likelihood"`` if ``fun`` is a negative log-likelihood, summed and not averaged: the
            covariance is the inverse Hessian H⁻¹. ``"residuals"`` if it gives residuals, as for
            `least_squares`: s²(JᵀJ)⁻¹. ``"sandwich"`` if it gives a term of the loss for each
            independent observation, with gradients G: H⁻¹GᵀGH⁻¹, which holds for any loss.
        absolute_sigma: Whether residuals are in units of their known standard deviation, so that
            s² is 1. By default it is their sum of squares over the degrees of freedom.

    Returns:
        An `Uncertainty`.

    Examples:
        >>> import jax.numpy as jnp, adgd_jax
        >>> def loss(p, counts):
        ...     return jnp.sum(p["rate"] - counts * jnp.log(p["rate"]))
        >>> adgd_jax.uncertainty(loss, {"rate": 4.0}, args=([2, 3, 5, 6],))
              value  std. error
        rate      4           1
    """
    _checks.one_of("kind", kind, _KINDS)
    _checks.flags(absolute_sigma=absolute_sigma)
    if absolute_sigma and kind != "residuals":
        raise ValueError(f'absolute_sigma goes with kind="residuals", not with {kind!r}.')
    if isinstance(params, Result):
        raise TypeError("params is a Result: pass result.params.")
    given = call.read(fun, params, args)
    check_real(given.params)
    terms = jacobian.trace(given.bind(fun), given.params, "fun")
    count = terms.shapes.size
    if kind == "likelihood" and count > 1:
        raise TypeError(
            f'With kind="likelihood", fun must return a scalar, got {count} numbers. Sum them; or '
            'pass kind="residuals" for residuals, or kind="sandwich" for the terms of a loss.'
        )
    if kind != "likelihood" and count == 1 and (kind == "sandwich" or not absolute_sigma):
        wanted = "the terms of the loss" if kind == "sandwich" else "the residuals"
        raise TypeError(f'With kind="{kind}", fun must return {wanted}, not their sum.')

    point = Point(terms, given.params, given.with_bounds(None, bounds))
    with np.errstate(all="ignore"):
        if kind == "residuals":
            spread = point.of_residuals(None, absolute_sigma)[0]
        else:
            spread = point.of_likelihood()
        if kind == "sandwich":
            spread = covariance.sandwich(spread, point.linearised(None)[1])
        found = errors.from_spread(given.params, spread, point.held)
    return jax.device_put(found) if point.space.on_host else found


def check_real(params: ArrayTree) -> None:
    """Checks that no parameter is complex."""
    if any(map(jnp.iscomplexobj, jax.tree.leaves(params))):
        raise TypeError("Error bars need real parameters: fit the two parts of a complex one.")


class Point:
    """A traced function at a fitted point. Its arrays are NumPy's unless something is traced."""

    def __init__(self, function: Staged, params: ArrayTree, box: Operator | None) -> None:
        self.function = function
        self.space = space = Space(params, not drivers.is_tracing(params, function, box))
        self.x, self.terms = space.pack(space.arrays(params)), space.terms(box)
        self._xp = xp = namespace(flat.ravel(self.x))
        self._order = np.argsort(flat.packed_order(space))
        self.held = xp.dense.zeros(len(self._order), bool)
        if self.terms is not None:
            x, lower, upper = map(self._in_order, (self.x, *self.terms[:2]))
            self.held = (x <= lower) | (x >= upper)

    def _in_order(self, vector: Vec) -> Vec:
        return flat.ravel(vector)[self._order]

    def linearised(self, jac: jacobian.Jac) -> tuple[Vec, Vec]:
        """The function's values, and the columns of its Jacobian."""
        linearise = jacobian.stage(self.function, jac, self.space, self.x)
        values, columns = jacobian.evaluate(linearise, self.x, self.terms)
        return values, columns[self._order]

    def of_residuals(
        self, jac: jacobian.Jac, is_absolute: bool, loss: str = "linear", scale: Numeric = 1
    ) -> tuple[Spread, Vec]:
        """The spread of a least-squares fit, and its residuals."""
        values, columns = self.linearised(jac)
        scale = self._xp.asarray(scale, values.dtype)
        spread = covariance.of_residuals(values, columns, ~self.held, is_absolute, loss, scale)
        free_columns = self._xp.where(self.held[:, None], 0, columns)
        return covariance.with_rounding(spread, self._in_order(self.x), free_columns), values

    def of_likelihood(self) -> Spread:
        """The inverse Hessian of the sum of the function's values."""
        xp, order = self._xp, self._order
        derivatives = jacobian.derive(
            self.function, "hessian", _gradient_and_hessian, self.space, self.x
        )

        def at(x: Vec) -> tuple[Vec, Vec]:
            outputs = derivatives(x) if self.space.on_host else derivatives.inline(x)
            grad, hessian = map(xp.dense.asarray, outputs)
            return xp.where(self.held, 0, grad[order]), hessian[order][:, order]

        grad, hessian = at(self.x)
        rows = covariance.of_hessian(hessian, ~self.held).rows
        step = xp.times(rows.T, xp.times(rows, grad))[np.argsort(order)]
        moved = flat.unravel(flat.ravel(self.x) - step, self.x)
        moved = moved if self.terms is None else _separable.clip(self.terms, moved)
        return covariance.of_hessian(hessian, ~self.held, at(moved)[1])


def _gradient_and_hessian(terms: Callable[..., Any], x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Those of the sum of ``terms``: forward over reverse mode, if it allows both."""

    def total(x: jax.Array) -> jax.Array:
        return jnp.sum(terms(x))

    grad = (jax.grad if mistakes.is_differentiable(total, x, reverse=True) else jax.jacfwd)(total)
    has_forward = mistakes.is_differentiable(grad, x, reverse=False)
    return (jacobian.forward if has_forward else jacobian.reverse)(grad, x)
