"""Derivatives of a constrained solution, from the KKT conditions on its active set."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from adgd_jax import _tree
from adgd_jax._arrays import Scalar, Vec
from adgd_jax.prox import _separable
from adgd_jax.prox._separable import Terms
from adgd_jax.solver.constraints.model import linearise
from adgd_jax.solver.constraints.penalty import Limits
from adgd_jax.solver.derivatives import implicit, linear
from adgd_jax.solver.inputs.programs import Staged


class Answer(NamedTuple):
    """x, y and the objective."""

    params: Vec
    multipliers: Vec
    value: Scalar


@jax.custom_jvp
def attach(
    data: tuple[Staged, Limits, Terms | None], answer: Answer, weights: Vec, success: Scalar
) -> Answer:
    """``answer``, as a function of the data. ``weights`` are the last penalties."""
    return answer


@attach.defjvp
def _attach_jvp(primals: Any, tangents: Any) -> Any:
    answer = attach(*primals)
    return answer, implicit.run_rule(_tangents, primals[0], tangents[0], answer, *primals[2:])


def _tangents(data: Any, tangents: Any, answer: Answer, weights: Vec, success: Scalar) -> Answer:
    _, derivative = jax.jvp(lambda data: _root(data, answer, weights), (data,), (tangents,))
    return implicit.unless_failed(success, tangents, derivative)


def _root(data: tuple[Staged, Limits, Terms | None], answer: Answer, weights: Vec) -> Answer:
    """``answer``, with the derivatives of the stationary point of the Lagrangian."""
    (model, limits, terms), (x, y, _) = data, answer
    active = (y != 0) | (limits.lower == limits.upper)
    targets = jnp.where(active, jnp.where(y > 0, limits.upper, limits.lower), 0)
    held, edges, root = x != x, x, jnp.sqrt(weights)
    if terms is not None:
        sample, vjp = linearise(jax.lax.stop_gradient(model), x)
        held, edges = implicit.held_entries(terms, x, sample.grad + vjp(y))
    inside = jnp.where(held, edges, x)
    loss, values = model.inline(inside, inside)
    errors = jnp.where(active, values - targets, 0)
    rounding = jax.lax.stop_gradient(errors)

    def condition(unknowns: tuple[Vec, Vec]) -> tuple[Vec, Vec]:
        """The KKT conditions in x and y/√ρ. With the penalty's term, they suit any units."""
        z, scaled = unknowns
        sample, vjp = linearise(model, jnp.where(held, edges, z))
        errors = jnp.where(active, sample.values - targets, 0)
        # A stiff penalty would turn the rounding in the errors into a change of the multipliers.
        multipliers = jnp.where(active, root * scaled, 0) + weights * (errors - rounding)
        slope = sample.grad + vjp(multipliers)
        if terms is not None and terms.l1 is not None:
            slope = slope + terms.l1 * jnp.sign(x) + terms.l2 * z
        # With this sign the symmetric part is semidefinite; with the other, GMRES stagnates.
        return jnp.where(held, z - x, slope), jnp.where(active, -root * errors, scaled)

    solve = functools.partial(linear.solve, symmetric=False, noise=_tree.epsilon(x))
    z, scaled = jax.lax.custom_root(condition, (x, y / root), lambda _, known: known, solve)
    # The envelope theorem, which holds even if the minimiser is not unique.
    penalty = 0 if terms is None else _separable.penalty(terms, inside)
    return Answer(jnp.where(held, edges, z), root * scaled, loss + penalty + jnp.sum(y * errors))
