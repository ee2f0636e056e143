"""Low-rank matrix factorization."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from adgd_jax import _checks
from adgd_jax.problems import _inputs, _matrix, _spectrum
from adgd_jax.problems._matrix import Matrix, Storage
from adgd_jax.problems._problem import Problem


def matrix_factorization(
    ratings: Any, rank: int, seed: int = 0, *, storage: Storage = "auto"
) -> Problem:
    """Low-rank approximation, from a standard normal start. Neither convex nor globally smooth.

    f(U, V) = ½‖UVᵀ − A‖², over all entries: one that a sparse A does not store counts as zero.

    The parameters are the pair ``(U, V)``. UVᵀ is never formed, since
    f = ½⟨UᵀU, VᵀV⟩ − ⟨U, AV⟩ + ½‖A‖². The price is that values are resolved only to a few
    roundings of ‖A‖²; they are never negative. ``minimizer`` and ``optimal_value`` come from a
    truncated singular value decomposition.

    Args:
        ratings: A: a NumPy or JAX array, or any SciPy sparse matrix or array.
        rank: The number of columns of U and of V.
        seed: Fixes the start, whatever the dtype.
        storage: As in `logistic`.

    Examples:
        >>> from adgd_jax import problems
        >>> problem = problems.matrix_factorization([[3, 0, 0], [0, 2, 0]], rank=1)
        >>> [factor.shape for factor in problem.x0]
        [(2, 1), (3, 1)]
        >>> print(f"{problem.optimal_value:.3f}")
        2.000
    """
    _inputs.check_count("rank", rank, 1)
    matrix = _matrix.checked("ratings", ratings)
    rng = np.random.default_rng(seed)
    x0 = tuple(jnp.asarray(rng.standard_normal((n, rank)), matrix.dtype) for n in matrix.shape)
    stored = _matrix.store(matrix, storage)
    if _checks.is_traced(matrix):
        return Problem(factorization_objective, x0, (stored, jnp.sum(matrix**2)))
    total = float((_matrix.to_host(stored) ** 2).sum())

    @functools.cache
    def solve() -> tuple[tuple[jax.Array, ...], float]:
        left, values, right = _spectrum.truncated_svd(stored, rank)
        factors = (_inputs.to_device(f * np.sqrt(values), x0[0].dtype) for f in (left, right))
        return tuple(factors), max(total - float(values @ values), 0.0) / 2

    return Problem(
        factorization_objective,
        x0,
        (stored, jnp.asarray(total, matrix.dtype)),
        minimizer=lambda: solve()[0],
        optimal_value=lambda: solve()[1],
    )


def factorization_objective(
    params: tuple[jax.Array, jax.Array], ratings: Matrix, squared_norm: jax.Array
) -> jax.Array:
    u, v = params
    overlap = _matrix.compose(_inner, ratings, v, u, ndim=2)
    value = ((_inner(_gram(u), _gram(v)) - overlap) + (squared_norm - overlap)) / 2
    # Lift a value that rounding took below zero, and leave the derivatives alone.
    return value - jax.lax.stop_gradient(jnp.minimum(value, 0))


def _gram(factor: jax.Array) -> jax.Array:
    return jnp.matmul(factor.T, factor, precision="highest")


def _inner(a: jax.Array, b: jax.Array) -> jax.Array:
    return jnp.sum(a * b)
