"""The sizes of a problem, which make the penalties and their rules free of its units."""

from typing import NamedTuple

from adgd_jax._arrays import Scalar, Vec, namespace
from adgd_jax.solver.constraints.setting import Position, Setting

# A gradient may vanish at the start, so a constraint's size is at least this share of its gap.
_GAP_SHARE = 0.1


class Scales(NamedTuple):
    """The sizes that the start shows.

    Attributes:
        loss: A typical change of the loss.
        rows: That of each constraint.
        params: That of each parameter.
        distance: The way to the furthest violated limit, in multiples of those; at least 1.
    """

    loss: Scalar
    rows: Vec
    params: Vec
    distance: Scalar

    def sizes(self, position: Position) -> Vec:
        """The sizes of the parameters, if these have grown since."""
        return namespace(self.params).maximum(self.params, abs(position.params))


def measure(setting: Setting, start: Position) -> Scales:
    """The scales at the start."""
    (problem, functions, limits, *_), (x, sample, *_) = setting, start
    xp, sizes = namespace(x), functions.sizes(x, sample, limits, problem.terms)
    loss = loss_change(setting, start, sizes)
    loss = xp.where(loss > 0, loss, xp.where(sample.loss == 0, 1, abs(sample.loss)))
    reach = functions.norms(x, sample, sizes)
    rows = xp.maximum(reach, _GAP_SHARE * limits.gap(sample.values))
    distance = xp.largest(xp.divide(abs(limits.excess(sample.values)), reach), 1)
    return Scales(loss, xp.where(rows > 0, rows, 1), sizes, distance)


def loss_change(setting: Setting, position: Position, sizes: Vec) -> Scalar:
    """How far the objective moves, to first order, if the parameters move by ``sizes``."""
    x, sample = position[:2]
    xp, terms = namespace(x), setting.problem.terms
    slopes = abs(setting.functions.gradient(x, sample))
    if terms is not None and terms.l1 is not None:
        slopes = slopes + terms.l1 + terms.l2 * abs(x)
    return xp.dot(xp.where(xp.isfinite(slopes), slopes, 0), sizes)


def infeasibility(setting: Setting, scales: Scales, position: Position) -> Scalar:
    """The 2-norm of the violations, each relative to the size of its constraint."""
    excess = setting.limits.excess(position.sample.values)
    return namespace(excess).norm(excess / scales.rows)


def is_no_less_feasible(setting: Setting, scales: Scales, new: Position, old: Position) -> Scalar:
    """Whether ``new`` has at most twice the infeasibility of ``old``, or else hardly any."""
    after, before = (infeasibility(setting, scales, position) for position in (new, old))
    xp, (x, sample, *_) = namespace(after), new
    hardly_any = xp.epsilon(x) ** 0.25 * setting.functions.reach(x, sample, abs(x))
    hardly_any += setting.tolerance(new)
    return (after <= 2 * before) | xp.every(abs(setting.limits.excess(sample.values)) <= hardly_any)
