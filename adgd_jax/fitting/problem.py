"""What a fit minimises, once it has been traced."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from chex import ArrayTree, Numeric

from adgd_jax._arrays import flat, namespace
from adgd_jax.fitting import jacobian, robust
from adgd_jax.prox._operator import Operator
from adgd_jax.solver.constraints import given as constraints
from adgd_jax.solver.inputs import call, gradients, mistakes, tracing
from adgd_jax.solver.inputs.programs import Staged
from adgd_jax.solver.loop.objective import Objective


class Problem(NamedTuple):
    """A traced function of the parameters, and how to make a cost of it.

    Attributes:
        function: Gives the residuals, or the terms of a loss, as one vector.
        given: The start and the data.
        box: The bounds.
        constraints: As the user gave them.
        loss: As for `least_squares`; ``None`` if the cost is the sum of the terms.
        scale: ``f_scale``.
        jac: As for `least_squares`. A function takes only the params.
        sparsity: ``jac_sparsity``.
    """

    function: Staged
    given: call.Given
    box: Operator | None
    constraints: Any = ()
    loss: robust.Name | None = "linear"
    scale: Numeric = 1.0
    jac: jacobian.Jac = None
    sparsity: Any = None

    @property
    def is_constrained(self) -> bool:
        """Whether it has more than bounds."""
        return not constraints.is_empty(self.constraints)

    def cost(self, values: Any) -> Any:
        """The cost, from what the function gave."""
        return values.sum() if self.loss is None else robust.cost(self.loss, self.scale, values)

    def slopes(self, values: Any) -> Any:
        """The derivative of the cost of residuals in each."""
        scale = namespace(values).asarray(self.scale, values.dtype)
        return robust.weights(self.loss or "linear", scale, values)[0] * values

    def objective(self) -> Objective:
        """The cost as a loss like any other, with its gradient in the mode that JAX allows."""
        function, params = self.function, self.given.params

        def loss(function: Staged, scale: Numeric, params: ArrayTree) -> tuple[jax.Array, None]:
            values = function.inline(params)
            return self._replace(scale=jnp.asarray(scale, values.dtype)).cost(values), None

        def gradient(params: ArrayTree) -> ArrayTree:
            values = function.inline(params)
            matrix = jacobian.as_matrix(self.jac(params), len(values), params)  # type: ignore[operator, misc]
            slopes = jnp.matmul(jax.grad(self.cost)(values), matrix, precision="highest")
            return flat.unravel(slopes, params)

        name, scale = ("cost", self.loss), self.scale
        fun = function.derive(name, loss, scale, params, differentiable=True).given(scale)
        if not callable(self.jac) and function.attempt("reverse mode", _pulled_back, params):
            return Objective(fun, self.box)
        jac: Any = gradient if callable(self.jac) else "forward"
        wrapped = gradients.with_jac(Objective(fun, None).loss, jac, False)
        return Objective(tracing.trace(lambda x: (wrapped(x), None), params, "fun"), self.box)


def _pulled_back(function: Staged, params: ArrayTree) -> ArrayTree:
    return mistakes.derivative(function.inline, params, reverse=True)
