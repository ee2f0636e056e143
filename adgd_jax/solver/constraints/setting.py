"""What both kinds of step share: the problem, the point reached, and the counts."""

import math
from collections.abc import Callable
from typing import NamedTuple

from adgd_jax import _tree
from adgd_jax._arrays import Scalar, Vec, namespace
from adgd_jax.methods.osgm_lbfgs._halves import Halves
from adgd_jax.prox import _separable
from adgd_jax.solver.constraints.functions import Limits, Matrices, Penalty, Products, Sample
from adgd_jax.solver.loop.state import Problem
from adgd_jax.solver.result import History


class Position(NamedTuple):
    """Where a solve stands.

    Attributes:
        params: x.
        sample: The functions there.
        multipliers: y.
        extent: The largest that each entry of x has been.
    """

    params: Vec
    sample: Sample
    multipliers: Vec
    extent: Vec

    @property
    def scales(self) -> Vec:
        """What an error in each entry is relative to: |x|, or for a zero a share of its extent."""
        return abs(self.params) + namespace(self.params).epsilon(self.params) ** 0.5 * self.extent


class Report(NamedTuple):
    """A point as the user sees it: the objective, and the norm of the Lagrangian's gradient."""

    params: Vec
    value: Scalar
    residual: Scalar


class Tally(NamedTuple):
    """The steps and the evaluations so far, any history, and whether a callback has said stop."""

    steps: Scalar
    evals: Scalar
    history: History | None
    stopped: Scalar


class Setting(NamedTuple):
    """What stays fixed during a solve.

    Attributes:
        problem: The loop's, with the bounds, the user's tolerance and the step limit.
        functions: The loss and the constraints.
        limits: The limits of the constraints.
        observe: Sees a `Report`, the steps, and whether one has just ended; says whether to stop.
        curvature: From a `Penalty`, x and rows, the augmented Lagrangian's Hessian times each.
    """

    problem: Problem
    functions: Matrices | Products
    limits: Limits
    observe: Callable[[Report, Scalar, Scalar], Scalar] | None = None
    curvature: Callable[[Penalty, Vec, Vec], Vec] | None = None

    @property
    def method(self) -> Halves:
        """The method for the subproblems."""
        assert isinstance(self.problem.method, Halves)
        return self.problem.method

    def sample(self, x: Vec) -> Sample:
        """The functions and their derivatives, where the Jacobian is formed."""
        assert isinstance(self.functions, Matrices)
        return self.functions.sample(x)

    def clip(self, x: Vec) -> Vec:
        """The nearest point within the bounds."""
        return x if self.problem.terms is None else _separable.clip(self.problem.terms, x)

    def tolerance(self, position: Position) -> Vec:
        """The error that each constraint may have: the user's, or what rounding explains."""
        x, sample = position[:2]
        xp = namespace(x)
        if self.problem.tol is not None:
            return xp.zeros_like(sample.values) + self.problem.tol
        reach = self.functions.reach(x, sample, position.scales)
        return _tree.rounding(xp.epsilon(x)) * (reach + abs(sample.values))

    def start_tally(self) -> Tally:
        """The tally after the first evaluation."""
        x, size = self.problem.x0, self.problem.history_size
        xp, history = namespace(x), None
        if size:
            fills = [(math.nan, x.dtype)] * 3 + [(0, "int32")] * 2
            history = History(*(xp.dense.full(size, *fill) for fill in fills))
        zero = xp.asarray(0, "int32")
        return Tally(zero, zero + 1, history, zero > 0)

    def counted(
        self, tally: Tally, now: Report, evals: Scalar, stepped: Scalar, step_size: Scalar
    ) -> Tally:
        """The tally after ``evals`` more evaluations, which may have ended a step."""
        xp, history, stopped = namespace(now.params), tally.history, tally.stopped
        steps, evals = tally.steps + stepped, tally.evals + evals
        if history is not None:
            used = xp.where(stepped, step_size, history.step_size[tally.steps])
            history = History(
                xp.put(history.value, steps, now.value),
                xp.put(history.residual, steps, now.residual),
                xp.put(history.step_size, tally.steps, used),
                *(xp.put(counts, steps, evals) for counts in history[3:]),
            )
        if self.observe is not None:
            stopped = stopped | self.observe(now, steps, stepped)
        return Tally(steps, evals, history, stopped)

    def is_cut_short(self, tally: Tally) -> Scalar:
        """Whether no further step may be taken."""
        return tally.stopped | (tally.steps >= self.problem.max_steps)
