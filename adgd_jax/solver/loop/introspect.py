"""Reads an optax transformation's state: its cached gradient, step size and evaluation counts."""

import inspect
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


def update_with_keywords(method: Any) -> Callable[..., Any]:
    """The method's ``update``, which gets any keywords if it takes them.

    optax goes by the class, which hides the keywords from `optax.MultiSteps`.
    """
    parameters = inspect.signature(method.update).parameters.values()
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters)
    return method.update if takes_any else optax.with_extra_args_support(method).update


class Calls:
    """Counts the evaluations that one traced call of ``update`` makes through ``value_fn``.

    A method that evaluates in a loop must report its counts: in the running totals
    ``value_evals`` and ``grad_evals`` of its state, or as optax's line searches do. For any
    other, each call that is traced is made once.
    """

    # `_transformation.operator` reads this.
    belongs_to_minimize = True

    def __init__(self, fun: Callable[[ArrayTree], jax.Array]) -> None:
        self._fun = fun
        self._values = self._gradients = 0

    def __call__(self, params: ArrayTree) -> jax.Array:
        """The objective, as the method's ``value_fn``."""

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
        counts = [
            (b.value_evals - a.value_evals, b.grad_evals - a.grad_evals)
            for a, b in zip(before, after, strict=True)
        ]
        for info in (x for x in _records(new) if "num_linesearch_steps" in x._fields):
            trials, is_zoom = info.num_linesearch_steps, isinstance(info, optax.ZoomLinesearchInfo)
            # Backtracking takes one gradient, at its last trial, and only if it stores it.
            counts.append((trials, trials if is_zoom else int(self._gradients > 0)))
        values, gradients = zip(*counts or [(self._values, self._gradients)], strict=True)
        return sum(values), sum(gradients)


def has_exact_cache(method: optax.GradientTransformation, state: optax.OptState, loss: Any) -> bool:
    """Whether the method's cached value and gradient, if it has any, equal fresh ones.

    Unless it declares that, it may round the new point differently, or a wrapper may move it. And
    any may store a narrower value than the loss gives.
    """
    if (found := cache(state)) is None:
        return True
    wide_enough = found.value.dtype.itemsize >= loss.dtype.itemsize
    return getattr(method, "caches_exactly", False) and wide_enough


class TrackedProx:
    """A proximal operator to hand to ``update``, which notes whether the method used it."""

    def __init__(self, operator: Any) -> None:
        self._operator = operator
        self.used = False

    def __getattr__(self, name: str) -> Any:
        self.used |= name in ("apply", "_parameters")
        return getattr(self._operator, name)
