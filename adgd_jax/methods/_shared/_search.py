"""Backtracking, and the choice of the step size that a search starts from."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from chex import ArrayTree, Numeric

from adgd_jax import _sharding, _tree
from adgd_jax.methods._shared import _oracle, _steps
from adgd_jax.methods._shared._oracle import Oracle, Point

# A trial that is not finite says nothing of how far to shrink, so the search shrinks faster.
_NON_FINITE_SHRINK = 0.25


class SearchState(Protocol):
    """The fields of a state that this module reads."""

    @property
    def count(self) -> Any: ...
    @property
    def step_size(self) -> jax.Array: ...
    @property
    def next_step_size(self) -> jax.Array: ...
    @property
    def calibrated(self) -> jax.Array: ...


class SearchResult(NamedTuple):
    """The end of a search.

    Attributes:
        step_size: The step size of the last trial.
        trial: That trial.
        margin: By how much it passed the test: negative if it failed, −∞ if it was not finite.
        trials: The number of trials.
    """

    step_size: jax.Array
    trial: Point
    margin: jax.Array
    trials: jax.Array

    @property
    def accepted(self) -> jax.Array:
        """Whether the last trial passed."""
        return self.margin >= 0


def backtrack(
    attempt: Callable[[jax.Array], tuple[Point, jax.Array]],
    oracle: Oracle,
    step_size: jax.Array,
    shrink: Numeric,
    max_trials: int | jax.Array,
) -> SearchResult:
    """Shrinks ``step_size`` until ``attempt`` gives a margin of at least 0, or trials run out."""
    zero = jnp.zeros_like(step_size)

    def unfinished(found: SearchResult) -> jax.Array:
        return (found.trials == 0) | (~found.accepted & oracle.usable & (found.trials < max_trials))

    def try_next(found: SearchResult) -> SearchResult:
        faster = jnp.minimum(shrink, _NON_FINITE_SHRINK)
        factor = jnp.where(found.margin > -jnp.inf, shrink, faster).astype(zero.dtype)
        size = jnp.where(found.trials == 0, step_size, factor * found.step_size)
        return SearchResult(size, *attempt(size), found.trials + 1)

    # A while loop has no reverse-mode derivative. But its result solves a trivial equation, "the
    # trial is the attempt at this fraction of the step size", and JAX can differentiate that.
    def residual(found: SearchResult) -> SearchResult:
        size = step_size * jax.lax.stop_gradient(_tree.divide(found.step_size, step_size))
        trial = jax.tree.map(jnp.subtract, found.trial, attempt(size)[0])
        return SearchResult(found.step_size - size, trial, found.margin, found.trials)

    found = jax.lax.custom_root(
        residual,
        SearchResult(zero, oracle.here, zero, zero),
        solve=lambda _, start: _sharding.while_loop(unfinished, try_next, start),
        tangent_solve=lambda _, tangent: tangent,
    )
    return found._replace(trials=found.trials.astype(jnp.int32))


def empty_search(method: str, params: ArrayTree) -> dict[str, Any]:
    """The initial values of the fields that every search method keeps."""
    return {
        **_oracle.empty_cache(method, params),
        "step_size": _tree.scalar_zero(params),
        "next_step_size": _tree.scalar_zero(params),
        "calibrated": jnp.zeros((), bool),
    }


def starting_step_size(
    oracle: Oracle, state: SearchState, direction: ArrayTree, init_step_size: Numeric | None
) -> jax.Array:
    """Where this step's search starts: never so low that the trial would be the point itself."""
    params = oracle.here.params
    if init_step_size is None:
        norms = _tree.norm(params), _tree.norm(direction)
        init_step_size = _steps.probe_step_size(*norms, _tree.epsilon(params))
    step_size = jnp.where(state.count == 0, init_step_size, state.next_step_size)
    least = _steps.smallest_step_size(params, direction)
    return jnp.maximum(step_size, least).astype(state.step_size.dtype)


def step_size_fields(
    oracle: Oracle, state: SearchState, found: SearchResult, growth: jax.Array, probes: bool
) -> dict[str, jax.Array]:
    """The new step-size fields. The next search starts from this one's end, times ``growth``.

    If the method ``probes``, because it was given no first step size, the first trial that
    changes the gradient sets that start to the inverse curvature ‖s‖/‖y‖.
    """
    size = found.step_size
    start, calibrated = growth * size, jnp.asarray(True)
    if probes:
        s_norm = _tree.distance(found.trial.params, oracle.here.params)
        y_norm = _tree.distance(found.trial.grad, oracle.here.grad)
        guess = _tree.divide(s_norm, y_norm, _steps.EXPANSION_FACTOR * size)
        start = jnp.where(~state.calibrated & found.accepted & (s_norm > 0), guess, start)
        calibrated = state.calibrated | (found.accepted & (y_norm > 0))
    tiny = jnp.finfo(size.dtype).tiny
    start = jnp.maximum(_steps.positive(start, size), tiny)
    return {"step_size": size, "next_step_size": start, "calibrated": calibrated}
