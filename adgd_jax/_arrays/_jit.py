"""``jax.jit`` copies an argument that the function returns. For a solver's state that is a lot."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax

T = TypeVar("T")


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Input:
    """Stands for the leaf of the arguments at ``index``."""

    index: int


def jit_without_copies(function: Callable[..., T]) -> Callable[..., T]:
    """``function``, jitted. A leaf that it returns unchanged is the caller's own array."""

    @jax.jit
    def changes(*args: Any) -> Any:
        inputs = {id(leaf): _Input(index) for index, leaf in enumerate(jax.tree.leaves(args))}
        return jax.tree.map(lambda leaf: inputs.get(id(leaf), leaf), function(*args))

    def call(*args: Any) -> T:
        inputs = jax.tree.leaves(args)
        return jax.tree.map(
            lambda leaf: inputs[leaf.index] if isinstance(leaf, _Input) else leaf,
            changes(*args),
            is_leaf=lambda node: isinstance(node, _Input),
        )

    return call
