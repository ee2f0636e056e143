"""Long-only portfolios of least variance along a frontier: one ``vmap``, or a loop over SLSQP."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import adgd_jax
from experiments.benchmarks.constrained import jobs


class Frontier:
    """``count`` problems that differ in the least return that they ask for."""

    def __init__(self, assets: int, count: int) -> None:
        self.returns, self.covariance = jobs.market(assets)
        least, most = np.quantile(self.returns, [0.3, 0.95])
        self.targets = np.linspace(least, most, count)
        self.x0 = np.full(assets, 1 / assets)

    def variance(self, weights: Any) -> Any:
        """The loss."""
        return weights @ self.covariance @ weights

    def ours(self, target: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The least variance for one target, and the verdict."""
        constraints = [
            adgd_jax.Constraint(jnp.sum, 1, 1),
            adgd_jax.Constraint(lambda weights: self.returns @ weights, lower=target),
        ]
        result = adgd_jax.minimize(self.variance, self.x0, bounds=(0, 1), constraints=constraints)
        return result.value, result.success

    def slsqp(self, jitted: bool) -> Callable[[], tuple[np.ndarray, np.ndarray]]:
        """The loop, at a tolerance that gives six digits; with JAX's or NumPy's gradient."""

        def by_hand(weights: np.ndarray) -> tuple[float, np.ndarray]:
            half = self.covariance @ weights
            return weights @ half, 2 * half

        loss = jax.jit(jax.value_and_grad(self.variance)) if jitted else by_hand
        bounds, ones = scipy.optimize.Bounds(0 * self.x0, 0 * self.x0 + 1), np.ones_like(self.x0)

        def solve(target: float) -> Any:
            constraints = [
                {"type": "eq", "fun": lambda w: w.sum() - 1, "jac": lambda w: ones},
                {
                    "type": "ineq",
                    "fun": lambda w: self.returns @ w - target,
                    "jac": lambda w: self.returns,
                },
            ]
            given = {"bounds": bounds, "constraints": constraints, "options": {"ftol": 1e-9}}
            return scipy.optimize.minimize(loss, self.x0, jac=True, method="SLSQP", **given)

        def loop() -> tuple[np.ndarray, np.ndarray]:
            found = list(map(solve, self.targets))
            return np.array([one.fun for one in found]), np.array([one.success for one in found])

        return loop
