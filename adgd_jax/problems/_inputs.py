"""Checks on what users pass to the factories. A traced input is checked for its shape alone."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # Which loads scipy.sparse at its first use.
from jax.typing import DTypeLike

from adgd_jax._checks import is_traced


def as_array(value: Any) -> Any:
    """Leaves a JAX array on its devices, and makes a NumPy array of anything else."""
    if scipy.sparse.issparse(value):
        return value.toarray()
    return value if isinstance(value, jax.Array) else np.asarray(value)


def float_dtype(name: str, dtype: DTypeLike) -> np.dtype:
    """The dtype to compute in: float32 for floats up to that width, else JAX's default."""
    if jnp.issubdtype(dtype, jnp.floating) and jnp.finfo(dtype).bits <= 32:
        return np.dtype(np.float32)
    if any(jnp.issubdtype(dtype, kind) for kind in (jnp.floating, jnp.integer, jnp.bool_)):
        return jnp.result_type(float)
    raise TypeError(f"`{name}` must hold real numbers, but its dtype is {dtype}.")


def check_finite(name: str, array: Any) -> None:
    """Refuses an array with a NaN or an infinity."""
    if is_traced(array):
        return
    with jax.ensure_compile_time_eval():
        count = int((~array.__array_namespace__().isfinite(array)).sum())
    if count:
        raise ValueError(
            f"`{name}` must be finite in {array.dtype}, but has NaN or infinity in {count} "
            f"{'entry' if count == 1 else 'entries'}."
        )


def check_shape(name: str, actual: tuple[int, ...], expected: tuple[int | None, ...]) -> None:
    """Refuses an empty array, or one of another shape. ``None`` stands for any length."""
    if len(actual) != len(expected) or any(
        wanted not in (None, length) for length, wanted in zip(actual, expected, strict=True)
    ):
        wanted = f"be {len(expected)}-dimensional" if None in expected else f"have shape {expected}"
        raise ValueError(f"`{name}` must {wanted}, but has shape {actual}.")
    if 0 in actual:
        raise ValueError(f"`{name}` is empty: its shape is {actual}.")


def real_array(
    name: str, value: Any, shape: tuple[int | None, ...], dtype: DTypeLike | None = None
) -> Any:
    """A finite NumPy or JAX array of that shape, in ``dtype`` or else in the one that suits it."""
    array = as_array(value)
    own_dtype = float_dtype(name, array.dtype)
    check_shape(name, array.shape, shape)
    with np.errstate(over="ignore"), jax.ensure_compile_time_eval():
        array = array.astype(own_dtype if dtype is None else dtype, copy=False)
    check_finite(name, array)
    return array


def to_device(array: Any, dtype: DTypeLike | None = None) -> jax.Array:
    """A JAX array, which is concrete if the input is, even while a function is being traced."""
    with jax.ensure_compile_time_eval():
        # On a CPU, JAX may share a NumPy array's memory, which the caller is free to overwrite.
        return jnp.array(array, dtype, copy=not isinstance(array, jax.Array))


def coefficient(
    name: str, value: Any, dtype: DTypeLike | None, *, positive: bool = False
) -> jax.Array:
    """A finite scalar that is at least zero, or above zero if ``positive``."""
    scalar = real_array(name, value, (), dtype)
    if not is_traced(scalar) and (float(scalar) <= 0 if positive else float(scalar) < 0):
        bound = "positive" if positive else "at least 0"
        raise ValueError(f"`{name}` must be {bound}, but is {value}.")
    return to_device(scalar)


def plain(value: Any) -> Any:
    """A scalar as a Python float, unless it is traced."""
    return value if is_traced(value) else float(value)


def check_count(name: str, value: Any, minimum: int) -> None:
    """Refuses anything but an integer that is at least ``minimum``."""
    if not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise ValueError(f"`{name}` must be an integer of at least {minimum}, but is {value!r}.")


def signs(labels: Any, count: int, dtype: DTypeLike) -> jax.Array:
    """Maps ``count`` labels of two classes to −1 for the lesser and +1 for the greater."""
    labels = as_array(labels)
    check_shape("labels", labels.shape, (count,))
    if not isinstance(labels, jax.Array):
        if labels.dtype.kind == "O" and any(label is None or label != label for label in labels):
            raise ValueError("`labels` has missing entries (None or NaN).")
        if labels.dtype.kind == "f":
            check_finite("labels", labels)
        classes = np.unique(labels)
        if len(classes) != 2:
            raise _not_two_classes(classes)
        return to_device(np.where(labels == classes[1], 1, -1), dtype)

    # Reductions in place of `unique`, so that sharded labels stay where they are.
    check_finite("labels", labels)
    with jax.ensure_compile_time_eval():
        greater, lesser = labels == labels.max(), labels == labels.min()
        if not is_traced(greater) and not (greater ^ lesser).all():
            raise _not_two_classes(np.unique(np.asarray(labels)))
        return 2 * greater.astype(dtype) - 1


def _not_two_classes(classes: np.ndarray) -> ValueError:
    listed = ", ".join(map(str, classes[:10])) + (", ..." if len(classes) > 10 else "")
    return ValueError(f"`labels` must take exactly two values, but takes {len(classes)}: {listed}.")
