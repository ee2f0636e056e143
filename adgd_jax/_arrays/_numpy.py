"""The vocabulary of `_jax` in NumPy, for flat real vectors of one dtype.

The time goes to calls and not to arithmetic, so scalars take Python's own branches. A result is
never a Python number: ``~True`` is −2, and a division by 0.0 raises. Callers silence NumPy's
warnings about floating-point errors, which JAX does not have.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from adgd_jax._arrays import _hash

T = TypeVar("T")

# float32 is the narrowest float, so it promotes as a Python number would.
_STRONG = {bool: np.bool_, int: np.int32, float: np.float32}
# Random vectors up to this length are kept for the next solve.
_MOST_REMEMBERED = 2**15

sqrt, exp, log, sign, squared = np.sqrt, np.exp, np.log, np.sign, np.square
dense, matmul, outer, size = np, np.matmul, np.multiply.outer, len
dot = project = times = combine = product = np.ndarray.dot


def _unchanged(value: T, _: Any = None) -> T:
    return value


widen = to_real = ravel = from_real_flags = fused = barrier = batched_with = _unchanged


def like(value: Any, other: Any) -> Any:
    """A loop in NumPy does not need its dtypes kept, so a tuple stays as it is."""
    return value if isinstance(other, tuple) else np.asarray(value, other.dtype)[()]


def from_real(x: np.ndarray, other: np.ndarray) -> np.ndarray:
    return x.astype(other.dtype, copy=False)


unravel = from_real


def _strong(value: Any, other: Any) -> Any:
    """``value`` with the shape of ``other``, and its dtype too if it is a Python number."""
    if type(other) is np.ndarray:
        return value if type(value) is np.ndarray else np.full(other.shape, value, other.dtype)
    if type(value) in _STRONG:
        if type(other) not in _STRONG:
            return type(other)(value)
        return _STRONG[float if type(other) is float else type(value)](value)
    return value


def where(condition: Any, a: Any, b: Any) -> Any:
    if type(condition) is np.ndarray:
        return np.where(condition, a, b)
    if not condition:
        a, b = b, a
    return a if type(a) is type(b) and type(a) not in _STRONG else _strong(a, b)


def maximum(a: Any, b: Any) -> Any:
    if type(a) is np.ndarray or type(b) is np.ndarray:
        return np.maximum(a, b)
    return _strong(b, a) if b > a or b != b else _strong(a, b)


def minimum(a: Any, b: Any) -> Any:
    if type(a) is np.ndarray or type(b) is np.ndarray:
        return np.minimum(a, b)
    return _strong(b, a) if b < a or b != b else _strong(a, b)


def clip(x: Any, lower: Any, upper: Any) -> Any:
    return minimum(maximum(x, lower), upper)


def isfinite(x: Any) -> Any:
    return np.isfinite(x) if type(x) is np.ndarray else abs(x) < np.inf


def divide(a: Any, b: Any, default: Any = 0.0) -> Any:
    return where(b == 0, default, a / b)


def zeros_like(x: Any) -> Any:
    return np.zeros(x.shape, x.dtype)[()]


def asarray(value: Any, dtype: Any = None) -> Any:
    return np.asarray(value, dtype)[()]


def move(x: np.ndarray, step: np.ndarray) -> np.ndarray:
    return x + ((x + step) - x)


def dots(*pairs: tuple[np.ndarray, np.ndarray]) -> list[Any]:
    return [a.dot(b) for a, b in pairs]


def norm(x: np.ndarray) -> Any:
    squares = x.dot(x)
    if 1e-20 < squares < np.inf:
        return np.sqrt(squares)
    top = largest(abs(x))
    return top * np.sqrt((x / top).dot(x / top)) if 0 < top < np.inf else top


def total(x: np.ndarray) -> Any:
    return np.add.reduce(x)


def totals(*vectors: np.ndarray) -> list[Any]:
    return list(map(np.add.reduce, vectors))


def largest(x: np.ndarray, at_least: float = 0) -> Any:
    return np.maximum.reduce(x, initial=at_least)


def every(flags: np.ndarray) -> np.bool_:
    return np.True_ if np.count_nonzero(flags) == flags.size else np.False_


def some(flags: np.ndarray) -> np.bool_:
    return np.True_ if np.count_nonzero(flags) else np.False_


def all_finite(x: np.ndarray) -> np.bool_:
    return every(np.isfinite(x))


def scalar_dtype(x: Any) -> np.dtype:
    return x.dtype


def epsilon(x: Any) -> float:
    return 2.0**-23 if x.itemsize == 4 else 2.0**-52


epsilons = real_epsilons = epsilon


def tinies(x: np.ndarray) -> float:
    return float(np.finfo(x.dtype).tiny)


def log_range(x: np.ndarray) -> float:
    return math.log(np.finfo(x.dtype).max)


def zero_rows(x: np.ndarray, count: int) -> np.ndarray:
    return np.zeros((count, len(x)), x.dtype)


def put(array: np.ndarray, index: Any, value: Any) -> np.ndarray:
    array[index] = value
    return array


read, write = operator.getitem, put


def gram(left: np.ndarray, weights: np.ndarray, right: np.ndarray) -> np.ndarray:
    return (left * weights).dot(right.T)


def solve(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.solve(matrix, right)
    except np.linalg.LinAlgError:
        return np.full_like(right, np.nan)


def random_like(x: np.ndarray, seed: Any) -> np.ndarray:
    make = _random if len(x) <= _MOST_REMEMBERED else _random.__wrapped__
    return make(len(x), int(seed), x.dtype)


@functools.lru_cache(maxsize=128)
def _random(count: int, seed: int, dtype: np.dtype) -> np.ndarray:
    return _hash.signed(np, np.arange(count, dtype="uint32"), np.uint32(seed), 0, dtype)


def select(condition: Any, new: T, old: T) -> T:
    return new if condition else old


def when(condition: Any, update: Callable[[T], T], state: T) -> T:
    return update(state) if condition else state


branch = when


def while_loop(condition: Callable[[T], Any], body: Callable[[T], T], state: T) -> T:
    while condition(state):
        state = body(state)
    return state
