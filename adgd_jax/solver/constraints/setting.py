"""What SQP and the augmented Lagrangian share: the problem, and a point with its multipliers."""

from typing import NamedTuple

from adgd_jax import _tree
from adgd_jax._arrays import Scalar, Vec, namespace
from adgd_jax.prox import _separable
from adgd_jax.solver.constraints.penalty import LARGEST_DENSE, Limits, Penalty, Sample
from adgd_jax.solver.derivatives import equilibration
from adgd_jax.solver.loop.drivers import Direct
from adgd_jax.solver.loop.iterate import Iterate
from adgd_jax.solver.loop.state import Problem, Run
from adgd_jax.solver.result import Status

# The random products that estimate a constraint's sensitivity, where J is not formed.
_PROBES = 4


class Position(NamedTuple):
    """An iterate.

    Attributes:
        params: x.
        sample: The functions there.
        multipliers: y.
        extent: The largest that each entry of x has been.
        magnitudes: Σⱼ |xⱼ ∂c/∂xⱼ| for each constraint, which its rounding is relative to.
    """

    params: Vec
    sample: Sample
    multipliers: Vec
    extent: Vec
    magnitudes: Vec


class Setting(NamedTuple):
    """What stays fixed during a solve.

    Attributes:
        driver: It has the problem, any observer, and the oracle. The oracle's ``evaluate`` and
            ``curvature`` take a `Penalty` first.
        limits: The limits of the constraints.
    """

    driver: Direct
    limits: Limits

    @property
    def problem(self) -> Problem:
        """The start, the bounds, the user's tolerance and the step limit."""
        return self.driver.surface.problem

    @property
    def is_small(self) -> bool:
        """Whether every sample has a dense Jacobian."""
        return len(self.problem.x0) + len(self.limits.lower) <= LARGEST_DENSE

    def sample(self, x: Vec) -> Sample:
        """The functions and their derivatives."""
        zeros = namespace(x).zeros_like(self.limits.lower)
        return self.driver.surface.oracle.evaluate(Penalty(self.limits, zeros, zeros + 1), x).extra

    def position(self, x: Vec, sample: Sample, y: Vec, extent: Vec) -> Position:
        """The iterate at ``x``. An entry that has come to zero counts as a share of its extent."""
        xp = namespace(x)
        extent = xp.maximum(extent, abs(x))
        magnitudes = self.sensitivity(x, sample, abs(x) + xp.epsilon(x) ** 0.5 * extent)
        return Position(x, sample, y, extent, magnitudes)

    def products(self, x: Vec, sample: Sample, v: Vec, y: Vec) -> tuple[Vec, Vec]:
        """Jv and Jᵀy."""
        if sample.jacobian is None:
            return self.driver.surface.oracle.products(x, v, y)
        return sample.jacobian @ v, sample.jacobian.T @ y

    def row_norms(self, x: Vec, sample: Sample, sizes: Vec, probes: int) -> Vec:
        """The 2-norms of the rows of J · diag(sizes); for a large J, estimated from ``probes``."""
        if self.is_small:
            return namespace(x).dense.linalg.norm(finite(sample.jacobian) * sizes[None], axis=1)

        def jvp(v: Vec) -> Vec:
            return self.products(x, sample, v, sample.values)[0]

        return equilibration.row_sizes(jvp, sizes, sample.values, probes)

    def sensitivity(self, x: Vec, sample: Sample, sizes: Vec) -> Vec:
        """|J| · sizes: how far each constraint can move if the parameters move by ``sizes``."""
        if self.is_small:
            return namespace(x).times(abs(finite(sample.jacobian)), sizes)
        # Random signs alone would understate that of a plain sum.
        along_sizes = self.products(x, sample, sizes, sample.values)[0]
        return self.row_norms(x, sample, sizes, _PROBES) + abs(finite(along_sizes))

    def clip(self, x: Vec) -> Vec:
        """The nearest point within the bounds."""
        return x if self.problem.terms is None else _separable.clip(self.problem.terms, x)

    def tolerance(self, position: Position) -> Vec:
        """The error that each constraint may have: the user's, or what rounding explains."""
        xp, values = namespace(position.params), position.sample.values
        if self.problem.tol is not None:
            return xp.zeros_like(values) + self.problem.tol
        return _tree.rounding(xp.epsilon(values)) * (position.magnitudes + abs(values))

    def record(self, run: Run, point: Iterate, evals: Scalar, step_size: Scalar = None) -> Run:
        """The user's run after ``evals`` more evaluations, and after any step of this size.

        ``point`` is an iterate of a Lagrangian. The user sees its residual, but the value of f + h.
        """
        xp, terms, loss = namespace(run.steps), self.problem.terms, point.extra.loss
        value = loss if terms is None else loss + _separable.penalty(terms, point.params)
        shown = Iterate(point.params, value, point.residual, loss, point.extra.grad, *[None] * 3)
        run = run._replace(point=shown).counted(evals)
        run = run.recorded() if step_size is None else run.stepped(step_size)
        return self.driver.show(run, xp.asarray(step_size is not None))

    def is_cut_short(self, run: Run) -> Scalar:
        """Whether the steps have run out, or the callback has said stop."""
        return (run.status == Status.STOPPED.value) | (run.steps >= self.problem.max_steps)


def finite(array: Vec) -> Vec:
    """``array``, with zeros for NaN and infinity."""
    xp = namespace(array)
    return xp.where(xp.isfinite(array), array, 0)
