"""What the methods share that evaluate the objective themselves, through ``value_fn``."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol, Self, TypeVar

import jax
import jax.numpy as jnp
import optax
from chex import ArrayTree, Numeric

from adgd_jax import _checks, _tree
from adgd_jax._arrays import Vector
from adgd_jax.methods._shared import _points, _steps
from adgd_jax.methods._shared._points import Point


class CachingState(Protocol):
    """The fields of a state that `empty_cache` makes and `finish` fills in."""

    @property
    def count(self) -> Any: ...
    @property
    def value(self) -> jax.Array: ...
    @property
    def grad(self) -> ArrayTree: ...
    @property
    def value_evals(self) -> jax.Array: ...
    @property
    def grad_evals(self) -> jax.Array: ...
    def _replace(self, *args: Any, **fields: Any) -> Self: ...


State = TypeVar("State", bound=CachingState)


class Oracle(NamedTuple):
    """The objective, as one call of ``update`` sees it.

    Attributes:
        fun: The objective as a function of the parameters alone.
        here: The point that ``update`` was called at.
        usable: Whether that point is finite. If not, `step` stays there, whatever it is asked,
            so that the evaluation repairs the cached value and gradient.
        eps: The relative precision of the objective's values.
    """

    fun: Callable[[ArrayTree], jax.Array]
    here: Point
    usable: jax.Array
    eps: float

    def step(self, step: ArrayTree, start: ArrayTree | None = None) -> Point:
        """Evaluates the value and gradient at ``start + step``, by default from `here`."""
        here = self.here
        if start is not None:
            step = _tree.apply(lambda u, w, x: (w - x) + u, step, start, here.params)
        return self.evaluate(_tree.where(self.usable, _tree.move(here.params, step), here.params))

    def evaluate(self, params: ArrayTree) -> Point:
        """The value and the gradient at ``params``."""
        value, grad = jax.value_and_grad(self.fun)(params)
        return Point(params, value.astype(self.here.value.dtype), optax.tree.conj(grad))

    def change(self, start: Point, end: Point) -> jax.Array:
        """f(end) − f(start), from the gradients as far as rounding hides it in the values."""
        return _points.change(as_vectors(start), as_vectors(end), self.eps)

    def choose(self, accept: jax.Array, trial: Point) -> Point:
        """``trial`` if it is accepted, or repairs an unusable `here`; else `here`."""
        return _tree.where(accept | ~self.usable, trial, self.here)


def as_vectors(point: Point) -> Point:
    """A point of trees as one of vectors, for the formulas that are written for those."""
    return Point(Vector(point.params), point.value, Vector(point.grad))


def check_not_masked(method: str, params: ArrayTree) -> None:
    """Checks that ``params`` is the whole tree that ``value_fn`` takes."""
    masked = jax.tree.leaves(params, is_leaf=lambda node: isinstance(node, optax.MaskedNode))
    if any(isinstance(node, optax.MaskedNode) for node in masked):
        raise ValueError(
            f"{method} evaluates the loss itself, so it cannot run on a part of the parameters "
            "under optax.partition or optax.masked. Optimise the trainable part alone and close "
            "over the rest in value_fn: see 'Freezing parameters' in docs/neural-networks.md."
        )


def empty_cache(method: str, params: ArrayTree) -> dict[str, Any]:
    """The initial values of the fields that `finish` fills in."""
    check_not_masked(method, params)
    _checks.floating_leaves(params)
    return {
        "count": jnp.zeros((), jnp.int32),
        # An infinite value tells optax.value_and_grad_from_state that nothing is cached.
        "value": jnp.full((), jnp.inf, _tree.scalar_dtype(params)),
        "grad": _tree.zeros_like(params),
        "value_evals": jnp.zeros((), jnp.int32),
        "grad_evals": jnp.zeros((), jnp.int32),
    }


def make_oracle(
    method: str,
    state_class: type,
    updates: ArrayTree,
    state: CachingState,
    params: ArrayTree,
    extra_args: Mapping[str, Any],
) -> Oracle:
    """Builds the `Oracle` from the arguments of ``update``."""
    value: Any = extra_args.get("value")
    value_fn: Any = extra_args.get("value_fn")
    _checks.update_arguments(
        method, state_class, updates, state, params=params, value=value, value_fn=value_fn
    )
    _checks.scalar_loss(value, "The loss passed as `value`")
    raw, dtype = extra_args.get("grad"), _tree.scalar_dtype(params)
    if raw is not None:
        _checks.gradient(method, raw, params)
    here = Point(
        _tree.cast_like(params, params),
        jnp.asarray(value).astype(dtype),
        _tree.cast_like(updates if raw is None else raw, params),
    )
    return Oracle(
        bind(value_fn, extra_args), here, _tree.all_finite(here), _tree.value_epsilon(value, params)
    )


def bind(
    value_fn: Callable[..., Any], extra_args: Mapping[str, Any]
) -> Callable[[ArrayTree], jax.Array]:
    """``value_fn`` with those keywords of ``update`` that it names, as in optax's searches."""
    try:
        names = list(inspect.signature(value_fn).parameters)[1:]
    except ValueError:  # Some built-in callables have no signature.
        names = []
    data = {name: extra_args[name] for name in names if name in extra_args}

    def fun(params: ArrayTree) -> jax.Array:
        value = value_fn(params, **data)
        _checks.scalar_loss(value, "value_fn")
        return jnp.asarray(value)

    return fun


def finish(
    oracle: Oracle, there: Point, state: State, evals: Numeric, **fields: ArrayTree
) -> tuple[ArrayTree, State]:
    """The updates that lead to ``there``, and the new state.

    Args:
        oracle: This step's oracle.
        there: The new point. It must be finite if ``oracle.usable``.
        state: The old state.
        evals: How many times this step evaluated the value and gradient.
        **fields: The new values of the method's own fields. They are dropped if the step began
            at an unusable point.
    """
    old = {name: getattr(state, name) for name in ("count", *fields)}
    fields["count"] = optax.safe_increment(state.count)
    cache = {"value": there.value, "grad": optax.tree.conj(there.grad)}
    old_cache = {"value": state.value, "grad": state.grad}
    evals = jnp.asarray(evals).astype(jnp.int32)
    step = _tree.subtract(there.params, oracle.here.params)
    return _steps.finite(step, oracle.here.params), state._replace(
        **_tree.where(oracle.usable, fields, old),
        **_tree.where(oracle.usable | _tree.all_finite(there), cache, old_cache),
        value_evals=state.value_evals + evals,
        grad_evals=state.grad_evals + evals,
    )
