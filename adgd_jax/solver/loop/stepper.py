"""Any optax transformation as part of the oracle. It may call the loss, and is compiled with it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from chex import ArrayTree

from adgd_jax import _sharding
from adgd_jax._arrays import Vec
from adgd_jax.solver.inputs import programs
from adgd_jax.solver.inputs.programs import Staged
from adgd_jax.solver.inputs.space import Space
from adgd_jax.solver.loop import introspect
from adgd_jax.solver.loop.iterate import Evaluation
from adgd_jax.solver.loop.objective import Objective
from adgd_jax.solver.loop.state import Step


class Stepper(NamedTuple):
    """Calls an optax transformation: on packed trees if it allows that, else on the user's."""

    method: optax.GradientTransformation
    objective: Objective
    space: Space

    @property
    def packs(self) -> bool:
        return getattr(self.method, "packable", False) and self.space.packing.saved > 0

    def _seen(self, x: Vec) -> ArrayTree:
        return self.space.marked(x) if self.packs else self.space.unpack(x)

    def _vector(self, seen: ArrayTree) -> Vec:
        return self.space.unmarked(seen) if self.packs else self.space.pack(seen)

    def _project(self, x: Vec) -> Vec:
        if self.objective.prox is None:
            return x
        return self.space.pack(self.objective.project(self.space.unpack(x)))

    def stage_start(self, x0: Vec, stored: optax.OptState | None) -> Staged:
        """A function of ``x0`` that gives the feasible start, and the method's state there."""

        def start(x0: Vec) -> tuple[Vec, optax.OptState]:
            x0 = self._project(x0)
            state = jax.tree.map(_strong, self.method.init(self._seen(x0)))
            if stored is None:
                return x0, state
            packing = self.space.packing
            check_fits(stored, jax.eval_shape(packing.unpack, state) if self.packs else state)
            return x0, _like(packing.pack_state(stored, state) if self.packs else stored, state)

        return programs.stage(start, x0)

    def export(self, state: optax.OptState) -> optax.OptState:
        """The state for a result."""
        return programs.stage(self.space.packing.unpack, state)(state) if self.packs else state

    def step(
        self, state: optax.OptState, x: Vec, loss: jax.Array, grad: Vec
    ) -> tuple[optax.OptState, Evaluation, Step]:
        """The state, the evaluation at the next iterate, and what the step took."""
        objective, space = _sharding.on_mesh(self.objective), self.space
        state, x, loss, grad = _sharding.on_mesh((state, x, loss, grad))
        calls = introspect.Calls(
            lambda seen: objective.loss(space.packing.unpack(seen) if self.packs else seen)
        )
        extra_args: dict[str, Any] = {"value": loss, "grad": self._seen(grad), "value_fn": calls}
        if (operator := objective.prox) is not None:
            packed = (
                space.packing.pack_operator(operator, space.unpack(x)) if self.packs else operator
            )
            extra_args["prox"] = introspect.TrackedProx(packed)
        update = introspect.update_with_keywords(self.method)
        updates, new_state = update(extra_args["grad"], state, self._seen(x), **extra_args)
        if operator is not None and not extra_args["prox"].used:
            raise ValueError(
                "This method cannot honour prox or bounds. Leave method out, or pass "
                "adgd_jax.osgm_lbfgs(), adgd_jax.adproxgd(prox) or adgd_jax.adproxgd_accel(prox)."
            )
        made = jnp.stack(calls.made(state, new_state)).astype(jnp.int32)
        state = _like(new_state, state)
        x = self._project(self._vector(optax.apply_updates(self._seen(x), updates)))
        if (cache := introspect.cache(state)) is None:
            evaluation, made = objective.evaluate(space, x), made + 1
        else:
            evaluation = objective.complete(
                space, x, cache.value.astype(loss.dtype), self._vector(cache.grad)
            )
        used = jnp.asarray(introspect.step_size(state)).astype(
            jnp.promote_types(loss.dtype, "float32")
        )
        return state, evaluation._replace(params=x), Step(made, used)


def check_fits(stored: optax.OptState, expected: optax.OptState) -> None:
    """Checks that a state to resume from has the structure and the shapes that are expected."""
    got, wanted = (
        (jax.tree.structure(tree), [jnp.shape(leaf) for leaf in jax.tree.leaves(tree)])
        for tree in (stored, expected)
    )
    if got != wanted:
        raise foreign_state()


def foreign_state() -> ValueError:
    """The error for a state that does not fit."""
    return ValueError(
        "state does not belong to this method and this x0. Pass result.state, with the "
        "method that made it and parameters of the same shapes."
    )


def _strong(x: Any) -> jax.Array:
    x = jnp.asarray(x)
    return x.astype(x.dtype) if x.weak_type else x


def _like(new: optax.OptState, old: optax.OptState) -> optax.OptState:
    """``new`` with the dtypes of ``old``, which a loop needs and not every method keeps."""
    return jax.tree.map(
        lambda x, y: _strong(x) if jax.typeof(x).dtype == y.dtype else jnp.asarray(x, y.dtype),
        new,
        old,
    )
