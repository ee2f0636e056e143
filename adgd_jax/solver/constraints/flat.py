"""Trees as plain real vectors of one dtype, in NumPy or in JAX."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np
from chex import ArrayTree

from adgd_jax._arrays import Vec, namespace


@dataclasses.dataclass(frozen=True)
class Flat:
    """The layout of a tree in a vector. A complex leaf takes its real parts, then its imaginary."""

    structure: Any
    leaves: tuple[tuple[tuple[int, ...], np.dtype], ...]
    dtype: np.dtype

    @classmethod
    def of(cls, tree: ArrayTree, dtype: np.dtype) -> "Flat":
        """The layout of trees like ``tree``, whose leaves need only a shape and a dtype."""
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple((x.shape, x.dtype) for x in leaves), dtype)

    @property
    def size(self) -> int:
        """The length of a vector."""
        return sum(math.prod(shape) * (1 + (dtype.kind == "c")) for shape, dtype in self.leaves)

    def pack(self, tree: ArrayTree, module: Any) -> Vec:
        """``tree`` as a vector of ``module``, which is NumPy or ``jax.numpy``."""
        leaves = [module.asarray(x).ravel() for x in jax.tree.leaves(tree)]
        parts = [p for x in leaves for p in ((x.real, x.imag) if x.dtype.kind == "c" else (x,))]
        return module.concatenate([part.astype(self.dtype) for part in parts])

    def unpack(self, vector: Vec) -> ArrayTree:
        """The inverse of `pack`."""
        pairs = zip(self._split(vector), self.leaves, strict=True)
        return self.structure.unflatten(
            (parts[0] + 1j * parts[1] if len(parts) == 2 else parts[0]).astype(dtype)
            for parts, (_, dtype) in pairs
        )

    def unpack_flags(self, flags: Vec) -> ArrayTree:
        """A flag for each entry of the tree. Either part stands for a complex one."""
        return self.structure.unflatten(parts[0] | parts[-1] for parts in self._split(flags))

    def _split(self, vector: Vec) -> list[list[Vec]]:
        shapes = [[shape] * (1 + (dtype.kind == "c")) for shape, dtype in self.leaves]
        ends = np.cumsum([math.prod(shape) for group in shapes for shape in group])
        pieces = iter(namespace(vector).dense.split(vector, ends[:-1].tolist()))
        return [[next(pieces).reshape(shape) for shape in group] for group in shapes]
