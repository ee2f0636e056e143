"""Keys that are equal only for values that would trace to the same program.

``jax.jit`` tells functions apart by identity. That is too fine for an optax transformation, a pair
of closures that is new each time its factory is called, and too coarse for ``model.loss``, which is
the same function after ``model.y`` has changed. So this library's and optax's closures are compared
by their code and contents, and a user's functions and objects by their identity and their contents.
"""

import contextlib
import enum
import functools
import hashlib
import logging
import pickle
import types
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from adgd_jax.methods._shared._transformation import Transformation

# Nested tuples. Type checkers do not accept one with a class in it as `Hashable`.
Key = Any

_LIBRARIES = frozenset({"adgd_jax", "optax"})
_JAX = frozenset({"jax", "jaxlib"})
_ATOMS = frozenset({type(None), bool, int, str, bytes})
_NUMBERS = frozenset({bool, int, float})
# Whatever changes in these is no part of a loss, and following them would reach the whole process.
_OPAQUE = (types.ModuleType, types.CodeType, logging.Logger, enum.Enum, np.dtype, np.ufunc)
_BUILT_IN = (list, dict, tuple)
_JITTED = type(jax.jit(abs))


class Fingerprint:
    """A walk over every object that some values can reach, except a function's globals.

    Attributes:
        visited: The objects that were met, by ``id``. Keys hold these ids, so whoever keeps a key
            must keep these objects too.
        mutable: Whether anything was met that can change.
        traced: Whether a tracer was met, which must not outlive its trace in a cache.
        jitted: Whether a jitted function was met, which has a cache of its own.
    """

    def __init__(self) -> None:
        self.visited: dict[int, tuple[int, Any]] = {}
        self.mutable = self.traced = self.jitted = False
        self._in_copy = False

    def key(self, value: Any, by_value: bool = False) -> Key:
        """The key of ``value``. With ``by_value``, that of an equal copy is the same."""
        kind = type(value)
        if kind in _ATOMS:
            return kind, value
        if kind is float:
            return value.hex()  # Unlike ==, this tells −0 from 0 and finds NaN equal to itself.
        if kind is tuple or (isinstance(value, tuple) and not getattr(value, "__dict__", None)):
            return kind, self._keys(value, by_value)
        if kind is Transformation:  # Its hints are set once, when it is made.
            return kind, self._keys((*value, *vars(value).items()), True)
        if kind is types.MethodType:
            return kind, self._keys((value.__func__, value.__self__), False)
        if kind is jax.tree_util.PyTreeDef:
            return self._structure(value)
        if isinstance(value, np.generic):
            self.visited.setdefault(id(value), (len(self.visited), value))
            return value.dtype, value.tobytes()
        if id(value) in self.visited:
            return "visited", self.visited[id(value)][0]
        self.visited[id(value)] = len(self.visited), value
        if kind is types.FunctionType:
            return self._function(value)
        if isinstance(value, jax.core.Tracer):
            self.traced = self.mutable = True
            return id(value)
        if isinstance(value, jax.Array):
            return _jax_array(value) if by_value else id(value)
        if isinstance(value, _OPAQUE):
            return id(value)
        if isinstance(value, type):
            return self._class(value)
        return self._container(value, by_value)

    def visit_globals(self) -> None:
        """Goes on to the globals that the user's functions name, among those met so far or next."""
        done = 0
        while met := list(self.visited.values())[done:]:
            done += len(met)
            for function in (value for _, value in met if type(value) is types.FunctionType):
                scope = function.__globals__
                if _package(scope.get("__name__")) not in _LIBRARIES | _JAX:
                    self._keys(map(scope.get, _names(function.__code__)), False)

    def _keys(self, values: Iterable[Any], by_value: bool) -> Key:
        return tuple([self.key(value, by_value) for value in values])

    def _copy(self, value: Any) -> Key:
        """The key of a temporary copy, whose identity means nothing."""
        before, self._in_copy = self._in_copy, True
        key = self.key(value)
        self._in_copy = before
        return key

    def _function(self, function: types.FunctionType) -> Key:
        contents = [*map(_cell_contents, function.__closure__ or ()), function.__defaults__]
        contents += (function.__kwdefaults__ or {}).values()
        if _package(function.__globals__.get("__name__")) in _LIBRARIES:
            return id(function.__code__), self._keys(contents, True)
        self.mutable = True
        return id(function), id(function.__code__), self._keys([*contents, vars(function)], False)

    def _class(self, kind: type) -> Key:
        """A class's identity, and the data among its attributes."""
        data = [
            value
            for base in kind.__mro__
            if _package(base.__module__) not in {"builtins", *_LIBRARIES, *_JAX}
            for name, value in list(vars(base).items())
            if not name.startswith("__") and not hasattr(type(value), "__get__")
        ]
        self.mutable |= bool(data)
        return id(kind), self._keys(data, False)

    def _structure(self, structure: Any) -> Key:
        """A pytree's structure, with the static fields of its nodes."""
        node = structure.node_data()
        if node is None:
            return None
        kind, static = node
        static = tuple(static) if kind is dict else static
        return kind, self._copy(static), tuple(map(self._structure, structure.children()))

    def _container(self, value: Any, by_value: bool) -> Key:
        kind = type(value)
        package = _package(kind.__module__)
        is_record = hasattr(value, "__dict__") and not isinstance(value, _BUILT_IN)
        if package in _LIBRARIES and is_record:
            self.mutable |= not getattr(getattr(kind, "__dataclass_params__", None), "frozen", 0)
            return kind, self._keys(vars(value).items(), True)
        self.mutable = True
        if kind is list and _NUMBERS.issuperset(map(type, value)):
            return kind, _digest(pickle.dumps(value))
        if kind in (list, set, frozenset):
            return kind, self._keys(list(value), by_value)
        if kind is dict:
            items = list(value.items())
            if self._in_copy:  # Flax lists the same static fields in more than one order.
                items.sort(key=lambda item: item[0] if isinstance(item[0], str) else "")
            return kind, self._keys(items, by_value)
        if isinstance(value, np.ndarray):
            return self._numpy_array(value)
        if isinstance(value, functools.partial):
            return kind, self._keys((value.func, value.args, value.keywords, vars(value)), by_value)
        if package in _JAX and _is_hashable(value):
            self.jitted |= kind is _JITTED
            return kind, value, self.key(getattr(value, "__wrapped__", None))
        return self._object(value)

    def _numpy_array(self, array: np.ndarray) -> Key:
        plain = np.asarray(array)
        if plain.dtype.hasobject:
            entries = self.key(plain.tolist(), True)
        else:
            entries = _digest(plain.ravel().view(np.uint8).data)
        mask = self.key(np.ma.getmask(array)) if np.ma.isMaskedArray(array) else None
        return type(array), array.shape, array.dtype, entries, mask

    def _object(self, value: Any) -> Key:
        """Any other object: its attributes, and what ``pickle`` sees of any state held in C."""
        kind = type(value)
        attributes = pickled_state = None
        with contextlib.suppress(TypeError):
            attributes = object.__getstate__(value)
        if kind is types.BuiltinFunctionType:
            return value, self.key(value.__self__)
        if isinstance(value, _BUILT_IN) or _reduces_itself(kind):
            # Any error means that it cannot be pickled, and so is known by its identity alone.
            with contextlib.suppress(Exception):
                reduced = value.__reduce_ex__(4)
                pickled_state = (reduced[1:3], [list(items or ()) for items in reduced[3:5]])
        compares_by_value = kind.__eq__ is not object.__eq__ and (
            self._in_copy or _is_hashable(value)
        )
        # Equal objects share a program only if their contents could be compared too.
        has_contents = attributes is not None or pickled_state is not None
        identity = None if has_contents and compares_by_value else id(value)
        return identity, self.key(kind), self.key(attributes), self._copy(pickled_state)


def _package(module: Any) -> str:
    return str(module).partition(".")[0]


def _names(code: types.CodeType) -> Iterable[str]:
    """The names other than locals in ``code``, and in the functions that it defines."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)


def _digest(data: Any) -> bytes:
    return hashlib.sha256(data).digest()


def _jax_array(array: jax.Array) -> Key:
    is_key = jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)
    if is_key or array.is_deleted() or not array.is_fully_addressable:
        return id(array)
    return array.shape, array.dtype, array.weak_type, _digest(np.asarray(array).tobytes())


def _cell_contents(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # The variable was never assigned.
        return None


def _reduces_itself(kind: Any) -> bool:
    return (
        kind.__reduce_ex__ is not object.__reduce_ex__ or kind.__reduce__ is not object.__reduce__
    )


def _is_hashable(value: Any) -> bool:
    try:
        hash(value)
    except (TypeError, ValueError):
        return False
    return True
