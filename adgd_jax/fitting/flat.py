"""Trees as the flat real arrays that dense linear algebra needs."""

import jax
import numpy as np
from chex import ArrayTree

from adgd_jax._packing import ravel, split, unravel
from adgd_jax.solver.inputs.space import Space

__all__ = ["packed_order", "ravel", "size", "split", "unravel"]


def size(tree: ArrayTree) -> int:
    """The length of ``ravel(tree)``."""
    return sum(x.size * (1 + (x.dtype.kind == "c")) for x in jax.tree.leaves(tree))


def packed_order(space: Space) -> np.ndarray:
    """Where each entry of a packed real vector is among the params. Packing sorts them by dtype."""
    places = space.packing.pack(split(np.arange(size(space.params)), space.params))
    return np.concatenate([x.ravel() for x in jax.tree.leaves(places)])
