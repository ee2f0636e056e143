"""Numbers that do not fit JAX's 32-bit types, which it would wrap or make infinite."""

import gc
import types
from collections.abc import Iterable, Iterator
from typing import Any, NoReturn

import jax
import jax.extend.core
import numpy as np

_NARROWER = {
    np.dtype(wide): np.dtype(narrow)
    for wide, narrow in [("i8", "i4"), ("u8", "u4"), ("f8", "f4"), ("c16", "c8")]
}
# A smaller literal in a jaxpr may equal a wrapped integer by chance, so it is not compared.
_MIN_WRAPPED_LITERAL = 2**16
# The search for the source of wrapped integers looks at this many objects.
_MOST_OBJECTS = 20_000


class OutOfRangeError(OverflowError, ValueError):
    """A number does not fit the type that JAX would give it."""


class OutOfRange:
    """Stands for data that do not fit. A loss may ignore them, but cannot compute with them."""

    def __init__(self, name: str, dtype: np.dtype) -> None:
        self._error = error(name, dtype)

    def refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise self._error

    def __getattr__(self, name: str) -> NoReturn:
        raise AttributeError(name) if name.startswith("_") else self._error

    def __repr__(self) -> str:
        return f"OutOfRange({self._error})"

    __eq__ = __bool__ = __array__ = __getitem__ = __lt__ = __gt__ = __neg__ = refuse
    __add__ = __sub__ = __mul__ = __truediv__ = __matmul__ = __pow__ = refuse
    __radd__ = __rsub__ = __rmul__ = __rtruediv__ = __rmatmul__ = refuse
    __hash__ = object.__hash__


def error(name: str, dtype: np.dtype) -> OutOfRangeError:
    """The error for the data ``name``, which do not fit in ``dtype``."""
    remedy = (
        "Subtract any offset and convert them to floats" if dtype.kind in "iu" else "Rescale them"
    )
    return OutOfRangeError(
        f"{name} holds numbers that do not fit in {dtype}, the type that JAX gives them. "
        f'{remedy} with NumPy first, or call jax.config.update("jax_enable_x64", True).'
    )


def wrapped_error(name: str, dtype: np.dtype) -> OutOfRangeError:
    """`error`, for what `wrapped_dtype` has found."""
    if not _has_x64():
        return error(name, dtype)
    return OutOfRangeError(
        f"{name} was cut to {dtype} before jax_enable_x64 was set, and JAX still holds that copy. "
        "Call jax.clear_caches(), or restart Python."
    )


def raise_if_cause(failure: Exception) -> None:
    """Raises the error that says why, if JAX has refused an `OutOfRange` by its type."""
    if OutOfRange.__name__ in str(failure):
        raise error("One of args", np.dtype("int32")) from failure


def narrow(array: np.ndarray | np.generic, name: str) -> Any:
    """``array``, which is called ``name``, in the type that JAX gives it; or an `OutOfRange`."""
    dtype = _NARROWER.get(array.dtype)
    if dtype is None or _has_x64():
        return array
    if dtype.kind in "iu":
        narrowed = array.astype(dtype)
        return narrowed if (narrowed == array).all() else OutOfRange(name, dtype)
    try:
        with np.errstate(over="raise", under="ignore", invalid="ignore"):
            return array.astype(dtype)
    except FloatingPointError:
        return OutOfRange(name, dtype)


def wrapped_dtype(closed: Any, function: Any) -> np.dtype | None:
    """The dtype of a wrapped copy, if a traced function holds one, of integers that it reaches.

    Those in a global, a DataFrame or a dataclass reach the loss as NumPy's, and it may shift
    them before JAX sees them. So the fault shows only in the constants of its jaxpr, ``closed``.
    """
    arrays = (x for x in _constants(closed) if isinstance(x, np.ndarray))
    constants = [x for x in arrays if x.dtype.kind in "iu" and x.dtype.itemsize == 4]
    numbers = () if _has_x64() else _literals(closed.jaxpr)
    literals = [x for x in numbers if _MIN_WRAPPED_LITERAL <= abs(x) < 2**32]
    for source in _integers(function) if constants or literals else ():
        narrowed = np.asarray(source).astype(_NARROWER[source.dtype])
        wrapped = narrowed[(narrowed != source) & (narrowed != 0)]
        copies = (x for x in constants if x.dtype == narrowed.dtype and np.isin(x, narrowed).all())
        if wrapped.size and (
            any(np.isin(x, wrapped).any() for x in copies)
            or np.isin(np.array(literals, np.float32), wrapped.astype(np.float32)).any()
        ):
            return narrowed.dtype
    return None


def _integers(root: Any) -> Iterator[Any]:
    """The 64-bit integers of NumPy that ``root`` holds, or that its functions name as globals."""
    queue, seen = [root], {id(root)}
    for node in queue:
        if isinstance(node, np.ndarray | np.generic):
            if node.dtype.kind in "iu" and node.dtype in _NARROWER:
                yield np.asarray(node)
            parts = list(getattr(node, "__dict__", {}).values())
        elif isinstance(node, types.FunctionType):
            is_library = (node.__module__ or "").partition(".")[0] in ("adgd_jax", "jax", "numpy")
            names = () if is_library else _names(node.__code__)
            parts = [node.__closure__, node.__defaults__, *map(node.__globals__.get, names)]
        else:
            opaque = type | types.ModuleType | jax.Array | types.BuiltinFunctionType
            parts = [] if isinstance(node, opaque) else gc.get_referents(node)
        for part in parts:
            if id(part) not in seen and len(queue) < _MOST_OBJECTS:
                seen.add(id(part))
                queue.append(part)


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            yield from _names(inner)


def _has_x64() -> bool:
    return jax.dtypes.canonicalize_dtype(np.float64) == np.float64


def _constants(jaxpr: Any) -> Iterable[Any]:
    """The constants of a jaxpr, and of those within it, such as a jitted function's."""
    yield from getattr(jaxpr, "consts", ())
    for param in (param for equation in jaxpr.eqns for param in equation.params.values()):
        for inner in param if isinstance(param, tuple) else (param,):
            if isinstance(inner, jax.extend.core.Jaxpr | jax.extend.core.ClosedJaxpr):
                yield from _constants(inner)


def _literals(jaxpr: Any) -> Iterable[float]:
    for equation in jaxpr.eqns:
        for operand in equation.invars:
            value = getattr(operand, "val", None)
            if value is not None and not np.ndim(value) and operand.aval.dtype.kind in "iuf":
                yield float(value)
