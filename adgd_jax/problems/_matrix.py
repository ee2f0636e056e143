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


def squared_spectral_norm(matrix: Any) -> Any:
    """‖A‖² for a checked matrix, by Lanczos iteration in float64 unless A is traced."""
    import scipy.sparse.linalg

    if _inputs.is_traced(matrix):
        return jnp.linalg.norm(matrix, 2) ** 2
    matrix = matrix.astype(float) if _inputs.is_sparse(matrix) else np.asarray(matrix, float)
    frobenius = float((matrix**2).sum())
    if frobenius == 0 or min(matrix.shape) == 1:  # ARPACK takes neither; the two norms agree.
        return frobenius
    start = np.random.default_rng(0).standard_normal(min(matrix.shape))
    (norm,) = scipy.sparse.linalg.svds(matrix, k=1, v0=start, return_singular_vectors=False)
    return float(norm) ** 2
