"""What one evaluation of the loss gives, and the iterate that the loop makes of it."""

import math
from typing import Any, NamedTuple

from adgd_jax._arrays import Scalar, Vec, namespace
from adgd_jax.prox import _separable
from adgd_jax.prox._separable import Terms

_FLOAT32_EPS = 2.0**-23


class Evaluation(NamedTuple):
    """An oracle's answer. What is ``None`` is for the loop to fill in.

    Attributes:
        loss: f.
        grad: ∇f, conjugated so that its negative points downhill.
        params: The point, if it is not the one that was asked for.
        penalty: h, if the operator is not separable.
        subgradient: The element of least norm in ∇f + ∂h, likewise.
        grad_error: A bound on each entry's error, if the gradient comes from differences.
        extra: Anything else that the method needs to know of a point.
    """

    loss: Scalar
    grad: Vec
    params: Vec = None
    penalty: Scalar = None
    subgradient: Vec = None
    grad_error: Vec = None
    extra: Any = None


class Iterate(NamedTuple):
    """A point, with all that is known of it.

    Attributes:
        params: The point.
        value: f + h.
        residual: The 2-norm of `slope`.
        loss: f.
        grad: ∇f.
        subgradient: The element of least norm in ∇f + ∂h; ``None`` if there is no h.
        grad_error: See `Evaluation`.
        extra: Likewise.
    """

    params: Vec
    value: Scalar
    residual: Scalar
    loss: Scalar
    grad: Vec
    subgradient: Vec
    grad_error: Vec
    extra: Any

    @property
    def finite(self) -> Scalar:
        """Whether the objective and the residual are finite."""
        return (abs(self.value) < math.inf) & (self.residual < math.inf)

    @property
    def slope(self) -> Vec:
        """The vector that is zero at a minimiser."""
        return self.grad if self.subgradient is None else self.subgradient

    @property
    def value_eps(self) -> float:
        """The machine epsilon of the value. Its dtype may be finer than the arithmetic on x."""
        xp = namespace(self.params)
        return float(max(xp.epsilon(self.value), min(xp.epsilon(self.params), _FLOAT32_EPS)))


def describe(asked: Vec, evaluation: Evaluation, terms: Terms | None) -> Iterate:
    """The iterate of an evaluation at the point ``asked``."""
    loss, grad, x, penalty, subgradient, *rest = evaluation
    x = asked if x is None else x
    xp = namespace(x)
    if terms is not None:
        # A slope may be infinite where a bound holds against it, as √x's is at zero.
        held = ((grad == math.inf) & (x <= terms.lower)) | (
            (grad == -math.inf) & (x >= terms.upper)
        )
        grad = xp.where(held, xp.sign(grad) * xp.tinies(grad), grad)
        penalty, subgradient = (
            _separable.penalty(terms, x),
            _separable.face(terms, x, grad).residual,
        )
    if subgradient is None:
        return Iterate(x, loss, xp.norm(grad), loss, grad, None, *rest)
    residual = xp.where(xp.all_finite(grad), xp.norm(subgradient), math.nan)
    return Iterate(
        x, xp.asarray(loss + penalty, loss.dtype), residual, loss, grad, subgradient, *rest
    )
