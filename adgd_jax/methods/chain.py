"""A chain whose links all see the raw gradient."""

from typing import Any

import optax


def chain(*links: optax.GradientTransformation) -> optax.GradientTransformationExtraArgs:
    """``optax.chain``, which also gives every link the chain's own input as ``grad=``.

    After a link that changes the gradient, a method needs the raw one to measure the curvature.
    Use this in a loop that cannot pass it, such as that of Flax's ``TrainState``. It also works
    under ``optax.partition`` and ``optax.MultiSteps``. The state is that of ``optax.chain``.

    Args:
        *links: The transformations, in order. Put ``optax.add_decayed_weights`` before this chain
            and not in it, so that the decay counts as a part of the gradient.

    Returns:
        An optax transformation whose ``update`` needs what its links need, but for ``grad``.
    """
    chained = optax.chain(*links)

    def update(
        updates: optax.Updates,
        state: optax.OptState,
        params: optax.Params | None = None,
        **extra_args: Any,
    ) -> tuple[optax.Updates, optax.OptState]:
        return chained.update(updates, state, params, **extra_args | {"grad": updates})

    return optax.GradientTransformationExtraArgs(chained.init, update)
