"""Reads an optax transformation's state: its cached gradient, step size and evaluation counts."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import optax
from chex import ArrayTree


def _records(state: optax.OptState) -> Iterator[Any]:
    """Every NamedTuple in ``state``, outermost first."""
    if hasattr(state, "_fields"):
        yield state
    if isinstance(state, tuple | list | dict):
        for child in state.values() if isinstance(state, dict) else state:
            yield from _records(child)


def _first_with(state: optax.OptState, field: str) -> Any:
    return next((record for record in _records(state) if field in record._fields), None)


def cache(state: Any) -> Any:
    """The part of ``state`` whose ``value`` and ``grad`` describe the new params, if any.

    Only the last link of a chain knows the new params: any later one may move them.
    """
    fields = getattr(state, "_fields", ())
    if type(state) is tuple and state:
        return cache(state[-1])
    if "hyperparams" in fields and "inner_state" in fields:
        return cache(state.inner_state)
    if "value" in fields and "grad" in fields and state.grad is not None:
        return state
    return None


def step_size(state: optax.OptState) -> jax.Array | float:
    """The scalar step size last used, or NaN if the state holds none."""
    for field in ("step_size", "learning_rate"):
        found: Any = getattr(_first_with(state, field), field, None)
        if hasattr(found, "shape") and not found.shape:
            return found
    return jnp.nan


class Calls:
    """Counts the evaluations that one traced call of ``update`` makes through ``value_fn``.

    A method that evaluates in a loop must report its counts: in the running totals
    ``value_evals`` and ``grad_evals`` of its state, or as optax's line searches do. For any
    other, each call that is traced is made once.
    """

    def __init__(self, fun: Callable[[ArrayTree], jax.Array]) -> None:
        self._fun = fun
        self._values = self._gradients = 0

    def value_fn(self, params: ArrayTree) -> jax.Array:
        """The objective, to hand to the method."""

        @jax.custom_jvp
        def count_gradient(value: jax.Array) -> jax.Array:
            return value

        @count_gradient.defjvp
        def _(primals: Any, tangents: Any) -> Any:
            self._gradients += 1
            return primals[0], tangents[0]

        self._values += 1
        return count_gradient(self._fun(params))

    def made(self, old: optax.OptState, new: optax.OptState) -> tuple[Any, Any]:
        """The evaluations of the value, and of the gradient, between two states."""
        before, after = (
            [record for record in _records(state) if "value_evals" in record._fields]
            for state in (old, new)
        )
        if after:
            pairs = list(zip(before, after, strict=True))
            return (
                sum(b.value_evals - a.value_evals for a, b in pairs),
                sum(b.grad_evals - a.grad_evals for a, b in pairs),
            )
        info = _first_with(new, "num_linesearch_steps")
        if info is None:
            return self._values, self._gradients
        trials = info.num_linesearch_steps
        if isinstance(info, optax.ZoomLinesearchInfo):
            return trials, trials
        # Backtracking takes one gradient, at its last trial, and only if it stores it.
        return trials, int(self._gradients > 0)


def has_exact_cache(method: optax.GradientTransformation, state: optax.OptState, loss: Any) -> bool:
    """Whether the method's cached value and gradient, if it has any, equal fresh ones.

    This library's own methods evaluate exactly at the new params. Another may round that point
    differently, a wrapper may move it, and any may store a narrower value than the loss gives.
    """
    found = cache(state)
    if found is None:
        return True
    module = getattr(method.update, "__globals__", {}).get("__name__", "")
    wide_enough = found.value.dtype.itemsize >= loss.dtype.itemsize
    return module.startswith("adgd_jax.methods.") and wide_enough


class TrackedProx:
    """A proximal operator to hand to ``update``, which notes whether the method used it."""

    def __init__(self, operator: Any) -> None:
        self._operator = operator
        self.used = False

    def __getattr__(self, name: str) -> Any:
        self.used |= name in ("apply", "_parameters")
        return getattr(self._operator, name)
