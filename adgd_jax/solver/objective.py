"""The user's loss, traced once, together with its data and its proximal operator."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from chex import ArrayTree

from adgd_jax import _tree
from adgd_jax.prox import _operator, _separable
from adgd_jax.prox._operator import Operator


class Iterate(NamedTuple):
    """A point, with what one evaluation tells of it.

    Attributes:
        params: The point.
        value: f + h.
        residual: The 2-norm of `stationarity`.
        loss: f.
        grad: ∇f.
        subgradient: The element of least norm in ∇f + ∂h; ``None`` if there is no h.
    """

    params: ArrayTree
    value: jax.Array
    residual: jax.Array
    loss: jax.Array
    grad: ArrayTree
    subgradient: ArrayTree

    @property
    def finite(self) -> jax.Array:
        """Whether the objective and the residual are finite."""
        return jnp.isfinite(self.value) & jnp.isfinite(self.residual)

    @property
    def stationarity(self) -> ArrayTree:
        """The tree that is zero at a minimiser."""
        return self.grad if self.subgradient is None else self.subgradient

    @property
    def value_eps(self) -> float:
        """The machine epsilon of the value, as a method sees it."""
        return _tree.value_epsilon(self.value, self.params)


class Objective(NamedTuple):
    """f + h.

    Attributes:
        fun: ``fun(params, data)`` gives the loss and its auxiliary output. It closes over nothing.
        data: Every array that the user's loss reads: its ``args`` and what it closes over.
        prox: The operator of h, or ``None``.
    """

    fun: Callable[[ArrayTree, Any], tuple[jax.Array, Any]]
    data: Any
    prox: Operator | None

    def loss(self, params: ArrayTree) -> jax.Array:
        """f."""
        return self.fun(params, self.data)[0]

    def gradient(self, params: ArrayTree) -> ArrayTree:
        """∇f, conjugated so that its negative points downhill."""
        return optax.tree.conj(jax.grad(self.loss)(params))

    def project(self, params: ArrayTree) -> ArrayTree:
        """The nearest point where h is finite."""
        return params if self.prox is None else _separable.project(self.prox, params)

    def evaluate(self, params: ArrayTree) -> Iterate:
        """Evaluates f and its gradient."""
        return self.describe(params, *jax.value_and_grad(self.loss)(params))

    def describe(self, params: ArrayTree, loss: jax.Array, jax_grad: ArrayTree) -> Iterate:
        """The iterate whose loss and gradient, as ``jax.grad`` gives it, are known."""
        grad = _tree.cast_like(optax.tree.conj(jax_grad), params)
        if self.prox is None:
            return Iterate(params, loss, _tree.norm(grad), loss, grad, None)
        value = (loss + self.prox.penalty(params)).astype(loss.dtype)
        subgradient = _operator.stationarity(self.prox, params, grad)
        subgradient = _tree.cast_like(subgradient, _tree.widen(params))
        residual = jnp.where(_tree.every(jnp.isfinite, grad), _tree.norm(subgradient), jnp.nan)
        residual = residual.astype(_tree.scalar_dtype(params))
        return Iterate(params, value, residual, loss, grad, subgradient)
