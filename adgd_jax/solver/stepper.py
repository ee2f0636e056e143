"""The method as the loop sees it: from one iterate to the next, with the evaluations made."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from chex import ArrayTree

from adgd_jax._packing import Packing
from adgd_jax.methods._shared._transformation import Stages
from adgd_jax.solver import introspect
from adgd_jax.solver.objective import Iterate, Objective


class Stepper(NamedTuple):
    """Calls an optax transformation.

    Attributes:
        objective: f + h.
        stages: The method's ``update``.
        packing: Unpacks the loop's trees for a method that must see the user's.
        prox: The operator to hand to the method.
    """

    objective: Objective
    stages: Stages
    packing: Packing
    prox: object

    def prepare(self, point: Iterate, state: optax.OptState) -> optax.OptState:
        """The state, ready for steps from ``point``."""
        return self._call(self.stages.prepare, point, state, self._loss, self.prox)

    def step(
        self, point: Iterate, state: optax.OptState
    ) -> tuple[Iterate, optax.OptState, jax.Array]:
        """The next iterate and state, and the evaluations made of the value and of the gradient."""
        objective, packing = self.objective, self.packing
        calls = introspect.Calls(self._loss)
        prox = None if self.prox is None else introspect.TrackedProx(self.prox)
        updates, new_state = self._call(self.stages.step, point, state, calls.value_fn, prox)
        if prox is not None and not prox.used:
            raise ValueError(
                "This method cannot honour prox or bounds. Leave method out, or pass "
                "adgd_jax.osgm_lbfgs(), adgd_jax.adproxgd(prox) or adgd_jax.adproxgd_accel(prox)."
            )
        made = jnp.stack(calls.made(state, new_state)).astype(jnp.int32)
        state = _like(new_state, state)
        params = optax.apply_updates(packing.unpack(point.params), updates)
        params = objective.project(packing.pack(params))
        cache = introspect.cache(state)
        if cache is None:
            return objective.evaluate(params), state, made + 1
        loss = cache.value.astype(point.loss.dtype)
        return objective.describe(params, loss, packing.pack(cache.grad)), state, made

    def _loss(self, params: ArrayTree) -> jax.Array:
        return self.objective.loss(self.packing.pack(params))

    def _call(
        self,
        stage: Callable[..., Any],
        point: Iterate,
        state: optax.OptState,
        value_fn: Callable[[ArrayTree], jax.Array],
        prox: object,
    ) -> Any:
        params, grad = self.packing.unpack((point.params, point.grad))
        extra_args = {} if prox is None else {"prox": prox}
        return stage(
            grad, state, params, value=point.loss, grad=grad, value_fn=value_fn, **extra_args
        )


def whole(method: optax.GradientTransformation) -> Stages:
    """The stages of a method that has nothing to prepare."""
    return Stages(lambda _, state, *args, **kw: state, optax.with_extra_args_support(method).update)


def _like(new: optax.OptState, old: optax.OptState) -> optax.OptState:
    """``new`` with the dtypes of ``old``, which a loop needs and not every method keeps."""
    return jax.tree.map(
        lambda x, y: x if jax.typeof(x).dtype == y.dtype else jnp.asarray(x, y.dtype), new, old
    )
