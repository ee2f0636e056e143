"""Derivatives of a solution, from its optimality condition and not from the steps.

At a minimiser x(θ) of f + h, x = prox_{th}(x − t∇f(x)) for any t > 0; with no h, ∇f(x) = 0.
``jax.lax.custom_root`` turns that equation into a linear system for dx. None of this is traced
unless a solve is differentiated.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import optax
from chex import ArrayTree

from adgd_jax import _tree
from adgd_jax._arrays import Vec, Vector, _jax
from adgd_jax.prox import Operator, _separable
from adgd_jax.solver.derivatives import linear
from adgd_jax.solver.inputs import mistakes
from adgd_jax.solver.inputs.programs import Staged
from adgd_jax.solver.loop import drivers
from adgd_jax.solver.loop.objective import Objective

T = TypeVar("T")


@jax.custom_jvp
def attach(
    objective: Objective, params: ArrayTree, value: jax.Array, success: jax.Array
) -> tuple[ArrayTree, jax.Array]:
    """A solution's params and value, as functions of the objective's data and operator."""
    return params, value


@attach.defjvp
def _attach_jvp(primals: Any, tangents: Any) -> Any:
    objective, params, _, success = primals
    outputs = attach(*primals)
    if objective.is_coupled(params):  # The user's own prox may read data that have changed.
        return outputs, _tangents(objective, tangents[0], *outputs, success)
    return outputs, run_rule(_tangents, objective, tangents[0], *outputs, success)


def run_rule(rule: Callable[..., T], data: tuple[Any, ...], tangents: Any, *args: Any) -> T:
    """``rule(data, tangents, *args)``. Outside ``jit`` it is compiled once for a ``data[0]``."""
    if drivers.is_tracing(data, args):
        return rule(data, tangents, *args)
    (fun, *rest), (leaves, structure) = data, jax.tree.flatten(tangents)

    def of_leaves(fun: Staged, rest: list[Any], leaves: list[Any], *args: Any) -> T:
        data = jax.tree.unflatten(structure, jax.tree.leaves((fun, rest)))
        return rule(data, jax.tree.unflatten(structure, leaves), *args)

    return fun.derive(rule, of_leaves, rest, leaves, *args)(rest, leaves, *args)


def _tangents(
    objective: Objective,
    tangents: Objective,
    params: ArrayTree,
    value: jax.Array,
    success: jax.Array,
) -> tuple[ArrayTree, jax.Array]:
    def outputs(objective: Objective) -> tuple[ArrayTree, jax.Array]:
        root, prox = _root(objective, params), objective.prox
        if prox is None:  # The envelope theorem, which holds even if the minimiser is not unique.
            return root, objective.loss(params)
        return root, (objective.loss(root) + prox.penalty(root)).astype(value.dtype)

    _, derivative = jax.jvp(outputs, (objective,), (tangents,))
    return unless_failed(success, tangents, derivative)


def unless_failed(success: jax.Array, inputs: Any, outputs: T) -> T:
    """The tangents ``outputs``; after a failure, NaN in all ``inputs``, even an inactive bound."""
    link = jnp.where(success, 0, sum(jnp.sum(x).real for x in mistakes.floating(inputs)))
    return jax.tree.map(lambda x: _nan_unless(success, x + link.astype(x.dtype)), outputs)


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
            residual = _fixed_point_residual(prox, x, _tree.scale(-step_size, residual), step_size)
        return _tree.cast_like(_tree.to_real(residual), pairs)

    linear_solve = functools.partial(
        linear.solve, symmetric=prox is None, noise=_tree.epsilon(params)
    )
    root = jax.lax.custom_root(condition, _tree.to_real(params), lambda _, x: x, linear_solve)
    return _tree.from_real(root, params)


@jax.custom_jvp
def _fixed_point_residual(
    prox: Operator, x: ArrayTree, step: ArrayTree, step_size: jax.Array
) -> ArrayTree:
    return _tree.subtract(x, prox.apply(optax.tree.add(x, step), step_size))


@_fixed_point_residual.defjvp
def _fixed_point_residual_jvp(primals: Any, tangents: Any) -> tuple[ArrayTree, ArrayTree]:
    """(dx − P dx) − P dstep, for the operator's Jacobian P.

    The sum dx + dstep is never formed: it would round away the curvature of the flattest entries.
    """
    (prox, x, step, step_size), (d_prox, dx, d_step, _) = primals, tangents
    target = optax.tree.add(x, step)
    dx, d_step = (_tree.cast_like(d, target) for d in (dx, d_step))
    _, by_x = jax.jvp(lambda y: prox.apply(y, step_size), (target,), (dx,))
    _, by_rest = jax.jvp(lambda p, y: p.apply(y, step_size), (prox, target), (d_prox, d_step))
    return _fixed_point_residual(*primals), _tree.subtract(_tree.subtract(dx, by_x), by_rest)


def _root_on_face(objective: Objective, terms: _separable.Terms, params: ArrayTree) -> ArrayTree:
    """`_root` for bounds and L1: active entries follow their edge, and the others are stationary.

    Unlike the fixed-point equation this needs no step size, and so holds in any units.
    """
    x, h = Vector(_tree.widen(params)), _separable.as_vectors(terms)
    held, edges = held_entries(h, x, Vector(objective.gradient(params)))

    def placed(z: Vector) -> ArrayTree:
        return _tree.cast_like(_jax.where(held, edges, z).tree, params)

    def condition(z: Vector) -> Vector:
        slope = Vector(objective.gradient(placed(z))) + h.l1 * _jax.sign(x) + h.l2 * z
        return _tree.cast_like(_jax.where(held, z - x, slope), z)

    linear_solve = functools.partial(linear.solve, symmetric=True, noise=_tree.epsilon(params))
    return placed(jax.lax.custom_root(condition, x, lambda _, z: z, linear_solve))


def held_entries(terms: _separable.Terms, x: Vec, grad: Vec) -> tuple[Vec, Vec]:
    """Which entries a bound or the kink at zero holds; and that edge, which has a derivative."""
    constant, x, grad = jax.lax.stop_gradient((terms, x, grad))
    at_lower = (x <= terms.lower) & ((x < terms.upper) | (grad >= 0))
    edges = _jax.where(at_lower, terms.lower, _jax.where(x >= terms.upper, terms.upper, 0))
    return _separable.face(constant, x, grad).active, edges


def _inverse_curvature(objective: Objective, params: ArrayTree) -> jax.Array:
    """A t of the order of 1/L, which gives the two terms of the fixed-point equation like sizes."""
    vector = jax.tree.map(lambda x: x + 1, _tree.zeros_like(params))
    for _ in range(2):
        unit = _tree.cast_like(_tree.scale(_tree.divide(1, _tree.norm(vector)), vector), params)
        vector = jax.jvp(objective.gradient, (params,), (unit,))[1]
    return _tree.divide(1, _tree.norm(vector), 1.0)
