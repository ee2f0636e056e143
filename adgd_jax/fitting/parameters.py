"""The parameters of `curve_fit`: a vector as in SciPy, or a dict by name."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree

from adgd_jax import _checks
from adgd_jax.solver.inputs import arguments

_POSITIONAL = inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD


def call(f: Callable[..., Any], x: Any, params: ArrayTree) -> Any:
    """``f(x, *params)``, or ``f(x, **params)`` for a dict."""
    return f(x, **params) if isinstance(params, dict) else f(x, *jnp.unstack(params))


def signature(f: Callable[..., Any]) -> list[str]:
    """The names of the positional arguments after the first, as far as they can be read."""
    try:
        found = inspect.signature(f).parameters.values()
    except (TypeError, ValueError):
        return []
    return [argument.name for argument in found if argument.kind in _POSITIONAL][1:]


def start(f: Callable[..., Any], p0: Any, bounds: Any) -> ArrayTree:
    """``p0`` in floats. With none, SciPy's: 1, or between two bounds, or 1 inside a single one."""
    if p0 is None:
        if not (count := len(signature(f))):
            raise ValueError("The signature of f does not say how many parameters it has: pass p0.")
        p0 = np.ones(count)
        if bounds is not None and not _checks.is_traced(bounds):
            lower, upper = (np.broadcast_to(side, count) for side in sides(bounds, p0))
            with np.errstate(invalid="ignore"):
                inside = (lower + upper) / 2, lower + 1, upper - 1
            p0 = np.select([np.isfinite(x) for x in inside], inside, 1.0)
    if isinstance(p0, Mapping):
        return arguments.start({name: _floats(value) for name, value in p0.items()})
    p0 = _floats(p0)
    if p0.ndim > 1:
        raise ValueError(f"p0 must be flat or a dict, got shape {p0.shape}.")
    return arguments.start(p0.reshape(-1))


def _floats(value: Any) -> Any:
    if _checks.is_traced(value):
        return jnp.asarray(value) + 0.0
    array = arguments.to_array(value)
    if array.dtype.kind in "SUc" or not np.isfinite(array := array.astype(float)).all():
        raise ValueError(f"p0 must hold finite real numbers, got {value!r}.")
    return array


def sides(bounds: Any, params: ArrayTree) -> Any:
    """``bounds`` as a tuple (lower, upper), which is what SciPy takes any two entries for."""
    if hasattr(bounds, "lb"):
        bounds = bounds.lb, bounds.ub
    if isinstance(bounds, Mapping):
        if not all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in bounds.values()):
            raise ValueError(f"bounds by name must be pairs (low, high), got {bounds!r}.")
        bounds = [{name: pair[end] for name, pair in bounds.items()} for end in (0, 1)]
    if not hasattr(bounds, "__len__") or len(bounds) != 2:
        raise ValueError(
            "bounds must be (lower, upper), each a number or one for each parameter; or with a "
            f"dict p0, a pair (low, high) for any of its names. Got {bounds!r}."
        )

    def side(given: Any, default: float) -> Any:
        if isinstance(given, Mapping):
            known = list(params) if isinstance(params, dict) else []
            if unknown := [name for name in given if name not in known]:
                raise ValueError(f"bounds name {unknown}, which are not keys of a dict p0.")
            return {name: side(given.get(name), default) for name in known}
        if isinstance(params, dict) and np.ndim(given) and given is bounds[default > 0]:
            raise ValueError('With a dict p0, give bounds by name: bounds={"a": (0, None)}.')
        given = jax.tree.map(
            lambda x: default if x is None else x, given, is_leaf=lambda x: x is None
        )
        array = jnp.asarray(given) if _checks.is_traced(given) else np.asarray(given, float)
        if not isinstance(params, dict) and array.shape not in ((), (1,), params.shape):
            raise ValueError(f"bounds have {array.size} entries for {params.size} parameters.")
        return array.reshape(()) if array.shape == (1,) else array

    return side(bounds[0], -np.inf), side(bounds[1], np.inf)
