"""The dense linear algebra of a fit, in NumPy or JAX."""

import jax
import jax.numpy as jnp
import numpy as np

from adgd_jax._arrays import Vec, namespace

# Under vmap LAPACK takes one matrix at a time. For an SVD this small, that is most of a fit's time.
_FEW_COLUMNS = 8
# Jacobi's method converges quadratically, in four to six sweeps. This only ends it on bad numbers.
_MOST_SWEEPS = 12


def column_norms(matrix: Vec) -> Vec:
    """The 2-norm of each column, even where its square would overflow."""
    xp, top = namespace(matrix), abs(matrix).max(axis=0)
    return top * xp.sqrt(((matrix / xp.where(top > 0, top, 1)[None]) ** 2).sum(axis=0))


def triangular_factor(columns: Vec) -> Vec:
    """R of the QR factorisation of the matrix whose columns are the rows of ``columns``."""
    return namespace(columns).dense.linalg.qr(columns.T, mode="r")


def orthogonal_rows(matrix: Vec, vector: Vec) -> tuple[Vec, Vec, Vec]:
    """The singular values, Vᵀ and Uᵀ · ``vector``, in any order, of a matrix that is not tall."""
    xp = namespace(matrix)
    if isinstance(matrix, np.ndarray) or matrix.shape[1] > _FEW_COLUMNS:
        left, values, right = xp.dense.linalg.svd(matrix, full_matrices=False)
        return values, right, xp.times(left.T, vector)
    spare = len(matrix) % 2
    rows = _jacobi(jnp.pad(jnp.column_stack([matrix, vector]), ((spare, 0), (0, 0))))[spare:]
    values = jnp.linalg.norm(rows[:, :-1], axis=1)
    return values, xp.divide(rows[:, :-1], values[:, None]), rows[:, -1]


def _jacobi(rows: jax.Array) -> jax.Array:
    """Rotates an even number of rows in pairs, until all but their last entries are orthogonal.

    Each round pairs the first half with the second, and then moves all rows but the first along
    a ring, as in a round-robin tournament. A row of zeros stays as it is.
    """
    count, half, eps = len(rows), len(rows) // 2, jnp.finfo(rows.dtype).eps
    ring = [*range(1, half), *range(count - 1, half - 1, -1)]
    order = np.arange(count)
    order[ring] = np.roll(ring, 1)

    def one_round(carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        rows, quiet, rounds = carry
        a, b = rows[:half], rows[half:]
        aa, bb, ab = (sum((u * v)[:, :-1].T) for u, v in ((a, a), (b, b), (a, b)))
        gap = (bb - aa) / 2
        tangent = jnp.where(ab == 0, 0, ab / (gap + jnp.copysign(jnp.hypot(gap, ab), gap)))[:, None]
        cosine = jax.lax.rsqrt(1 + tangent**2)
        rows = jnp.concatenate([cosine * (a - tangent * b), cosine * (b + tangent * a)])
        is_slight = jnp.all(ab**2 <= eps * aa * bb)
        return jnp.stack([rows[i] for i in order]), jnp.where(is_slight, quiet + 1, 0), rounds + 1

    def goes_on(carry: tuple[jax.Array, ...]) -> jax.Array:
        return (carry[1] < count - 1) & (carry[2] < _MOST_SWEEPS * count)

    start: tuple[jax.Array, ...] = rows, jnp.int32(0), jnp.int32(0)
    return jax.lax.while_loop(goes_on, one_round, start)[0]
