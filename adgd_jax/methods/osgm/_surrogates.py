"""OSGM's surrogate losses: how well a preconditioner did on one step."""

import dataclasses
import functools

import jax
import optax
from chex import ArrayTree, Numeric

from adgd_jax import _tree
from adgd_jax.methods._shared._oracle import Oracle, Point


@dataclasses.dataclass
class Trial:
    """The trial point x⁺ as a function of the preconditioner, for JAX to differentiate.

    A surrogate of `osgm` takes one and returns a scalar, which P is moved to lower. The loss has
    been evaluated at x⁺ already, so `value` and its derivative cost nothing more.

    Attributes:
        preconditioner: P, for a surrogate that also penalises it.
        start: The point x, with its ``params``, ``value`` and ``grad``.
        grad_norm: The norm of the gradient at x.
        gap: f(x) − z, for the lower bound z.
    """

    preconditioner: ArrayTree
    start: Point
    grad_norm: jax.Array
    gap: jax.Array
    _oracle: Oracle
    _evaluated: Point
    _change: jax.Array
    # x⁺(P) − x⁺. It is zero, and its derivative is not.
    _offset: ArrayTree

    @property
    def params(self) -> ArrayTree:
        """x⁺."""
        return optax.apply_updates(self._evaluated.params, self._offset)

    @property
    def value(self) -> jax.Array:
        """f(x⁺)."""
        return self._evaluated.value + _tree.vdot(self._evaluated.grad, self._offset)

    @functools.cached_property
    def grad(self) -> ArrayTree:
        """∇f(x⁺). Its derivative costs a Hessian-vector product."""
        return optax.tree.conj(jax.grad(self._oracle.fun)(self.params))

    @property
    def used_grad(self) -> bool:
        """Whether the surrogate asked for `grad`."""
        return "grad" in vars(self)

    def change(self, unit: Numeric = 1.0) -> jax.Array:
        """(f(x⁺) − f(x))/unit, safe from cancellation, and from overflow in its derivative."""
        slope = _tree.scale(_tree.divide(1, unit), self._evaluated.grad)
        return _tree.divide(self._change, unit) + _tree.vdot(slope, self._offset)


def ratio(trial: Trial) -> jax.Array:
    """(f(x⁺) − z)/(f(x) − z)."""
    return 1 + trial.change(trial.gap)


def gradient_norm(trial: Trial) -> jax.Array:
    """‖∇f(x⁺)‖/‖g‖."""
    return _tree.divide(_tree.norm(trial.grad), trial.grad_norm)


def hypergradient(trial: Trial) -> jax.Array:
    """(f(x⁺) − f(x))/‖g‖²."""
    return _tree.divide(trial.change(trial.grad_norm), trial.grad_norm)


SURROGATES = {"ratio": ratio, "gradient_norm": gradient_norm, "hypergradient": hypergradient}
