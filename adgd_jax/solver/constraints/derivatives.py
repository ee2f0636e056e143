"""Derivatives of a constrained solution, from the KKT conditions on its active set."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from adgd_jax import _tree
from adgd_jax._arrays import Scalar, Vec
from adgd_jax.prox import _separable
from adgd_jax.prox._separable import Terms
from adgd_jax.solver.constraints.functions import Limits
from adgd_jax.solver.constraints.model import Model
from adgd_jax.solver.derivatives import implicit, linear


class Answer(NamedTuple):
    """x, y and the objective."""

    params: Vec
    multipliers: Vec
    value: Scalar


@jax.custom_jvp
def attach(
    data: tuple[Model, Limits, Terms | None], answer: Answer, weights: Vec, success: Scalar
) -> Answer:
    """``answer``, as a function of the data. ``weights`` are the last penalties."""
    return answer


@attach.defjvp
def _attach_jvp(primals: Any, tangents: Any) -> Any:
    answer, (weights, success) = attach(*primals), primals[2:]
    _, derivative = jax.jvp(lambda data: _root(data, answer, weights), primals[:1], tangents[:1])
    return answer, jax.tree.map(functools.partial(implicit.nan_unless, success), derivative)


def _root(data: tuple[Model, Limits, Terms | None], answer: Answer, weights: Vec) -> Answer:
    """``answer``, with the derivatives of the stationary point of the Lagrangian."""
    (model, limits, terms), (x, y, _) = data, answer
    active = (y != 0) | (limits.lower == limits.upper)
    targets = jnp.where(active, jnp.where(y > 0, limits.upper, limits.lower), 0)
    held, edges = x != x, x
    if terms is not None:
        slope = jax.lax.stop_gradient(model.pull(x, jnp.ones_like(answer.value), y))
        held = _separable.face(jax.lax.stop_gradient(terms), x, slope).active
        at_lower = (x <= terms.lower) & ((x < terms.upper) | (slope >= 0))
        edges = jnp.where(at_lower, terms.lower, jnp.where(x >= terms.upper, terms.upper, 0))

    root = jnp.sqrt(weights)

    def condition(unknowns: tuple[Vec, Vec]) -> tuple[Vec, Vec]:
        """In y/√ρ, and with the penalty's term, the system is balanced whatever the units."""
        z, scaled = unknowns
        inside = jnp.where(held, edges, z)
        values, pull = model.pullback(inside)
        errors = jnp.where(active, values - targets, 0)
        # Less their rounding, or a stiff penalty would add that to the multipliers.
        forces = jnp.where(active, root * scaled, 0) + weights * (errors - rounding)
        slope = jax.grad(model.loss)(inside) + pull(forces)
        if terms is not None and terms.l1 is not None:
            slope = slope + terms.l1 * jnp.sign(x) + terms.l2 * z
        # With this sign the symmetric part is semidefinite; with the other, GMRES stagnates.
        return jnp.where(held, z - x, slope), jnp.where(active, -root * errors, scaled)

    errors = jnp.where(active, model.values(jnp.where(held, edges, x)) - targets, 0)
    rounding = jax.lax.stop_gradient(errors)
    solve = functools.partial(linear.solve, symmetric=False, noise=_tree.epsilon(x))
    z, scaled = jax.lax.custom_root(condition, (x, y / root), lambda _, known: known, solve)
    # The envelope theorem, which holds even if the minimiser is not unique.
    inside = jnp.where(held, edges, x)
    penalty = 0 if terms is None else _separable.penalty(terms, inside)
    value = model.loss(inside) + penalty + jnp.sum(y * errors)
    return Answer(jnp.where(held, edges, z), root * scaled, value)
