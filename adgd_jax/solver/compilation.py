"""Compiles a solve once for all calls that differ only in their arrays, and for no others."""

import contextlib
import contextvars
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from adgd_jax.solver.fingerprint import Fingerprint, Key

# The programs that are kept; an older one is freed, with whatever its loss closes over.
_CACHE_SIZE = 64
_TRACEABLE = (jax.Array, jax.core.Tracer, np.ndarray, np.number, np.bool_, int, float, complex)
_TRACE_ID = jax.make_user_context(None)


class _Constant:
    """Stands in a key for a value that cannot change, so that it is walked and hashed only once."""

    def __init__(self, key: Key, walk: Fingerprint, value: Any) -> None:
        self._key, self._hash, self._alive = key, hash(key), (walk, value)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Constant) and self._key == other._key


class _Program(NamedTuple):
    """A jitted function, and the objects whose ids are in its key."""

    jitted: Callable[..., Any]
    alive: list[Fingerprint]


_programs: dict[Key, _Program] = {}
_constants: dict[Key, _Constant] = {}


@dataclasses.dataclass(eq=False)
class _Call:
    """The static part of one call."""

    function: Callable[..., Any]
    static: dict[str, Any]
    structure: Any
    fixed: dict[int, Any]
    after_tracing: tuple[Key, list[Fingerprint]] | None = None
    tracers: list[Any] | None = None

    def key(self) -> tuple[Key, list[Fingerprint]]:
        """Its key, or ``None`` if it must not be cached; and the walks that made the key."""
        walks: list[Fingerprint] = []
        try:
            parts = [
                (type(value), value)
                if value is None or isinstance(value, int | str)
                else _key(value, id(value), walks)
                for value in (*self.static.values(), *self.fixed.values())
            ]
            structure = _key(self.structure, self.structure, walks)
        except RecursionError:
            return None, walks
        if any(walk.traced for walk in walks):
            return None, walks
        return (self.function, structure, *self.static, *self.fixed, *parts), walks

    def trace(self, arrays: list[Any]) -> Any:
        self.tracers = arrays
        has_jitted = any(walk.jitted for walk in self.key()[1])
        with fresh_traces() if has_jitted else contextlib.nullcontext():
            output = self.function(**self.static, **_rebuild(self.structure, self.fixed, arrays))
        self.tracers = None
        # Tracing may change what the loss reaches, such as a counter. The next call finds it so.
        self.after_tracing = self.key()
        return output


# When new shapes make a program trace again, it must read this call's objects: those of the first
# call were equal then, but may have changed. As a static argument, JAX would keep them for ever.
_current: contextvars.ContextVar[_Call] = contextvars.ContextVar("call")


def call(function: Callable[..., Any], static: dict[str, Any], dynamic: dict[str, Any]) -> Any:
    """``function(**static, **dynamic)``, compiled.

    Leaves of ``dynamic`` that JAX cannot trace, such as strings and functions, are static too.
    """
    arrays, structure, fixed = _flatten(dynamic)
    this = _Call(function, static, structure, fixed)
    key, walks = this.key()
    program = _programs.get(key) or _Program(_jit(function.__name__), walks)
    token = _current.set(this)
    try:
        output = program.jitted(arrays)
    finally:
        _current.reset(token)
    _programs.pop(key, None)
    if key is not None and this.after_tracing is not None:
        key, walks = this.after_tracing
        program = _Program(program.jitted, walks)
    if key is not None:
        remember(_programs, key, program)
    return output


def position(array: Any) -> int | None:
    """Where `partition` has ``array``, if it is an input of the call that is being traced."""
    return next((i for i, x in enumerate(_current.get().tracers or ()) if x is array), None)


def fresh_traces() -> contextlib.AbstractContextManager[None]:
    """A context in which JAX's caches, which know a function by its identity, have no answers."""
    return _TRACE_ID(object())


def partition(tree: Any) -> tuple[list[Any], Callable[[list[Any]], Any]]:
    """The leaves of ``tree`` that JAX can trace, and a function that rebuilds it from them."""
    arrays, structure, fixed = _flatten(tree)
    return arrays, functools.partial(_rebuild, structure, fixed)


def _flatten(tree: Any) -> tuple[list[Any], Any, dict[int, Any]]:
    leaves, structure = jax.tree.flatten(tree)
    kinds: list[Any] = list(map(type, leaves))
    fixed = {i: leaves[i] for i, kind in enumerate(kinds) if not _is_traceable(kind)}
    for i in fixed:
        leaves[i] = None
    return leaves, structure, fixed


def _rebuild(structure: Any, fixed: dict[int, Any], arrays: list[Any]) -> Any:
    return structure.unflatten([fixed.get(i, array) for i, array in enumerate(arrays)])


@functools.lru_cache
def _is_traceable(kind: Any) -> bool:
    return issubclass(kind, _TRACEABLE)


def _jit(name: str) -> Callable[..., Any]:
    def program(arrays: list[Any]) -> Any:
        return _current.get().trace(arrays)

    program.__name__ = name
    return jax.jit(program)


def _key(value: Any, label: Key, walks: list[Fingerprint]) -> Key:
    """The key of ``value``. If that cannot change, it is remembered under ``label``."""
    try:
        constant = _constants.get(label)
    except ValueError:  # A structure with arrays in its static fields cannot be compared.
        constant = None
    if constant is not None:
        return constant
    walk = Fingerprint()
    key = walk.key(value)
    if walk.mutable:
        walks.append(walk)
        return key
    constant = _Constant(key, walk, value)
    remember(_constants, label, constant)
    return constant


def remember(cache: dict[Key, Any], key: Key, value: Any) -> None:
    """Adds to a cache, and drops its oldest entry if it is full."""
    cache[key] = value
    if len(cache) > _CACHE_SIZE:
        cache.pop(list(cache)[0], None)  # noqa: RUF015 (another thread may disturb an iterator)
