"""The linear systems of implicit derivatives, solved and judged without regard to units.

Ax = b is first equilibrated to (WAW)y = Wb, with a diagonal W that gives all rows a like size.
Otherwise a residual that looks small can hide the whole error of the rows in small units.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax
from chex import ArrayTree
from jax.flatten_util import ravel_pytree
from jax.scipy.sparse.linalg import cg, gmres

from adgd_jax import _sharding, _tree
from adgd_jax._arrays import Vector
from adgd_jax.solver.derivatives.equilibration import equilibrate

Matvec = Callable[[ArrayTree], ArrayTree]

# Up to this many unknowns the system is formed and factorised; beyond, it is solved iteratively.
_LARGEST_DENSE = 512
_RESTART, _MOST_RESTARTS = 64, 200
# A pass of equilibration halves the decades between the rows: eight leave one of 256.
_PASSES = 8
# The random products of a pass. Eight give the size of a row to about a quarter.
_PROBES = 8


def solve(matvec: Matvec, rhs: ArrayTree, *, symmetric: bool, noise: float) -> ArrayTree:
    """Solves matvec(x) = rhs, or gives NaN where it cannot.

    ``noise`` is the machine epsilon of the arithmetic in ``matvec``. For half-precision params it
    is above that of ``rhs``, and no residual can be brought below it.
    """
    eps = _tree.epsilon(rhs)

    def solve_sharded(sharded_matvec: Matvec, sharded: ArrayTree) -> ArrayTree:
        # The solvers need whole arrays, all of one dtype.
        def to_solver(x: ArrayTree) -> ArrayTree:
            return optax.tree.cast(_sharding.gather(x), _tree.scalar_dtype(sharded))

        def from_solver(x: ArrayTree) -> ArrayTree:
            return _sharding.scatter(_tree.cast_like(x, sharded), sharded)

        def matvec(x: ArrayTree) -> ArrayTree:
            return to_solver(sharded_matvec(from_solver(x)))

        return from_solver(_solve_equilibrated(matvec, to_solver(sharded), eps, noise, symmetric))

    # JAX transposes the solve only if every leaf depends on the input, as each does on this zero.
    zero = jnp.where(False, sum(map(jnp.sum, jax.tree.leaves(rhs))), 0)
    rhs = jax.tree.map(lambda leaf: leaf + zero.astype(leaf.dtype), rhs)
    return jax.lax.custom_linear_solve(matvec, rhs, solve_sharded, transpose_solve=solve_sharded)


def _solve_equilibrated(
    matvec: Matvec, rhs: ArrayTree, eps: float, noise: float, symmetric: bool
) -> ArrayTree:
    vector, unravel = ravel_pytree(rhs)
    is_dense = vector.size <= _LARGEST_DENSE
    if is_dense:
        matrix = jax.jacfwd(lambda v: ravel_pytree(matvec(unravel(v)))[0])(vector)
        diagonal = _tree.divide(1, _tree.sqrt(jnp.abs(jnp.diag(matrix))), 1.0)
        weights = unravel(diagonal)
    else:
        ones = Vector(jax.tree.map(jnp.ones_like, rhs))
        weights = equilibrate(lambda v: Vector(matvec(v.tree)), ones, _PASSES, _PROBES).tree
    balanced, target = _balance(matvec, weights), _tree.apply(jnp.multiply, weights, rhs)

    # At unit length, the iterative solvers' own thresholds mean the same at any scale.
    length = _tree.norm(target)
    unit = _tree.scale(_tree.divide(1, length), target)
    tol = max(_tree.rounding(eps), noise)
    if is_dense:  # Least squares, so that a redundant parameter does no harm.
        matrix = diagonal[:, None] * matrix * diagonal[None, :]
        y = unravel(jnp.linalg.lstsq(matrix, ravel_pytree(unit)[0], rcond=4 * eps)[0])
    elif symmetric:
        y = cg(balanced, unit, tol=tol)[0]
    else:
        y = gmres(balanced, unit, tol=tol, restart=_RESTART, maxiter=_MOST_RESTARTS)[0]

    solved = _tree.distance(balanced(y), unit) <= noise ** (1 / 3)
    x = _tree.scale(jnp.where(solved, length, jnp.nan), _tree.apply(jnp.multiply, weights, y))
    # Not `length`, which is NaN at a failed fit: a zero cotangent must stay zero there too.
    return _tree.where(_tree.norm(rhs) == 0, rhs, x)


def _balance(matvec: Matvec, weights: ArrayTree) -> Matvec:
    return lambda y: _tree.apply(
        jnp.multiply, weights, matvec(_tree.apply(jnp.multiply, weights, y))
    )
