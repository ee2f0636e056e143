"""Derivatives of a solution, from its optimality condition and not from the steps.

At a minimiser x(θ) of f + h, x = prox_{th}(x − t∇f(x)) for any t > 0; with no h, ∇f(x) = 0.
``jax.lax.custom_root`` turns that equation into a linear system for dx. None of this is traced
unless a solve is differentiated.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from chex import ArrayTree
from jax.flatten_util import ravel_pytree
from jax.scipy.sparse.linalg import cg, gmres

from adgd_jax import _sharding, _tree
from adgd_jax.prox import _separable
from adgd_jax.solver.objective import Iterate, Objective

# Up to this many unknowns the system is formed and factorised; beyond, it is solved iteratively.
_LARGEST_DENSE = 512
_RESTART, _MOST_RESTARTS = 64, 200


def attach(objective: Objective, point: Iterate, success: jax.Array) -> tuple[ArrayTree, jax.Array]:
    """The params and the value of ``point``, as functions of the objective's data and operator."""
    return _solution(objective.fun, objective.data, objective.prox, point, success)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solution(
    fun: Callable[..., Any], data: Any, prox: Any, point: Iterate, success: jax.Array
) -> tuple[ArrayTree, jax.Array]:
    return point.params, point.value


@_solution.defjvp
def _solution_jvp(fun: Callable[..., Any], primals: Any, tangents: Any) -> Any:
    data, prox, point, success = primals
    params, value = _solution(fun, *primals)

    def outputs(data: Any, prox: Any) -> tuple[ArrayTree, jax.Array]:
        objective = Objective(fun, data, prox)
        root = _root(objective, params)
        if prox is None:  # The envelope theorem, which holds even if the minimiser is not unique.
            return root, objective.loss(params)
        return root, (objective.loss(root) + prox.penalty(root)).astype(point.value.dtype)

    _, derivative = jax.jvp(outputs, (data, prox), tangents[:2])
    return (params, value), jax.tree.map(functools.partial(_nan_unless, success), derivative)


def _nan_unless(success: jax.Array, tangent: jax.Array) -> jax.Array:
    """``tangent``, or NaN after a failure. But in reverse mode, a zero cotangent stays zero.

    So a failed fit that is masked out does not spoil the gradient of its batch. A linear solve is
    the one operation whose transpose can be given, and that works under ``vmap``.
    """
    factor = jnp.where(success, 1, jnp.nan).astype(tangent.dtype)
    return jax.lax.custom_linear_solve(
        lambda x: x,
        tangent,
        solve=lambda _, x: x * factor,
        transpose_solve=lambda _, x: jnp.where(x == 0, x, x * factor),
    )


def _root(objective: Objective, params: ArrayTree) -> ArrayTree:
    """``params``, with the derivative of the root of the optimality condition."""

    prox = objective.prox
    if prox is not None and _separable.is_separable(prox, params):
        return _root_on_face(objective, _separable.terms(prox, params), params)
    step_size = (
        None if prox is None else jax.lax.stop_gradient(_inverse_curvature(objective, params))
    )

    # Complex leaves become pairs of reals, since the condition is linear only over the reals.
    def condition(pairs: ArrayTree) -> ArrayTree:
        x = _tree.from_real(pairs, params)
        residual = objective.gradient(x)
        if prox is not None and step_size is not None:
            target = prox.apply(_tree.add_scaled(x, -step_size, residual), step_size)
            residual = _tree.subtract(x, target)
        return _tree.cast_like(_tree.to_real(residual), pairs)

    linear_solve = functools.partial(_linear_solve, symmetric=prox is None)
    root = jax.lax.custom_root(condition, _tree.to_real(params), lambda _, x: x, linear_solve)
    return _tree.from_real(root, params)


def _root_on_face(objective: Objective, terms: _separable.Terms, params: ArrayTree) -> ArrayTree:
    """`_root` for bounds and L1: active entries follow their edge, and the others are stationary.

    Unlike the fixed-point equation this needs no step size, and so holds in any units.
    """
    x, grad = jax.lax.stop_gradient((_tree.widen(params), objective.gradient(params)))
    active = _separable.face(jax.lax.stop_gradient(terms), x, grad).active

    def edge(x: jax.Array, g: jax.Array, lower: jax.Array, upper: jax.Array) -> jax.Array:
        at_lower = (x <= lower) & ((x < upper) | (g >= 0))
        return jnp.where(at_lower, lower, jnp.where(x >= upper, upper, 0))

    edges = jax.tree.map(edge, x, grad, terms.lower, terms.upper)

    def placed(z: ArrayTree) -> ArrayTree:
        return _tree.cast_like(jax.tree.map(jnp.where, active, edges, z), params)

    def condition(z: ArrayTree) -> ArrayTree:
        def slope(
            z: jax.Array, x: jax.Array, g: jax.Array, l1: jax.Array, l2: jax.Array
        ) -> jax.Array:
            return g + l1 * jnp.sign(x) + l2 * z

        def of_leaf(active: jax.Array, z: jax.Array, x: jax.Array, slope: jax.Array) -> jax.Array:
            return jnp.where(active, z - x, slope).astype(z.dtype)

        slopes = jax.tree.map(slope, z, x, objective.gradient(placed(z)), terms.l1, terms.l2)
        return jax.tree.map(of_leaf, active, z, x, slopes)

    linear_solve = functools.partial(_linear_solve, symmetric=True)
    return placed(jax.lax.custom_root(condition, x, lambda _, z: z, linear_solve))


def _inverse_curvature(objective: Objective, params: ArrayTree) -> jax.Array:
    """A t of the order of 1/L, which gives the two terms of the fixed-point equation like sizes."""
    vector = jax.tree.map(lambda x: x + 1, _tree.zeros_like(params))
    for _ in range(2):
        unit = _tree.cast_like(_tree.scale(_tree.divide(1, _tree.norm(vector)), vector), params)
        vector = jax.jvp(objective.gradient, (params,), (unit,))[1]
    return _tree.divide(1, _tree.norm(vector), 1.0)


def _linear_solve(
    matvec: Callable[[ArrayTree], ArrayTree], rhs: ArrayTree, *, symmetric: bool
) -> ArrayTree:
    """Solves matvec(x) = rhs, or gives NaN where it cannot."""
    eps = _tree.epsilon(rhs)

    def solve(sharded_matvec: Callable[[ArrayTree], ArrayTree], sharded: ArrayTree) -> ArrayTree:
        # The solvers need whole arrays, all of one dtype.
        def to_solver(x: ArrayTree) -> ArrayTree:
            return optax.tree.cast(_sharding.gather(x), _tree.scalar_dtype(sharded))

        def from_solver(x: ArrayTree) -> ArrayTree:
            return _sharding.scatter(_tree.cast_like(x, sharded), sharded)

        def matvec(x: ArrayTree) -> ArrayTree:
            return to_solver(sharded_matvec(from_solver(x)))

        rhs = to_solver(sharded)
        # At unit length, the iterative solvers' own thresholds mean the same at any scale.
        length = _tree.norm(rhs)
        unit = _tree.cast_like(_tree.scale(_tree.divide(1, length), rhs), rhs)
        weights = jax.tree.map(jnp.ones_like, unit)
        if sum(leaf.size for leaf in jax.tree.leaves(rhs)) <= _LARGEST_DENSE:
            x, weights = _solve_dense(matvec, unit, eps)
        elif symmetric:
            x = cg(matvec, unit, tol=_tree.rounding(eps))[0]
        else:
            x = gmres(
                matvec, unit, tol=_tree.rounding(eps), restart=_RESTART, maxiter=_MOST_RESTARTS
            )[0]
        reached, target = (jax.tree.map(jnp.multiply, weights, z) for z in (matvec(x), unit))
        solved = _tree.distance(reached, target) <= eps ** (1 / 3) * _tree.norm(target)
        x = _tree.scale(jnp.where(solved, length, jnp.nan), x)
        return from_solver(_tree.where(length == 0, rhs, x))

    return jax.lax.custom_linear_solve(matvec, rhs, solve, transpose_solve=solve)


def _solve_dense(
    matvec: Callable[[ArrayTree], ArrayTree], rhs: ArrayTree, eps: float
) -> tuple[ArrayTree, ArrayTree]:
    """Least squares on the equilibrated matrix, so that a redundant parameter does no harm.

    Also gives the weights that equilibrate it, which free a residual of its units.
    """
    vector, unravel = ravel_pytree(rhs)
    matrix = jax.jacfwd(lambda v: ravel_pytree(matvec(unravel(v)))[0])(vector)
    weights = _tree.divide(1, _tree.sqrt(jnp.abs(jnp.diag(matrix))), 1.0)
    balanced = weights[:, None] * matrix * weights[None, :]
    solution = weights * jnp.linalg.lstsq(balanced, weights * vector, rcond=4 * eps)[0]
    return unravel(solution), unravel(weights)
