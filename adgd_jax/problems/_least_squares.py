"""Linear least squares."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from adgd_jax import _checks
from adgd_jax.problems import _inputs, _matrix, _spectrum
from adgd_jax.problems._matrix import Matrix, Storage
from adgd_jax.problems._problem import Problem
from adgd_jax.problems._sparse import SparseMatrix


def least_squares(matrix: Any, targets: Any, *, storage: Storage = "auto") -> Problem:
    """Linear least squares, from zero.

    f(x) = ½‖Ax − b‖², a sum and not a mean.

    ``smoothness`` is ‖A‖² and ``args`` is ``(A, b)``. Where A is stored dense and nothing is
    traced, a singular value decomposition in float64 gives ``strong_convexity``,
    ``optimal_value`` and the ``minimizer`` of least norm. Otherwise these are ``None``.

    Args:
        matrix: A: a NumPy or JAX array, or any SciPy sparse matrix or array.
        targets: b, with an entry for each row.
        storage: As in `logistic`.

    Examples:
        >>> from adgd_jax import problems
        >>> problem = problems.least_squares([[1.0], [1.0]], [1.0, 3.0])
        >>> print(f"{problem.minimizer[0]:.3f} {problem.optimal_value:.3f}")
        2.000 1.000
    """
    matrix = _matrix.checked("matrix", matrix)
    rows, columns = matrix.shape
    b = _inputs.to_device(_inputs.real_array("targets", targets, (rows,), matrix.dtype))
    stored = _matrix.store(matrix, storage)
    x0 = jnp.zeros(columns, matrix.dtype)
    smoothness = functools.partial(_spectrum.squared_norm, stored)
    if isinstance(stored, SparseMatrix) or _checks.is_traced(stored) or _checks.is_traced(b):
        return Problem(least_squares_objective, x0, (stored, b), smoothness=smoothness)

    @functools.cache
    def solve() -> tuple[np.ndarray, float, float]:
        a, y = _matrix.to_host(stored), np.asarray(b, float)
        x, _, rank, singular_values = np.linalg.lstsq(a, y)
        least = singular_values[-1] if rank == columns else 0.0
        return x, float(np.sum((a @ x - y) ** 2) / 2), float(least**2)

    return Problem(
        least_squares_objective,
        x0,
        (stored, b),
        smoothness=smoothness,
        minimizer=lambda: _inputs.to_device(solve()[0], x0.dtype),
        optimal_value=lambda: solve()[1],
        strong_convexity=lambda: solve()[2],
    )


def random_least_squares(sigma: float, size: int = 100, seed: int = 0) -> Problem:
    """The least-squares family of Gao, Chu, Ye and Udell, "Gradient methods with online scaling".

    `least_squares` with the square matrix A = CDCᵀ + σI. The entries of C are normal with
    deviation 0.01; those of b and of the diagonal D are uniform on [0, 1].

    Args:
        sigma: σ > 0. The smaller it is, the worse the conditioning; the paper takes 1e-4 to 1e-1.
        size: The number of unknowns.
        seed: Fixes C, D and b, whatever σ and the dtype.

    Examples:
        >>> from adgd_jax import problems
        >>> problem = problems.random_least_squares(1e-2)
        >>> print(f"{problem.strong_convexity:.1e}")
        1.0e-04
    """
    _inputs.check_count("size", size, 1)
    _inputs.coefficient("sigma", sigma, None, positive=True)
    rng = np.random.default_rng(seed)
    c = 0.01 * rng.standard_normal((size, size))
    d, b = rng.uniform(size=(2, size))
    return least_squares((c * d) @ c.T + sigma * np.eye(size), b)


def least_squares_objective(params: jax.Array, matrix: Matrix, targets: jax.Array) -> jax.Array:
    return _matrix.compose(_half_squared_error, matrix, params, targets)


def _half_squared_error(predictions: jax.Array, targets: jax.Array) -> jax.Array:
    return jnp.sum((predictions - targets) ** 2) / 2
