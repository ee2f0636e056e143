"""A transformation that can tell `minimize` more than optax's protocol does."""

from collections.abc import Callable
from typing import Any, NamedTuple

import optax
from chex import ArrayTree

from adgd_jax.prox._operator import Operator

Update = Callable[..., tuple[ArrayTree, optax.OptState]]


class Stages(NamedTuple):
    """An ``update`` in two parts, which both take its arguments.

    A loop can call `prepare` once before its steps. Within a step it is a branch, which ``vmap``
    would run every time.

    Attributes:
        prepare: Gives the state with the first step's scale filled in; later, the state as it is.
        step: The rest of ``update``.
    """

    prepare: Callable[..., optax.OptState]
    step: Update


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
        stages: ``update`` in two parts, if its first call has work of its own.
    """

    prox: Operator | None = None
    packable: bool = False
    compact: Callable[[optax.OptState, ArrayTree], optax.OptState] = staticmethod(_unchanged)
    expand: Callable[[optax.OptState, optax.OptState], optax.OptState] = staticmethod(_unchanged)
    stages: Stages | None = None


def make(init: optax.TransformInitFn, update: Update, **hints: object) -> Transformation:
    """A `Transformation`. It is packable unless ``hints`` say otherwise."""
    method = Transformation(init, update)
    for name, hint in {"packable": True, **hints}.items():
        setattr(method, name, hint)
    return method


def in_turn(stages: Stages) -> Update:
    """The ``update`` that runs both ``stages``."""

    def update(
        updates: ArrayTree,
        state: optax.OptState,
        params: ArrayTree | None = None,
        **extra_args: Any,
    ) -> tuple[ArrayTree, optax.OptState]:
        state = stages.prepare(updates, state, params, **extra_args)
        return stages.step(updates, state, params, **extra_args)

    return update
