"""The forms in which ``x0`` and ``args`` reach the loss.

A list or tuple of plain numbers is an array. But in ``args`` a tuple of integers stays a tuple, as
a shape must.
"""

import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree

from adgd_jax import _checks
from adgd_jax.solver.inputs import ranges

_NUMBERS = int, float, complex, np.number, np.bool_
DATES = "holds dates or times: convert them to numbers, from some origin."


def _deferring(name: str) -> Callable[..., Any]:
    def method(self: np.ndarray, *args: Any, **kwargs: Any) -> Any:
        if _checks.is_traced((args, kwargs)):
            return getattr(jnp.asarray(np.asarray(self)), name)(*args, **kwargs)
        return getattr(np.ndarray, name)(self, *args, **kwargs)

    return method


class Data(np.ndarray):
    """A NumPy array that a loss may also use as JAX's: with a traced index, ``dot`` or ``at``."""

    __getitem__, dot, take, clip, searchsorted = map(
        _deferring, ("__getitem__", "dot", "take", "clip", "searchsorted")
    )
    # As in JAX, ``y -= 1`` makes a new array.
    __iadd__, __isub__, __imul__, __itruediv__, __ipow__ = (
        getattr(np.ndarray, f"__{name}__") for name in ("add", "sub", "mul", "truediv", "pow")
    )

    @property
    def at(self) -> Any:
        return jnp.asarray(np.asarray(self)).at

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array.view(np.ndarray)[()] if not array.ndim else array.view(type(self))


def _as_in_pandas(name: str) -> Callable[..., Any]:
    return lambda self, *args, **kwargs: _in_args(getattr(self.pandas, name)(*args, **kwargs))


class Labelled(Data):
    """A pandas column or table as an array, with its labels and its own methods."""

    source: Any = None
    mean, sum, std, var, min, max = map(_as_in_pandas, ("mean", "sum", "std", "var", "min", "max"))

    @property
    def pandas(self) -> Any:
        """The pandas object; a new one if this array was computed from it."""
        kind = getattr(sys.modules["pandas"], "Series" if self.ndim == 1 else "DataFrame")
        return kind(np.asarray(self)) if self.source is None else self.source

    def __getitem__(self, key: Any) -> Any:
        by_label = isinstance(key, str | list | Labelled) or (
            type(key) is int and self.ndim == 1 and key in self.pandas.index
        )
        if by_label and self.source is not None:
            return _in_args(self.source[np.asarray(key) if isinstance(key, Labelled) else key])
        return super().__getitem__(key)

    def __getattr__(self, name: str) -> Any:
        if (
            name.startswith("_")
            or self.ndim not in (1, 2)
            or not (self.source is not None or hasattr(sys.modules["pandas"].Series, name))
        ):
            raise AttributeError(name)
        found = getattr(self.pandas, name)
        return _in_args(found) if is_pandas(found) else found


def start(x0: ArrayTree) -> ArrayTree:
    """``x0`` as a tree of floating-point arrays of JAX's dtypes, none of them weakly typed."""

    def of_part(path: Any, part: Any) -> Any:
        if is_numbers(part) or is_pandas(part):
            part = to_array(part)
            return strong(path, part + 0.0 if part.dtype.kind in "iub" else part)
        return strong(path, part)

    def strong(path: Any, leaf: Any) -> Any:
        name = "x0" + jax.tree_util.keystr(path)
        _checks.floating_leaves(leaf, name)
        if isinstance(leaf, jax.core.Tracer):
            return leaf.astype(leaf.dtype)
        if isinstance(leaf, jax.Array) and not leaf.weak_type:
            return leaf
        return ranges.narrow(np.asarray(leaf), name)

    return jax.tree.map_with_path(of_part, x0, is_leaf=is_numbers)


def data(args: tuple[Any, ...]) -> tuple[Any, ...]:
    """``args`` as the loss gets them. NumPy's arrays keep their dtype until JAX takes them."""
    return jax.tree.map(_in_args, args, is_leaf=lambda x: x is not args and is_numbers(x))


def _in_args(part: Any) -> Any:
    if is_pandas(part):
        labelled = to_array(part).view(Labelled)
        labelled.source = part
        return labelled
    if is_numbers(part):
        array = np.array(part)
        is_shape = type(part) is tuple and array.dtype.kind in "iub"
        part = part if is_shape or array.dtype.hasobject else array
    if type(part) is not np.ndarray:
        return part
    view = part.view(Data)
    view.flags.writeable = False
    return view


def is_pandas(value: Any) -> bool:
    """Whether ``value`` is a column, an index or a table."""
    return _checks.is_a(value, "pandas", "Series", "Index", "DataFrame")


def is_numbers(value: Any) -> bool:
    """Whether ``value`` is a list or tuple of plain numbers, or of such lists of one shape."""
    if type(value) not in (list, tuple) or not value:
        return False
    if all(isinstance(x, _NUMBERS) for x in value):
        return True
    return all(map(is_numbers, value)) and len(set(map(np.shape, value))) == 1


def to_array(value: Any) -> np.ndarray:
    """A list or a pandas object as an array; of floats, if its numbers have several types."""
    array = np.asarray(value)
    if array.dtype.hasobject and is_pandas(value):
        kinds = value.dtypes if value.ndim == 2 else [value.dtype]
        if all(map(sys.modules["pandas"].api.types.is_numeric_dtype, kinds)):
            return value.to_numpy(float, na_value=np.nan)
    return array
