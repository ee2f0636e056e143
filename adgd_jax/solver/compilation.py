"""Compiles a solve once for all calls that differ only in their arrays.

``jax.jit`` tells functions apart by identity, and an optax transformation is a pair of closures
that is new each time its factory is called. So the closures of this library and of optax are
compared by their code and contents. A user's function may read anything, so it keeps its identity.
"""

import dataclasses
import functools
import types
from collections.abc import Callable, Hashable
from typing import Any, cast

import jax
import numpy as np

_TRANSPARENT_PACKAGES = ("adgd_jax", "optax")
# The programs that are kept; an older one is freed, with whatever its loss closes over.
_CACHE_SIZE = 64


@dataclasses.dataclass(frozen=True)
class _Keyed:
    """A value that is hashed and compared by its key."""

    key: Hashable
    value: Any = dataclasses.field(compare=False)


class _TracedError(Exception):
    """A value holds a tracer, which must not outlive its trace in a cache."""


def _key(value: Any, parents: tuple[int, ...] = ()) -> Hashable:
    """A key that is equal for values that behave alike."""
    if id(value) in parents:
        return "cycle", parents.index(id(value))

    def keys(*children: Any) -> Hashable:
        return type(value), *(_key(child, (*parents, id(value))) for child in children)

    if isinstance(value, jax.core.Tracer):
        raise _TracedError
    if isinstance(value, np.ndarray | jax.Array) and _is_plain(value):
        weak = getattr(value, "weak_type", False)
        return value.shape, value.dtype, weak, np.asarray(value).tobytes()
    if isinstance(value, tuple | list):
        return keys(*value)
    if isinstance(value, dict):
        return keys(*value.items())
    if isinstance(value, functools.partial):
        return keys(value.func, value.args, value.keywords)
    if isinstance(value, types.FunctionType):
        if _is_transparent(value.__globals__.get("__name__", "")):
            cells = map(_contents, value.__closure__ or ())
            return value.__code__, keys(value.__defaults__, value.__kwdefaults__, *cells)
    elif _is_transparent(type(value).__module__) and hasattr(value, "__dict__"):
        return keys(vars(value))
    try:
        hash(value)
    except TypeError:
        return _Keyed(id(value), value)
    return cast(Hashable, type(value)), value


def _is_transparent(module: str) -> bool:
    return module.partition(".")[0] in _TRANSPARENT_PACKAGES


def _is_plain(array: Any) -> bool:
    is_key = jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)
    return not is_key and getattr(array, "is_fully_addressable", True)


def _contents(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # The variable was never assigned.
        return None


@functools.lru_cache(maxsize=_CACHE_SIZE)
def _cached_jit(function: _Keyed) -> Callable[..., Any]:
    return jax.jit(function.value)


def partition(tree: Any) -> tuple[list[Any], Callable[[list[Any]], Any]]:
    """The leaves of ``tree`` that JAX can trace, and a function that rebuilds it from them."""
    leaves, structure = jax.tree.flatten(tree)
    traceable = (jax.Array, np.ndarray, np.number, np.bool_, int, float, complex)
    fixed = [None if isinstance(leaf, traceable) else leaf for leaf in leaves]

    def rebuild(arrays: list[Any]) -> Any:
        pairs = zip(arrays, fixed, strict=True)
        return jax.tree.unflatten(
            structure, [leaf if array is None else array for array, leaf in pairs]
        )

    return [leaf if isinstance(leaf, traceable) else None for leaf in leaves], rebuild


def call(function: Callable[..., Any], static: dict[str, Any], dynamic: dict[str, Any]) -> Any:
    """``function(**static, **dynamic)``, compiled.

    Leaves of ``dynamic`` that JAX cannot trace, such as strings and functions, are static too.
    """
    arrays, rebuild = partition(dynamic)

    def program(arrays: list[Any]) -> Any:
        return function(**static, **rebuild(arrays))

    program.__name__ = function.__name__
    try:
        compiled = _cached_jit(_Keyed(_key(program), program))
    except _TracedError:
        compiled = jax.jit(program)
    return compiled(arrays)
