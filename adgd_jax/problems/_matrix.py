"""A data matrix, dense or sparse: how it is stored, applied and measured."""

from collections.abc import Callable
from typing import Any, Literal, get_args

import jax
import jax.numpy as jnp
import numpy as np

from adgd_jax.problems import _inputs
from adgd_jax.problems._sparse import SparseMatrix

Storage = Literal["auto", "dense", "sparse"]
Matrix = jax.Array | SparseMatrix

_DENSE_FROM = 0.15


def checked(name: str, value: Any) -> Any:
    """A finite float matrix: a dense array, or a CSR array without duplicates or stored zeros."""
    import scipy.sparse

    if not _inputs.is_sparse(value):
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
    import scipy.sparse

    if storage not in get_args(Storage):
        raise ValueError(f"`storage` must be one of {get_args(Storage)}, but is {storage!r}.")
    if storage == "auto":
        rows, columns = matrix.shape
        thin = _inputs.is_sparse(matrix) and matrix.nnz < _DENSE_FROM * rows * columns
        storage = "sparse" if thin else "dense"
    if storage == "dense":
        return _inputs.to_device(_inputs.as_array(matrix))
    if _inputs.is_traced(matrix):
        raise ValueError("A traced matrix cannot be stored sparse: build the problem outside jit.")
    return SparseMatrix.from_scipy(scipy.sparse.csr_array(matrix))


def compose(
    outer: Callable[..., jax.Array], matrix: Matrix, x: jax.Array, *extra: jax.Array
) -> jax.Array:
    """The scalar ``outer(matrix @ x, *extra)``."""
    if isinstance(matrix, SparseMatrix):
        return matrix.compose(outer, x, *extra)
    return outer(jnp.matmul(matrix, x, precision="highest"), *extra)


def in_float64(matrix: Any) -> Any:
    """A checked matrix on the host, still sparse if it was."""
    return matrix.astype(float) if _inputs.is_sparse(matrix) else np.asarray(matrix, float)


def truncated_svd(matrix: Any, rank: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """U, s and V of the best approximation U diag(s) Vᵀ, in float64, padded with zeros to rank."""
    import scipy.sparse.linalg

    matrix = in_float64(matrix)
    rows, columns = matrix.shape
    if abs(matrix).max() == 0:  # ARPACK fails on a zero matrix.
        return np.zeros((rows, rank)), np.zeros(rank), np.zeros((columns, rank))
    if rank < min(rows, columns):
        start = np.random.default_rng(0).standard_normal(min(rows, columns))
        left, values, right = scipy.sparse.linalg.svds(matrix, rank, v0=start)
        return left[:, ::-1], values[::-1], right[::-1].T
    # The factors are at least as large as the dense matrix.
    left, values, right = np.linalg.svd(_inputs.as_array(matrix), full_matrices=False)
    padding = np.eye(len(values), rank)
    return left @ padding, values @ padding, right.T @ padding


def squared_spectral_norm(matrix: Any) -> Any:
    """‖A‖² for a checked matrix."""
    if _inputs.is_traced(matrix):
        return jnp.linalg.norm(matrix, 2) ** 2
    _, (norm,), _ = truncated_svd(matrix, 1)
    return float(norm) ** 2
