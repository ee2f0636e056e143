"""The loss and the constraints on a flat vector: with their Jacobian, or only its products."""

from collections.abc import Callable
from typing import Any, NamedTuple

from adgd_jax._arrays import Scalar, Vec, namespace
from adgd_jax.prox._separable import Terms
from adgd_jax.solver.loop.iterate import Evaluation

# Up to this many parameters and constraints together, J is formed and KKT systems are solved.
LARGEST_DENSE = 600
# The random products that give the norm of each row or column, to about a third.
_PROBES = 4
# A pass of Ruiz's equilibration halves the decades between the rows, and between the columns.
_PASSES = 4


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


class Penalty(NamedTuple):
    """The term of the augmented Lagrangian: ½ Σ ρ dist(c + y/ρ, limits)² − y²/2ρ.

    Attributes:
        limits: The limits.
        multipliers: y.
        weights: ρ.
    """

    limits: Limits
    multipliers: Vec
    weights: Vec

    def at(self, values: Vec) -> tuple[Scalar, Vec, Vec]:
        """The term, its gradient, which is the next y, and the errors of c.

        An error is zero exactly if its constraint is met and complementary to its multiplier.
        """
        xp, (limits, y, weights) = namespace(values), self
        shifted = values + y / weights
        errors = values - xp.clip(shifted, *limits)
        slack = (shifted > limits.lower) & (shifted < limits.upper)
        errors = xp.where(slack, -y / weights, errors)
        updated = xp.where(slack, 0, y + weights * errors)
        return xp.dot(errors, y + weights * errors / 2), updated, errors


class Sample(NamedTuple):
    """What is known of the functions at a point.

    Attributes:
        loss: f.
        values: c.
        grad: ∇f, unless there are only products.
        jacobian: J, likewise.
        errors: Bounds on the errors of ∇f and of J, if either comes from differences.
    """

    loss: Scalar
    values: Vec
    grad: Vec = None
    jacobian: Any = None
    errors: tuple[Vec, Any] | None = None


class Matrices(NamedTuple):
    """Functions whose Jacobian is at hand."""

    sample: Callable[[Vec], Sample]

    def augmented(self, penalty: Penalty, x: Vec) -> Evaluation:
        """The augmented Lagrangian at ``x``."""
        return self.known(penalty, x, self.sample(x))

    def known(self, penalty: Penalty, x: Vec, sample: Sample) -> Evaluation:
        """`augmented` at a point whose sample is known."""
        xp = namespace(x)
        term, y, _ = penalty.at(sample.values)
        errors = sample.errors and sample.errors[0] + xp.times(sample.errors[1].T, abs(y))
        grad = lagrangian_gradient(sample, y)
        return Evaluation(sample.loss + term, grad, grad_error=errors, extra=sample)

    def gradient(self, x: Vec, sample: Sample) -> Vec:
        """∇f."""
        return sample.grad

    def reach(self, x: Vec, sample: Sample, sizes: Vec) -> Vec:
        """How far each constraint moves if the parameters move by ``sizes``."""
        return namespace(x).times(abs(_finite(sample.jacobian)), sizes)

    def norms(self, x: Vec, sample: Sample, sizes: Vec) -> Vec:
        """The 2-norms of the rows of J, for parameters in units of ``sizes``."""
        return namespace(x).dense.linalg.norm(_finite(sample.jacobian) * sizes[None], axis=1)

    def sizes(self, x: Vec, sample: Sample, limits: Limits, terms: Terms | None) -> Vec:
        """A typical size for each parameter, which changes with its unit and with no other.

        It is the least move that matters as much to one of the functions as all parameters do now.
        """
        xp, slopes, jacobian = namespace(x), abs(_finite(sample.grad)), _finite(sample.jacobian)
        scale = xp.dot(slopes, abs(x))
        scale = xp.where(scale > 0, scale, abs(sample.loss))
        rows = self.reach(x, sample, abs(x)) + limits.gap(sample.values)
        shares = abs(jacobian) * xp.divide(xp.zeros_like(rows) + 1, rows)[:, None]
        share = xp.maximum(shares.max(0), slopes * xp.divide(1, scale))
        sizes = xp.divide(xp.zeros_like(x) + 1, share)
        sizes = xp.where(x == 0, sizes, xp.sqrt(abs(x)) * xp.sqrt(xp.maximum(sizes, abs(x))))
        return _within(sizes, terms)


class Products(NamedTuple):
    """Functions whose Jacobian is known only by its products.

    Attributes:
        evaluate: The augmented Lagrangian at x for a `Penalty`, with a `Sample` as its extra.
        pull: a∇f + Jᵀy, from x, a and y.
        push: Jv, from x and v.
    """

    evaluate: Callable[[Vec, Penalty], Evaluation]
    pull: Callable[[Vec, Scalar, Vec], Vec]
    push: Callable[[Vec, Vec], Vec]

    def augmented(self, penalty: Penalty, x: Vec) -> Evaluation:
        """The augmented Lagrangian at ``x``."""
        return self.evaluate(x, penalty)

    def known(self, penalty: Penalty, x: Vec, sample: Sample) -> Evaluation:
        """`augmented`. A sample without derivatives saves nothing."""
        return self.evaluate(x, penalty)

    def gradient(self, x: Vec, sample: Sample) -> Vec:
        """∇f."""
        xp = namespace(x)
        return self.pull(x, xp.zeros_like(sample.loss) + 1, xp.zeros_like(sample.values))

    def reach(self, x: Vec, sample: Sample, sizes: Vec) -> Vec:
        """`Matrices.reach`, estimated. Random signs would understate that of a plain sum."""
        return self.norms(x, sample, sizes) + abs(_finite(self.push(x, sizes)))

    def norms(self, x: Vec, sample: Sample, sizes: Vec) -> Vec:
        """`Matrices.norms`, estimated."""
        return _norms(lambda v: self.push(x, v), sizes, sample.values)

    def sizes(self, x: Vec, sample: Sample, limits: Limits, terms: Terms | None) -> Vec:
        """Sizes that equilibrate J, and are together as large as x or as the way to the limits."""
        xp, values, zero = namespace(x), sample.values, namespace(x).zeros_like(sample.loss)

        def one_pass(carry: tuple[Scalar, Vec, Vec]) -> tuple[Scalar, Vec, Vec]:
            count, sizes, weights = carry
            rows = weights * _norms(lambda v: self.push(x, v), sizes, values)
            weights = xp.divide(weights, rows, weights)
            columns = sizes * _norms(lambda y: self.pull(x, zero, y), weights, x)
            return count + 1, xp.divide(sizes, xp.sqrt(columns), 0), weights

        start = xp.asarray(0, "int32"), xp.zeros_like(x) + 1, xp.zeros_like(values) + 1
        _, sizes, weights = xp.while_loop(lambda carry: carry[0] < _PASSES, one_pass, start)
        way = xp.norm(weights * limits.gap(values)) / len(values) ** 0.5
        length = xp.norm(xp.divide(x, sizes)) / xp.sqrt(xp.like(xp.total(xp.sign(sizes)), zero))
        length = xp.where(length > 0, xp.maximum(length, xp.minimum(way, length)), way)
        return _within(xp.where(sizes > 0, length * sizes, abs(x)), terms)


def lagrangian_gradient(sample: Sample, multipliers: Vec) -> Vec:
    """∇f + Jᵀy. A row without a multiplier plays no part, even if it is not finite."""
    xp = namespace(multipliers)
    jacobian = xp.where(multipliers[:, None] == 0, 0, sample.jacobian)
    return sample.grad + xp.times(jacobian.T, multipliers)


def _norms(multiply: Callable[[Vec], Vec], scales: Vec, like: Vec) -> Vec:
    """The mean size of each entry of the products with ``scales`` at random signs."""
    xp = namespace(scales)

    def add(carry: tuple[Scalar, Vec]) -> tuple[Scalar, Vec]:
        seed, total = carry
        image = _finite(multiply(scales * xp.random_like(scales, seed)))
        return seed + 1, total + abs(image) / _PROBES

    start = xp.asarray(0, "int32"), xp.zeros_like(like)
    return xp.while_loop(lambda carry: carry[0] < _PROBES, add, start)[1]


def _finite(array: Any) -> Any:
    xp = namespace(array)
    return xp.where(xp.isfinite(array), array, 0)


def _within(sizes: Vec, terms: Terms | None) -> Vec:
    """``sizes``, no larger than the bounds allow, and 1 where nothing shows a size."""
    xp = namespace(sizes)
    if terms is not None:
        width = terms.upper - terms.lower
        sizes = xp.where((sizes > 0) & (sizes < width), sizes, width)
    return xp.where((sizes > 0) & xp.isfinite(sizes), sizes, 1)
