"""Numbers that do not fit JAX's 32-bit types, which it would wrap or make infinite."""

import contextlib
import dataclasses
from collections.abc import Iterable
from typing import Any, NoReturn

import jax
import jax.extend.core
import numpy as np

from adgd_jax.solver.fingerprint import Fingerprint

_NARROWER = {
    np.dtype(wide): np.dtype(narrow)
    for wide, narrow in [("i8", "i4"), ("u8", "u4"), ("f8", "f4"), ("c16", "c8")]
}
_LARGEST_FLOAT = float(np.finfo(np.float32).max)
# A smaller literal in a jaxpr may equal a wrapped integer by chance, so it is not compared.
_MIN_WRAPPED_LITERAL = 2**16


class OutOfRangeError(OverflowError, ValueError):
    """A number does not fit the type that JAX would give it."""


@dataclasses.dataclass(frozen=True, eq=False)
class OutOfRange:
    """Stands for data that do not fit. A loss may ignore them, but cannot compute with them."""

    dtype: np.dtype

    def refuse(self, *_: Any) -> NoReturn:
        raise TypeError(f"Cannot compute with {self}.")

    __eq__ = __bool__ = __array__ = refuse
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


def is_cause(failure: Exception) -> bool:
    """Whether a loss failed on an `OutOfRange`. The message then names that class."""
    return OutOfRange.__name__ in str(failure)


def fits(number: float) -> bool:
    """Whether a Python number fits the type that JAX gives it."""
    if isinstance(number, int):
        return -(2**31) <= number < 2**31 or (_has_x64() and -(2**63) <= number < 2**63)
    return not _LARGEST_FLOAT < abs(number) < np.inf or _has_x64()


def narrow(array: np.ndarray | np.generic) -> Any:
    """``array`` in the type that JAX gives it, or an `OutOfRange`."""
    dtype = _NARROWER.get(array.dtype)
    if dtype is None or _has_x64():
        return array
    if dtype.kind in "iu":
        narrowed = array.astype(dtype)
        return narrowed if (narrowed == array).all() else OutOfRange(dtype)
    try:
        with np.errstate(over="raise", under="ignore", invalid="ignore"):
            return array.astype(dtype)
    except FloatingPointError:
        return OutOfRange(dtype)


def wrapped_dtype(closed: Any, sources: Any) -> np.dtype | None:
    """The dtype of a wrapped copy, if a traced loss holds one, of integers that ``sources`` reach.

    Those in a global, a DataFrame or a dataclass reach the loss as NumPy's, and it may shift
    them before JAX sees them. So the fault shows only in the constants of its jaxpr, ``closed``.
    """
    if _has_x64():
        return None
    walk = Fingerprint()
    with contextlib.suppress(RecursionError):
        walk.key(sources)
        walk.visit_globals()
    for _, source in walk.visited.values():
        is_integer = isinstance(source, np.ndarray | np.generic) and source.dtype.kind in "iu"
        if is_integer and isinstance(found := narrow(source), OutOfRange):
            narrowed = np.asarray(source).astype(found.dtype)
            if _contains_wrapped(closed, narrowed, narrowed[narrowed != source]):
                return found.dtype
    return None


def _has_x64() -> bool:
    return jax.dtypes.canonicalize_dtype(np.float64) == np.float64


def _contains_wrapped(closed: Any, narrowed: np.ndarray, wrapped: np.ndarray) -> bool:
    for constant in _constants(closed):
        if isinstance(constant, np.ndarray) and constant.dtype == narrowed.dtype:
            is_copy = np.isin(constant, narrowed).all()
            if is_copy and np.isin(constant, wrapped[wrapped != 0]).any():
                return True
    distinctive = wrapped[np.abs(wrapped.astype(float)) >= _MIN_WRAPPED_LITERAL].astype(np.float32)
    return bool(np.isin(np.fromiter(_literals(closed.jaxpr), np.float32), distinctive).any())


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
