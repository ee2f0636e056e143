"""Packs many small leaves within ``update``, for a loop of the user's own.

A step has some sixty tree operations, and XLA compiles each once for each leaf.
"""

from typing import Any

import jax
import optax
from chex import ArrayTree

from adgd_jax._packing import Packing
from adgd_jax.methods._shared import _oracle, _transformation
from adgd_jax.methods._shared._transformation import Update
from adgd_jax.prox._operator import Operator

# The state keeps its leaves, so each step copies what it packs. Below this size, that takes about
# as long as launching a leaf's own kernels would.
_SMALL_LEAF = 2**13
# Packing has kernels of its own, so it must save this many leaves.
_MANY_LEAVES = 4


def on_packed_trees(init: optax.TransformInitFn, step: Update, prox: Operator | None) -> Update:
    """``step``, which sees many small leaves as one vector, while its caller sees the tree."""

    def update(
        updates: ArrayTree,
        state: optax.OptState,
        params: ArrayTree | None = None,
        **extra_args: Any,
    ) -> tuple[ArrayTree, optax.OptState]:
        packing, grad = Packing(params, _SMALL_LEAF), extra_args.get("grad")
        grad = updates if grad is None else grad
        # What does not fit goes to `step` as it is, to be refused in the user's own terms.
        fits = all(map(packing.fits, (updates, grad, getattr(state, "grad", None))))
        if packing.saved < _MANY_LEAVES or not fits or extra_args.get("value_fn") is None:
            return step(updates, state, params, **extra_args)
        x, loss = packing.pack(params), _oracle.bind(extra_args["value_fn"], extra_args)
        packed = step(
            packing.pack(updates),
            packing.pack_state(state, jax.eval_shape(init, x)),
            x,
            value=extra_args.get("value"),
            grad=packing.pack(grad),
            value_fn=lambda x: loss(packing.unpack(x)),
            prox=packing.pack_operator(_transformation.operator(prox, extra_args), params),
        )
        return packing.unpack(packed)

    return update
