"""Eigenvectors of a symmetric matrix whose entries span many decades, small eigenvalues too."""

import jax
import jax.numpy as jnp
import numpy as np

from adgd_jax._arrays import Vec, _jax, namespace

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
    partners = (np.arange(rounds)[:, None] - index) % rounds
    if size % 2 == 0:  # Whoever would sit out plays the last row.
        partners = np.where(partners == index, rounds, partners)
        partners[:, -1] = np.argmax(partners[:, :-1] == rounds, axis=1)

    def is_large(entry: jax.Array, first: jax.Array, second: jax.Array) -> jax.Array:
        return abs(entry) > eps**1.25 * jnp.sqrt(abs(first)) * jnp.sqrt(abs(second))

    def goes_on(carry: _Sweep) -> jax.Array:
        (matrix, _, count), diagonal = carry, jnp.diagonal(carry[0])
        left = is_large(matrix, diagonal[:, None], diagonal[None]) & (index[:, None] < index[None])
        # A whole batch plays the same round. It changes nothing in a matrix that is done.
        return _jax.anyone(left.any()) & (count < _MOST_SWEEPS * rounds)

    def one_round(carry: _Sweep) -> _Sweep:
        (matrix, axes, count), diagonal = carry, jnp.diagonal(carry[0])
        partner = jnp.asarray(partners)[count % rounds]
        # The upper triangle decides, so that the two rows of a pair agree exactly.
        entry = matrix[jnp.minimum(index, partner), jnp.maximum(index, partner)]
        ratio = (diagonal - diagonal[partner]) / (2 * entry)
        sign = jnp.sign(jnp.where(ratio == 0, partner - index, ratio))
        turns = is_large(entry, diagonal, diagonal[partner]) & (partner != index)
        tangent = jnp.where(turns, sign / (abs(ratio) + jnp.sqrt(ratio**2 + 1)), 0)

        def rotate(rows: jax.Array) -> jax.Array:
            return (rows + tangent[:, None] * rows[partner]) * jax.lax.rsqrt(1 + tangent**2)[
                :, None
            ]

        is_zero = turns[:, None] & (partner[:, None] == index[None])
        return jnp.where(is_zero, 0, rotate(rotate(matrix).T).T), rotate(axes), count + 1

    matrix, axes, _ = _jax.while_loop(goes_on, one_round, (matrix, axes, jnp.int32(0)))
    return jnp.diagonal(matrix), axes
