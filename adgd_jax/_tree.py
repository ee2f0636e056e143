"""Arithmetic over pytrees that is safe in any floating dtype.

Unlike ``optax.tree``'s, these reductions run in at least float32, norms neither overflow nor
underflow where the norm itself is representable, and derivatives stay finite at zero.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import optax
from chex import ArrayTree, Numeric

from adgd_jax import _sharding

# From this many entries on, a running sum is slower than a pairwise one, and loses too many digits.
_PAIRWISE = 2**12
# The lengths of the blocks in which a large array may be summed, best first.
_BLOCKS = range(2**10, 7, -1)
# Up to this many entries, XLA leaves any reduction in one kernel.
_ONE_KERNEL = 32
# Up to this many terms cost less to repeat than a kernel of their own.
_FEW_LEAVES = 4


def dtype_of(leaf: Any) -> jnp.dtype:
    """The dtype of an array, a Python number or a ``ShapeDtypeStruct``."""
    return jnp.result_type(getattr(leaf, "dtype", leaf))


def scalar_dtype(tree: ArrayTree) -> jnp.dtype:
    """The dtype of reductions and step sizes: real, as wide as any leaf, at least float32."""
    dtypes = (jnp.finfo(dtype_of(leaf)).dtype for leaf in jax.tree.leaves(tree))
    return functools.reduce(jnp.promote_types, dtypes, jnp.dtype(jnp.float32))


def scalar_zero(tree: ArrayTree) -> jax.Array:
    """A zero of `scalar_dtype`, for a scalar field of a state."""
    return jnp.zeros((), scalar_dtype(tree))


def epsilon(tree: ArrayTree) -> float:
    """The machine epsilon of the coarsest leaf."""
    dtypes = [dtype_of(leaf) for leaf in jax.tree.leaves(tree)] or [jnp.dtype(jnp.float32)]
    return max(float(jnp.finfo(dtype).eps) for dtype in dtypes)


def value_epsilon(value: Numeric, params: ArrayTree) -> float:
    """The machine epsilon of a loss. Its dtype may be finer than the arithmetic on some leaf.

    Sums over half-precision leaves are taken to run in float32.
    """
    return max(epsilon(value), min(epsilon(params), float(jnp.finfo(jnp.float32).eps)))


def rounding(eps: float) -> float:
    """The relative error that we allow a computed number, if its dtype has the epsilon ``eps``.

    A sum over data loses some digits, so this is ε^¾: 6e-6 in float32 and 2e-12 in float64.
    """
    return float(eps**0.75)


def largest_noise(eps: float) -> float:
    """The largest relative rise of a loss that we put down to noise without further evidence.

    It is ε^⅓, since a loss such as a Gaussian process's can lose over half of its digits.
    """
    return float(eps ** (1 / 3))


def zeros_like(tree: ArrayTree) -> ArrayTree:
    """New, strongly typed zeros with the shapes, dtypes and sharding of ``tree``."""
    return jax.tree.map(lambda x: jnp.zeros_like(x, dtype_of(x)), tree)


def cast_like(tree: ArrayTree, like: ArrayTree) -> ArrayTree:
    """``tree``, strongly typed, with the dtypes of ``like``."""
    return jax.tree.map(lambda x, y: jnp.asarray(x).astype(dtype_of(y)), tree, like)


def widen(tree: ArrayTree) -> ArrayTree:
    """``tree`` with half-precision leaves raised to float32."""
    return jax.tree.map(lambda x: jnp.asarray(x, jnp.promote_types(dtype_of(x), "float32")), tree)


def to_real(tree: ArrayTree) -> ArrayTree:
    """``tree`` in at least float32, with a pair of real arrays in place of each complex one."""
    return apply(lambda x: (x.real, x.imag) if jnp.iscomplexobj(x) else x, tree)


def from_real(pairs: ArrayTree, like: ArrayTree) -> ArrayTree:
    """The inverse of `to_real`, with the dtypes of ``like``."""
    whole = jax.tree.map(lambda x, p: p[0] + 1j * p[1] if jnp.iscomplexobj(x) else p, like, pairs)
    return cast_like(whole, like)


def apply(formula: Callable[..., Any], *trees: ArrayTree) -> ArrayTree:
    """Maps ``formula`` over the leaves of ``trees``, in at least float32."""
    return jax.tree.map(formula, *map(widen, trees))


def subtract(a: ArrayTree, b: ArrayTree) -> ArrayTree:
    """a − b, in at least float32."""
    return apply(jnp.subtract, a, b)


def scale(factor: Numeric, tree: ArrayTree) -> ArrayTree:
    """factor · tree, in at least float32."""
    return apply(lambda x: factor * x, tree)


def add_scaled(a: ArrayTree, factor: Numeric, b: ArrayTree) -> ArrayTree:
    """a + factor · b, in at least float32."""
    return apply(lambda x, y: x + factor * y, a, b)


def move(params: ArrayTree, step: ArrayTree) -> ArrayTree:
    """x + step, rounded to a point that ``optax.apply_updates`` can reach from x exactly."""

    def of_leaf(x: jax.Array, u: jax.Array) -> jax.Array:
        def rounded(z: jax.Array) -> jax.Array:
            info = jnp.finfo(x.dtype)
            if info.bits < 32:  # XLA is free to skip a mere cast to half precision and back.
                z = jax.lax.reduce_precision(z, info.nexp, info.nmant)
            return z.astype(wide.dtype)

        wide = widen(x)
        return rounded(wide + rounded(rounded(wide + u) - wide)).astype(x.dtype)

    return jax.tree.map(of_leaf, cast_like(params, params), step)


def where(condition: bool | jax.Array, a: ArrayTree, b: ArrayTree) -> ArrayTree:
    """``a`` if the scalar ``condition`` holds, else ``b``, with the dtypes of ``b``."""
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), cast_like(a, b), b)


def every(predicate: Callable[..., jax.Array], *trees: ArrayTree) -> jax.Array:
    """Whether ``predicate`` holds at every entry."""
    leaves = jax.tree.leaves(jax.tree.map(predicate, *trees))
    return _combine(jnp.logical_and, list(map(_all, leaves)) or [jnp.asarray(True)])


def _all(flags: jax.Array) -> jax.Array:
    """XLA compiles a lone reduction as a slow tree of kernels, but a joint one as one kernel."""
    if jnp.size(flags) <= _ONE_KERNEL or _sharding.is_distributed(flags):
        return jnp.all(flags)
    each, some = _reduce((flags, flags), (jnp.logical_and, jnp.logical_or), range(flags.ndim))
    return each & some


def _reduce(arrays: Sequence[jax.Array], ufuncs: Sequence[Any], axes: Sequence[int]) -> Any:
    """A joint reduction, of each array by its own binary ufunc."""
    starts = [jnp.asarray(f.identity, x.dtype) for f, x in zip(ufuncs, arrays, strict=True)]
    if arrays[0].size >= _PAIRWISE:  # XLA would take seconds to fold one over constant arrays.
        starts = jax.lax.optimization_barrier(starts)

    def combine(a: Any, b: Any) -> Any:
        return tuple(f(x, y) for f, x, y in zip(ufuncs, a, b, strict=True))

    return jax.lax.reduce(tuple(arrays), tuple(starts), combine, axes)


def all_finite(tree: ArrayTree) -> jax.Array:
    """Whether every entry is finite, in one pass over all the small leaves of one shape."""
    if any(jnp.size(leaf) >= _PAIRWISE for leaf in jax.tree.leaves(tree)):
        return every(jnp.isfinite, tree)
    by_type: dict[object, list[jax.Array]] = {}
    for leaf in jax.tree.leaves(tree):
        non_finite = (~jnp.isfinite(leaf)).astype("float32")
        by_type.setdefault(jax.typeof(non_finite), []).append(non_finite)
    return add_leaves([_sums(tuple(group)) for group in by_type.values()]) == 0


def vdot(a: ArrayTree, b: ArrayTree) -> jax.Array:
    """The real inner product Re⟨a, b⟩."""
    return add_leaves(apply(lambda x, y: jnp.sum(jnp.real(jnp.conj(x) * y)), a, b))


def add_leaves(tree: ArrayTree) -> jax.Array:
    """The sum of the leaves, which have one shape; zero if there are none."""
    terms = jax.tree.leaves(tree)
    return _combine(jnp.add, terms) if terms else jnp.zeros((), jnp.float32)


def _combine(operation: Any, terms: Sequence[jax.Array]) -> jax.Array:
    """Reduces a term from each leaf to one, with a binary ufunc.

    XLA would copy a chain of operations into every kernel that uses its result. With a kernel for
    each leaf, the time to compile would then grow as the square of their number. The barrier keeps
    it from turning the reduction into such a chain.
    """
    if len(terms) <= _FEW_LEAVES:
        return functools.reduce(operation, terms)
    return operation.reduce(jax.lax.optimization_barrier(jnp.stack(terms)))


def largest(tree: ArrayTree, at_least: float = 0) -> jax.Array:
    """The largest entry of a real tree."""
    tops = [jnp.max(x, initial=at_least) for x in jax.tree.leaves(tree)]
    return _combine(jnp.maximum, tops) if tops else jnp.float32(at_least)


def vdots(*pairs: tuple[ArrayTree, ArrayTree]) -> tuple[jax.Array, ...]:
    """The `vdot` of each of several pairs of like trees, in one pass over each leaf."""
    return totals(*(apply(lambda x, y: jnp.real(jnp.conj(x) * y), a, b) for a, b in pairs))


def totals(*trees: ArrayTree) -> tuple[jax.Array, ...]:
    """The sum of the entries of each of several like trees, in one pass over each leaf."""
    by_leaf = map(_sums, zip(*map(jax.tree.leaves, trees), strict=True))
    sums = tuple(_combine(jnp.add, terms) for terms in zip(*by_leaf, strict=True))
    return sums or (jnp.zeros((), jnp.float32),) * len(trees)


@jax.custom_jvp
def _sums(arrays: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
    """The sum of each array.

    A joint reduction is one kernel, and one pass that stores none of its terms. But it is a running
    sum, so large arrays are summed in blocks.
    """
    first, mixed = arrays[0], len({x.dtype for x in arrays}) > 1
    if mixed or _sharding.is_explicit(first):
        return tuple(map(jnp.sum, arrays))
    adds = [jnp.add] * len(arrays)
    if first.size < _PAIRWISE:
        return _reduce(arrays, adds, range(first.ndim))
    block = next((size for size in _BLOCKS if first.size % size == 0), None)
    if block is None or _sharding.is_distributed(arrays):
        return tuple(map(jnp.sum, arrays))
    return _sums(_reduce([x.reshape(-1, block) for x in arrays], adds, [1]))


_sums.defjvp(lambda primals, tangents: (_sums(*primals), tuple(map(jnp.sum, *tangents))))


def in_one_kernel(scalars: ArrayTree) -> ArrayTree:
    """``scalars``, floats and flags, computed by one kernel.

    XLA would otherwise compile a kernel for each, and copy into each what they have in common.
    """
    leaves, structure = jax.tree.flatten(scalars)
    packed = jax.lax.optimization_barrier(jnp.stack(leaves))
    return jax.tree.unflatten(structure, [packed[i].astype(x.dtype) for i, x in enumerate(leaves)])


def norm(tree: ArrayTree) -> jax.Array:
    """The 2-norm. It is not finite if an entry is not."""
    return distances((tree, None))[0]


def distance(a: ArrayTree, b: ArrayTree) -> jax.Array:
    """‖a − b‖, without storing the difference."""
    return distances((a, b))[0]


def distances(*pairs: tuple[ArrayTree, ArrayTree | None]) -> tuple[jax.Array, ...]:
    """‖a − b‖ for each of several pairs of like trees; ‖a‖ where b is ``None``.

    Squares that leave the floating-point range are summed at another scale. For small trees all
    three scales share one pass; large ones get a second pass if they need it.
    """
    if optax.tree.size(pairs[0][0]) < _PAIRWISE:
        return _small_norms(tuple(_difference(*pair) for pair in pairs))
    return tuple(_large_distance(*pair) for pair in pairs)


def _difference(a: ArrayTree, b: ArrayTree) -> ArrayTree:
    dtype = scalar_dtype(a)
    tree = a if b is None else subtract(a, b)
    return apply(lambda x: x.astype(jnp.promote_types(x.dtype, dtype)), tree)


def _scales(dtype: jnp.dtype) -> tuple[float, float, float]:
    """The sum of squares below which digits are lost, and the factors that scale up and down."""
    exponent = jnp.finfo(dtype).maxexp
    return 2.0 ** (-0.55 * exponent), 2.0 ** round(0.7 * exponent), 2.0 ** round(-0.55 * exponent)


@jax.custom_jvp
def _small_norms(trees: tuple[ArrayTree, ...]) -> tuple[jax.Array, ...]:
    least, up, down = _scales(scalar_dtype(trees))

    def sizes(factor: float, tree: ArrayTree) -> ArrayTree:
        # Without the minimum, XLA would square the constant factor first, out of range.
        return jax.tree.map(
            lambda x: jnp.minimum(factor * jnp.abs(x), jnp.finfo(x.dtype).max), tree
        )

    scaled = [sizes(factor, tree) for tree in trees for factor in (1.0, up, down)]
    sums = vdots(*zip(scaled, scaled, strict=True))

    def root(plain: jax.Array, raised: jax.Array, lowered: jax.Array) -> jax.Array:
        small, large = plain < least, plain == jnp.inf
        squares = jnp.where(small, raised, jnp.where(large, lowered, plain))
        unit = jnp.where(small, 1 / up, jnp.where(large, 1 / down, jnp.ones_like(plain)))
        return jnp.sqrt(squares) * unit

    return tuple(map(root, sums[0::3], sums[1::3], sums[2::3]))


@_small_norms.defjvp
def _small_norms_jvp(primals: ArrayTree, tangents: ArrayTree) -> tuple[ArrayTree, ArrayTree]:
    norms = _small_norms(*primals)
    units = [scale(divide(1, n), tree) for n, tree in zip(norms, *primals, strict=True)]
    return norms, tuple(map(vdot, units, *tangents))


def _large_distance(a: ArrayTree, b: ArrayTree) -> jax.Array:
    """Each pass takes the difference anew, so that XLA fuses it and allocates nothing."""
    least, up, down = _scales(scalar_dtype(a))
    tree = _difference(a, b)
    squares = vdot(tree, tree)
    factor = jnp.where(
        squares < least, up, jnp.where(jnp.isinf(squares), down, jnp.ones_like(squares))
    )

    def rescaled() -> jax.Array:
        tree = scale(factor, _difference(a, b))
        return vdot(tree, tree)

    return sqrt(jax.lax.cond(factor != 1, rescaled, lambda: squares)) / factor


def sqrt(x: jax.Array) -> jax.Array:
    """√max(x, 0), with a derivative of zero where that is zero."""
    return jnp.where(x <= 0, 0, jnp.sqrt(jnp.where(x <= 0, 1, x)))


def divide(a: Numeric, b: Numeric, default: Numeric = 0.0) -> jax.Array:
    """a/b, or ``default`` where b is zero, with a finite derivative there."""
    return jnp.where(b == 0, default, a / jnp.where(b == 0, 1, b))
