"""The augmented Lagrangian of: minimise f(x) subject to lower ≤ c(x) ≤ upper."""

from collections.abc import Callable
from typing import Any, NamedTuple

from adgd_jax._arrays import Scalar, Vec, namespace
from adgd_jax.solver.loop.iterate import Evaluation

# Up to this many parameters and constraints together, J is formed and SQP runs. There it takes as
# long as the augmented Lagrangian alone, on isotonic fits, portfolios and hanging chains.
LARGEST_DENSE = 300


class Limits(NamedTuple):
    """lower ≤ c ≤ upper."""

    lower: Vec
    upper: Vec

    def excess(self, values: Vec) -> Vec:
        """How far each value lies above its upper limit, or if negative below its lower."""
        return values - namespace(values).clip(values, *self)

    def gap(self, values: Vec) -> Vec:
        """The distance to the nearer limit, or 0 if there is none."""
        xp = namespace(values)
        gap = xp.minimum(abs(values - self.lower), abs(values - self.upper))
        return xp.where(xp.isfinite(gap), gap, 0)


class Sample(NamedTuple):
    """The functions and their derivatives at a point.

    Attributes:
        loss: f.
        values: c.
        grad: ∇f.
        jacobian: J, if it has been formed. From SciPy's constraints it may be sparse.
        errors: Bounds on the errors of ∇f and of J, if either comes from differences.
    """

    loss: Scalar
    values: Vec
    grad: Vec
    jacobian: Any = None
    errors: tuple[Vec, Any] | None = None

    def lagrangian_gradient(self, y: Vec) -> Vec:
        """∇f + Jᵀy. A dense row without a multiplier plays no part, even if it is not finite."""
        if hasattr(self.jacobian, "tocsr"):
            return self.grad + self.jacobian.T @ y
        xp = namespace(y)
        return self.grad + xp.times(xp.where(y[:, None] == 0, 0, self.jacobian).T, y)


class Penalty(NamedTuple):
    """What the augmented Lagrangian adds to f: ½ Σ ρ dist(c + y/ρ, limits)² − y²/2ρ.

    Attributes:
        limits: The limits.
        multipliers: y.
        weights: The penalty parameters ρ.
    """

    limits: Limits
    multipliers: Vec
    weights: Vec

    def at(self, values: Vec) -> tuple[Scalar, Vec, Vec]:
        """The term; its gradient in c, which is the next y; and the error of each constraint.

        An error is zero exactly if its constraint is met and complementary to its multiplier.
        """
        xp, (limits, y, weights) = namespace(values), self
        shifted = values + y / weights
        errors = values - xp.clip(shifted, *limits)
        slack = (shifted > limits.lower) & (shifted < limits.upper)
        errors = xp.where(slack, -y / weights, errors)
        updated = xp.where(slack, 0, y + weights * errors)
        return xp.dot(errors, y + weights * errors / 2), updated, errors

    def evaluation(self, sample: Sample, vjp: Callable[[Vec], Vec] | None = None) -> Evaluation:
        """The augmented Lagrangian. For a sample without J, ``vjp`` gives Jᵀy."""
        term, y, _ = self.at(sample.values)
        grad = sample.lagrangian_gradient(y) if vjp is None else sample.grad + vjp(y)
        error = sample.errors and sample.errors[0] + sample.errors[1].T @ abs(y)
        return Evaluation(sample.loss + term, grad, grad_error=error, extra=sample)
