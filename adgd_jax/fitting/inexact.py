"""Levenberg-Marquardt for a large fit, with each step from conjugate gradients.

It is a `solver.loop.state.Method` for the ordinary cost and its gradient. The damping follows
Nielsen's rule (1999), in Moré's scale: the largest norm that each column of the Jacobian has had.
"""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import scipy  # Which loads scipy.sparse at its first use.

from adgd_jax import _tree
from adgd_jax._arrays import Scalar, Vec, flat, namespace
from adgd_jax.fitting import jacobian, normal_equations, robust, sparsity, trust_region
from adgd_jax.fitting.levenberg_marquardt import GaussNewton
from adgd_jax.fitting.problem import Problem
from adgd_jax.fitting.sparsity import Pattern
from adgd_jax.fitting.trust_region import Box
from adgd_jax.prox._separable import Terms
from adgd_jax.solver.inputs.programs import Staged
from adgd_jax.solver.inputs.space import Space
from adgd_jax.solver.loop.iterate import Iterate

# The damping falls by at most this factor a step. Nielsen's ⅓ wastes steps after a good start.
_FASTEST_FALL = 0.03


class State(NamedTuple):
    """The method's state.

    Attributes:
        scale: The largest norm that each column of the Jacobian has had, as a flat vector.
        damping: The multiple of the scale's square that is added to JᵀJ.
        growth: Its factor at the next rejection.
        predicted: The decrease that was predicted for the last trial.
    """

    scale: Vec
    damping: Scalar
    growth: Scalar
    predicted: Scalar


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class InexactLevenbergMarquardt(GaussNewton):
    """The method. ``plan(x, grad, state, box)`` gives the new state and the step."""

    plan: Staged
    is_quasi_newton = True

    @property
    def halves(self) -> "InexactLevenbergMarquardt":
        return self

    def init(self, x: Vec, stored: None) -> State:
        return _first_state(x)

    def ask(self, state: State, here: Iterate, terms: Terms | None) -> tuple[State, Vec]:
        xp, box = namespace(state.scale), trust_region.box_around(here.params, here.grad, terms)
        state, step = jax.tree.map(xp.asarray, self.plan(here.params, here.grad, state, box))
        return state, trust_region.moved(here.params, step, box, terms)

    def tell(
        self, state: State, here: Iterate, there: Iterate, terms: Terms | None
    ) -> tuple[State, Scalar]:
        xp, x = namespace(state.scale), flat.ravel(here.params)
        # Rounding x moves the residuals by about ε‖scale · x‖, and the cost by ‖r‖ times that.
        moves = xp.sqrt(here.value / len(x)) * xp.norm(state.scale * x)
        noise = _tree.rounding(here.value_eps) * here.value + here.value_eps * moves
        ratio = -self.rise(here, there, noise) / state.predicted
        accept = there.finite & (state.predicted > 0) & (ratio > 0)
        fall = xp.maximum(1 - (2 * ratio - 1) ** 3, _FASTEST_FALL)
        factor, growth = xp.where(accept, fall, state.growth), xp.where(accept, 2, 2 * state.growth)
        damping = xp.clip(factor * state.damping, xp.epsilon(x), xp.tinies(x) ** -0.5)
        return state._replace(damping=damping, growth=growth), accept

    def moved(self, state: State) -> State:
        return _first_state(state.scale)._replace(scale=state.scale)


def _first_state(x: Vec) -> State:
    """The first damping is JᵀJ's own diagonal. Bolder steps often land on a plateau."""
    xp, array = namespace(x), flat.ravel(x)
    one = xp.asarray(1, array.dtype)
    return State(xp.zeros_like(array), one, 2 * one, one)


def make(
    problem: Problem, flags: "scipy.sparse.csr_array | None"
) -> InexactLevenbergMarquardt | None:
    """The method; or ``None`` if there is no pattern and JAX has products in only one mode."""
    space = Space(problem.given.params, False)
    x = space.pack(space.params)
    state, plan = _first_state(x), functools.partial(_plan, space, problem.loss)
    box = None if problem.box is None else Box(state.scale, state.scale, state.scale > 0)
    scale = jnp.asarray(problem.scale, problem.function.shapes.dtype)
    for pattern in _patterns(flags, problem.jac, space):
        name = "inexact", problem.loss, pattern and pattern.is_forward
        if staged := problem.function.attempt(name, plan, (scale, pattern), x, x, state, box):
            return InexactLevenbergMarquardt(jax.device_put(staged.given((scale, pattern))))
    return None


def _patterns(
    flags: "scipy.sparse.csr_array | None", mode: Any, space: Space
) -> Iterator[Pattern | None]:
    """The ways to take products, best first. The last is with the model itself."""
    if flags is not None:
        flags = flags[:, space.order()]
        for each in [mode] if mode else jacobian.MODES:
            if pattern := sparsity.grouped(flags, each == "forward"):
                yield pattern
    yield None


def _plan(
    space: Space,
    loss: Any,
    residuals: Staged,
    fixed: tuple[Scalar, Pattern | None],
    x: Vec,
    grad: Vec,
    state: State,
    box: Box | None,
) -> tuple[State, jax.Array]:
    f_scale, pattern = fixed

    def of_array(array: jax.Array) -> jax.Array:
        return residuals.inline(space.unpack(flat.unravel(array, x)))

    def weights(values: jax.Array) -> jax.Array:
        return robust.weights(loss, f_scale, values)[0]

    if pattern is None:
        normal = normal_equations.from_model(of_array, weights, flat.ravel(x))
    else:
        normal = normal_equations.from_pattern(of_array, weights, flat.ravel(x), pattern)
    scale = jnp.maximum(state.scale, normal.norms)
    damping = jnp.sqrt(state.damping) * scale
    step, predicted = normal_equations.step(normal, flat.ravel(grad), damping, box)
    return state._replace(scale=scale, predicted=predicted), step
