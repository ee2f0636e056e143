"""Trees as the flat real arrays that dense linear algebra needs."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree

from adgd_jax import _tree
from adgd_jax._arrays import Vec
from adgd_jax.solver.inputs.space import Space


def ravel(tree: ArrayTree) -> Vec:
    """The leaves in order, in at least float32. A complex one gives its two parts in turn."""
    if isinstance(tree, np.ndarray):
        return tree
    return jnp.concatenate([jnp.ravel(x) for x in jax.tree.leaves(_tree.to_real(tree))])


def unravel(array: Vec, like: ArrayTree) -> Any:
    """The inverse of `ravel`."""
    if isinstance(like, np.ndarray) and isinstance(array, np.ndarray):
        return array.astype(like.dtype, copy=False)
    if isinstance(array, np.ndarray) and not any(map(np.iscomplexobj, jax.tree.leaves(like))):
        return jax.tree.map(lambda x, leaf: x.astype(leaf.dtype)[()], split(array, like), like)
    return _tree.from_real(split(array, _tree.to_real(like)), like)


def split(array: Vec, like: ArrayTree) -> Any:
    """``array`` in the shapes of a real tree. It keeps its own dtype, and NumPy's stays NumPy's."""
    leaves, structure = jax.tree.flatten(like)
    ends = np.cumsum([x.size for x in leaves]).tolist()
    parts = [
        array[end - x.size : end].reshape(x.shape) for x, end in zip(leaves, ends, strict=True)
    ]
    return jax.tree.unflatten(structure, parts)


def size(tree: ArrayTree) -> int:
    """The length of ``ravel(tree)``."""
    return sum(x.size * (1 + (x.dtype.kind == "c")) for x in jax.tree.leaves(tree))


def packed_order(space: Space) -> np.ndarray:
    """Where each entry of a packed real vector is among the params. Packing sorts them by dtype."""
    places = space.packing.pack(split(np.arange(size(space.params)), space.params))
    return np.concatenate([x.ravel() for x in jax.tree.leaves(places)])
