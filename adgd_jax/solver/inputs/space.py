"""The vectors that the loop works on, and the user's trees."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree

from adgd_jax import _sharding
from adgd_jax._arrays import Vec, Vector, flat
from adgd_jax._packing import Packing
from adgd_jax.prox import _separable
from adgd_jax.prox._operator import Operator
from adgd_jax.prox._separable import Terms

# Up to this many unknowns, a solve in NumPy ends before one that must be compiled. An accelerator's
# arrays would be copied at every step, so there the limit is lower.
LARGEST_ON_HOST, _LARGEST_TO_COPY = 2**20, 2**15


class Space:
    """Packs trees like ``params`` into vectors: a plain array if one real array will do.

    Args:
        params: The start.
        may_use_host: Whether nothing is traced, so that the loop could run in NumPy.

    Attributes:
        on_host: Whether it does.
    """

    def __init__(self, params: ArrayTree, may_use_host: bool) -> None:
        leaves, size = jax.tree.leaves(params), flat.size(params)
        most = LARGEST_ON_HOST if jax.default_backend() == "cpu" else _LARGEST_TO_COPY
        is_small = not jax.export.is_symbolic_dim(size) and 0 < size <= most
        self.params = params
        self.packing = Packing(params, size + 1) if is_small else Packing(params)
        self._is_plain = self.packing.parts == 1 and leaves[0].dtype.kind != "c"
        self.on_host = (
            may_use_host
            and is_small
            and self._is_plain
            and leaves[0].dtype in (np.float32, np.float64)
            and not _sharding.is_distributed(params)
        )

    def arrays(self, tree: ArrayTree) -> ArrayTree:
        """``tree`` with the loop's kind of array. NumPy's are copies, which it may overwrite."""
        if self.on_host:
            return jax.tree.map(lambda x: np.array(x)[()], tree)
        return jax.tree.map(jnp.asarray, tree)

    def pack(self, tree: ArrayTree) -> Vec:
        """A tree like the params as a vector; or as rows, if its leaves have one more axis."""
        vector = self.packing.pack(tree)
        return vector.tree[0] if self._is_plain else vector

    def unpack(self, vector: Vec) -> ArrayTree:
        """The inverse of `pack`."""
        return self.packing.unpack(self.marked(vector))

    def marked(self, vector: Vec) -> Vector:
        """``vector`` as `Packing` has it."""
        return Vector((vector,)) if self._is_plain else vector

    def unmarked(self, vector: Vector) -> Vec:
        """The inverse of `marked`."""
        return vector.tree[0] if self._is_plain else vector

    def order(self) -> np.ndarray:
        """Where each entry of a real vector is among the params. Packing sorts them by dtype."""
        places = self.packing.pack(flat.split(np.arange(flat.size(self.params)), self.params))
        return flat.ravel(places, np).astype(int)

    def terms(self, prox: Operator | None) -> Terms | None:
        """The terms of ``prox``, if it is separable."""
        if prox is None or not _separable.is_separable(prox, self.params):
            return None
        like = jax.tree.map(np.asarray if self.on_host else jnp.asarray, self.params)
        found: Any = _separable.lean_terms(prox, like)
        return Terms(*(None if tree is None else self.pack(tree) for tree in found))
