"""Joins many small leaves, since XLA compiles each tree operation once for each leaf."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from chex import ArrayTree, Numeric

from adgd_jax import _sharding, _tree
from adgd_jax._arrays import Vector
from adgd_jax.prox import _constraints, _operator, _separable
from adgd_jax.prox._operator import Operator, Rules

# A leaf of this size costs more to copy at every step than to compile for, so it stays apart.
_LARGE = 2**17


class Packing:
    """Packs trees like ``params`` into a `Vector` with a part for each dtype, and unpacks them.

    Leaves of ``large`` entries or more stay apart. So do those on a mesh of devices, which thus
    keep their sharding. NumPy's arrays stay NumPy's.

    Attributes:
        parts: How many leaves a packed tree has.
        saved: How many fewer that is than ``params`` has.
    """

    def __init__(self, params: ArrayTree, large: int = _LARGE) -> None:
        leaves, self._structure = jax.tree.flatten(params)
        self._shapes = [np.shape(leaf) for leaf in leaves]
        self._sizes = [math.prod(shape) for shape in self._shapes]
        groups: dict[Any, list[int]] = {}
        for index, (leaf, size) in enumerate(zip(leaves, self._sizes, strict=True)):
            apart = jax.export.is_symbolic_dim(size) or size >= large
            apart = apart or _sharding.is_distributed(leaf)
            groups.setdefault(index if apart else _tree.dtype_of(leaf).name, []).append(index)
        self._groups = list(groups.values())
        self._apart = [isinstance(key, int) for key in groups]
        self.parts, self.saved = len(groups), len(leaves) - len(groups)

    def fits(self, tree: ArrayTree) -> bool:
        """Whether ``tree`` has the structure and the shapes of the params."""
        leaves, structure = jax.tree.flatten(tree)
        return (structure, list(map(np.shape, leaves))) == (self._structure, self._shapes)

    def pack(self, tree: ArrayTree) -> Vector:
        """``tree`` as a vector. Its leaves may all have the same further axes in front."""
        leaves = jax.tree.leaves(tree)
        module = np if all(isinstance(x, np.ndarray | np.generic) for x in leaves) else jnp

        def flat(index: int) -> jax.Array:
            leaf = module.asarray(leaves[index])
            front = leaf.shape[: leaf.ndim - len(self._shapes[index])]
            return leaf.reshape(*front, self._sizes[index])

        def joined(group: list[int], apart: bool) -> Any:
            if apart or len(group) == 1:
                return leaves[group[0]] if apart else flat(group[0])
            return module.concatenate([flat(index) for index in group], axis=-1)

        return Vector(tuple(map(joined, self._groups, self._apart)))

    def unpack(self, tree: ArrayTree) -> ArrayTree:
        """``tree``, with each `Vector` within it as a tree like the params."""
        return jax.tree.map(
            lambda node: self._split(node) if _is_packed(node) else node, tree, is_leaf=_is_packed
        )

    def _split(self, packed: Vector) -> ArrayTree:
        leaves = {}
        for group, apart, part in zip(self._groups, self._apart, packed.tree, strict=True):
            if apart:
                leaves[group[0]] = part
                continue
            pieces, sizes = [part], [self._sizes[index] for index in group]
            if len(group) > 1 and isinstance(part, np.ndarray):
                pieces = np.split(part, np.cumsum(sizes[:-1]), -1)
            elif len(group) > 1:
                pieces = list(jax.lax.split(part, sizes, part.ndim - 1))
            for index, piece in zip(group, pieces, strict=True):
                leaves[index] = piece.reshape(part.shape[:-1] + self._shapes[index])
        return jax.tree.unflatten(self._structure, [leaves[i] for i in range(len(leaves))])

    def pack_state(self, state: optax.OptState, like: optax.OptState) -> optax.OptState:
        """``state``, packed wherever the state ``like`` is."""
        return jax.tree.map(
            lambda node, old: self.pack(old) if _is_packed(node) else old,
            like,
            state,
            is_leaf=_is_packed,
        )

    def pack_operator(self, operator: Operator | None, params: ArrayTree) -> Operator | None:
        """The operator that acts on packed trees as ``operator`` does on ``params``."""
        if operator is None:
            return None
        if _separable.is_separable(operator, params):
            terms = _separable.terms(operator, params)
            if _operator.is_constraint(operator):
                return _constraints.box(*map(self.pack, terms[:2]))
            return _separable.from_terms(_separable.Terms(*map(self.pack, terms)))

        def prox(x: ArrayTree, step_size: Numeric) -> ArrayTree:
            return self.pack(operator.apply(self.unpack(x), step_size))

        def penalty(x: ArrayTree) -> jax.Array:
            return operator.penalty(self.unpack(x))

        def stationarity(x: ArrayTree, grad: ArrayTree) -> ArrayTree:
            return self.pack(_operator.stationarity(operator, *self.unpack((x, grad))))

        constraint = _operator.is_constraint(operator)
        return Operator((), Rules(prox, None if constraint else penalty, stationarity, True), None)


def _is_packed(node: Any) -> bool:
    return isinstance(node, Vector)
