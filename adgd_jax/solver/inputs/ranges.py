"""Numbers that JAX's 32-bit types would wrap, make infinite, or round beyond use."""

import jax
import numpy as np

_NARROWER = {
    np.dtype(wide): np.dtype(narrow)
    for wide, narrow in [("i8", "i4"), ("u8", "u4"), ("f8", "f4"), ("c16", "c8")]
}
# Data are refused if rounding moves a point by more than this share of their range.
LARGEST_ERROR = 1e-3
# A range below this share of the data's size is their own rounding in float64.
_CONSTANT = 1e-14
# A wrapped integer is as good as random, so one in 30,000 is below this.
_LEAST_WRAPPED = 2**16


class OutOfRangeError(OverflowError, ValueError):
    """Numbers do not fit the type that JAX would give them."""

    dtype: np.dtype


def has_x64() -> bool:
    """Whether JAX keeps 64-bit types, here and now."""
    return jax.dtypes.canonicalize_dtype(np.float64) == np.float64


def error(name: str, dtype: np.dtype, fault: str = "do not fit in") -> OutOfRangeError:
    """The error for the data ``name``, which ``dtype`` cannot hold."""
    found = OutOfRangeError(
        f"{name} holds numbers that {fault} {dtype}. This call computes in 32 bits, as its start "
        "or its data do, or because it is traced or uses a host callback. Subtract an origin or "
        "rescale with NumPy first; or pass float64 in a plain call; or call "
        'jax.config.update("jax_enable_x64", True).'
    )
    found.dtype = dtype
    return found


@np.errstate(all="ignore")
def narrow(array: np.ndarray, name: str) -> np.ndarray:
    """``array``, which is called ``name``, in the type that JAX gives it. It must fit."""
    if has_x64() or (dtype := _NARROWER.get(array.dtype)) is None:
        return array
    narrowed = array.astype(dtype)
    if np.any(narrowed != array if dtype.kind in "iu" else np.isinf(narrowed) > np.isinf(array)):
        raise error(name, dtype)
    return narrowed


@np.errstate(all="ignore")
def check(array: np.ndarray, name: str, like: OutOfRangeError | None = None) -> None:
    """Checks that JAX's type for ``array`` holds it, and tells its points apart.

    With ``like``, only an array of the type of that error is checked.
    """
    if like is not None and _NARROWER.get(array.dtype) != like.dtype:
        return
    narrowed = narrow(array, name)
    if narrowed.dtype == np.float32 and array.size > 1:
        size, span = _size_and_span(array)
        moved = _size_and_span(narrowed - array)[0]
        if np.any((moved > LARGEST_ERROR * span) & (span > _CONSTANT * size)):
            raise error(name, narrowed.dtype, "are too far from zero to be told apart in")


@np.errstate(all="ignore")
def is_suspect(narrowed: np.ndarray) -> bool:
    """Whether a 32-bit array may be the copy of one that `check` would refuse."""
    if narrowed.dtype not in (np.float32, np.int32, np.uint32) or not narrowed.size:
        return False
    if narrowed.dtype != np.float32 or narrowed.size == 1:  # An integer may have become a float.
        return bool(np.max(abs(narrowed.astype(float))) >= _LEAST_WRAPPED)
    size, span = _size_and_span(narrowed)
    is_coarse = (np.spacing(size) > LARGEST_ERROR * span) & (size != 0) & (size != 1)
    return bool(np.any(is_coarse | np.isinf(size)))


def is_rounded(data: object) -> bool:
    """Whether float32 changes any of NumPy's arrays in a tree."""
    arrays = (np.asarray(x) for x in jax.tree.leaves(data) if isinstance(x, np.ndarray))
    return any(x.dtype == np.float64 and np.any(x.astype(np.float32) != x) for x in arrays)


def _size_and_span(array: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The largest magnitude and the range along the longest axis: those of each feature."""
    axis = int(np.argmax(array.shape))
    low, high = np.fmin.reduce(array, axis), np.fmax.reduce(array, axis)
    return np.maximum(-low, high), high - low
