"""The user's loss with its operator, and the oracle that evaluates it for the loop."""

from typing import NamedTuple

import jax
import optax
from chex import ArrayTree

from adgd_jax import _tree
from adgd_jax._arrays import Vec
from adgd_jax.prox import _operator, _separable
from adgd_jax.prox._operator import Operator
from adgd_jax.solver.inputs import mistakes, programs
from adgd_jax.solver.inputs.programs import Staged
from adgd_jax.solver.inputs.space import Space
from adgd_jax.solver.loop import surface
from adgd_jax.solver.loop.iterate import Evaluation
from adgd_jax.solver.loop.state import Oracle


class Objective(NamedTuple):
    """f + h, as a pytree whose leaves are all the data that they read.

    Attributes:
        fun: Gives the loss and its auxiliary output.
        prox: The operator of h, or ``None``.
    """

    fun: Staged
    prox: Operator | None

    def loss(self, params: ArrayTree) -> jax.Array:
        """f."""
        return self.fun.inline(params)[0]

    def gradient(self, params: ArrayTree) -> ArrayTree:
        """∇f, conjugated so that its negative points downhill."""
        return optax.tree.conj(jax.grad(self.loss)(params))

    def project(self, params: ArrayTree) -> ArrayTree:
        """The nearest point where h is finite."""
        return params if self.prox is None else _separable.project(self.prox, params)

    def is_coupled(self, params: ArrayTree) -> bool:
        """Whether the loop cannot describe h by itself."""
        return self.prox is not None and not _separable.is_separable(self.prox, params)

    def evaluate(self, space: Space, x: Vec) -> Evaluation:
        """The value and the gradient at a vector."""
        try:
            loss, grad = jax.value_and_grad(lambda x: self.loss(space.unpack(x)))(x)
        except mistakes.NO_RULE as error:
            mistakes.explain_derivative(error, self.loss, space.params)
            raise
        return self.complete(space, x, loss, grad)

    def complete(self, space: Space, x: Vec, loss: jax.Array, jax_grad: Vec) -> Evaluation:
        """The evaluation whose loss and gradient, as ``jax.grad`` gives it, are known."""
        grad = _tree.cast_like(optax.tree.conj(jax_grad), x)
        if self.prox is None or not self.is_coupled(space.params):
            return Evaluation(loss, grad)
        params = space.unpack(x)
        subgradient = space.pack(
            _tree.cast_like(_operator.stationarity(self.prox, params, space.unpack(grad)), params)
        )
        return Evaluation(loss, grad, x, self.prox.penalty(params), _tree.widen(subgradient))


def make_oracle(objective: Objective, space: Space, x: Vec, needs_curvature: bool) -> Oracle:
    """The oracle at vectors like ``x``."""
    if not objective.is_coupled(space.params):

        def evaluate(fun: Staged, x: Vec) -> Evaluation:
            return Objective(fun, None).evaluate(space, x)

        curvature = stage_curvature(objective.fun, space, x) if needs_curvature else None
        return Oracle(objective.fun.derive("evaluation", evaluate, x), curvature)

    def projected(x: Vec) -> Evaluation:
        return objective.evaluate(space, space.pack(objective.project(space.unpack(x))))

    def prox(x: Vec, step_size: jax.Array) -> Vec:
        assert objective.prox is not None
        return space.pack(objective.prox.apply(space.unpack(x), step_size))

    step_size = jax.ShapeDtypeStruct((), _tree.scalar_dtype(x))
    return Oracle(programs.stage(projected, x), prox=programs.stage(prox, x, step_size))


def stage_curvature(fun: Staged, space: Space, x: Vec) -> Staged | None:
    """The ``curvature`` of an `Oracle`, or ``None`` if JAX has no second derivative of ``fun``."""

    def curvature(fun: Staged, x: Vec, rows: Vec) -> Vec:
        def gradient(x: Vec) -> Vec:
            return space.pack(Objective(fun, None).gradient(space.unpack(x)))

        return surface.exact_products(gradient, x, rows)

    return fun.attempt("curvature", curvature, x, surface.blank_rows(x))
