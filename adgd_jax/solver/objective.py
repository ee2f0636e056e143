"""The user's loss, traced once, together with its data and its proximal operator."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from adgd_jax import _tree
from adgd_jax._tree import Tree
from adgd_jax.prox import _operator, _separable
from adgd_jax.solver.stopping import Iterate


class Objective(NamedTuple):
    """f + h.

    Attributes:
        fun: ``fun(params, data)`` gives the loss and its auxiliary output. It closes over nothing.
        data: Every array that the user's loss reads: its ``args`` and what it closes over.
        prox: The operator of h, or ``None``.
    """

    fun: Callable[[Tree, Any], tuple[jax.Array, Any]]
    data: Any
    prox: Any

    def loss(self, params: Tree) -> jax.Array:
        """f."""
        return self.fun(params, self.data)[0]

    def gradient(self, params: Tree) -> Tree:
        """∇f, conjugated so that its negative points downhill."""
        return optax.tree.conj(jax.grad(self.loss)(params))

    def project(self, params: Tree) -> Tree:
        """The nearest point where h is finite."""
        return params if self.prox is None else _separable.project(self.prox, params)

    def evaluate(self, params: Tree) -> Iterate:
        """Evaluates f and its gradient."""
        return self.describe(params, *jax.value_and_grad(self.loss)(params))

    def describe(self, params: Tree, loss: jax.Array, jax_grad: Tree) -> Iterate:
        """The iterate whose loss and gradient, as ``jax.grad`` gives it, are known."""
        grad = _tree.cast_like(optax.tree.conj(jax_grad), params)
        if self.prox is None:
            return Iterate(params, loss, _tree.norm(grad), loss, grad)
        value = (loss + self.prox.penalty(params)).astype(loss.dtype)
        residual = _tree.norm(_operator.stationarity(self.prox, params, grad))
        residual = jnp.where(_tree.every(jnp.isfinite, grad), residual, jnp.nan)
        return Iterate(params, value, residual.astype(_tree.scalar_dtype(params)), loss, grad)

    def cancelled(self, point: Iterate) -> jax.Array:
        """The size of the gradient where ∂h offsets it, leaving its rounding in the residual."""
        if self.prox is None:
            return jnp.zeros_like(point.residual)
        left = _operator.stationarity(self.prox, point.params, point.grad)
        return _tree.norm(jax.tree.map(lambda g, r: jnp.where(r == 0, 0, g), point.grad, left))
