"""A data matrix, dense or sparse: how it is checked, stored and applied."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal, get_args

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from adgd_jax import _checks
from adgd_jax.problems import _inputs, _sparse
from adgd_jax.problems._sparse import SparseMatrix

Storage = Literal["auto", "dense", "sparse"]

# The fraction of nonzero entries above which dense storage gives the faster gradient, as measured
# by `python -m experiments.benchmarks sparse`.
_DENSE_FROM = 0.15


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Transposed:
    """A tall dense matrix, held as its transpose: XLA's products are faster along long rows."""

    array: jax.Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape[::-1]


Matrix = jax.Array | Transposed | SparseMatrix


def checked(name: str, value: Any) -> Any:
    """A finite float matrix: a dense array, or a CSR array without duplicates or stored zeros."""
    if not scipy.sparse.issparse(value):
        return _inputs.real_array(name, value, (None, None))
    _inputs.check_shape(name, value.shape, (None, None))
    dtype = _inputs.float_dtype(name, value.dtype)
    csr = scipy.sparse.csr_array(value, copy=True)
    csr.sum_duplicates()
    with np.errstate(over="ignore"):
        csr = csr.astype(dtype, copy=False)
    csr.eliminate_zeros()
    _inputs.check_finite(name, csr.data)
    return csr


def store(matrix: Any, storage: Storage) -> Matrix:
    """Moves a checked matrix to the device, in the layout asked for or in the faster one."""
    if storage not in get_args(Storage):
        raise ValueError(f"`storage` must be one of {get_args(Storage)}, but is {storage!r}.")
    rows, columns = matrix.shape
    if storage == "auto":
        is_sparse_enough = (
            scipy.sparse.issparse(matrix) and matrix.nnz < _DENSE_FROM * rows * columns
        )
        storage = "sparse" if is_sparse_enough else "dense"
    if storage == "dense":
        array = _inputs.as_array(matrix)
        with jax.ensure_compile_time_eval():
            return (
                Transposed(_inputs.to_device(array.T))
                if rows > columns
                else _inputs.to_device(array)
            )
    if _checks.is_traced(matrix):
        raise ValueError("A traced matrix cannot be stored sparse: build the problem outside jit.")
    return _sparse.from_scipy(scipy.sparse.csr_array(matrix))


def compose(
    outer: Callable[..., jax.Array], matrix: Matrix, x: jax.Array, *extra: jax.Array, ndim: int = 1
) -> jax.Array:
    """The scalar ``outer(matrix @ x, *extra)``, for an x of ``ndim`` dimensions."""
    x = jnp.asarray(x)
    if x.ndim != ndim or len(x) != matrix.shape[1]:
        raise ValueError(f"Parameters of shape {x.shape} do not fit data of shape {matrix.shape}.")
    if isinstance(matrix, SparseMatrix):
        dtype = jnp.result_type(x, *extra, *jax.tree.leaves(matrix.matrix.values))
        return _sparse.compose(outer, matrix, x.astype(dtype), extra)
    array, axis = (matrix.array, 0) if isinstance(matrix, Transposed) else (matrix, 1)
    # Accelerators round the factors of a float32 product further, unless told not to.
    return outer(jnp.tensordot(array, x, (axis, 0), precision="highest"), *extra)


def to_host(matrix: Matrix) -> Any:
    """A stored matrix in float64, as a NumPy array or, if it is sparse, as a CSR array."""
    if isinstance(matrix, SparseMatrix):
        return _sparse.to_scipy(matrix)
    if isinstance(matrix, Transposed):
        return to_host(matrix.array).T
    return np.asarray(matrix, float)
