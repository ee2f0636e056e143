"""Checks of what users pass in, with errors that name the cause."""

import functools
import itertools
import math
import sys
from collections.abc import Callable, Collection
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree

from adgd_jax import _tree

# Every method's state has one of these fields, which are trees like the params.
_LIKE_PARAMS = "prev_params", "grad", "init_params"

_P = ParamSpec("_P")
_T = TypeVar("_T")


def float_if_wide(value: Any) -> Any:
    """Floats in place of Python or NumPy integers that JAX would wrap or refuse."""
    is_numpy = isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "iu"
    if not (is_numpy or isinstance(value, int)):
        return value
    limits = np.iinfo(jax.dtypes.canonicalize_dtype(getattr(value, "dtype", np.int64)))
    if np.all((limits.min <= value) & (value <= limits.max)):
        return value
    return value.astype(float) if isinstance(value, np.ndarray) else float(value)


def wide_integers_as_floats(factory: Callable[_P, _T]) -> Callable[_P, _T]:
    """Applies `float_if_wide` to each argument of ``factory``, so that ``10**10`` is accepted."""

    @functools.wraps(factory)
    def wrapped(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        named = {name: float_if_wide(value) for name, value in kwargs.items()}
        return factory(*map(float_if_wide, args), **named)

    return wrapped


def without_jit(function: Any) -> Any:
    """The Python function within a jitted one, whose own cache would hide a change in its data."""
    if isinstance(owner := getattr(function, "__func__", None), jax.stages.Wrapped):
        return without_jit(owner).__get__(function.__self__)
    return (
        getattr(function, "__wrapped__", function)
        if isinstance(function, jax.stages.Wrapped)
        else function
    )


def is_traced(value: Any) -> bool:
    """Whether any leaf of ``value`` is a tracer, and so cannot be checked."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def is_a(value: Any, module: str, *names: str) -> bool:
    """Whether ``value`` is of a class of another library, which is not imported to find out."""
    return any(isinstance(value, getattr(sys.modules.get(module), name, ())) for name in names)


def in_range(
    name: str, value: Any, low: float = 0, high: float = math.inf, *, ends: str = "()"
) -> None:
    """Checks that a concrete scalar lies in an interval; ``None`` and tracers pass.

    Args:
        name: The argument's name, for the message.
        value: The argument.
        low: The interval's lower end.
        high: Its upper end.
        ends: Its two brackets, square for an end that is included.
    """
    if value is None or isinstance(value, jax.core.Tracer):
        return
    if not isinstance(value, int | float | np.number | np.ndarray | jax.Array) or np.ndim(value):
        raise TypeError(f"{name} must be a number, got {value!r}.")
    number = float(np.real(np.asarray(value)))
    above = number >= low if ends[0] == "[" else number > low
    below = number <= high if ends[1] == "]" else number < high
    if not (above and below):
        raise ValueError(f"{name} must be in {ends[0]}{low:g}, {high:g}{ends[1]}, got {number:g}.")


def one_of(name: str, value: Any, choices: Collection[str]) -> None:
    """Checks that ``value`` is one of the strings ``choices``."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}.")


def flags(**values: Any) -> None:
    """Checks that each of ``values`` is ``True`` or ``False``: they are static under ``jit``."""
    for name, value in values.items():
        if not isinstance(value, bool | np.bool_):
            raise TypeError(f"{name} must be True or False, got {value!r}.")


def all_finite(name: str, tree: ArrayTree) -> None:
    """Checks that a concrete tree holds no NaN or infinity."""
    if not all(np.all(np.isfinite(leaf)) for leaf in jax.tree.leaves(tree)):
        raise ValueError(f"{name} must be finite.")


def floating_leaves(tree: ArrayTree, name: str = "params") -> None:
    """Checks that every leaf is a real or complex floating-point array."""
    for path, leaf in jax.tree.leaves_with_path(tree):
        numeric = hasattr(leaf, "dtype") or isinstance(leaf, int | float | complex)
        kind = getattr(leaf, "dtype", type(leaf))
        if not (numeric and jnp.issubdtype(kind, jnp.inexact)):
            raise TypeError(
                f"{name}{jax.tree_util.keystr(path)} has type {getattr(kind, '__name__', kind)}, "
                "but only floating-point leaves can be optimised. Convert it to a float, or keep "
                "it out of the parameters."
            )


def scalar_loss(loss: Any, name: str, hint: str = "") -> None:
    """Checks that what the function ``name`` returned is a real scalar."""
    if not (hasattr(loss, "shape") or isinstance(loss, float)):
        raise TypeError(f"{name} must return a scalar, got a {type(loss).__name__}.{hint}")
    shape, dtype = getattr(loss, "shape", ()), _tree.dtype_of(loss)
    if shape or not jnp.issubdtype(dtype, jnp.floating):
        raise TypeError(
            f"{name} must return a real floating-point scalar, got shape {shape} and dtype {dtype}."
        )


def update_arguments(
    method: str, state_class: Any, updates: ArrayTree, state: object, **arguments: Any
) -> None:
    """Checks that ``update`` got each of ``arguments``, its state, and trees that fit ``params``.

    The error shows the call to write.
    """
    examples = {"params": "params", "value": "value=loss", "value_fn": "value_fn=loss_fn"}
    call = f"optimizer.update(grads, state, {', '.join(examples[name] for name in arguments)})"
    missing = [f"`{name}`" for name, value in arguments.items() if value is None]
    if missing:
        raise ValueError(f"{method} needs {' and '.join(missing)}: call {call}.")
    # The fields decide and not the class, since a checkpoint may be restored into a new one.
    needed = [name for name in state_class._fields if name not in state_class._field_defaults]
    if not set(needed) <= set(getattr(state, "_fields", ())):
        raise ValueError(
            f"{method} got a {type(state).__name__} for its state: call {call}, with the "
            f"{state_class.__name__} of its own optimizer.init(params)."
        )
    field = next(name for name in _LIKE_PARAMS if name in needed)
    if fault := misfit(getattr(state, field), arguments["params"], broadcasts=False):
        raise ValueError(
            f"{method} got the state of other params: {fault}. Start from optimizer.init(params)."
        )
    gradient(method, updates, arguments["params"])


def gradient(method: str, grad: ArrayTree, params: ArrayTree) -> None:
    """Checks that ``grad`` fits ``params``. As in optax, it may broadcast."""
    if fault := misfit(grad, params, broadcasts=True):
        raise ValueError(f"{method} got the gradient of other params: {fault}.")


def misfit(tree: ArrayTree, params: ArrayTree, broadcasts: bool) -> str | None:
    """How ``tree`` differs from ``params`` in structure or shape, if it does."""
    structure: object = jax.tree.structure(tree)
    if structure != jax.tree.structure(params):
        return f"it is a {structure}, but params is a {jax.tree.structure(params)}"
    leaves = jax.tree.leaves(tree)
    for (path, x), leaf in zip(jax.tree.leaves_with_path(params), leaves, strict=True):
        got, shape = jnp.shape(leaf), jnp.shape(x)
        pairs = itertools.zip_longest(got[::-1], shape[::-1], fillvalue=1)
        if got != shape and not (broadcasts and all(a in (1, b) for a, b in pairs)):
            return f"it has shape {got} where params{jax.tree_util.keystr(path)} has {shape}"
    return None
