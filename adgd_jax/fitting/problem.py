"""What a fit minimises, once it has been traced, and the solve that suits it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from chex import ArrayTree, Numeric

from adgd_jax.fitting import flat, jacobian, robust, solve
from adgd_jax.prox._operator import Operator
from adgd_jax.solver.constraints import given as constraints
from adgd_jax.solver.constraints import solve as constrained
from adgd_jax.solver.inputs import call, gradients, mistakes, tracing
from adgd_jax.solver.inputs.programs import Staged
from adgd_jax.solver.loop import solve as unconstrained
from adgd_jax.solver.loop.objective import Objective
from adgd_jax.solver.result import Result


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

    def solve(self, start: ArrayTree, options: call.Options) -> Result:
        """The minimum. Levenberg-Marquardt finds it, if there are residuals and only bounds."""
        if self.is_constrained:
            given, forward = self.given._replace(params=start), self.jac == "forward"
            arguments = self.constraints, given, None, None, False, forward, options
            return constrained.solve(self.objective(), *arguments)
        if self.loss is None:
            return unconstrained.solve(self.objective(), start, None, None, False, options)
        cost: Any = self.loss, self.scale, options, self.sparsity
        return solve.fit(self.function, self.jac, start, self.box, *cost)

    def objective(self) -> Objective:
        """The cost as a loss like any other."""

        def cost(params: ArrayTree) -> jax.Array:
            values = self.function.inline(params)
            return self.cost(values).astype(values.dtype)

        def gradient(params: ArrayTree) -> ArrayTree:
            values = self.function.inline(params)
            matrix = jacobian.as_matrix(self.jac(params), len(values), params)  # type: ignore[operator, misc]
            slopes = jnp.matmul(jax.grad(self.cost)(values), matrix, precision="highest")
            return flat.unravel(slopes, params)

        params, jac = self.given.params, None
        if callable(self.jac):
            jac = gradient
        elif not mistakes.is_differentiable(cost, params, reverse=True):
            jac = "forward"  # type: ignore[assignment]
        loss = gradients.with_jac(cost, jac, False)
        return Objective(tracing.trace(lambda x: (loss(x), None), params, "fun"), self.box)
