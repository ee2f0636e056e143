"""The largest singular values of a stored matrix, by Lanczos iteration."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from adgd_jax import _checks
from adgd_jax.problems import _inputs, _matrix
from adgd_jax.problems._matrix import Matrix


def truncated_svd(stored: Matrix, rank: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """U, s and V of the best approximation U diag(s) Vᵀ, in float64, padded with zeros to rank."""
    matrix = _matrix.to_host(stored)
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


def squared_norm(stored: Matrix) -> Any:
    """‖A‖², the square of the largest singular value."""
    if _checks.is_traced(stored):
        (array,) = jax.tree.leaves(stored)  # Only a dense matrix can be traced.
        return jnp.linalg.norm(array, 2) ** 2
    _, (norm,), _ = truncated_svd(stored, 1)
    return float(norm) ** 2
