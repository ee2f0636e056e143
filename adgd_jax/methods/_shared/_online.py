"""One step of online learning, for the methods that learn a preconditioner."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from chex import ArrayTree

from adgd_jax import _tree


def descend(
    value: jax.Array,
    gradient: ArrayTree,
    learned: ArrayTree,
    learner: optax.GradientTransformation,
    learner_state: optax.OptState,
    informative: bool | jax.Array,
) -> tuple[ArrayTree, optax.OptState]:
    """Lets ``learner`` move ``learned`` along the ``gradient`` of a surrogate of this ``value``.

    Returns:
        The new quantity and the learner's new state; the old ones if the step was not
        ``informative``, or would leave anything non-finite.
    """
    updates, new_state = optax.with_extra_args_support(learner).update(
        gradient, learner_state, learned, value=value
    )
    new = optax.apply_updates(learned, updates), new_state
    floats = [x for x in jax.tree.leaves(new) if jnp.issubdtype(_tree.dtype_of(x), jnp.inexact)]
    keeps = informative & _tree.all_finite(floats)
    return _tree.where(keeps, new, (learned, learner_state))


def pair(
    first: optax.GradientTransformation, second: optax.GradientTransformation
) -> optax.GradientTransformationExtraArgs:
    """A learner of pairs. If the second quantity is ``None``, so is its state."""
    learners = optax.with_extra_args_support(first), optax.with_extra_args_support(second)

    def init(learned: ArrayTree) -> optax.OptState:
        return tuple(x if x is None else t.init(x) for t, x in zip(learners, learned, strict=True))

    def update(
        gradients: ArrayTree, states: optax.OptState, learned: ArrayTree, **extra_args: Any
    ) -> tuple[ArrayTree, ...]:
        results = [
            (None, None) if x is None else learner.update(g, state, x, **extra_args)
            for learner, g, state, x in zip(learners, gradients, states, learned, strict=True)
        ]
        return tuple(zip(*results, strict=True))

    return optax.GradientTransformationExtraArgs(init, update)
