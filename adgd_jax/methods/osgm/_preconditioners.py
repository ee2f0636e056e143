"""The papers' shapes of preconditioner, which are linear in P: a scalar, a diagonal, a matrix."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from chex import ArrayTree

from adgd_jax import _tree
from adgd_jax._arrays import flat

# The most real parameters for a full preconditioner: 64 MiB a copy in float32.
MAX_FULL_SIZE = 4096


class Form(NamedTuple):
    """How to make, apply and measure one shape of preconditioner.

    Attributes:
        init: The first P, from the params and a number or a whole P.
        apply: P·g, as a tree like g.
        magnitude: For each entry of P, the size against which a change of it is large or small.
        non_negative: P with no negative step size on its diagonal.
    """

    init: Callable[[ArrayTree, ArrayTree], ArrayTree]
    apply: Callable[[ArrayTree, ArrayTree], ArrayTree]
    magnitude: Callable[[ArrayTree], ArrayTree] = lambda p: jax.tree.map(jnp.abs, p)
    non_negative: Callable[[ArrayTree], ArrayTree] = optax.projections.projection_non_negative


def is_number(value: ArrayTree) -> bool:
    """Whether ``value`` is one scalar, and not a tree or an array of them."""
    return jax.tree_util.all_leaves([value]) and jnp.ndim(value) == 0


def _init_scalar(params: ArrayTree, start: ArrayTree) -> jax.Array:
    if not is_number(start):
        raise ValueError("For a scalar preconditioner, init_preconditioner must be a number.")
    return jnp.array(start, _tree.scalar_dtype(params))


def _init_diagonal(params: ArrayTree, start: ArrayTree) -> ArrayTree:
    zeros = jax.tree.map(jnp.real, _tree.widen(_tree.zeros_like(params)))
    try:
        starts = jax.tree.broadcast(start, zeros)
        return jax.tree.map(
            lambda z, p: z + jnp.broadcast_to(jnp.asarray(p, z.dtype), z.shape), zeros, starts
        )
    except ValueError as error:
        raise ValueError(
            "For a diagonal preconditioner, init_preconditioner must be a number or a tree like "
            "the params."
        ) from error


def _init_full(params: ArrayTree, start: ArrayTree) -> jax.Array:
    size = flat.size(params)
    dtype = _tree.scalar_dtype(params)
    if size > MAX_FULL_SIZE:
        gibibytes = 2 * size**2 * dtype.itemsize / 2**30
        raise ValueError(
            f"A full preconditioner for {size:,} parameters would take {gibibytes:,.2f} GiB of "
            f"memory with its learner; the limit is {MAX_FULL_SIZE:,} parameters. Use "
            "preconditioner='diagonal', or osgm_lbfgs."
        )
    if is_number(start):
        return jnp.asarray(start, dtype) * jnp.eye(size, dtype=dtype)
    if getattr(start, "shape", None) != (size, size):
        raise ValueError(f"init_preconditioner must be a number or a {size} by {size} matrix.")
    return jnp.array(start, dtype)


def _apply_full(matrix: jax.Array, grad: ArrayTree) -> ArrayTree:
    return flat.split(jnp.matmul(matrix, flat.ravel(grad), precision="highest"), grad)


def _magnitude_full(matrix: jax.Array) -> jax.Array:
    roots = _tree.sqrt(jnp.abs(jnp.diag(matrix)))
    return jnp.maximum(jnp.outer(roots, roots), jnp.abs(matrix))


FORMS = {
    "scalar": Form(_init_scalar, _tree.scale),
    "diagonal": Form(_init_diagonal, lambda p, g: _tree.apply(jnp.multiply, p, g)),
    "full": Form(
        _init_full,
        _apply_full,
        _magnitude_full,
        lambda p: p - jnp.diag(jnp.minimum(jnp.diag(p), 0)),
    ),
}
