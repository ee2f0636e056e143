"""One step of online learning, for the methods that learn a preconditioner."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from chex import ArrayTree

from adgd_jax import _tree


def learn(
    surrogate: Callable[[ArrayTree], jax.Array],
    learned: ArrayTree,
    learner: optax.GradientTransformation,
    learner_state: optax.OptState,
    *,
    informative: bool | jax.Array = True,
) -> tuple[ArrayTree, optax.OptState]:
    """Lets ``learner`` move ``learned`` along the surrogate's gradient, which JAX finds.

    Args:
        surrogate: This step's loss, as a function of the quantity that is learned.
        learned: That quantity.
        learner: Any optax transformation.
        learner_state: Its state.
        informative: Whether this step should be learned from.

    Returns:
        The new quantity and the learner's new state; the old ones if the step was not
        informative, or would leave anything non-finite.
    """
    return descend(
        *jax.value_and_grad(surrogate)(learned), learned, learner, learner_state, informative
    )


def descend(
    value: jax.Array,
    gradient: ArrayTree,
    learned: ArrayTree,
    learner: optax.GradientTransformation,
    learner_state: optax.OptState,
    informative: bool | jax.Array = True,
) -> tuple[ArrayTree, optax.OptState]:
    """`learn`, from the surrogate's value and gradient."""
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
