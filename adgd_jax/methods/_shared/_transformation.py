"""A transformation that can tell `minimize` more than optax's protocol does."""

from collections.abc import Callable

import optax
from chex import ArrayTree

from adgd_jax.prox._operator import Operator


def _unchanged(state: optax.OptState, _: ArrayTree) -> optax.OptState:
    return state


class Transformation(optax.GradientTransformationExtraArgs):
    """``init`` and ``update``, with hints that do not carry over to a wrapper or a chain.

    Attributes:
        prox: The operator that the method was made with, so that it need not be given twice.
        packable: Whether the method treats all entries alike, however they are grouped in leaves.
            `minimize` then runs it on one vector, which compiles much faster.
        compact: Maps a state and the params to a smaller state that takes the same steps.
        expand: Maps such a state, and one of the full size, back to the full size.
    """

    prox: Operator | None = None
    packable: bool = False
    compact: Callable[[optax.OptState, ArrayTree], optax.OptState] = staticmethod(_unchanged)
    expand: Callable[[optax.OptState, optax.OptState], optax.OptState] = staticmethod(_unchanged)


def make(
    init: optax.TransformInitFn,
    update: Callable[..., tuple[ArrayTree, optax.OptState]],
    **hints: object,
) -> Transformation:
    """A `Transformation`. It is packable unless ``hints`` say otherwise."""
    method = Transformation(init, update)
    for name, hint in {"packable": True, **hints}.items():
        setattr(method, name, hint)
    return method
