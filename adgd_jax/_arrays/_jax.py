"""The vocabulary in JAX, with the meaning of each word. `_numpy` has the same names."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import optax

from adgd_jax import _rows, _sharding, _tree
from adgd_jax._arrays import _hash, flat
from adgd_jax._arrays._vector import entrywise

T = TypeVar("T")

# XLA copies the formula of a condition into the kernel of each leaf that it chooses. Beyond this
# many, it pays to compute the condition apart.
_FEW_CHOICES = 2
# The most rows of a matrix for which a call to BLAS costs more than its arithmetic.
_SMALL_MATRIX = 8

# Entry by entry.
where, maximum, minimum, clip = map(entrywise, (jnp.where, jnp.maximum, jnp.minimum, jnp.clip))
sqrt, exp, log, sign, isfinite = map(
    entrywise, (jnp.sqrt, jnp.exp, jnp.log, jnp.sign, jnp.isfinite)
)
squared = entrywise(lambda x: jnp.real(jnp.conj(x) * x))
divide = entrywise(_tree.divide)
zeros_like, widen, move = _tree.zeros_like, _tree.widen, _tree.move
to_real, from_real = _tree.to_real, _tree.from_real
ravel, unravel = functools.partial(flat.ravel, module=jnp), flat.unravel

# Reductions, and facts about a dtype.
dot, dots, norm, largest, all_finite = (
    _tree.vdot,
    _tree.vdots,
    _tree.norm,
    _tree.largest,
    _tree.all_finite,
)
totals = _tree.totals
size, epsilon, scalar_dtype = optax.tree.size, _tree.epsilon, _tree.scalar_dtype

# Rows.
zero_rows, read, write = _rows.zeros, _rows.read, _rows.write
project, combine, gram = _rows.project, _rows.combine, _rows.gram

# Small dense arrays, such as a vector with an entry for each row, take NumPy's own names from here.
dense = jnp
# ``like(tree, other)`` casts to the other's dtypes; ``fused`` computes scalars in one kernel.
like, fused = _tree.cast_like, _tree.in_one_kernel
barrier, while_loop, asarray = jax.lax.optimization_barrier, _sharding.while_loop, jnp.asarray
matmul = functools.partial(jnp.matmul, precision="highest")
solve = jnp.linalg.solve


def total(vector: Any) -> jax.Array:
    """The sum of the entries."""
    return _tree.add_leaves(jax.tree.map(jnp.sum, vector))


def every(flags: Any) -> jax.Array:
    """Whether all entries are true."""
    return _tree.every(lambda x: x, flags)


def some(flags: Any) -> jax.Array:
    """Whether any entry is true."""
    return ~_tree.every(jnp.logical_not, flags)


def epsilons(vector: Any) -> Any:
    """The machine epsilon of each leaf, which broadcasts against the vector."""
    return jax.tree.map(_tree.epsilon, vector)


def real_epsilons(vector: Any) -> Any:
    """`epsilons`, for ``to_real(vector)``."""
    return jax.tree.map(
        lambda x: (_tree.epsilon(x),) * 2 if jnp.iscomplexobj(x) else _tree.epsilon(x), vector
    )


def from_real_flags(flags: Any, like: Any) -> Any:
    """Flags on ``to_real(like)`` as flags on ``like``: either part stands for a complex entry."""
    return jax.tree.map(lambda x, f: f[0] | f[1] if jnp.iscomplexobj(x) else f, like, flags)


def tinies(vector: Any) -> Any:
    """The least normal number that each leaf can hold."""
    return jax.tree.map(lambda x: float(jnp.finfo(x.dtype).tiny), vector)


def log_range(vector: Any) -> Any:
    """The logarithm of the largest number that each leaf can hold."""
    return jax.tree.map(lambda x: math.log(jnp.finfo(x.dtype).max), vector)


def times(matrix: jax.Array, vector: jax.Array) -> jax.Array:
    """A small product, as a sum, which XLA fuses with its neighbours."""
    # The projection of a tree without leaves is a scalar zero.
    return jnp.sum(matrix * jnp.atleast_2d(vector), axis=1)


def product(left: jax.Array, right: jax.Array) -> jax.Array:
    """`matmul`; for small matrices as a sum, which XLA fuses and ``vmap`` keeps vectorised."""
    if not 0 < len(right) <= _SMALL_MATRIX:
        return matmul(left, right)
    return functools.reduce(jnp.add, map(jnp.outer, left.T, right))


def outer(weights: jax.Array, vector: Any) -> Any:
    """The rows that are ``weights`` times ``vector``."""
    return jax.tree.map(lambda x: jax.vmap(lambda w: w.astype(x.dtype) * x)(weights), vector)


def put(array: jax.Array, index: Any, value: Any) -> jax.Array:
    """``array`` with one entry replaced. The old array must not be used again."""
    return array.at[index].set(jnp.asarray(value).astype(array.dtype))


def random_like(vector: Any, seed: Any) -> Any:
    """A number of either sign and a size from ½ to 1 for each entry. It keeps the sharding."""

    def of_leaf(index: int, x: jax.Array) -> jax.Array:
        positions = jnp.zeros_like(x, "uint32") + jnp.arange(x.size, dtype="uint32").reshape(
            x.shape
        )
        return _hash.signed(jnp, positions, jnp.asarray(seed).astype("uint32"), index, x.dtype)

    leaves, structure = jax.tree.flatten(vector)
    return jax.tree.unflatten(structure, [of_leaf(i, x) for i, x in enumerate(leaves)])


def select(condition: Any, new: T, old: T) -> T:
    """``new`` if the scalar ``condition`` holds, else ``old``: like trees, in the old dtypes."""
    if sum(map(operator.is_not, *map(jax.tree.leaves, (new, old)))) > _FEW_CHOICES:
        condition = _in_own_kernel(jnp.asarray(condition))

    def of_leaf(a: Any, b: Any) -> Any:
        return a if a is b else jnp.where(condition, jnp.asarray(a).astype(_tree.dtype_of(b)), b)

    return jax.tree.map(of_leaf, new, old)


def _in_own_kernel(flag: jax.Array) -> jax.Array:
    """`fused` needs a second flag. A constant is cheapest, but cannot join a sharded batch."""
    on_mesh = jax.sharding.get_abstract_mesh().explicit_axes
    return fused((flag, ~flag if on_mesh else barrier(jnp.asarray(False))))[0]


def when(condition: Any, update: Callable[[T], T], state: T) -> T:
    """``update(state)`` if ``condition`` holds. The update is cheap: it is computed either way."""
    return select(condition, update(state), state)


def branch(condition: Any, update: Callable[[T], T], state: T) -> T:
    """`when` for a costly update, which is skipped. It has no reverse-mode derivative.

    Unlike ``lax.cond``, a loop of at most one pass works in place. Under ``vmap`` it is skipped if
    no member of the batch needs it. Its flag stays a scalar, or XLA would hoist the update out.
    """

    def once(carry: tuple[jax.Array, T]) -> tuple[jax.Array, T]:
        old = carry[1]
        return jnp.asarray(False), _only_where(condition, like(update(old), old), old)

    return while_loop(lambda carry: carry[0], once, (anyone(condition), state))[1]


@jax.custom_batching.custom_vmap
def anyone(flag: jax.Array) -> jax.Array:
    """Whether ``flag`` is true for any member of the batch, if there is one."""
    return flag


@anyone.def_vmap
def _(size: int, in_batched: list[bool], flags: jax.Array) -> tuple[jax.Array, bool]:
    return anyone(flags.any()), False


@jax.custom_batching.custom_vmap
def _only_where(condition: jax.Array, new: T, old: T) -> T:
    """`select`, where ``condition`` is known to hold for some member of any batch."""
    return new


@_only_where.def_vmap
def _(size: int, in_batched: list[Any], *args: Any) -> tuple[Any, Any]:
    axes = jax.tree.map(lambda own: 0 if own else None, tuple(in_batched))
    chosen = jax.vmap(select, axes)(*args)
    return chosen, jax.tree.map(lambda _: True, chosen)


def batched_with(state: T, inputs: Any) -> T:
    """``state``, with every leaf batched under a ``vmap`` of any of ``inputs``.

    The state of a solver's loop ends up so in any case. But JAX would find that out a few leaves at
    a time, and trace the body again for each.
    """
    return _batched_with(*_sharding.on_mesh((state, inputs)))


@jax.custom_batching.custom_vmap
def _batched_with(state: T, inputs: Any) -> T:
    return state


@_batched_with.def_vmap
def _(size: int, in_batched: list[Any], state: T, inputs: Any) -> tuple[T, Any]:
    axes = jax.tree.map(lambda own: 0 if own else None, tuple(in_batched))
    state = jax.vmap(lambda state, _: state, axes)(state, inputs)
    return state, jax.tree.map(lambda _: True, state)
