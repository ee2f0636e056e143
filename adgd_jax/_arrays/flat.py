"""Trees as the one real array that dense linear algebra needs.

The leaves come in order. A complex one gives its real parts, and then its imaginary parts.
"""

import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree

from adgd_jax import _sharding, _tree


def size(tree: ArrayTree) -> int:
    """The length of ``ravel(tree)``."""
    return sum(math.prod(shape) for leaf in jax.tree.leaves(tree) for shape in _shapes(leaf))


def ravel(tree: ArrayTree, module: Any = None) -> Any:
    """``tree`` as an array of ``module``, in at least float32. A NumPy vector is left as it is."""
    if module is None and isinstance(tree, np.ndarray):
        return tree
    if module is np:
        leaves = map(np.asarray, jax.tree.leaves(tree))
        parts = [p for x in leaves for p in (x.real, x.imag)[: len(_shapes(x))]]
        return np.concatenate([*map(np.ravel, parts), np.zeros(0, "float32")])
    parts = jax.tree.leaves(_sharding.gather(_tree.to_real(tree)))
    return jnp.concatenate([jnp.ravel(x) for x in parts] or [jnp.zeros(0, "float32")])


def unravel(array: Any, like: ArrayTree) -> Any:
    """The inverse of `ravel`. NumPy's arrays stay NumPy's."""
    if isinstance(array, np.ndarray):
        if isinstance(like, np.ndarray) and like.shape == array.shape:
            return array.astype(like.dtype, copy=False)
        return jax.tree.map(lambda x, y: x.astype(y.dtype)[()], split(array, like), like)
    return _sharding.scatter(_tree.cast_like(split(array, like), like), like)


def split(array: Any, like: ArrayTree, join: Any = lambda real, imag: real + 1j * imag) -> Any:
    """``array`` in the shapes of ``like``, but its own dtype. ``join`` makes a complex entry."""
    leaves, structure = jax.tree.flatten(like)
    sizes = [math.prod(shape) for leaf in leaves for shape in _shapes(leaf)]
    if isinstance(array, np.ndarray):
        pieces = iter(np.split(array, list(itertools.accumulate(sizes[:-1]))))
    else:
        pieces = iter(jax.lax.split(array, sizes) if len(sizes) > 1 else [array])
    parts = ([next(pieces).reshape(shape) for shape in _shapes(leaf)] for leaf in leaves)
    return jax.tree.unflatten(structure, [join(*x) if len(x) == 2 else x[0] for x in parts])


def _shapes(leaf: Any) -> list[tuple[int, ...]]:
    return [np.shape(leaf)] * (1 + np.iscomplexobj(leaf))
