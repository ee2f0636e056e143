"""The parameters of `curve_fit`: a vector as in SciPy, or a dict by name."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from chex import ArrayTree

from adgd_jax import _checks
from adgd_jax.solver.constraints import given
from adgd_jax.solver.inputs import arguments, bounds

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


def start(f: Callable[..., Any], p0: Any, box: Any) -> ArrayTree:
    """``p0`` in floats. With none, SciPy's: 1, or between two bounds, or 1 inside a single one."""
    if p0 is None:
        if not (count := len(signature(f))):
            raise ValueError("The signature of f does not say how many parameters it has: pass p0.")
        p0 = np.ones(count)
        if box is not None and not _checks.is_traced(box):
            lower, upper = (np.broadcast_to(side, count) for side in sides(box, p0))
            with np.errstate(invalid="ignore"):
                inside = (lower + upper) / 2, lower + 1, upper - 1
            p0 = np.select([np.isfinite(x) for x in inside], inside, 1.0)
    if isinstance(p0, Mapping):
        return arguments.start({name: _floats(value) for name, value in p0.items()})
    p0 = _floats(p0)
    if p0.ndim > 1:
        raise ValueError(f"p0 must be flat or a dict, got shape {p0.shape}.")
    if missing := _required(f)[p0.size :]:
        raise TypeError(f"p0 has no start for {', '.join(missing)}, which f takes.")
    return arguments.start(p0.reshape(-1))


def _required(f: Callable[..., Any]) -> list[str]:
    """Those of `signature` that have no default. A wrapper may take other ones than it shows."""
    if hasattr(f, "__wrapped__") or not (names := signature(f)):
        return []
    found = inspect.signature(f).parameters
    return [name for name in names if found[name].default is inspect.Parameter.empty]


def check_constraints(constraints: Any, params: ArrayTree) -> None:
    """Refuses a matrix for a dict, since nothing says which column is which parameter."""
    if not isinstance(params, dict) or len(params) < 2 or given.is_empty(constraints):
        return
    if any(entry.matrix is not None for entry in given.read(constraints)):
        raise ValueError(
            'With a dict p0, constrain by name: Constraint(lambda p: p["a"] + p["b"], upper=1).'
        )


def _floats(value: Any) -> Any:
    if _checks.is_traced(value):
        return jnp.asarray(value) + 0.0
    array = arguments.to_array(value)
    if array.dtype.kind in "SUc" or not np.isfinite(array := array.astype(float)).all():
        raise ValueError(f"p0 must hold finite real numbers, got {value!r}.")
    return array


def sides(box: Any, params: ArrayTree) -> tuple[ArrayTree, ArrayTree]:
    """The lower and the upper bounds. The order of a dict's entries is not that of its keys."""
    if isinstance(params, dict) and isinstance(box, tuple | list) and any(map(np.ndim, box)):
        raise ValueError('With a dict p0, give bounds by name: bounds={"a": (0, None)}.')
    try:
        return bounds.parse(box, params, as_sides=True)
    except ValueError as error:
        error.args = (str(error).replace("x0", "p0"),)
        raise
