"""What the methods share that read curvature from two successive gradients.

A method supplies the rule for an ordinary step. This module deals with the steps where that rule
is undefined: the first, one that moved nothing, and one that led to a non-finite gradient.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import optax
from chex import ArrayTree, Numeric

from adgd_jax import _checks, _tree
from adgd_jax.methods._shared import _links, _steps

# The share of a step that is kept when it led to a non-finite gradient.
_BACKTRACK_FACTOR = 0.25


class StepHistory(Protocol):
    """The fields of a state that `step_or_backtrack` reads."""

    @property
    def count(self) -> Any: ...
    @property
    def step_size(self) -> jax.Array: ...
    @property
    def prev_params(self) -> ArrayTree: ...


class History(StepHistory, Protocol):
    """The fields of a state that the rest of this module reads."""

    @property
    def prev_grad(self) -> ArrayTree: ...


class Secant(NamedTuple):
    """The newest step s = x − x_prev and the change y = g − g_prev that it made.

    Attributes:
        params: x.
        grad: g, the raw gradient.
        updates: g, after any earlier links of a chain.
        direction: What to descend along: a safe multiple of ``updates``.
        altered: Whether those links changed g.
        s_norm: ‖s‖; at the first step, ‖x‖.
        y_norm: ‖y‖; at the first step, ‖g‖.
        first: Whether there is no history yet.
        usable: Whether the gradient, and the value if one was given, are finite.
    """

    params: ArrayTree
    grad: ArrayTree
    updates: ArrayTree
    direction: ArrayTree
    altered: jax.Array | bool
    s_norm: jax.Array
    y_norm: jax.Array
    first: jax.Array
    usable: jax.Array

    @property
    def moved(self) -> jax.Array:
        """Whether s and y are real, finite and s is not zero."""
        return self.usable & ~self.first & (self.s_norm > 0)

    @property
    def curved(self) -> jax.Array:
        """Whether the step measured a positive curvature."""
        return self.moved & (self.y_norm > 0)

    @property
    def inverse_curvature(self) -> jax.Array:
        """1/L = ‖s‖/‖y‖ where `curved`; elsewhere 1, which keeps derivatives finite."""
        return jnp.where(self.curved, self.s_norm, 1) / jnp.where(self.curved, self.y_norm, 1)


def empty_history(params: ArrayTree) -> dict[str, Any]:
    """The initial values of the `History` fields."""
    _checks.floating_leaves(params)
    return {
        "count": jnp.zeros((), jnp.int32),
        "step_size": _tree.scalar_zero(params),
        "prev_params": _tree.zeros_like(params),
        "prev_grad": _tree.zeros_like(params),
    }


def measure(
    updates: ArrayTree, state: History, params: ArrayTree, extra_args: Mapping[str, Any]
) -> Secant:
    """Compares the arguments of ``update`` with the history."""
    raw = extra_args.get("grad")
    params = _tree.cast_like(params, state.prev_params)
    grad = _tree.cast_like(updates if raw is None else raw, params)
    s_norm, y_norm = _tree.distances((params, state.prev_params), (grad, state.prev_grad))
    usable = jnp.isfinite(s_norm) & jnp.isfinite(y_norm) & value_is_finite(extra_args)
    direction, altered = _links.descent(updates, raw)
    return Secant(
        params, grad, updates, direction, altered, s_norm, y_norm, state.count == 0, usable
    )


def guarded_step_size(
    proposal: jax.Array,
    secant: Secant,
    state: History,
    init_step_size: Numeric | None,
    max_step_size: Numeric | None = None,
    direction_fn: Callable[[], ArrayTree] | None = None,
) -> jax.Array:
    """The rule's ``proposal`` where it is defined, and a safe step size everywhere else.

    ``direction_fn`` gives the direction that the params move along, if it is not the secant's.
    """
    previous = state.step_size
    if init_step_size is None:
        eps = _tree.epsilon(secant.params)
        init_step_size = _steps.probe_step_size(secant.s_norm, secant.y_norm, eps)
    direction = direction_fn or (lambda: secant.updates)
    unmoved = jax.lax.cond(
        ~secant.first & (secant.s_norm == 0),
        lambda: _steps.after_null_step(previous, secant.params, direction()),
        lambda: previous,
    )
    expanded = _steps.positive(_steps.EXPANSION_FACTOR * previous, previous)
    step_size = jnp.where(secant.moved, _steps.positive(proposal, expanded), unmoved)
    step_size = jnp.where(secant.first, init_step_size, step_size)
    reduced = _steps.positive(_BACKTRACK_FACTOR * previous, previous)
    step_size = jnp.where(secant.usable, step_size, reduced)
    if max_step_size is not None:
        step_size = jnp.minimum(step_size, max_step_size)
    return step_size.astype(previous.dtype)


def keep(step: ArrayTree, secant: Secant, old: ArrayTree) -> ArrayTree:
    """A step to store in the state: ``step`` made finite, or ``old`` if it is not usable."""
    return _tree.where(secant.usable, _steps.finite(step, secant.params), old)


def advance(
    step: ArrayTree, step_size: jax.Array, secant: Secant, state: History
) -> tuple[ArrayTree, dict[str, Any]]:
    """The updates and the new `History` fields."""
    updates, fields = step_or_backtrack(step, secant.params, secant.usable, state)
    prev_grad = _tree.where(secant.usable, secant.grad, state.prev_grad)
    return updates, {**fields, "step_size": step_size, "prev_grad": prev_grad}


def step_or_backtrack(
    step: ArrayTree, params: ArrayTree, usable: jax.Array, state: StepHistory
) -> tuple[ArrayTree, dict[str, Any]]:
    """The updates, and the new ``count`` and ``prev_params``.

    If the gradient is not usable, the history keeps the last good point and the updates go most
    of the way back to it.
    """
    # Reading the new history, not the old, lets XLA overwrite both it and the params in place.
    prev_params = _tree.where(usable, params, state.prev_params)
    back = jnp.where(state.count == 0, 0, 1 - _BACKTRACK_FACTOR).astype(state.step_size.dtype)
    updates = _tree.apply(
        lambda u, x, x_good: jnp.where(usable, u, back * (x_good - x)), step, params, prev_params
    )
    count = jnp.where(usable, optax.safe_increment(state.count), state.count)
    return _steps.finite(updates, params), {"count": count, "prev_params": prev_params}


def value_is_finite(extra_args: Mapping[str, Any]) -> jax.Array:
    """Whether the ``value=`` of ``update`` is finite, if there is one.

    Outside its domain a loss may be NaN and still have a finite gradient, as log does.
    """
    return _tree.every(jnp.isfinite, extra_args.get("value"))
