"""The dtype of a call: a plain one computes in the precision of what it was given.

That is float32 if the start is float32, or if the data have float arrays and all of them are.
Otherwise it is float64. Where JAX's default is float32, such a call runs within `jax.enable_x64`,
which holds for its own thread only, and returns NumPy's arrays, which JAX would not keep in
float64. A traced call keeps JAX's dtype.
"""

import contextvars
import functools
import inspect
import re
from collections.abc import Callable, Iterator, ValuesView
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from adgd_jax.solver.inputs import arguments, jaxprs, ranges

_P = ParamSpec("_P")
_T = TypeVar("_T")

_is_widened = contextvars.ContextVar("is_widened", default=False)
_DATES = re.compile("datetime|timedelta|timestamp|[<>]m8", re.IGNORECASE)
_MIXED = (
    "This call computes in float64, as its start and data are NumPy's or Python's numbers. To "
    "compute in float32, pass a float32 start."
)


class _HostCallbackError(Exception):
    """XLA runs a callback on a thread of its own, where float64 is off."""


def as_given(start: str, *data: str) -> Callable[[Callable[_P, _T]], Callable[_P, _T]]:
    """Makes a function follow the rule. ``start`` and ``data`` name its arguments."""

    def decorate(function: Callable[_P, _T]) -> Callable[_P, _T]:
        names = list(inspect.signature(function).parameters)

        @functools.wraps(function)
        def follow(*args: _P.args, **kwargs: _P.kwargs) -> _T:
            for name, value in kwargs.items():  # It may be read once for each of many solves.
                kwargs[name] = list(value) if isinstance(value, Iterator | ValuesView) else value
            given = dict(zip(names, args, strict=False)) | kwargs
            if callable(callback := kwargs.get("callback")) and not ranges.has_x64():
                kwargs["callback"] = functools.partial(_report, callback)
            call = functools.partial(function, *args, **kwargs)
            return run(call, given.get(start), {name: given.get(name) for name in data})

        return follow

    return decorate


def run(call: Callable[[], _T], start: Any, data: dict[str, Any]) -> _T:
    """``call()``, in the precision of ``start`` and of ``data``, which are listed by name."""
    try:
        if ranges.has_x64() or not _is_float64(start, data) or jaxprs.is_within_transform():
            return call()
        try:
            return _widened(call)
        except _HostCallbackError:
            return call()
    except ranges.OutOfRangeError as error:
        for name, part in _parts(data):
            if hasattr(part, "shape") and not isinstance(part, jax.Array):
                ranges.check(arguments.to_array(part), name, like=error)
        raise
    except TypeError as error:
        is_refused = _DATES.search(str(error)) or arguments.__name__ in str(error)
        for name, part in _parts(data) if is_refused else ():
            if any(_DATES.search(str(kind)) for kind in (type(part), *_dtypes(part))):
                raise TypeError(f"{name} {arguments.DATES}") from None
        raise


def check_callbacks(jaxpr: Any) -> None:
    """Sends a call back to JAX's own dtype if it takes 64-bit numbers from a host callback."""
    if _is_widened.get() and _has_wide_callback(jaxpr):
        raise _HostCallbackError


def _widened(call: Callable[[], _T]) -> _T:
    token = _is_widened.set(True)
    try:
        with jax.enable_x64(True):
            return returned(call())
    except TypeError as error:
        if "float32" in str(error):
            error.add_note(_MIXED)
        raise
    finally:
        _is_widened.reset(token)


def _report(callback: Callable[[Any], Any], now: Any) -> Any:
    """The user's callback, under the user's own configuration."""
    if not _is_widened.get():
        return callback(now)
    now, token = returned(now), _is_widened.set(False)
    try:
        with jax.enable_x64(False):
            return callback(now)
    finally:
        _is_widened.reset(token)


def returned(tree: _T) -> _T:
    """``tree`` as the user gets it: in NumPy's arrays, if JAX would not keep their dtype."""

    def is_numbers(x: Any) -> bool:
        return isinstance(x, jax.Array) and not jnp.issubdtype(x.dtype, jax.dtypes.extended)

    if not (_is_widened.get() and any(map(is_numbers, jax.tree.leaves(tree)))):
        return tree
    return jax.tree.map(lambda x: _in_numpy(x) if is_numbers(x) else x, tree)


def from_host(tree: _T) -> _T:
    """`returned`, for what was computed in NumPy."""
    if not _is_widened.get():
        with jax.core.eval_context():  # Under grad, each leaf would otherwise be differentiated.
            return jax.device_put(tree)
    return jax.tree.map(lambda x: x if isinstance(x, jax.Array) else _in_numpy(x), tree)


def _in_numpy(x: Any) -> Any:
    """A copy. A single float is a number, as in SciPy. Orbax takes no other scalar of NumPy's."""
    array = np.array(x)
    return array[() if array.dtype == float else ...]


def _is_float64(start: Any, data: dict[str, Any]) -> bool:
    if any(bits < 64 for part in jax.tree.leaves(start) for bits in _float_bits(part)):
        return False
    arrays = (part for _, part in _parts(data) if not isinstance(part, np.generic))
    return max((bits for part in arrays for bits in _float_bits(part)), default=64) >= 64


def _parts(data: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    """Each leaf of the data with its name. A list of numbers is one array."""
    for name, tree in data.items():
        whole = tuple(tree) if name == "args" and isinstance(tree, list) else tree

        def is_array(x: Any, name: str = name, whole: Any = whole) -> bool:
            return arguments.is_numbers(x) and not (name == "args" and x is whole)

        for path, part in jax.tree.leaves_with_path(whole, is_array):
            yield name + jax.tree_util.keystr(path), np.array(part) if is_array(part) else part


def _dtypes(part: Any) -> list[Any]:
    if arguments.is_pandas(part):
        kinds = part.dtypes if part.ndim == 2 else [part.dtype]
        return [getattr(kind, "numpy_dtype", kind) for kind in kinds]
    return [part.dtype] if hasattr(part, "dtype") else []


def _float_bits(part: Any) -> list[int]:
    kinds = (kind for kind in _dtypes(part) if isinstance(kind, np.dtype))
    return [jnp.finfo(kind).bits for kind in kinds if jnp.issubdtype(kind, jnp.inexact)]


def _has_wide_callback(jaxpr: Any) -> bool:
    """Whether a callback gives 64-bit numbers. One in a branch, as in Equinox, raises errors."""
    return any(
        any(var.aval.dtype.itemsize > 4 for var in equation.outvars)
        if equation.primitive.name in ("pure_callback", "io_callback")
        else equation.primitive.name != "cond"
        and any(map(_has_wide_callback, jaxprs.inner(equation)))
        for equation in jaxpr.eqns
    )
