"""Eigenvectors of a symmetric matrix whose entries span many decades, small eigenvalues too."""

import jax
import jax.numpy as jnp
import numpy as np

from adgd_jax._arrays import Vec, namespace

# Under vmap LAPACK takes one matrix at a time. For one this small, that is most of a solve's time.
_FEW_ROWS = 8
# Jacobi's method converges quadratically, in four to six sweeps. This only ends it on bad numbers.
_MOST_SWEEPS = 12
# The matrix, the axes, and the rounds so far.
_Sweep = tuple[jax.Array, jax.Array, jax.Array]


def diagonalise(matrix: Vec, axes: Vec) -> tuple[Vec, Vec]:
    """The eigenvalues of ``matrix``, and the rows ``axes`` rotated onto its eigenvectors.

    LAPACK keeps the digits of small eigenvalues if the large entries come first. A row that is
    coupled to no other comes last, and then stays apart exactly.
    """
    xp = namespace(matrix)
    if xp.dense is jnp and 0 < len(matrix) <= _FEW_ROWS:
        return _jacobi(matrix, axes)
    is_coupled = (matrix != 0).sum(axis=1) > (matrix.diagonal() != 0)
    order = xp.dense.argsort(-abs(matrix).max(axis=1, initial=0) * is_coupled)
    values, vectors = xp.dense.linalg.eigh(matrix[order][:, order])
    return values, xp.matmul(vectors.T, axes[order])


def _jacobi(matrix: jax.Array, axes: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Rotates disjoint pairs of rows and columns at once, as in a round-robin tournament."""
    size, eps = len(matrix), jnp.finfo(matrix.dtype).eps
    rounds, index = size - 1 + size % 2, np.arange(size)
    # The round in which two rows meet. If their number is even, the last plays whoever is left.
    meetings = (index[:, None] + index) % rounds
    if size % 2 == 0:
        meetings[-1] = meetings[:, -1] = 2 * index % rounds
    np.fill_diagonal(meetings, -1)

    def goes_on(carry: _Sweep) -> jax.Array:
        matrix, _, count = carry
        roots = jnp.sqrt(eps * abs(jnp.diagonal(matrix)))
        is_large = (abs(matrix) > eps**0.25 * jnp.outer(roots, roots)) & (index[:, None] < index)
        return jnp.any(is_large) & (count < _MOST_SWEEPS * rounds)

    def one_round(carry: _Sweep) -> _Sweep:
        matrix, axes, count = carry
        diagonal = jnp.diagonal(matrix)
        gap = (diagonal[:, None] - diagonal[None]) / 2
        # The upper triangle decides, so that the two rows of a pair agree exactly.
        upper = index[:, None] < index
        entry = jnp.where(upper, matrix, matrix.T)
        sign = jnp.where(gap == 0, np.where(upper, 1, -1), jnp.sign(gap))
        tangent = sign * entry / (abs(gap) + jnp.hypot(gap, entry))
        tangent = jnp.where((meetings == count % rounds) & (entry != 0), tangent, 0)
        cosine = jax.lax.rsqrt(1 + jnp.sum(tangent**2, axis=1, keepdims=True))
        rotation = cosine * (tangent + np.eye(size, dtype=matrix.dtype))
        product = namespace(matrix).product
        rotated = product(product(rotation, matrix), rotation.T)
        return jnp.where(tangent == 0, rotated, 0), product(rotation, axes), count + 1

    matrix, axes, _ = namespace(matrix).while_loop(goes_on, one_round, (matrix, axes, jnp.int32(0)))
    return jnp.diagonal(matrix), axes
