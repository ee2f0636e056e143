"""Penalties that make a solution sparse or of low rank."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
from chex import ArrayTree, Numeric

from adgd_jax import _checks, _sharding, _tree
from adgd_jax.prox._operator import Mask, Operator, Rules, as_arrays, make, spread


def l1(strength: ArrayTree, *, mask: Mask = None) -> Operator:
    """The lasso penalty h(x) = strength·‖x‖₁, which sets entries to exactly zero.

    Args:
        strength: A non-negative number; or an array or a tree of them, a weight for each entry.
        mask: The leaves it applies to.
    """
    return elastic_net(strength, 1.0, mask=mask)


def elastic_net(strength: ArrayTree, l1_ratio: Numeric = 0.5, *, mask: Mask = None) -> Operator:
    """The penalty h(x) = strength·(r‖x‖₁ + ½(1 − r)‖x‖²), as scikit-learn writes it.

    Args:
        strength: A non-negative number; or an array or a tree of them, a weight for each entry.
        l1_ratio: r, in [0, 1].
        mask: The leaves it applies to.
    """
    strength = as_arrays(strength)
    for leaf in jax.tree.leaves(strength):
        if not _checks.is_traced(leaf) and not np.all((np.asarray(leaf) >= 0) & np.isfinite(leaf)):
            raise ValueError(f"strength must be non-negative and finite, got {leaf}.")
    _checks.in_range("l1_ratio", l1_ratio, 0, 1, ends="[]")
    return make(_ELASTIC_NET, (strength, l1_ratio), mask)


def group_l2(
    strength: Numeric, *, axis: int | tuple[int, ...] | None = None, mask: Mask = None
) -> Operator:
    """The group lasso h(x) = strength·Σ‖x_G‖₂, which sets whole groups G to exactly zero.

    Args:
        strength: A non-negative number.
        axis: The axes of each leaf that a group runs along: with ``axis=1`` each row of a matrix
            is a group. By default each leaf is one.
        mask: The leaves it applies to.
    """
    _checks.in_range("strength", strength, ends="[)")
    return make(_GROUP_L2, (strength, _Groups(axis)), mask)


def nuclear(strength: Numeric, *, mask: Mask = None) -> Operator:
    """The nuclear norm h(X) = strength·Σσ_i(X) of each matrix, which lowers its rank.

    Args:
        strength: A non-negative number.
        mask: The leaves it applies to. They must be matrices, or stacks of them.
    """
    _checks.in_range("strength", strength, ends="[)")
    return make(_NUCLEAR, (strength,), mask)


def _shrink(x: jax.Array, length: jax.Array, amount: Numeric) -> jax.Array:
    """x, whose length is given, made shorter by ``amount``; exactly zero if it is too short."""
    return jnp.where(length <= amount, 0, x - amount * _tree.divide(x, length))


def _least_subgradient(
    x: jax.Array, x_length: jax.Array, g: jax.Array, g_length: jax.Array, strength: ArrayTree
) -> jax.Array:
    """The shortest element of g + strength·∂‖x‖."""
    smooth = g + strength * _tree.divide(x, x_length)
    return jnp.where(x_length > 0, smooth, _shrink(g, g_length, strength))


def _elastic_net(
    params: ArrayTree, step_size: Numeric, strength: ArrayTree, ratio: Numeric
) -> ArrayTree:
    def of_leaf(x: jax.Array, w: jax.Array) -> jax.Array:
        return _shrink(x, jnp.abs(x), step_size * w * ratio) / (1 + step_size * w * (1 - ratio))

    return jax.tree.map(of_leaf, params, spread(strength, params))


def _elastic_net_penalty(params: ArrayTree, strength: ArrayTree, ratio: Numeric) -> jax.Array:
    def of_leaf(x: jax.Array, w: jax.Array) -> jax.Array:
        return w * jnp.abs(x) * (ratio + (1 - ratio) / 2 * jnp.abs(x))

    return optax.tree.sum(jax.tree.map(of_leaf, params, spread(strength, params)))


def _elastic_net_stationarity(
    params: ArrayTree, grad: ArrayTree, strength: ArrayTree, ratio: Numeric
) -> ArrayTree:
    def of_leaf(x: jax.Array, g: jax.Array, w: jax.Array) -> jax.Array:
        g = g + w * (1 - ratio) * x
        return _least_subgradient(x, jnp.abs(x), g, jnp.abs(g), w * ratio)

    return jax.tree.map(of_leaf, params, grad, spread(strength, params))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Groups:
    """The axes that a group runs along. They are static under ``jit``."""

    axis: int | tuple[int, ...] | None

    def lengths(self, x: jax.Array) -> jax.Array:
        if self.axis is None:
            return _tree.norm(x)
        if not all(-x.ndim <= axis < x.ndim for axis in np.ravel(self.axis)):
            raise ValueError(
                f"group_l2 has axis={self.axis}, but a leaf has shape {x.shape}. Leave that leaf "
                "out with mask=."
            )
        return _tree.sqrt(jnp.sum(jnp.real(jnp.conj(x) * x), axis=self.axis, keepdims=True))


def _group_l2(
    params: ArrayTree, step_size: Numeric, strength: Numeric, groups: _Groups
) -> ArrayTree:
    return jax.tree.map(lambda x: _shrink(x, groups.lengths(x), step_size * strength), params)


def _group_l2_penalty(params: ArrayTree, strength: Numeric, groups: _Groups) -> jax.Array:
    return strength * optax.tree.sum(jax.tree.map(groups.lengths, params))


def _group_l2_stationarity(
    params: ArrayTree, grad: ArrayTree, strength: Numeric, groups: _Groups
) -> ArrayTree:
    def of_leaf(x: jax.Array, g: jax.Array) -> jax.Array:
        return _least_subgradient(x, groups.lengths(x), g, groups.lengths(g), strength)

    return jax.tree.map(of_leaf, params, grad)


def _matrices(params: ArrayTree) -> ArrayTree:
    """The leaves, checked and gathered for their singular values."""
    for path, leaf in jax.tree.leaves_with_path(params):
        if leaf.ndim < 2:
            raise ValueError(
                f"nuclear needs matrices, but params{jax.tree_util.keystr(path)} has shape "
                f"{leaf.shape}. Leave it out with mask=."
            )
    return _sharding.gather(params)


def _nuclear(params: ArrayTree, step_size: Numeric, strength: Numeric) -> ArrayTree:
    def of_leaf(x: jax.Array) -> jax.Array:
        u, s, vh = jnp.linalg.svd(x, full_matrices=False)
        kept = _shrink(s, s, step_size * strength)
        return jnp.matmul(u * kept[..., None, :], vh, precision="highest")

    return _sharding.scatter(jax.tree.map(of_leaf, _matrices(params)), params)


def _nuclear_penalty(params: ArrayTree, strength: Numeric) -> jax.Array:
    return strength * optax.tree.sum(jax.tree.map(jnp.linalg.svdvals, _matrices(params)))


_ELASTIC_NET = Rules(_elastic_net, _elastic_net_penalty, _elastic_net_stationarity)
_GROUP_L2 = Rules(_group_l2, _group_l2_penalty, _group_l2_stationarity)
_NUCLEAR = Rules(_nuclear, _nuclear_penalty)
