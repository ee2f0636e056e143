"""Shapes for the preconditioner that `osgm` learns, and the means to write one's own.

Each shape here is an ordinary `Preconditioner`: two functions, with no derivative and no rate.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from chex import ArrayTree

from adgd_jax import _checks, _sharding, _tree
from adgd_jax.methods.osgm._custom import Preconditioner
from adgd_jax.methods.osgm._surrogates import Trial

__all__ = ["LowRank", "Preconditioner", "Trial", "kronecker", "low_rank", "per_leaf"]

_tensordot = functools.partial(jnp.tensordot, precision="highest")


def per_leaf() -> Preconditioner:
    """One step size for each leaf, such as each layer's weights.

    P is a tree like the params, with a scalar for each leaf.
    """

    def init(params: ArrayTree, start: jax.Array) -> ArrayTree:
        return jax.tree.map(lambda _: start, params)

    return Preconditioner(init, functools.partial(jax.tree.map, jnp.multiply))


def kronecker(max_size: int = 1024) -> Preconditioner:
    """A matrix for each axis of each leaf: a gradient G becomes AᵀA G BᵀB.

    It suits a matrix of weights whose inputs or outputs are correlated. P is a tree like the
    params, with the tuple of factors (A, B, …) for each leaf. Since each is applied twice, the
    step is downhill whatever is learned. An m × n leaf takes m² + n² numbers.

    Args:
        max_size: A longer axis gets a diagonal factor, stored as a vector.

    Examples:
        >>> import jax.numpy as jnp, adgd_jax
        >>> from adgd_jax import preconditioners
        >>> features = jnp.array([[1.0, 0.9], [0.9, 1.0]])
        >>> loss = lambda w: jnp.sum((features @ (w - 3.0)) ** 2)
        >>> method = adgd_jax.osgm(preconditioner=preconditioners.kronecker())
        >>> print(adgd_jax.minimize(loss, jnp.zeros((2, 3)), method, tol=1e-5).params.round(2))
        [[3. 3. 3.]
         [3. 3. 3.]]
    """
    _check_count("max_size", max_size)

    def init(params: ArrayTree, start: jax.Array) -> ArrayTree:
        def factors(x: jax.Array) -> tuple[jax.Array, ...]:
            shape = jnp.shape(x) or (1,)
            root = start ** (0.5 / len(shape))
            return tuple(
                root * (jnp.eye(n, dtype=root.dtype) if n <= max_size else jnp.ones(n, root.dtype))
                for n in shape
            )

        return jax.tree.map(factors, params)

    def of_leaf(grad: jax.Array, factors: tuple[jax.Array, ...]) -> jax.Array:
        x = jnp.atleast_1d(grad)
        for factor in factors:  # Each turn takes the first axis, and leaves it last.
            if factor.ndim == 1:
                x = jnp.moveaxis(x, 0, -1) * jax.lax.broadcast_to_rank(factor**2, x.ndim)
            else:
                x = _tensordot(_tensordot(x, factor, (0, 1)), factor, 1)
        return x.reshape(grad.shape)

    def apply(p: ArrayTree, grad: ArrayTree) -> ArrayTree:
        return _sharding.scatter(jax.tree.map(of_leaf, _sharding.gather(grad), p), grad)

    return Preconditioner(init, apply)


class LowRank(NamedTuple):
    """What `low_rank` learns: Q = D + UVᵀ.

    Attributes:
        diagonal: D, a tree like the params.
        left: U, a tree like the params, with a last axis of the length of the rank.
        right: V, likewise.
    """

    diagonal: ArrayTree
    left: ArrayTree
    right: ArrayTree


def low_rank(rank: int) -> Preconditioner:
    """A diagonal with a correction of low rank, across all leaves: P = QᵀQ, with Q = D + UVᵀ.

    It suits a loss with a few directions that are much steeper or flatter than the rest. It takes
    2 · ``rank`` + 1 copies of the parameters, as a `LowRank`. U and V start from fixed random
    signs.

    Args:
        rank: The number of columns of U and V.
    """
    _check_count("rank", rank)

    def init(params: ArrayTree, start: jax.Array) -> LowRank:
        def columns(x: jax.Array, key: jax.Array) -> jax.Array:
            return size * jax.random.rademacher(key, (*jnp.shape(x), rank), start.dtype)

        size = start**0.25 / (2 * max(optax.tree.size(params), rank) ** 0.5)  # UVᵀ is about D/4.
        factor = jax.tree.map(columns, params, optax.tree.split_key_like(jax.random.key(0), params))
        diagonal = jax.tree.map(lambda x: jnp.full(jnp.shape(x), start**0.5), params)
        return LowRank(diagonal, factor, factor)

    def multiply(q: LowRank, x: ArrayTree) -> ArrayTree:
        weights = _tree.add_leaves(jax.tree.map(lambda x, v: _tensordot(x, v, x.ndim), x, q.right))

        def of_leaf(x: jax.Array, d: jax.Array, u: jax.Array) -> jax.Array:
            correction = _tensordot(u, weights, 1)
            return d * x + (correction if jnp.iscomplexobj(x) else correction.real)

        return jax.tree.map(of_leaf, x, q.diagonal, q.left)

    def apply(q: LowRank, grad: ArrayTree) -> ArrayTree:
        transposed = LowRank(q.diagonal, q.right, q.left)
        return _sharding.scatter(multiply(transposed, multiply(q, _sharding.gather(grad))), grad)

    return Preconditioner(init, apply)


def _check_count(name: str, value: int) -> None:
    if not hasattr(value, "__index__") or _checks.is_traced(value):
        raise TypeError(f"{name} sets a shape, so it must be a concrete integer, got {value!r}.")
    _checks.in_range(name, value, 1, ends="[)")
