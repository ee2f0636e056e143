"""A pytree with the operators of an array, so that a formula reads the same for both."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
from chex import ArrayTree


def entrywise(function: Any) -> Callable[..., Any]:
    """``function``, mapped over the leaves of each argument that is a `Vector`."""

    def mapped(*args: Any) -> Any:
        vectors = [arg for arg in args if isinstance(arg, Vector)]

        def of_leaves(*leaves: jax.Array) -> Any:
            remaining = iter(leaves)
            return function(*(next(remaining) if isinstance(a, Vector) else a for a in args))

        return jax.tree.map(of_leaves, *vectors) if vectors else function(*args)

    return mapped


def _operator(function: Any, reflected: bool = False) -> Any:
    mapped = entrywise(function)
    return (lambda self, other: mapped(other, self)) if reflected else mapped


_reflected = functools.partial(_operator, reflected=True)


@jax.tree_util.register_pytree_node_class
class Vector:
    """The leaves of ``tree``, as one vector. They keep their shapes, dtypes and sharding."""

    __array_ufunc__ = None  # NumPy's scalars then leave an operation to this class.

    def __init__(self, tree: ArrayTree) -> None:
        self.tree = tree

    def tree_flatten(self) -> tuple[tuple[ArrayTree], None]:
        return (self.tree,), None

    @classmethod
    def tree_unflatten(cls, _: None, children: tuple[ArrayTree]) -> "Vector":
        return cls(*children)

    def __repr__(self) -> str:
        return f"Vector({self.tree!r})"

    __add__, __radd__ = _operator(operator.add), _reflected(operator.add)
    __sub__, __rsub__ = _operator(operator.sub), _reflected(operator.sub)
    __mul__, __rmul__ = _operator(operator.mul), _reflected(operator.mul)
    __truediv__, __rtruediv__ = _operator(operator.truediv), _reflected(operator.truediv)
    __and__, __rand__ = _operator(operator.and_), _reflected(operator.and_)
    __or__, __ror__ = _operator(operator.or_), _reflected(operator.or_)
    __lt__, __le__, __eq__ = map(_operator, (operator.lt, operator.le, operator.eq))
    __gt__, __ge__, __ne__ = map(_operator, (operator.gt, operator.ge, operator.ne))
    __neg__, __invert__, __abs__ = map(_operator, (operator.neg, operator.invert, operator.abs))
    __pow__, __getitem__ = _operator(operator.pow), _operator(operator.getitem)


def as_vector(tree: ArrayTree) -> Any:
    """``tree`` as a `Vector`; ``None`` stays ``None``."""
    return tree if tree is None else Vector(tree)


def as_tree(vector: Any) -> ArrayTree:
    """The inverse of `as_vector`."""
    return vector if vector is None else vector.tree
